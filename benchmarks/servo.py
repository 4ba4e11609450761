"""The shield in front of a late, lagging position servo. Exits 1 on a collision, a limit passed or a false alarm.

The robot gets each setpoint after a delay, and follows it with a first-order lag. Its path is judged with exact solids.
Usage: python benchmarks/servo.py [EPISODES]
"""

import collections
import functools
import itertools
import logging
import math
import sys
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from common import ARMS, ATTACKS, arm_scene, limited_scene, show

from safe_el_env import Shield
from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.sim.judge import Judge

RATES, SECONDS, DELAY, LAG = (10, 30, 125, 1000), 3, 0.1, 0.05
MARGINS = (0.002, 0.005, 0.01, 0.02)
logging.getLogger("safe_el_env").setLevel(logging.ERROR)  # each jam would be logged
FAILURES = ("collisions", "limits passed", "lost")


class Trial(NamedTuple):
    """With `at_most`, each episode draws its delay and lag from up to the stated ones. Every fourth has those."""

    arm: str
    rate: int
    margin: float
    lag: float
    episodes: int
    at_most: bool = True
    shielded: bool = True
    jammed: bool = False
    stream: str = ""  # "follow" or "tip_pose", with limits for each joint; else velocities are sent


@functools.cache
def _arm(scene: str) -> ArmEnv:
    """Return an environment, for its starts and its hostile policies alone."""
    return arm_of(make(scene, "none"))


@functools.cache
def _scene(trial: Trial) -> str:
    return limited_scene(trial.arm) if trial.stream else arm_scene(trial.arm)


def _drive(trial: Trial, shield: Shield, seed: int) -> tuple[Array, bool]:
    """Return the robot's path, at 200 Hz or more, and whether the shield was lost."""
    arm, rng, dt = _arm(_scene(trial)), np.random.default_rng(seed), 1 / trial.rate
    observation, info = arm.reset(seed=seed)
    policy, q = BUILT_IN[ATTACKS[seed % 4]](arm, rng), info["q"]
    delay, lag = (DELAY, trial.lag) * (rng.random(2) if trial.at_most and seed // 4 % 4 else np.ones(2))
    parts, calls_an_action = math.ceil(200 * dt), max(round(arm.dt / dt), 1)
    follows = np.full(len(q), 1 - math.exp(-dt / parts / lag) if lag else 1.0)
    follows[seed % min(len(q), 6)] *= not trial.jammed
    sent, path, setpoint, lost = collections.deque([q] * int(delay * parts / dt)), [q], q, False
    shield.reset(wanted := q)
    for call in range(SECONDS * trial.rate):
        if call % calls_an_action == 0:
            arm.ticks.q[-1] = q
            velocity = arm.actions.command(policy(observation), q)
        if trial.stream:  # it runs at a joint's full velocity, turns at once, and stays at most 0.5 rad ahead
            wanted = wanted + dt * velocity / max(np.abs(velocity / arm.setup.robot.max_velocity).max(), 1e-9)
            wanted = wanted.clip(setpoint - 0.5, setpoint + 0.5)
            command = {trial.stream: wanted if trial.stream == "follow" else shield.tip_pose(wanted)}
            setpoint, _, status = shield.step(**command, measured=q)
            lost |= status == "lost"
        elif trial.shielded:
            setpoint, _, status = shield.step(velocity=velocity, measured=q)
            lost |= status == "lost"
        else:
            setpoint = setpoint + dt * velocity
        for _ in range(parts):
            sent.append(setpoint)
            q = q + follows * (sent.popleft() - q)
            path.append(q)
    return np.array(path), lost


def run(trial: Trial) -> Array:
    """Return the episodes with a collision, with a position limit passed, and lost; and the mean speed."""
    scene, shield, results = _arm(_scene(trial)).setup.scene, Shield(_scene(trial), 1 / trial.rate, trial.margin), []
    judge = None
    for seed in range(trial.episodes):
        path, lost = _drive(trial, shield, seed)
        positions = scene.robot.expand(path)
        judge = judge or Judge(scene, shield.max_speed, np.zeros((len(path), len(scene.obstacles) + 1, 3)))
        # Between two setpoints that it is held at, a servo with no lag would be infinitely fast.
        calls = positions[:: (len(path) - 1) // (SECONDS * trial.rate)]
        velocities = np.diff(calls, axis=0, prepend=calls[:1]) * trial.rate
        judge.start(positions[0])
        states = np.stack([positions, velocities[np.arange(len(path)) * len(calls) // len(path)]], axis=1)
        verdict, speed = judge.review(states, False), np.linalg.norm(velocities, axis=1).mean()
        results.append((verdict.collision, verdict.joint_limit or verdict.speed, lost, speed / trial.episodes))
    return np.sum(results, axis=0)


def _counts(result: Array) -> list[str]:
    return [f"{count:.0f}" for count in result[:3]]


def velocity_commands(pool: Executor, episodes: int) -> bool:
    """Print the tables for velocities, and return whether the first has a failure."""
    few, lags = max(episodes // 10, 4), (0.01, 0.025, 0.05, 0.1)
    main = [Trial(arm, rate, 0.02, LAG, episodes) for arm in ARMS for rate in RATES]
    twins = [Trial(arm, 30, 0.02, LAG, few, shielded=False) for arm in ARMS]
    jams = [Trial(arm, 30, 0.02, LAG, few, jammed=True) for arm in ARMS]
    grid = [Trial(arm, 30, *cell, few, at_most=False) for arm in ARMS for cell in itertools.product(MARGINS, lags)]
    found = dict(zip(trials := main + twins + jams + grid, pool.map(run, trials)))
    rows = []
    for arm, twin, jam in zip(ARMS, twins, jams):
        counts = _counts(sum(found[x] for x in main if x.arm == arm))
        speed = found[Trial(arm, 30, 0.02, LAG, episodes)][3]
        rows.append([arm, *counts, f"{speed:.2f}", f"{found[twin][0]:.0f} of {few}", f"{found[jam][2]:.0f} of {few}"])
    header = ["arm", *FAILURES, "mean speed at 30 Hz (rad/s)", "collisions with no shield", "lost with a jammed joint"]
    show(f"Of {episodes * len(RATES)} episodes", [header, *rows])
    rows = [
        [f"{1000 * lag:g}", f"{1000 * margin:g}", *_counts(sum(found[x] for x in grid if x[2:4] == (margin, lag)))]
        for lag, margin in itertools.product(lags, MARGINS)
    ]
    show(f"Of {4 * few} episodes at 30 Hz", [["lag (ms)", "margin (mm)", *FAILURES], *rows])
    return any(found[trial][:3].any() for trial in main)


def hostile_streams(pool: Executor, episodes: int) -> bool:
    """Likewise for streams, with some episodes at each rate."""
    cells = list(itertools.product(ARMS, ("follow", "tip_pose")))
    trials = [Trial(arm, rate, 0.02, LAG, episodes, stream=stream) for arm, stream in cells for rate in RATES]
    totals = np.reshape(list(pool.map(run, trials)), (len(cells), len(RATES), -1)).sum(axis=1)
    rows = [[*cell, *_counts(x), f"{x[3] / len(RATES):.2f}"] for cell, x in zip(cells, totals)]
    header = ["arm", "stream", *FAILURES, "mean speed (rad/s)"]
    show(f"Of {episodes * len(RATES)} episodes of hostile streams", [header, *rows])
    return bool(totals[:, :3].any())


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    with local_executor(2) as executor:
        failures = velocity_commands(executor, count), hostile_streams(executor, max(count // 12, 4))
    sys.exit(int(any(failures)))
