"""How much of its gap a sphere may use up. "Exceptions" in docs/proof.md argues each rule.

A sphere keeps the margin, and one that is inside a margin may not come nearer. This file has the exceptions to that.
"""

from typing import Any

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import Vec, sub, times, vec
from safe_el_env.collision.nodes import separation
from safe_el_env.collision.search.geometry import MOST_OVERLAPS, Geometry, node_gap
from safe_el_env.robot.kinematics import local_point, world_point
from safe_el_env.shapes.solids import is_inside, solid_at

LEVEL = 5e-5  # m; a gap that differs from that in the middle pose by less than this is taken for the same
SHEET = 0.003  # m; a piece of a mesh's surface reaches at most this far to either side
ANY_DEPTH = 1.0


@kernel
def level_room(geometry: Geometry, middle: Array, pair: Any, a: Any, b: Any, gap: float) -> float:
    """Return what a sphere may use of its gap if it has the same in the arm's middle pose, whose frames are given.

    A turret above a table cannot change its gap, and without this room, no turn of it could be proved.
    """
    second = middle[pair.body_b] if pair.body_b < len(middle) else geometry.frames[pair.body_b]
    there = node_gap(pair, a, b, local_point(second, world_point(middle[pair.body_a], vec(a.center))))[0]
    return gap - there + LEVEL if abs(gap - there) <= LEVEL else 0.0


@kernel
def _allowed_depth(geometry: Geometry, k: int, j: int, x: Vec) -> float:
    """Return how far a sphere at x may be inside the margin of piece j, if the link of pair k overlaps something."""
    tree, depth, overlaps_tree = 0, 0.0, False
    while geometry.trees[tree + 1] <= j:
        tree += 1
    for slot in range(MOST_OVERLAPS):
        overlap = geometry.overlaps[k, slot]
        if overlap.depth > 0 and geometry.trees[tree] <= overlap.leaf < geometry.trees[tree + 1]:
            depth, overlaps_tree = min(overlap.depth, geometry.pairs[k].depth) if overlap.leaf == j else depth, True
    if geometry.meshes[tree] < 0 or not overlaps_tree:
        return depth
    # A closed mesh tells which way is out. Its surface may be crossed from within, and from without only if it is thin.
    solid, piece = solid_at(geometry.solids, geometry.meshes[tree]), geometry.nodes[j]
    distance, away = separation(piece, x)
    if distance < 0 or is_inside(solid, sub(x, times(away, max(distance - SHEET, 0.0))), geometry.ray_stack):
        return ANY_DEPTH if min(vec(piece.half)) <= SHEET else depth
    return 0.0 if depth > 0 and is_inside(solid, sub(x, times(away, distance + depth)), geometry.ray_stack) else depth


@inlined
def room(geometry: Geometry, k: int, gap: float, j: int, x: Vec, is_leaf: bool) -> float:
    """Return how much of its gap to node j a node at x may use up. An inner node gets no more than any leaf below."""
    pair = geometry.pairs[k]
    if not pair.holds:
        return gap
    if pair.depth > 0 and (pair.is_self or is_leaf):
        gap += pair.depth if pair.is_self else _allowed_depth(geometry, k, j, x)
    return max(gap, 0.0)
