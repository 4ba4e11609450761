"""A step of SixDof-v1 beside what a user adds to it, as ratios within one run. Run it on an idle machine.

Usage: python benchmarks/step_speed.py [COMMIT]. With a commit, it only times that step and `Shield.step` beside that
commit's.
"""

import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import SIX_DOF_V1, limited_scene, show, timings
from probes import reads_both
from shield_speed import env_steps, hostile_episodes, primitives, shield_in_the_open
from speed import Case, compare_in_turns, rows

from safe_el_env import Shield
from safe_el_env.base.arrays import Array

ROOT = Path(__file__).parents[1]
# Times the steps of some episodes for each line that it reads, in whichever package it finds in its folder.
WORKER = f"""
import functools, json, sys, time, gymnasium, numpy, safe_el_env
env = gymnasium.make("{SIX_DOF_V1}", disable_env_checker=True)
shields = functools.cache(safe_el_env.Shield)
for line in sys.stdin:
    scene, dt, start, calls = json.loads(line)
    shield = shields(scene, dt) if scene else None
    shield.reset(start) if shield else env.reset(seed=start)
    step, times = (shield or env).step, []
    for call in [{{key: numpy.array(value) for key, value in call.items()}} for call in calls]:
        start = time.perf_counter()
        step(**call) if shield else step(call["action"])
        times.append(1e6 * (time.perf_counter() - start))
    print(json.dumps(times), flush=True)
"""


def reads_neither(state: Any) -> Array:
    return state.command


def own_laws(default: list[Case]) -> None:
    for what, law in (("reads gaps and gradients", reads_both), ("reads neither", reads_neither)):
        for shield, where in ((True, "behind the shield"), (False, "alone")):
            steps, _ = env_steps(SIX_DOF_V1, episodes=8, law=law, shield=shield)
            compare_in_turns(f"a step with a law that {what}, {where} / the default step", steps, default)


def resent_obstacles(default: list[Case]) -> None:
    """A tracker sends each shape a few millimetres from where it was."""
    rng, shield = np.random.default_rng(0), shield_in_the_open()
    things = primitives(rng)

    def jittered(thing: dict[str, Any]) -> dict[str, Any]:
        return thing | {key: thing[key] + rng.normal(0, 0.003, 3) for key in ("position", "rpy")}

    lists = [([jittered(each) for each in things],) for _ in range(50)]
    what = "`set_obstacles`, the same 20 shapes at new poses / the default step"
    compare_in_turns(what, [lambda: timings(shield.set_obstacles, lists)] * len(default), default)


def shield_episodes() -> dict[str, list[Any]]:
    """Return hostile calls of `Shield.step` on the xArm6 in clutter, and streams that it passes."""
    scene, cases = limited_scene("xArm6"), dict[str, list[Any]]()
    for start, actions in hostile_episodes(scene, 8):
        for rate in (240, 30):
            shield = Shield(scene, 1 / rate)
            shield.reset(start)
            velocities = shield.max_speed * np.repeat(actions, rate // 20, axis=0)
            path = np.array([start, *(shield.step(velocity=each).position for each in velocities)]).tolist()
            for kind, calls in (
                ("velocity", [{"velocity": v} for v in velocities.tolist()]),
                ("velocity and measured", [{"velocity": v, "measured": q} for v, q in zip(velocities.tolist(), path)]),
                ("position", [{"position": q} for q in (start + velocities).tolist()]),
                ("follow", [{"follow": q} for q in path]),
            ):
                cases.setdefault(f"`Shield.step` at {rate} Hz, {kind}", []).append([scene, 1 / rate, path[0], calls])
    return cases


def beside(commit: str) -> None:
    """Let two processes take turns at the same hostile episodes."""
    played = enumerate(hostile_episodes(SIX_DOF_V1, 12))
    steps = [["", 0, seed, [{"action": x.tolist()} for x in actions]] for seed, (_, actions) in played]
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout

    def parts(worker: Any, episodes: list[Any]) -> list[Case]:
        def play(episode: list[Any]) -> Array:
            print(json.dumps(episode), file=worker.stdin, flush=True)
            return np.array(json.loads(worker.stdout.readline()))

        return [functools.partial(play, episode) for episode in episodes]

    def start(folder: str | Path) -> Any:
        options: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, **options)

    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with start(ROOT) as ours, start(folder) as theirs:
            for what, episodes in ({"a step of `SixDof-v1`": steps} | shield_episodes()).items():
                compare_in_turns(f"{what} / that of {commit}", parts(ours, episodes), parts(theirs, episodes))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        beside(sys.argv[1])
    else:
        default_steps, _ = env_steps(SIX_DOF_V1, episodes=8)
        own_laws(default_steps)
        resent_obstacles(default_steps)
    show("A step of `SixDof-v1`", rows)
