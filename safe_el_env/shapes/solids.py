"""Exact queries on closed meshes: is a point inside one, or near its surface?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, kernel
from safe_el_env.base.vectors import Vec, add, cross, mat, norm, sub, vec
from safe_el_env.scene.geometry import edge_uses
from safe_el_env.scene.model import Mesh
from safe_el_env.shapes.box_tree import STACK, build_box_tree
from safe_el_env.shapes.triangles import from_triangle

# A ray's crossings are counted by sign where a mesh's faces agree on their orientation, so that
# parts may overlap. Elsewhere they are counted by parity, which needs no orientation.
TRIANGLE = np.dtype([("corners", "f8", (3, 3)), ("sign", "i8"), ("parity_bit", "i8")])


class Solids(NamedTuple):
    """The triangles of some meshes, in a `build_box_tree` tree."""

    triangles: Array
    boxes: Array
    starts: Array

    def contains(self, points: Array) -> bool:
        """Return whether any of the points is inside a mesh."""
        return _any_inside(*self, np.array(points, dtype=float, order="C"), np.empty(STACK, dtype=np.int64))

    def hug(self, points: Array, tolerance: float, closed: bool) -> bool:
        """Return whether every point is within `tolerance` of a triangle or, if `closed`, inside."""
        return _all_near(*self, np.ascontiguousarray(points), tolerance, closed, np.empty(STACK, dtype=np.int64))


def build_solids(meshes: Sequence[Mesh]) -> Solids:
    parts = [np.zeros(0, dtype=TRIANGLE)]
    for number, mesh in enumerate(meshes):
        part = np.zeros(len(mesh.faces), dtype=TRIANGLE)
        part["corners"] = mesh.vertices[mesh.faces]
        if edge_uses(mesh)[2].any():
            part["parity_bit"] = 1 << number % 63
        else:
            part["sign"] = np.sign(np.linalg.det(part["corners"]).sum())
        parts.append(part)
    triangles = np.concatenate(parts)
    order, boxes, starts = build_box_tree(triangles["corners"].min(axis=1), triangles["corners"].max(axis=1), 8)
    return Solids(triangles[order], boxes, starts)


@kernel
def is_inside(triangles: Array, boxes: Array, starts: Array, point: Vec, stack: Array) -> bool:
    """Cast a ray straight down, along which most scenes have the least."""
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
                parity ^= triangles[i].parity_bit
    return winding != 0 or parity != 0


@kernel
def _is_near(triangles: Array, boxes: Array, starts: Array, p: Vec, tolerance: float, stack: Array) -> bool:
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
def _any_inside(triangles: Array, boxes: Array, starts: Array, points: Array, stack: Array) -> bool:
    found = False
    for i in range(len(points)):
        found = found or is_inside(triangles, boxes, starts, vec(points[i]), stack)
    return found


@entry
def _all_near(
    triangles: Array, boxes: Array, starts: Array, points: Array, tolerance: float, closed: bool, stack: Array
) -> bool:
    for i in range(len(points)):
        p = vec(points[i])
        near = _is_near(triangles, boxes, starts, p, tolerance, stack)
        if not (near or (closed and is_inside(triangles, boxes, starts, p, stack))):
            return False
    return True
