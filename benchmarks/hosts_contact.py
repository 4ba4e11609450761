"""Scripts that press, insert and pull, in robosuite's Wipe, NutAssemblySquare and Door. `make bench-mujoco` runs it.

Nothing is avoided, so the shield should cost them nothing. They were tuned on the bare arm alone.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from common import show
from hosts import share
from hosts_suites import reset_robosuite, robosuite_env
from scipy.spatial.transform import Rotation

from safe_el_env import ShieldedEnv
from safe_el_env.base.arrays import Array

OPEN, CLOSED = -1.0, 1.0
FULL_MOVE, FULL_TURN = 0.05, 0.5  # m and rad; what an action of 1 asks of the default controller
UP = np.array([0.0, 0.0, 1.0])
DOWNWARD = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])  # the hand, with its fingers apart along y
PRESS = 0.01  # m by which the wiper is aimed into the table


class Pose(NamedTuple):
    position: Array
    rotation: Rotation


class Episode(NamedTuple):
    """The score is the markers wiped, of 100, or 1 for a success. `states` has the bytes of each step's state."""

    score: float
    states: list[bytes]


def _hand(env: Any) -> Pose:
    site = env.sim.data.site(env.robots[0].eef_site_id["right"])
    return Pose(site.xpos.copy(), Rotation.from_matrix(site.xmat.reshape(3, 3)))


def _body(env: Any, name: str) -> Pose:
    body = env.sim.data.body(name)
    return Pose(body.xpos.copy(), Rotation.from_matrix(body.xmat.reshape(3, 3)))


def _yaw(angle: float) -> Rotation:
    return Rotation.from_rotvec(angle * UP)


def _action(now: Pose, goal: Pose, grip: float, speed: float = 1.0) -> Array:
    move, turn = (goal.position - now.position) / FULL_MOVE, (goal.rotation * now.rotation.inv()).as_rotvec()
    move /= max(np.linalg.norm(move) / speed, 1)
    return np.r_[move, turn / max(2 * np.linalg.norm(turn), FULL_TURN), grip]


def _go(now: Callable[[], Pose], goal: Pose, grip: float, within: float, most: int = 60) -> Iterator[Array]:
    """Steer the hand, or what it holds, to within some metres of a pose. An angle counts with a lever of 10 cm."""
    for _ in range(most):
        pose = now()
        angle = (goal.rotation * pose.rotation.inv()).magnitude()
        if max(np.linalg.norm(goal.position - pose.position), 0.1 * angle) < within:
            return
        yield _action(pose, goal, grip)


def _grip(grip: float) -> list[Array]:
    return [np.r_[np.zeros(6), grip]] * 8


def wipe(env: Any) -> Iterator[Array]:
    """Land on the first marker, and press the wiper along the table to the first that is left."""
    markers = env.model.mujoco_arena.markers
    above = Pose(_body(env, markers[0].root_body).position + 0.02 * UP, DOWNWARD)
    yield from (action[:6] for action in _go(lambda: _hand(env), above, OPEN, 0.015))  # the wiper has no fingers
    for _ in range(180):
        left = [marker for marker in markers if marker not in env.wiped_markers]
        if not left:
            return
        action = _action(_hand(env), Pose(_body(env, left[0].root_body).position, DOWNWARD), OPEN, speed=0.5)
        action[2] -= PRESS / FULL_MOVE
        yield action[:6]


def assemble(env: Any) -> Iterator[Array]:
    """Take the nut by its handle, and push it down the peg with the handle towards the arm, whose reach ends there."""

    def hand() -> Pose:
        return _hand(env)

    def nut() -> Pose:
        return _body(env, "SquareNut_main")

    yield from _grip(OPEN)  # the nut starts in the air
    outward = nut().rotation.apply([0.065, 0, 0])  # near the handle's end, so that no finger lands on the ring
    handle = nut().position + outward
    yaw = np.arctan(outward[1] / outward[0])
    last_yaw = np.pi if outward[0] > 0 else 0.0  # the wrist has room for half a turn only this way round
    yield from _go(hand, Pose(handle + 0.05 * UP, _yaw(yaw) * DOWNWARD), OPEN, 0.006)
    yield from _go(hand, Pose(handle, _yaw(yaw) * DOWNWARD), OPEN, 0.005, 25)
    yield from _grip(CLOSED)
    yield from _go(hand, Pose(handle + 0.17 * UP, _yaw((yaw + last_yaw) / 2) * DOWNWARD), CLOSED, 0.03)
    peg = _body(env, "peg1").position
    yield from _go(nut, Pose(peg + 0.13 * UP, _yaw(np.pi)), CLOSED, 0.004)
    for _ in range(50):
        if (height := nut().position[2]) < peg[2] - 0.005:
            break
        yield _action(nut(), Pose(np.r_[peg[:2], height - 0.02], _yaw(np.pi)), CLOSED)
    yield from _grip(OPEN)
    yield from _go(hand, Pose(hand().position + 0.15 * UP, hand().rotation), OPEN, 0.02, 25)


