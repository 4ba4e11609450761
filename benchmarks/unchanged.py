"""How much safe motion passes `follow` bit for bit. Exits 1 if a motion is changed whose stops all have 1 cm to spare.

Each motion's stops are judged with exact solids, which owe nothing to the shield.
Usage: python benchmarks/unchanged.py [MOTIONS]
"""

import functools
import itertools
import sys
from pathlib import Path

import numpy as np
from common import ARMS, limited_scene, show

from safe_el_env import Shield
from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.margins import DEFAULT_MARGIN
from safe_el_env.evaluation.executors import local_executor

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.helpers import Exact
from tests.streams import smooth_motion, stop_ends

RATES, SHARES, SPARE = (10, 30, 125, 1000), (0.2, 0.5, 0.8), 0.01
BANDS = (-np.inf, 0.0, 0.0025, 0.005, SPARE, np.inf)  # m by which the stops clear the margin
STOPS, SPACING = 60, 0.004  # stops that are judged along a motion; and the most rad between two poses on one
REACH = 1.5  # m that a radian moves any point, at the most


@functools.cache
def _cell(arm: str, rate: int) -> tuple[Shield, Exact]:
    return Shield(limited_scene(arm), 1 / rate), Exact(limited_scene(arm))


def _spare(exact: Exact, motion: Array, rate: int) -> float:
    """Return by how much the motion and its stops clear the margin, up to a little over `SPARE`."""
    robot, ends = exact.robot, stop_ends(motion, exact.robot.max_acceleration, 1 / rate)
    if (ends < robot.lower).any() or (ends > robot.upper).any():
        return -1.0
    least, judged = DEFAULT_MARGIN + 1.01 * SPARE, np.unique(np.linspace(0, len(ends) - 1, STOPS).round().astype(int))
    for start, end in zip(motion[judged], ends[judged]):
        share, length = 0.0, np.abs(end - start).sum() + 1e-9
        while share < 1 + 1e-9 and least > DEFAULT_MARGIN:
            distance = exact.distances(start + share * (end - start)).min()
            least = min(least, distance)
            share = min(share + max((distance - least) / REACH, SPACING) / length, 1 + (share == 1))
    return least - DEFAULT_MARGIN


def trial(seed: int) -> tuple[float, float, bool]:
    arm, rate, share = list(itertools.product(ARMS, RATES, SHARES))[seed % 48]
    (shield, exact), rng = _cell(arm, rate), np.random.default_rng(seed)
    robot, start = exact.robot, exact.free_pose(rng, 0.016)
    limits = (robot.lower, robot.upper), robot.max_acceleration, robot.max_velocity
    motion = smooth_motion(rng, start, *limits, share, 1 / rate, seconds=1.5)
    shield.reset(start)
    return share, _spare(exact, motion, rate), all((shield.step(follow=q).position == q).all() for q in motion)


if __name__ == "__main__":
    wanted, found = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, np.zeros((0, 3))
    with local_executor(2) as pool:
        while (found[:, 1] >= SPARE).sum() < wanted:
            found = np.vstack([found, *pool.map(trial, range(len(found), len(found) + 96), chunksize=12)])
    shares, spares, passed = found.T
    rows = []
    for low, high in itertools.pairwise(BANDS):
        chosen = [passed[(low <= spares) & (spares < high) & (shares == share)] for share in SHARES]
        band = (
            "nothing"
            if high == 0
            else f"{1000 * low:g} mm or more"
            if low == SPARE
            else f"{1000 * low:g} to {1000 * high:g} mm"
        )
        rows.append([band, *(f"{each.sum():.0f} of {len(each)}" for each in chosen)])
    show(
        "Motions that pass unchanged",
        [["the stops have to spare", *(f"up to {x:.0%} of the limits" for x in SHARES)], *rows],
    )
    sys.exit(int(not passed[spares >= SPARE].all()))
