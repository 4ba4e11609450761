"""What an arm may do inside a margin. "Inside a margin" in docs/proof.md argues each rule.

The rule has no memory: a sphere that is inside a margin may not come nearer. This file holds its exceptions.
"""

import math
from typing import Any

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import vec
from safe_el_env.collision.search.geometry import Geometry, nearest, node_gap
from safe_el_env.robot.kinematics import local_point, world_point

LEVEL = 5e-5  # m; a gap that differs from that in the middle pose by less than this is taken for the same
STILL = 0.5  # s; an obstacle that has stood this long within the margin lets the arm back out
BACKING_SPEED = 0.04  # the bound on the norm of the velocity while it does


@kernel
def level_room(geometry: Geometry, middle: Array, pair: Any, a: Any, b: Any, gap: float) -> float:
    """Return what a sphere may use of its gap if it has the same in the arm's middle pose, whose frames are given.

    A turret above a table cannot change its gap, and without this room, no turn of it could be proved.
    """
    second = middle[pair.body_b] if pair.body_b < len(middle) else geometry.frames[pair.body_b]
    there = node_gap(pair, a, b, local_point(second, world_point(middle[pair.body_a], vec(a.center))))[0]
    return gap - there + LEVEL if abs(gap - there) <= LEVEL else 0.0


@inlined
def _least_gap(geometry: Geometry, pair: Any, cutoff: float) -> tuple[float, int, int]:
    return nearest(geometry.nodes, geometry.frames, pair, cutoff, -math.inf, geometry.stack)


@kernel
def allow_overlap(geometry: Geometry, pair: Any) -> None:
    """Where solids overlap, let any sphere be as deep in that one thing as the deepest is now, and no deeper."""
    gap, _, leaf = _least_gap(geometry, pair, 0.0)
    pair.depth = -gap if gap < -pair.margin - pair.standout else 0.0
    for tree in range(len(geometry.trees) - 1 if pair.depth > 0 else 0):
        if geometry.trees[tree] <= leaf:
            pair.overlapped[0], pair.overlapped[1] = geometry.trees[tree], geometry.trees[tree + 1]


@inlined
def shrink_allowance(geometry: Geometry, pair: Any) -> None:
    """As the pair comes out, keep twice the depth that is left, since the way out may have bumps."""
    pair.depth = min(pair.depth, max(-2 * _least_gap(geometry, pair, 0.0)[0], 0.0))


@inlined
def stands_still(sighting: Any) -> bool:
    return sighting.still_for >= STILL > sighting.age


@kernel
def decide_backing_out(geometry: Geometry, sighting: Any, body: int, reach: float, at_rest: bool) -> None:
    """Begin at rest inside a standing obstacle's margin. End when it moves, or cannot reach the arm in `reach` s."""
    is_near = False
    if stands_still(sighting) and (at_rest or sighting.backing_out):
        for k in range(len(geometry.pairs)):
            pair = geometry.pairs[k]
            if pair.body_b == body and not is_near:
                near = pair.max_speed * reach if sighting.backing_out else 0.0
                is_near = nearest(geometry.nodes, geometry.frames, pair, near, near, geometry.stack)[0] < near
    sighting.backing_out = is_near
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if pair.body_b == body and pair.max_speed > 0 and pair.holds != is_near:
            pair.holds, pair.depth = is_near, 0.0
            if is_near:
                allow_overlap(geometry, pair)
