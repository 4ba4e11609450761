"""A tree over a point cloud, built in one compiled pass.

A group of points becomes one box as soon as they fill it. So a table's top is a few pieces, however
densely it was sampled. Every point lies in its box, and the box is grown by the cloud's radius.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import ZERO, Mat, Vec, add, cross, dot, norm, rotate, store, sub, times, unrotate, vec
from safe_el_env.collision.nodes import BOUNDS, BOX, NODE

THIN, CELL = 0.5, 1.5  # times the radius: a side this short is always filled; a longer one, in cells of this size
LEAST_RADIUS = 0.004  # m; a smaller radius is honoured, but gives no finer boxes
_SAMPLED = 64  # points from which a group's plane is estimated
_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


class Box(NamedTuple):
    """The least and greatest coordinates along three axes."""

    axes: Mat
    low: Vec
    high: Vec


@inlined
def _box_around(points: Array, axes: Mat) -> Box:
    low, high = (math.inf, math.inf, math.inf), (-math.inf, -math.inf, -math.inf)
    for i in range(len(points)):
        x, y, z = rotate(axes, vec(points[i]))
        low = min(low[0], x), min(low[1], y), min(low[2], z)
        high = max(high[0], x), max(high[1], y), max(high[2], z)
    return Box(axes, low, high)


@inlined
def _longest(a: Vec, b: Vec, c: Vec) -> Vec:
    best = a if dot(a, a) >= dot(b, b) else b
    return best if dot(best, best) >= dot(c, c) else c


@inlined
def _plane_axes(points: Array) -> Mat:
    """Return axes of which the last is about normal to the points, and the first level or along x."""
    some, total, x, y, z = points[:: len(points) // _SAMPLED + 1], ZERO, ZERO, ZERO, ZERO
    for i in range(len(some)):
        total = add(total, vec(some[i]))
    for i in range(len(some)):
        p = sub(vec(some[i]), times(total, 1 / len(some)))
        x, y, z = add(x, times(p, p[0])), add(y, times(p, p[1])), add(z, times(p, p[2]))
    adjugate = cross(y, z), cross(z, x), cross(x, y)  # of the covariance, whose least direction it stretches most
    normal = rotate(adjugate, _longest(*adjugate))
    if not norm(normal) > 1e-100:
        return _AXES
    normal = times(normal, 1 / norm(normal))
    first = cross(normal, _AXES[2] if abs(normal[2]) < 0.95 else _AXES[1])
    first = times(first, 1 / norm(first))
    return first, cross(normal, first), normal


@inlined
def _cells_along(side: float, radius: float) -> int:
    return 1 if side <= THIN * radius else max(math.ceil(side / (CELL * radius)), 2)


@kernel
def _fills(points: Array, box: Box, radius: float, marks: Array) -> bool:
    """Return whether every cell of a grid over the box holds a point."""
    x, y, z = sub(box.high, box.low)
    nx, ny, nz = _cells_along(x, radius), _cells_along(y, radius), _cells_along(z, radius)
    empty = nx * ny * nz
    if empty > len(points):
        return False
    for cell in range(empty):
        marks[cell] = False
    sx, sy, sz = nx / (x + 1e-9), ny / (y + 1e-9), nz / (z + 1e-9)
    for i in range(len(points)):
        p = sub(rotate(box.axes, vec(points[i])), box.low)
        cell = (int(p[0] * sx) * ny + int(p[1] * sy)) * nz + int(p[2] * sz)
        empty -= not marks[cell]
        marks[cell] = True
        if empty == 0:
            return True
    return False


@inlined
def _write(node: Any, kind: int, box: Box, radius: float) -> None:
    half = times(sub(box.high, box.low), 0.5)
    node.kind, node.radius, node.spread = kind, radius, norm(half) if kind == BOUNDS else 0.0
    store(node.center, unrotate(box.axes, add(box.low, half)))
    store(node.half, half)
    for axis in range(3):
        store(node.axes[axis], box.axes[axis])


@inlined
def _split(points: Array, box: Box) -> int:
    """Sort the points to the two sides of the box's longest side's middle. Return how many lie below."""
    sides = sub(box.high, box.low)
    axis = 0 if sides[0] == max(sides) else 1 if sides[1] == max(sides) else 2
    middle, below = (box.low[axis] + box.high[axis]) / 2, 0
    for i in range(len(points)):
        p, is_below = vec(points[i]), points[i, axis] < middle
        store(points[i], vec(points[below]))  # a swap that is not needed does no harm, and spares a branch
        store(points[below], p)
        below += is_below
    return below


@entry
def _grow(points: Array, radius: float, nodes: Array, marks: Array, pending: Array) -> int:
    """Fill `nodes`, and return how many. A row of `pending` is a node and its range of the points."""
    size, count, top = max(radius, LEAST_RADIUS), 1, 1
    pending[0, 0], pending[0, 1], pending[0, 2] = 0, 0, len(points)
    while top:
        top -= 1
        node, start, stop = nodes[pending[top, 0]], pending[top, 1], pending[top, 2]
        group = points[start:stop]
        box = leaf = _box_around(group, _AXES)
        filled = _fills(group, box, size, marks)
        sides = sub(box.high, box.low)
        if not filled and min(sides) > THIN * size and len(group) * (CELL * size) ** 2 > 0.1 * dot(sides, sides):
            leaf = _box_around(group, _plane_axes(group))
            filled = _fills(group, leaf, size, marks)
        if filled:
            _write(node, BOX, leaf, radius)
            continue
        _write(node, BOUNDS, box, radius)
        middle, node.left, node.right = start + _split(group, box), count, count + 1
        pending[top, 0], pending[top, 1], pending[top, 2] = count, start, middle
        pending[top + 1, 0], pending[top + 1, 1], pending[top + 1, 2] = count + 1, middle, stop
        count, top = count + 2, top + 2
    return count


def cloud_tree(points: Array, radius: float) -> Array:
    """Return a tree over contiguous, finite points within a kilometre. It reorders them."""
    nodes, marks = np.zeros(2 * len(points), dtype=NODE), np.empty(len(points), dtype=bool)
    return nodes[: _grow(points, radius, nodes, marks, np.empty((256, 3), dtype=np.int64))]