def open_door(env: Any) -> Iterator[Array]:
    """Take the handle from the front, press it down until the latch is free, and pull it round the hinge."""
    hinge, latch = env.sim.data.joint("Door_hinge"), env.sim.data.joint("Door_latch_joint")
    facing = Rotation.from_euler("zx", [0, np.pi / 3]) * DOWNWARD  # in the handle's frame

    def grasp(back: float = 0.0) -> Pose:
        handle = _body(env, "Door_latch")
        rotation = handle.rotation * facing
        return Pose(handle.position + handle.rotation.apply([0.1, -0.1, 0]) - back * rotation.apply(UP), rotation)

    def swung(pose: Pose, joint: Any, angle: float) -> Pose:
        turn = Rotation.from_rotvec(angle * joint.xaxis)
        return Pose(joint.xanchor + turn.apply(pose.position - joint.xanchor), turn * pose.rotation)

    halfway = Pose(grasp(back=0.15).position, _yaw(np.pi / 2) * DOWNWARD)  # the other way round ends at a joint's limit
    yield from _go(lambda: _hand(env), halfway, OPEN, 0.04)
    yield from _go(lambda: _hand(env), grasp(back=0.07), OPEN, 0.01)
    yield from _go(lambda: _hand(env), grasp(), OPEN, 0.006, 30)
    yield from _grip(CLOSED)
    for _ in range(120):
        if hinge.qpos[0] > 0.35:
            return
        goal = swung(grasp(), latch, min(1.6 - latch.qpos[0], 0.4))
        is_free = latch.qpos[0] > 1.2 or hinge.qpos[0] > 0.1
        yield _action(_hand(env), swung(goal, hinge, 0.08 * is_free), CLOSED)


SCRIPTS = {"Wipe": wipe, "NutAssemblySquare": assemble, "Door": open_door}


def play(env: Any, task: str, seed: int) -> Episode:
    reset_robosuite(env, seed)
    states = []
    for action in SCRIPTS[task](env):
        env.step(action)
        states.append(env.sim.data.qpos.tobytes() + env.sim.data.qvel.tobytes())
    return Episode(float(len(env.wiped_markers) if task == "Wipe" else env._check_success()), states)


def both_episodes(task: str, seeds: Iterable[int], **options: Any) -> tuple[list[Episode], list[Episode]]:
    """Return those of the environment itself, with no wrapper, and those behind a shield with some options."""
    inner = robosuite_env(task, hard_reset=False)
    envs = inner, ShieldedEnv(inner, **options)
    bare, safe = zip(*([play(env, task, seed) for env in envs] for seed in seeds))
    return list(bare), list(safe)


def scores(task: str, seeds: Iterable[int], **options: Any) -> tuple[list[float], list[float]]:
    """Return each episode's score, bare and shielded."""
    bare, safe = both_episodes(task, seeds, **options)
    return [each.score for each in bare], [each.score for each in safe]


def compare(tasks: Iterable[str], episodes: int, **options: Any) -> None:
    table = [["task", "score", "bare", "shielded", "ratio", "bit-identical"]]
    for task in tasks:
        runs = both_episodes(task, range(episodes), **options)
        bare, safe = (np.mean([each.score for each in run]) for run in runs)
        kind = "markers wiped, of 100" if task == "Wipe" else "share of successes"
        same = share(a.states == b.states for a, b in zip(*runs))
        table.append([task, kind, f"{bare:.2f}", f"{safe:.2f}", f"{safe / bare:.2f}" if bare else "none", same])
    show("Scripts that need contact", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SCRIPTS, default=list(SCRIPTS))
    parser.add_argument("--episodes", type=int, default=20)
    arguments = parser.parse_args()
    compare(arguments.only, arguments.episodes)
