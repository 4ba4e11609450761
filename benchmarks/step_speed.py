"""A step of SixDof-v1 beside what a user adds to it, as ratios within one run. Run it on an idle machine.

Usage: python benchmarks/step_speed.py [COMMIT]. With a commit, it only times the step beside that commit's.
"""

import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import SIX_DOF_V1, show, timings
from shield_speed import env_steps, hostile_episodes, primitives, shield_in_the_open
from speed import Case, compare_in_turns, rows

from safe_el_env.base.arrays import Array

ROOT = Path(__file__).parents[1]
# Times the steps of some episodes for each line that it reads, in whichever package it finds in its folder.
WORKER = f"""
import json, sys, time, gymnasium, numpy
env = gymnasium.make("safe_el_env:{SIX_DOF_V1}", disable_env_checker=True)
for line in sys.stdin:
    seed, actions = json.loads(line)
    env.reset(seed=seed)
    times = []
    for action in numpy.array(actions):
        start = time.perf_counter()
        env.step(action)
        times.append(1e6 * (time.perf_counter() - start))
    print(json.dumps(times), flush=True)
"""


def reads_neither(state: Any) -> Array:
    return state.command


def reads_both(state: Any) -> Array:
    """Take from the command what would close the nearest gap too fast."""
    nearest = state.gaps.argmin()
    gradient, least = state.gradients[nearest], -4 * (state.gaps[nearest] - 0.005)
    shortfall = least - gradient @ state.command
    return state.command + shortfall * gradient / (gradient @ gradient + 1e-4) if shortfall > 0 else state.command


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


def beside(commit: str) -> None:
    """Let two processes take turns at the same hostile episodes."""
    episodes = [[seed, np.array(x).tolist()] for seed, (_, x) in enumerate(hostile_episodes(SIX_DOF_V1, 12))]
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout

    def parts(worker: Any) -> list[Case]:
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
            compare_in_turns(f"a step of `SixDof-v1` / that of {commit}", parts(ours), parts(theirs))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        beside(sys.argv[1])
    else:
        default_steps, _ = env_steps(SIX_DOF_V1, episodes=8)
        own_laws(default_steps)
        resent_obstacles(default_steps)
    show("A step of `SixDof-v1`", rows)
