"""What `throughput.py` times. It runs this file on the package of each commit, so only released names are used here.

Each line of input has a probe's name and arguments as JSON. The answer is a line with its result.
"""

import functools
import json
import logging
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

import safe_el_env

SIX_DOF = "SafeEL/SixDof-v1"
HOLD = 10  # steps for which a random action is held


def reads_both(state: Any) -> Any:
    """Take from the command what would close the nearest gap too fast."""
    nearest = state.gaps.argmin()
    gradient, least = state.gradients[nearest], -4 * (state.gaps[nearest] - 0.005)
    shortfall = least - gradient @ state.command
    return state.command + shortfall * gradient / (gradient @ gradient + 1e-4) if shortfall > 0 else state.command


def _seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


@contextmanager
def _no_covers() -> Iterator[None]:
    """Take an empty cache for covers. The kernels chose theirs on import."""
    with tempfile.TemporaryDirectory() as folder:
        before, os.environ["SAFE_EL_CACHE"] = os.environ["SAFE_EL_CACHE"], folder
        yield
        os.environ["SAFE_EL_CACHE"] = before


@functools.cache
def _env(name: str, kind: str) -> Any:
    options: Any = {"default": {}, "bare": {"safety_filter": False}, "own": {"law": reads_both, "shield": True}}[kind]
    return gym.make(name, **options)


def steps(name: str, kind: str, seed: int, actions: list[list[float]]) -> float:
    """Return the mean time of an episode's steps."""
    env, rows = _env(name, kind), np.array(actions)
    env.reset(seed=seed)
    return _seconds(lambda: [env.step(action) for action in rows]) / len(rows)


def resets(first: int) -> float:
    env = _env(SIX_DOF, "default")
    return float(np.mean([_seconds(env.reset, seed=seed) for seed in range(first, first + 20)]))


@functools.cache
def _vector(count: int) -> Any:
    return safe_el_env.make_vec(SIX_DOF, count, threads=2)


