"""Exact barriers for two links that pass close to each other, with one or two joints between them.

Spheres fine enough for a wrist that slides past its forearm would be many, and all near each other.
So such a pair gets the paper's treatment: its own joints are rasterized, with exact distances, into
balls. Each joint is scaled by its lever, which keeps gaps in metres. The search needs nothing new:
the scaled joints are the position of a point on virtual sliding bodies, and the balls its obstacle.
"""

import itertools

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.cells import blocked_cells, cells_to_balls
from safe_el_env.collision.build.hull_pairs import HullPair
from safe_el_env.collision.covers import BLOCKED, CENTER_BLOCKED, CENTER_FREE, FREE
from safe_el_env.collision.nodes import SPHERE, build_tree, make_nodes
from safe_el_env.scene.model import Robot
from safe_el_env.scene.pairs import TOUCH

MAX_JOINTS = 2
_MAX_CELLS_A_SIDE = 1000
MAX_CHECKS = 1_000_000  # the budget of cells to classify; the pairs of ordinary arms take about 10,000


def ball_tree(robot: Robot, pair: HullPair, cell: float) -> tuple[Array, bool]:
    """Return a tree of balls that cover where the pair touches, in the plane of its scaled joints.

    Also return whether the budget ran out. The balls then cover all the cells that were still in doubt.
    """
    joints = np.flatnonzero(pair.levers)
    scale = pair.levers[joints]
    low, high = (ends[joints] * scale for ends in robot.span())
    cell = max(min(cell, (high - low).max() / 100), (high - low).max() / _MAX_CELLS_A_SIDE)
    shape = np.ceil((high - low) / cell).astype(np.int64)
    side, checks = (high - low) / shape, 0

    def gaps(points: Array, reach: float) -> Array:
        qs = np.zeros((len(points), len(pair.levers)))
        qs[:, joints] = points / scale
        return pair.clearances(qs, TOUCH + 2 * reach) - TOUCH

    def classify(centers: Array, half: Array) -> Array:
        nonlocal checks
        checks += len(centers)
        if checks > MAX_CHECKS:
            return np.full(len(centers), BLOCKED)
        found = gaps(centers, half.sum())
        states = np.select([found > half.sum(), found > 0], [FREE, CENTER_FREE], CENTER_BLOCKED)
        if cell < half.max() <= 4 * cell:  # give up on a small cell that touches at every corner too
            solid = np.flatnonzero(found <= 0)
            for corner in itertools.product(*zip(-half, half)):
                solid = solid[gaps(centers[solid] + corner, cell) <= 0]
            states[solid] = BLOCKED
        return states

    centers, radii = cells_to_balls(blocked_cells(classify, low, side, shape, depth=2), side, 2 * cell, merge=True)
    centers += low
    for j in np.flatnonzero(np.isinf(robot.lower[joints])):  # the virtual body wraps, so one image of each suffices
        images = centers.copy()
        images[:, j] -= np.copysign(high[j] - low[j], centers[:, j])
        centers, radii = np.vstack([centers, images]), np.tile(radii, 2)
    balls = make_nodes(SPHERE, len(radii), center=np.pad(centers, ((0, 0), (0, 3 - len(joints)))), radius=radii)
    return build_tree(balls), checks > MAX_CHECKS
