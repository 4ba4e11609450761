"""The distance from a convex solid to the triangles of a mesh."""

from typing import NamedTuple

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, add, dot, mat, norm, outside, rotate, sub, times, unrotate, vec
from safe_el_env.shapes.convex import Convex, furthest, lower_bound
from safe_el_env.shapes.solids import Solid, from_segment


class Capsule(NamedTuple):
    """All that is within `radius` of a segment."""

    start: Vec
    end: Vec
    radius: float


@inlined
def _box_top(middle: Vec, half: Vec, up: Vec) -> float:
    return dot(middle, up) + half[0] * abs(up[0]) + half[1] * abs(up[1]) + half[2] * abs(up[2])


@inlined
def _triangle_top(corners: Mat, up: Vec) -> float:
    return max(rotate(corners, up))


@inlined
def _capsule_bottom(capsule: Capsule, up: Vec) -> float:
    return min(dot(capsule.start, up), dot(capsule.end, up)) - capsule.radius


@inlined
def _unit(a: Vec) -> Vec:
    return times(a, 1 / norm(a)) if norm(a) > 0 else (0.0, 0.0, 1.0)


@kernel
def mesh_lower_bound(
    solid: Convex, around: Capsule, rotation: Mat, shift: Vec, mesh: Solid, skin: float, enough: float, slack: float,
    stack: Array,
) -> float:  # fmt: skip
    """Like `lower_bound`, for the surface of a mesh grown by `skin`. `around` holds the solid, in the mesh's frame.

    Most boxes and triangles are dismissed by one of two planes that the solid lies above: one that
    rests on the capsule, and the one that parts the solid from the nearest triangle so far.
    """
    first_leaf, least = len(mesh.starts) - 2, enough
    wanted = enough  # what is at least this far away need not be measured
    up, bottom = (0.0, 0.0, 1.0), _capsule_bottom(around, (0.0, 0.0, 1.0))
    stack[0], top = 0, 1
    while top:
        top -= 1
        node = stack[top]
        low, high = vec(mesh.boxes[node, 0]), vec(mesh.boxes[node, 1])
        middle, half = times(add(low, high), 0.5), times(sub(high, low), 0.5)
        offset = times(from_segment(middle, around.start, around.end), -1.0)
        away = _unit(outside(offset, half))
        bound = max(bottom - _box_top(middle, half, up), _capsule_bottom(around, away) - _box_top(middle, half, away))
        if bound - skin >= wanted:
            least = min(least, bound - skin)
        elif node < first_leaf:  # the nearer child goes on top
            left = 2 * node + 1
            left_is_nearer = dot(sub(vec(mesh.boxes[left, 0]), vec(mesh.boxes[left + 1, 0])), offset) > 0
            stack[top], stack[top + 1] = (left + 1, left) if left_is_nearer else (left, left + 1)
            top += 2
        else:
            for i in range(mesh.starts[node - first_leaf], mesh.starts[node - first_leaf + 1]):
                corners = mat(mesh.triangles[i].corners)
                bound = bottom - _triangle_top(corners, up)
                bound = max(bound, _capsule_bottom(around, away) - _triangle_top(corners, away)) - skin
                if bound < wanted:
                    triangle = Convex(mesh.triangles[i].corners, 0.0, skin)
                    bound, apart = lower_bound(solid, triangle, rotation, shift, away, wanted, slack)
                    if bound <= 0:
                        return bound
                    if bound < wanted:
                        lowest = add(shift, rotate(rotation, furthest(solid, unrotate(rotation, times(apart, -1.0)))))
                        up, bottom, wanted = apart, dot(lowest, apart) - solid.skin, bound / (1 + slack)
                least = min(least, bound)
    return least
