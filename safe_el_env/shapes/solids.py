"""Exact queries on triangles and meshes: is a point inside one, or near its surface?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, concatenate, record_type
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import Vec, add, clamp, cross, dot, mat, norm, sub, times, vec
from safe_el_env.formats.geometry import edge_uses
from safe_el_env.formats.shapes import Mesh
from safe_el_env.shapes.box_tree import STACK, build_box_tree

# A ray's crossings are counted by `sign` where a mesh's faces agree on their orientation, so that
# parts may overlap. Elsewhere it is 0, and they are counted by parity, which needs no orientation.
TRIANGLE = record_type(corners=("f8", (3, 3)), sign="i8")


@inlined
def from_segment(p: Vec, a: Vec, b: Vec) -> Vec:
    edge, offset = sub(b, a), sub(p, a)
    return sub(offset, times(edge, clamp(dot(offset, edge) / (dot(edge, edge) + 1e-300), 0.0, 1.0)))


@kernel
def from_triangle(p: Vec, a: Vec, b: Vec, c: Vec) -> Vec:
    """Return the offset of p from the nearest point of a triangle, which may be degenerate."""
    normal = cross(sub(b, a), sub(c, a))
    if (
        dot(normal, normal) > 1e-24
        and dot(cross(sub(b, a), sub(p, a)), normal) >= 0
        and dot(cross(sub(c, b), sub(p, b)), normal) >= 0
        and dot(cross(sub(a, c), sub(p, c)), normal) >= 0
    ):
        return times(normal, dot(sub(p, a), normal) / dot(normal, normal))
    best, second, third = from_segment(p, a, b), from_segment(p, b, c), from_segment(p, c, a)
    best = second if dot(second, second) < dot(best, best) else best
    return third if dot(third, third) < dot(best, best) else best


class Solid(NamedTuple):
    """The triangles of a mesh, in a `build_box_tree` tree."""

    triangles: Array
    boxes: Array
    starts: Array

    def hug(self, points: Array, tolerance: float, closed: bool) -> bool:
        """Return whether every point is within `tolerance` of a triangle or, if `closed`, inside."""
        return _all_near(*self, np.ascontiguousarray(points), tolerance, closed, np.empty(STACK, dtype=np.int64))


class Solids(NamedTuple):
    """Several solids, end to end. Row i of `offsets` says where solid i begins in each of the other arrays."""

    triangles: Array
    boxes: Array
    starts: Array
    offsets: Array


def build_solid(mesh: Mesh) -> Solid:
    triangles = np.zeros(len(mesh.faces), dtype=TRIANGLE)
    corners = triangles["corners"] = mesh.vertices[mesh.faces]
    if not edge_uses(mesh)[2].any():
        triangles["sign"] = np.sign(np.linalg.det(corners).sum())
    order, boxes, starts = build_box_tree(corners.min(axis=1), corners.max(axis=1), 8)
    return Solid(triangles[order], boxes, starts)


def join_solids(solids: Sequence[Solid]) -> Solids:
    return Solids(
        concatenate([solid.triangles for solid in solids], TRIANGLE),
        np.concatenate([np.zeros((0, 2, 3)), *(solid.boxes for solid in solids)]),
        np.concatenate([np.zeros(0, dtype=np.int64), *(solid.starts for solid in solids)]),
        np.cumsum([(0, 0, 0), *(list(map(len, solid)) for solid in solids)], axis=0, dtype=np.int64),
    )


@inlined
def solid_at(solids: Solids, index: int) -> Solid:
    first, last = solids.offsets[index], solids.offsets[index + 1]
    triangles, boxes = solids.triangles[first[0] : last[0]], solids.boxes[first[1] : last[1]]
    return Solid(triangles, boxes, solids.starts[first[2] : last[2]])


@kernel
def is_inside(solid: Solid, point: Vec, stack: Array) -> bool:
    """Cast a ray straight down, along which most scenes have the least."""
    triangles, boxes, starts = solid
    p = add(point, (3.1415926e-8, 1.4142135e-8, 0.0))  # off the edges that round coordinates lie on
    first_leaf, winding, parity, top = len(starts) - 2, 0, 0, 1
    stack[0] = 0
    while top:
        top -= 1
        node = stack[top]
        low, high = vec(boxes[node, 0]), vec(boxes[node, 1])
        if not (low[0] <= p[0] <= high[0] and low[1] <= p[1] <= high[1] and low[2] <= p[2]):
            continue
        if node < first_leaf:
            stack[top], stack[top + 1] = 2 * node + 1, 2 * node + 2
            top += 2
            continue
        for i in range(starts[node - first_leaf], starts[node - first_leaf + 1]):
            a, b, c = mat(triangles[i].corners)
            a, b, c = sub(a, p), sub(b, p), sub(c, p)
            u, v, w = cross(b, c)[2], cross(c, a)[2], cross(a, b)[2]
            if (min(u, v, w) > 0 or max(u, v, w) < 0) and (u * a[2] + v * b[2] + w * c[2]) * u < 0:
                winding += triangles[i].sign if u < 0 else -triangles[i].sign
                parity ^= int(triangles[i].sign == 0)
    return winding != 0 or parity != 0


@kernel
def _is_near(solid: Solid, p: Vec, tolerance: float, stack: Array) -> bool:
    triangles, boxes, starts = solid
    first_leaf, top = len(starts) - 2, 1
    stack[0] = 0
    while top:
        top -= 1
        node = stack[top]
        if max(max(sub(vec(boxes[node, 0]), p)), max(sub(p, vec(boxes[node, 1])))) > tolerance:
            continue
        if node < first_leaf:
            stack[top], stack[top + 1] = 2 * node + 1, 2 * node + 2
            top += 2
            continue
        for i in range(starts[node - first_leaf], starts[node - first_leaf + 1]):
            a, b, c = mat(triangles[i].corners)
            if norm(from_triangle(p, a, b, c)) <= tolerance:
                return True
    return False


@entry
def _all_near(
    triangles: Array, boxes: Array, starts: Array, points: Array, tolerance: float, closed: bool, stack: Array
) -> bool:
    solid = Solid(triangles, boxes, starts)
    for i in range(len(points)):
        p = vec(points[i])
        if not (_is_near(solid, p, tolerance, stack) or (closed and is_inside(solid, p, stack))):
            return False
    return True
