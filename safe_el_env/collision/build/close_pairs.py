"""The clearance of two links' hulls, and exact barriers for two that pass close, with one or two joints between.

Spheres fine enough for a wrist that slides past its forearm would be many, and all near each other.
So such a pair gets the paper's treatment: its own joints are rasterized, with exact distances, into
balls. Each joint is scaled by its lever, which keeps gaps in metres. The search needs nothing new:
the scaled joints are the position of a point on virtual sliding bodies, and the balls its obstacle.
"""

import itertools

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import threaded_entry
from safe_el_env.base.vectors import add, norm, rotate, sub, vec
from safe_el_env.collision.build.cells import blocked_cells, cells_to_balls
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.collision.covers import BLOCKED, CENTER_BLOCKED, CENTER_FREE, FREE
from safe_el_env.collision.nodes import SPHERE, build_tree, make_nodes
from safe_el_env.robot.kinematics import Kinematics, place_bodies, relative_pose
from safe_el_env.scene.model import Robot
from safe_el_env.scene.pairs import TOUCH
from safe_el_env.shapes.convex import Convex, lower_bound

# A hull's range of vertices, and a sphere around them.
HULL = record_type(start="i8", stop="i8", center=("f8", 3), radius="f8")
MAX_JOINTS = 2
_MAX_CELLS_A_SIDE = 1000
MAX_CHECKS = 1_000_000  # the budget of cells to classify; the pairs of ordinary arms take about 10,000


@threaded_entry
def _clearances(
    joints: Array, frames: Array, body_a: int, body_b: int, hulls_a: Array, vertices_a: Array, hulls_b: Array,
    vertices_b: Array, qs: Array, out: Array,
) -> None:  # fmt: skip
    for i in range(len(qs)):
        place_bodies(joints, qs[i], frames)
        rotation, shift = relative_pose(frames[body_a], frames[body_b])
        for j in range(len(hulls_a)):
            for k in range(len(hulls_b)):
                a, b = hulls_a[j], hulls_b[k]
                apart = add(sub(add(shift, rotate(rotation, vec(a.center))), vec(b.center)), (1e-9, 0.0, 0.0))
                if out[i] > 0 and norm(apart) - a.radius - b.radius < out[i]:
                    first = Convex(vertices_a[a.start : a.stop], 0.0, 0.0)
                    second = Convex(vertices_b[b.start : b.stop], 0.0, 0.0)
                    out[i] = min(out[i], lower_bound(first, second, rotation, shift, apart, out[i], 0.0)[0])


def _packed(hulls: Hulls) -> tuple[Array, Array]:
    parts, start, records = [mesh.vertices for mesh in hulls.meshes], 0, []
    for points in parts:
        center = (points.min(axis=0) + points.max(axis=0)) / 2
        records.append((start, start + len(points), center, np.linalg.norm(points - center, axis=1).max()))
        start += len(points)
    return np.array(records, dtype=HULL), np.ascontiguousarray(np.vstack(parts))


class HullPair:
    """Two links.

    `levers` bounds how much a unit move of each joint changes their clearance.
    """

    def __init__(self, kinematics: Kinematics, body_a: int, a: Hulls, body_b: int, b: Hulls) -> None:
        first, second = _packed(a), _packed(b)
        self.levers = kinematics.levers(body_a, first[1], body_b) + kinematics.levers(body_b, second[1], body_a)
        self._arguments = (kinematics.joints, kinematics.new_frames(), body_a, body_b, *first, *second)

    def clearances(self, qs: Array, cutoff: float) -> Array:
        """Return a tight lower bound on the clearance in each configuration, from 0 up to `cutoff`."""
        out = np.full(len(qs), cutoff)
        _clearances(*self._arguments, np.ascontiguousarray(qs), out)
        return out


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
