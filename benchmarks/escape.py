"""How often the shield lets an arm out of a contact in which it was switched on.

A start lies on a straight joint path from a free pose, where PyBullet first finds the wanted overlap. The command is
to go back to that free pose, so a way out exists. Usage: python benchmarks/escape.py [PATHS]
"""

import itertools
import logging
import sys
from collections.abc import Iterator

import numpy as np
from common import ARMS, arm_scene, show

from safe_el_env import Shield
from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.evaluation.sources import make

OVERLAPS = {"1 to 4 mm apart": (-0.004, -0.001), "overlap up to 5 mm": (0.0, 0.005), "5 to 10 mm": (0.005, 0.01)}
LAWS, RATE, SECONDS, OUT = ("smooth", "none"), 30, 3, 0.005
Kind = tuple[str, str]  # what the arm meets, and by how much
logging.getLogger("safe_el_env").setLevel(logging.ERROR)


def clearance(arm: ArmEnv, q: Array, pairs: set[tuple[str, str]] | None = None) -> float:
    arm.physics.place(positions := arm.setup.robot.expand(q))
    arm.judge.start(positions)
    near = arm.judge.within(0.022)
    return arm.physics.clearance(0.02, near if pairs is None else near & pairs)


def starts(arm: ArmEnv, seed: int) -> Iterator[tuple[Kind, Array, Array]]:
    """Yield the starts on one path, each with its kind and the free pose that it came from."""
    robot, rng = arm.setup.robot, np.random.default_rng(seed)
    own = set(itertools.permutations([link.name for link in robot.links], 2))
    free = arm.reset(seed=seed)[1]["q"]
    way, share = (robot.sample(rng, 1)[0] - free) * (robot.upper > 1), 0.0  # fingers stay as they are
    for depth, overlaps in OVERLAPS.items():
        wanted = -rng.uniform(*overlaps)
        while share < 1 and (gap := clearance(arm, free + share * way)) > wanted:
            share += max(2 * (gap - wanted), 0.002) / np.abs(way).sum()
        q = free + share * way
        if share < 1 and gap >= -overlaps[1]:
            yield ("itself" if clearance(arm, q, own) <= wanted else "the scene", depth), q, free


def gets_out(shield: Shield, arm: ArmEnv, start: Array, free: Array) -> bool:
    shield.reset(start)
    path = (shield.step(position=free).position for _ in range(SECONDS * RATE))
    return any(clearance(arm, q) >= OUT for q in itertools.islice(path, 14, None, 15))


if __name__ == "__main__":
    paths, totals = int(sys.argv[1]) if len(sys.argv) > 1 else 100, dict[Kind, Array]()
    for name in ARMS:
        arm, shields = arm_of(make(arm_scene(name), "none")), [Shield(arm_scene(name), 1 / RATE, law=x) for x in LAWS]
        for seed in range(paths):
            for kind, start, free in starts(arm, seed):
                found = np.array([1, *(gets_out(shield, arm, start, free) for shield in shields)])
                totals[kind] = totals.get(kind, 0) + found
    rows = [[*kind, *totals[kind]] for kind in itertools.product(("itself", "the scene"), OVERLAPS) if kind in totals]
    show("Starts from which the arm got out", [["meets", "by", "starts", *(f"`{law}`" for law in LAWS)], *rows])
