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
from common import ARMS, OUT, SIX_DOF, TWO_LINK, arm_scene, interleaved, show, write_scene

from safe_el_env.base.files import cache_folder

IMPORTS = "import gymnasium, pybullet, numba, trimesh"
PLAN = (
    "from safe_el_env.control.plan import Plan; from safe_el_env.scene.file import load_scene;"
    "plan = Plan(load_scene({!r}))"
)
MAKE = (
    "import gymnasium as gym; env = gym.make('safe_el_env:{}'); env.reset(seed=0); env.step(env.action_space.sample())"
)
MILLION_TICKS = """
import psutil
sizes = []
for steps in (5000, 10**6 // 12):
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
    cases = [
        ("import, `gym.make` and a step, two joints", "<= 3", "", MAKE.format(TWO_LINK), False),
        ("the same, six joints", "<= 3", "", MAKE.format(SIX_DOF), False),
        (
            "the paper's raster, with its covers, cold",
            "<= 2",
            PLAN.format("SafeEL/TwoLinkPaper-v0"),
            "plan.balls",
            True,
        ),
        ("the covers of `SixDof-v0`, cold", "<= 2", PLAN.format(SIX_DOF), "plan.covers", True),
        ("the covers of the xArm6 in clutter, cold", "<= 2", PLAN.format(arm_scene("xArm6")), "plan.covers", True),
    ]
    rows = []
    for what, target, setup, code, cold in cases:
        both = (lambda s=setup, c=code, k=cold: timed(s, c, cache, k)), lambda: timed("", IMPORTS, cache)
        ours, theirs = map(np.median, interleaved(*both, rounds=3))
        rows.append([f"{what} / the four imports", target, f"{ours / theirs:.2f}", f"{ours:.2f} / {theirs:.2f} s"])
    return rows


def memory(cache: str) -> list[list[str]]:
    rows = []
    for name in (TWO_LINK, SIX_DOF):
        probe(MAKE.format(name), cache)
        before, after = probe(MAKE.format(name) + MILLION_TICKS, cache)
        rows.append(
            [
                f"memory of `{name.split('/')[1]}`",
                "<= 400 MB, flat",
                f"{after:.0f} MB",
                f"{after - before:+.1f} MB over a million ticks",
            ]
        )
    trimesh.creation.uv_sphere(0.2, count=(224, 224)).export(OUT / "dense.stl")
    scene = write_scene(
        "dense", f'[robot]\nurdf = "{ARMS["ours"]}"\n[[obstacles]]\nmesh = "dense.stl"\nposition = [0.6, 0, 0.4]\n'
    )
    load = MAKE.replace("'safe_el_env:{}'", f"'safe_el_env:SafeEL/Arm-v0', scene={scene!r}")
    peak = "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    kilobytes, seconds = timed("", f"{load}\n{peak}", cache, cold=True)
    return [
        *rows,
        ["peak memory, loading 200,000 triangles, cold", "< 1 GB", f"{kilobytes / 1000:.0f} MB", f"in {seconds:.1f} s"],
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
        ">= 1.6",
        f"{two / one:.2f}",
        f"{two:,.0f} / {one:,.0f} steps a second",
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        shutil.copytree(cache_folder() / "kernels", f"{cache}/kernels")
        table = [*start_up(cache), *memory(cache), scaling(TWO_LINK), scaling(SIX_DOF)]
    show("Start-up, memory and scaling", [["what", "target", "measured", "from"], *table])
