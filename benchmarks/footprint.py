"""Start-up time, memory, and scaling over processes. Each probe runs in a new process, on an idle machine."""

import os
import shutil
import subprocess
import sys
import tempfile
import time

import gymnasium as gym
import numpy as np
import trimesh
from common import ARMS, OUT, SIX_DOF_V1, TWO_LINK, arm_scene, interleaved, show, write_scene

from safe_el_env.base.files import cache_folder

IMPORTS = "import gymnasium, pybullet, numba, trimesh"
PLAN = (
    "from safe_el_env.laws.setup import Setup; from safe_el_env.scene.file import load_scene;"
    "setup = Setup(load_scene({!r}))"
)
MAKE = (
    "import gymnasium as gym; env = gym.make('safe_el_env:{}'); env.reset(seed=0); env.step(env.action_space.sample())"
)
MANY_TICKS = """
import psutil
sizes = []
for steps in (2000, 240_000 // 12):
    for step in range(steps):
        action = env.action_space.sample() if step % 10 == 0 else action
        if any(env.step(action)[2:4]):
            env.reset()
    sizes.append(psutil.Process().memory_info().rss / 1e6)
print(*sizes)
"""


def probe(code: str, cache: str) -> np.ndarray:
    """Run code with a cache folder, and return the numbers that it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, "SAFE_EL_CACHE": cache}, capture_output=True, check=True
    )
    return np.array(done.stdout.split(), dtype=float)


def timed(setup: str, code: str, cache: str, cold: bool = False) -> np.ndarray:
    if cold:
        shutil.rmtree(f"{cache}/data", ignore_errors=True)
    return probe(
        f"{setup}\nimport time; start = time.perf_counter()\n{code}\nprint(time.perf_counter() - start)", cache
    )


def start_up(cache: str) -> list[list[str]]:
    cases = [(f"import, `gym.make` and a step, `{x[7:]}`", "", MAKE.format(x), False) for x in (TWO_LINK, SIX_DOF_V1)]
    cases.append(
        (
            "the paper's raster, cold",
            PLAN.format("SafeEL/TwoLinkPaper-v0"),
            "from safe_el_env.paper.raster import rasterize; rasterize(setup)",
            True,
        )
    )
    cases += [(f"covers in clutter, cold: {arm}", PLAN.format(arm_scene(arm)), "setup.margins", True) for arm in ARMS]
    rows = []
    for what, setup, code, cold in cases:
        both = (lambda s=setup, c=code, k=cold: timed(s, c, cache, k)), lambda: timed("", IMPORTS, cache)
        ours, theirs = map(np.median, interleaved(*both, rounds=1 if cold else 3))
        rows.append([f"{what} / the four imports", f"{ours / theirs:.2f}", f"{ours:.2f} / {theirs:.2f} s"])
    return rows


def memory(cache: str) -> list[list[str]]:
    probe(MAKE.format(SIX_DOF_V1), cache)
    before, after = probe(MAKE.format(SIX_DOF_V1) + MANY_TICKS, cache)
    trimesh.creation.uv_sphere(0.2, count=(224, 224)).export(OUT / "dense.stl")
    scene = write_scene(
        "dense", f'[robot]\nurdf = "{ARMS["ours"]}"\n[[obstacles]]\nmesh = "dense.stl"\nposition = [0.6, 0, 0.4]\n'
    )
    load = MAKE.replace("'safe_el_env:{}'", f"'safe_el_env:SafeEL/Arm-v0', scene={scene!r}")
    peak = "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    kilobytes, seconds = timed("", f"{load}\n{peak}", cache, cold=True)
    return [
        ["memory of `SixDof-v1`", f"{after:.0f} MB", f"{after - before:+.1f} MB over 240,000 ticks"],
        ["peak memory, loading 200,000 triangles, cold", f"{kilobytes / 1000:.0f} MB", f"in {seconds:.1f} s"],
    ]


def scaling(name: str) -> list[str]:
    groups = [gym.make_vec(f"safe_el_env:{name}", count, "async", {"context": "spawn"}) for count in (2, 1)]

    def rate(envs: gym.vector.VectorEnv) -> np.ndarray:
        envs.reset(seed=0)
        actions = np.random.default_rng(0).uniform(-1, 1, (60, *envs.action_space.shape)).repeat(10, axis=0)
        start = time.perf_counter()
        for action in actions:
            envs.step(action)
        return np.array([envs.num_envs * len(actions) / (time.perf_counter() - start)])

    two, one = map(np.median, interleaved(*(lambda envs=envs: rate(envs) for envs in groups), rounds=5))
    for envs in groups:
        envs.close()
    return [
        f"two async `{name.split('/')[1]}` / one",
        f"{two / one:.2f}",
        f"{two:,.0f} / {one:,.0f} steps a second",
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.symlink(cache_folder() / "kernels", f"{cache}/kernels")
        table = [*start_up(cache), *memory(cache), scaling(SIX_DOF_V1)]
    show("Start-up, memory and scaling", [["what", "measured", "from"], *table])
