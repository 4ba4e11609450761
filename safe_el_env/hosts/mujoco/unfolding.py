"""A way out for two close links that start among their balls.

The balls cover more than the poses in which the links touch, and the way out from among them has bumps. So such a pair
gets a lane in its scaled joints instead, between flat walls, along which the solids come no nearer than they start.
"""

import itertools

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.close_pairs import HullPair
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.nodes import BOX, build_tree, make_nodes
from safe_el_env.scene.pairs import TOUCH, Pair
from safe_el_env.shield.step import Stepper

STEP, SIDE_STEP = 0.00025, 0.001  # m in the scaled joints, between the poses at which a lane is measured
KEPT = 0.9  # of the starting distance; the rest is for rounding in the solids' shapes
PLAY = 0.0001  # m by which a wall stands back, so that a lane is never without width
THICK = 10.0


def _run(flags: Array) -> int:
    """Return how many flags are set before the first that is not."""
    return int(np.argmin(np.r_[flags, False]))


def _lane(exact: HullPair, balls: Checker, q: Array, span: tuple[Array, Array]) -> tuple[Array, Array] | None:
    """Return the least and greatest joints of the lane that leaves the balls soonest by a single joint, if any does."""
    joints, floor, ways = (
        np.flatnonzero(exact.levers).tolist(),
        min(KEPT * exact.clearances(q[None], 1.0)[0], TOUCH),
        [],
    )

    def ray(joint: int, end: float, step: float) -> Array:
        count = int(abs(end - q[joint]) * exact.levers[joint] / step) + 1
        return q + np.outer(np.linspace(0, end - q[joint], count), np.arange(len(q)) == joint)

    for joint, ends in itertools.product(joints, span):
        poses = ray(joint, ends[joint], STEP)
        distances = exact.clearances(poses, TOUCH)
        poses = poses[: _run(distances >= KEPT * np.maximum.accumulate(distances))]
        if (inside := _run(balls.covers.gaps(poses, 1e-9) < 0)) < len(poses):
            ways.append((inside, joint, poses))
    if not ways:
        return None
    _, joint, poses = min(ways, key=lambda way: way[:2])
    reached = [q, poses[-1]]
    for other, ends in itertools.product(set(joints) - {joint} if floor else (), span):
        shifts = ray(other, ends[other], SIDE_STEP) - q
        is_clear = (exact.clearances(poses[:: int(SIDE_STEP / STEP)] + x, TOUCH).min() >= floor for x in shifts)
        reached.append(q + shifts[max(len(list(itertools.takewhile(bool, is_clear))) - 1, 0)])
    return np.min(reached, axis=0), np.max(reached, axis=0)


def _walls(low: Array, high: Array, margin: float) -> Array:
    """Return boxes around a lane in the scaled joints. They stand back by the margin that the guard keeps from them."""
    centers = []
    for axis, (sign, end) in itertools.product(range(len(low)), ((-1, low), (1, high))):
        centers.append(np.eye(3)[axis] * (end[axis] + sign * (THICK + margin + PLAY)))
    return build_tree(make_nodes(BOX, len(centers), center=centers, half=THICK))


class Unfolding:
    """Gives lanes to the pairs of a stepper that has just been reset, and takes each back when it is needed no more."""

    def __init__(self, stepper: Stepper) -> None:
        self._guard, self._world = guard, _ = stepper.guard, stepper.world
        arm, covers = guard.margins.arm, guard.covers
        q, (low, high) = arm.kinematics.robot.difference(guard.q, 0 * guard.q), arm.kinematics.robot.span()
        self._lanes: dict[Pair, tuple[Checker, Array]] = {}
        for k, (names, gap) in enumerate(zip(covers.names, guard.checker.gaps(guard.q, 0.0))):
            if gap < 0 and any(each.names == names for each in arm.by_balls) and (exact := arm.exact(names)):
                balls, moves = Checker(covers.only([k])), exact.levers > 0
                if lane := _lane(exact, balls, q, (np.minimum(low, q), np.maximum(high, q))):
                    least, most = ((exact.levers * each)[moves] for each in lane)
                    self._lanes[names] = balls, _walls(least, most, covers.pairs["margin"][k])
        if self._lanes:
            self._world.set_walls({names: walls for names, (_, walls) in self._lanes.items()})

    def look(self) -> None:
        if not self._lanes:
            return
        guard = self._guard
        end = guard.q + guard.state.move if guard.is_stop_clear() and guard.v.any() else guard.q
        if left := [names for names, (balls, _) in self._lanes.items() if balls.is_clear(guard.q, end)]:
            self._lanes = {names: each for names, each in self._lanes.items() if names not in left}
            self._world.set_walls({names: walls for names, (_, walls) in self._lanes.items()})