def step_among(count: int, seed: int) -> float:
    """Return the time for each step of one environment, or of several in `make_vec`, with their resets."""
    actions = np.random.default_rng(seed).uniform(-1, 1, (max(40, 400 // count), count, 6)).repeat(HOLD, axis=0)
    env, start = _vector(count) if count > 1 else _env(SIX_DOF, "default"), time.perf_counter()
    env.reset(seed=1000 * seed)
    for action in actions:
        if count > 1:
            env.step(action)
        elif any(env.step(action[0])[2:4]):
            env.reset()
    return (time.perf_counter() - start) / (len(actions) * count)


@functools.cache
def _shield() -> Any:
    return safe_el_env.Shield(SIX_DOF, dt=1 / 30)


def attach(seed: int) -> float:
    """Return the time to take hold of a box of 20 by 15 by 10 cm, whose size has not been seen before."""
    shield, q = _shield(), [1.0, -0.3, 1.0, 0.3, 0.8, 0.2]
    shield.reset(q)
    tip, size = shield.tip_pose(q), np.random.default_rng(seed).normal([0.2, 0.15, 0.1], 1e-3)
    shield.set_obstacles([{"name": "it", "box": size.tolist(), "position": (tip[:3, 3] + 0.2 * tip[:3, 2]).tolist()}])
    with _no_covers():
        seconds = _seconds(shield.attach, "it", "tip")
    shield.detach("it")
    return seconds


def step_among_movers(count: int) -> float:
    shield, places = _shield(), np.random.default_rng(0).uniform([2, -2, 0.1], [4, 2, 1], (count, 3)).tolist()
    things = [{"name": f"o{i}", "box": [0.04] * 3, "position": p, "max_speed": 0.1} for i, p in enumerate(places)]
    shield.set_obstacles(things)
    shield.reset([0, -0.3, 1.2, 0, 0, 0])
    times = []
    for _ in range(15):
        times.append(_seconds(shield.step, velocity=[0.5, 0, 0, 0, 0, 0]))
        for thing in things:
            shield.move(thing["name"], thing["position"])
    return float(np.median(times))


def cover(scene: str) -> float:
    with _no_covers():
        return _seconds(safe_el_env.Shield, scene, 1 / 30)


def _lift() -> Any:
    import robosuite

    options = {"has_offscreen_renderer": False, "use_camera_obs": False, "hard_reset": False, "ignore_done": True}
    return robosuite.make("Lift", robots="Panda", seed=0, **options)


def first_grasp(more: int) -> float:
    """Return the longest step in lifting a cube with so many more boxes on it, less the median step."""
    raw, sizes = _lift(), np.random.default_rng(0).uniform([0.004, 0], [0.006, 1.5], (more, 2))
    box = '<geom type="box" group="0" density="50" size=".012 .012 {}" euler="0 0 {}" pos="0 0 {}"/>'
    boxes = "".join(box.format(*x, 0.02 + 0.002 * k) for k, x in enumerate(sizes))
    raw.set_xml_processor(lambda xml: re.sub('(?=<geom [^>]*name="cube_g0")', boxes, xml))
    raw.hard_reset, env, times = True, safe_el_env.ShieldedEnv(raw), []
    env.reset()
    assert raw.sim.model.body_geomnum[raw.cube_body_id] == 2 + more, "the boxes were not added"  # one is for looks
    data, hand = raw.sim.data._data, raw.robots[0].eef_site_id["right"]
    place = np.append(data.xpos[raw.cube_body_id][:2], 0.825)
    with _no_covers():
        for height, grip in [(0.1, -1)] * 20 + [(0, -1)] * 20 + [(0, 1)] * 12 + [(0.1, 1)] * 10:
            move = np.clip((place + np.array([0, 0, height]) - data.site_xpos[hand]) / 0.05, -0.8, 0.8)
            times.append(_seconds(env.step, np.r_[move, 0, 0, 0, grip]))
    assert data.xpos[raw.cube_body_id][2] > 0.85, "the cube was not lifted"
    return max(times[1:]) - float(np.median(times))


@functools.cache
def _randomised() -> Any:
    from robosuite.wrappers import DomainRandomizationWrapper

    np.random.seed(0)
    looks = dict.fromkeys(("randomize_color", "randomize_camera", "randomize_lighting"), False)
    return safe_el_env.ShieldedEnv(DomainRandomizationWrapper(_lift(), randomize_every_n_steps=0, **looks))


def randomised_reset() -> float:
    """Each draws another robot."""
    env = _randomised()
    with _no_covers():
        return _seconds(env.reset)


def memory(count: int, total: int) -> list[float]:
    """Return the megabytes of a process with `make_vec`, after a tenth of some steps and after all of them."""
    import psutil

    envs, rng, sizes = _vector(count), np.random.default_rng(0), []
    envs.reset(seed=0)
    for share in (0.1, 0.9):
        for step in range(round(share * total / count)):
            if step % HOLD == 0:
                actions = rng.uniform(-1, 1, (count, 6))
            envs.step(actions)
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return sizes


@functools.cache
def _watched(name: str) -> tuple[Any, Callable[[], Any]]:
    """Return an environment, and what else it takes to get a picture of its step."""
    if hasattr(safe_el_env, "CameraObservation"):
        return safe_el_env.CameraObservation(gym.make(name), ["front"], size=(84, 84)), lambda: None
    env = gym.make(name, render_mode="rgb_array")
    return env, env.render


def steps_with_a_picture(name: str, seed: int) -> float:
    env, picture = _watched(name)
    env.reset(seed=seed)
    actions = np.random.default_rng(seed).uniform(-1, 1, (3, *env.action_space.shape)).repeat(HOLD, axis=0)
    return _seconds(lambda: [(env.step(action), picture()) for action in actions]) / len(actions)


def filming() -> float:
    """Return the time that `safe-el replay` takes for a GIF of a hostile episode."""
    from safe_el_env.cli.main import main

    with tempfile.TemporaryDirectory() as folder:
        safe_el_env.evaluate(SIX_DOF, "adversarial", ["smooth+shield"], episodes=1, workers=1, out=folder)
        return _seconds(main, ["replay", folder, "--out", f"{folder}/episode.gif"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print("\nresult", json.dumps(globals()[name](*arguments)), flush=True)
