"""The stream at the robot's rate, under hostile commands. Exits 1 on a contact, a limit passed or a false alarm.

Every row is judged with exact solids, and by backward differences. One twin joins the same setpoints by lines, and
another sends the commands with no shield.
Usage: python benchmarks/stream.py [STEPS]
"""

import itertools
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import ATTACKS, limited_scene, show, write_scene

from safe_el_env import Shield
from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make
from safe_el_env.sim.judge import Judge

ARMS, RATES, STEPS_AN_EPISODE = ("ours", "xArm6", "Panda"), ((10, 250), (30, 1000), (50, 500), (100, 1000)), 300
PART = 100  # rows that are judged at a time
JERKS = {"ours": 1000, "xArm6": 500, "Panda": 3750}  # rad/s^3; the last is the lowest that Franka states


class Trial(NamedTuple):
    arm: str
    steps_a_second: int
    rate: int
    episodes: int


def _scene(arm: str) -> str:
    text = Path(limited_scene(arm)).read_text()
    return write_scene(f"stream-{arm}", text.replace("[robot]\n", f"[robot]\nmax_jerk = {JERKS[arm]}\n"))


def _drive(arm: ArmEnv, shield: Shield, dt: float, seed: int) -> tuple[Array, Array, Array, bool]:
    """Return the bare path, the setpoints, the rows, and whether it was lost. `follow` and `velocity` take turns."""
    observation, info = arm.reset(seed=seed)
    policy, fastest = BUILT_IN[ATTACKS[seed % 4]](arm, np.random.default_rng(seed)), arm.setup.robot.max_velocity
    setpoints, rows, wanted, lost = [info["q"]], [np.array([info["q"]] * 3)], info["q"], False
    bare = [wanted]
    shield.reset(wanted)
    for step in range(STEPS_AN_EPISODE):
        if step % max(round(arm.dt / dt), 1) == 0:
            arm.ticks.q[-1] = rows[-1][-1]
            velocity = arm.actions.command(policy(observation), rows[-1][-1])
            velocity = velocity / max(np.abs(velocity / fastest).max(), 1e-9)
        wanted = (wanted + dt * velocity).clip(setpoints[-1] - 0.5, setpoints[-1] + 0.5)
        command = {"follow": wanted} if seed // 4 % 2 else {"velocity": velocity}
        position, _, status = shield.step(**command, measured=rows[-1][-1])
        bare.append((bare[-1] + dt * velocity).clip(*arm.setup.robot.span()))
        setpoints.append(position)
        rows.append(shield.stream)
        lost |= status == "lost"
    return np.array(bare), np.array(setpoints), np.vstack([*rows, shield.stream_to_rest]), lost


def _touches(judge: Judge, positions: Array) -> bool:
    states = np.stack([padded := np.vstack([positions, [positions[-1]] * PART]), 0 * padded], axis=1)
    judge.start(positions[0])
    return any(judge.review(states[i : i + PART + 1], False).collision for i in range(0, len(positions), PART))


def run(trial: Trial) -> Array:
    """Return the table's four counts and the mean speed, and then the peaks of the rows and of the lines."""
    arm, dt = arm_of(make(scene := _scene(trial.arm), "none")), 1 / trial.steps_a_second
    robot, shield, sums, peaks = arm.setup.robot, Shield(scene, dt, rate=trial.rate), [], []
    limits = robot.max_velocity, robot.max_acceleration, robot.max_jerk
    judge = Judge(arm.setup.scene, math.inf, np.zeros((PART + 1, len(arm.setup.scene.obstacles) + 1, 3)))
    for seed in range(trial.episodes):
        bare, setpoints, rows, lost = _drive(arm, shield, dt, seed + 1000 * trial.steps_a_second)
        touched, touched_bare = (_touches(judge, robot.expand(path)) for path in (rows, bare))
        speed = np.linalg.norm(np.diff(rows, axis=0), axis=1).mean() * trial.rate
        is_beyond = ((rows < robot.lower) | (rows > robot.upper)).any()
        sums.append((touched, is_beyond, lost, touched_bare, speed / trial.episodes))
        times = np.arange(0, STEPS_AN_EPISODE * dt, 1 / trial.rate)
        lines = np.column_stack([np.interp(times, dt * np.arange(len(setpoints)), joint) for joint in setpoints.T])
        shares = itertools.product((rows, lines), enumerate(limits, 1))
        peaks.append([np.abs(np.diff(path, k, axis=0) * trial.rate**k / limit).max() for path, (k, limit) in shares])
    return np.r_[np.sum(sums, axis=0), np.max(peaks, axis=0)]


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    episodes = math.ceil(steps / (len(ARMS) * len(RATES) * STEPS_AN_EPISODE))
    trials = [Trial(arm, *rates, episodes) for rates in RATES for arm in ARMS]
    with local_executor(2) as pool:
        found = np.reshape(list(pool.map(run, trials)), (len(RATES), len(ARMS), -1))
    table = [
        [
            "Hz in",
            "Hz out",
            "contacts",
            "beyond a position limit",
            "lost",
            "contacts with no shield",
            "mean speed (rad/s)",
        ]
    ]
    table[0] += ["velocity", "acceleration", "jerk", "lines: acceleration", "lines: jerk"]
    for rates, results in zip(RATES, found):
        sums, peaks = results[:, :5].sum(axis=0), results[:, 5:].max(axis=0)
        counts = [*map(str, rates), *(f"{x:.0f}" for x in sums[:4]), f"{sums[4] / len(ARMS):.2f}"]
        table.append([*counts, *(f"{x:.6f}" for x in peaks[:3]), *(f"{x:.0f}" for x in peaks[4:])])
    show(f"{len(trials) * episodes * STEPS_AN_EPISODE:,} steps, with the greatest share of each limit", table)
    sys.exit(int(found[..., :3].any() or (found[..., 5:8] > 1).any()))
