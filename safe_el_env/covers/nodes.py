"""Trees of convex pieces, and the distance from a point to a node.

A link is a tree of spheres. An obstacle is a tree of boxes, cylinders, triangles and spheres. The
distance to a convex piece has a continuous gradient, which is what keeps the filter Lipschitz.
"""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined
from safe_el_env.base.vectors import (
    Vec,
    add,
    mat,
    norm,
    outside,
    rotate,
    sub,
    times,
    unrotate,
    vec,
)  # fmt: skip
from safe_el_env.shapes.triangles import from_triangle

SPHERE, BOUNDS, BOX, CYLINDER, TRIANGLE, PLANE = range(6)
# A node is its core, grown by `radius`. A leaf has left = 0. Below a SPHERE node, every centre
# lies within `spread` of its own. `axes` holds a frame as rows, or a triangle's corners.
NODE = record_type(
    kind="i8", left="i8", right="i8", radius="f8", spread="f8", center=("f8", 3), half=("f8", 3), axes=("f8", (3, 3))
)


def make_nodes(kind: int, count: int = 1, **fields: Any) -> Array:
    nodes = np.zeros(count, dtype=NODE)
    nodes["kind"], nodes["axes"] = kind, np.eye(3)
    for name, value in fields.items():
        nodes[name] = value
    return nodes


def core_bounds(nodes: Array) -> tuple[Array, Array]:
    """Return the corners of axis-aligned boxes around the nodes' cores."""
    reach = np.einsum("ni,nij->nj", nodes["half"], np.abs(nodes["axes"]))
    flat = (nodes["kind"] == TRIANGLE)[:, None]
    low = np.where(flat, nodes["axes"].min(axis=1), nodes["center"] - reach)
    return low, np.where(flat, nodes["axes"].max(axis=1), nodes["center"] + reach)


def _halves(low: Array, high: Array) -> tuple[Array, Array]:
    """Split items in two along the axis, and near enough the middle, that leaves the least surface."""
    count = len(low)
    order = np.argsort(low + high, axis=0, kind="stable")

    def costs(order: Array) -> Array:
        sides = np.maximum.accumulate(high[order]) - np.minimum.accumulate(low[order])
        return (sides**2).sum(axis=2) * np.arange(1, count + 1)[:, None]

    least = max(count // 4, 1)
    total = (costs(order)[:-1] + costs(order[::-1])[-2::-1])[least - 1 : count - least]
    cut, axis = np.unravel_index(total.argmin(), total.shape)
    return order[: cut + least, axis], order[cut + least :, axis]


class Forest:
    """Builds many trees in one array of nodes."""

    def __init__(self) -> None:
        self._rows: list[Any] = [make_nodes(SPHERE)[0]]  # node 0 is a bare point, for point queries

    def nodes(self) -> Array:
        return np.array(self._rows, dtype=NODE)

    def _append(self, row: Any) -> int:
        self._rows.append(row)
        return len(self._rows) - 1

    def plant(self, leaves: Array) -> int:
        """Add a tree over some leaves, and return its root."""
        return self.join([self._append(leaf) for leaf in leaves], round_nodes=bool((leaves["kind"] == SPHERE).all()))

    def join(self, roots: list[int], round_nodes: bool = False) -> int:
        """Add a tree over existing trees, and return its root."""
        items = np.array([self._rows[root] for root in roots], dtype=NODE)
        low, high = core_bounds(items)
        radii, eye = items["radius"], np.eye(3)

        def grow(chosen: Array) -> int:
            if len(chosen) == 1:
                return roots[chosen[0]]
            lows, highs = low[chosen], high[chosen]
            left, right = _halves(lows, highs) if len(chosen) > 2 else ([0], [1])
            children = grow(chosen[left]), grow(chosen[right])
            center, half = ((lows.min(axis=0) + highs.max(axis=0)) / 2, (highs.max(axis=0) - lows.min(axis=0)) / 2)
            if round_nodes:
                away = np.linalg.norm(lows - center, axis=1)
                return self._append((SPHERE, *children, (away + radii[chosen]).max(), away.max(), center, 0, eye))
            return self._append((BOUNDS, *children, radii[chosen].max(), math.hypot(*half), center, half, eye))

        return grow(np.arange(len(roots)))


@inlined
def _polar(offset: Vec) -> tuple[float, Vec]:
    distance = norm(offset)
    return distance, times(offset, 1 / distance) if distance > 0 else (0.0, 0.0, 1.0)


@inlined
def _from_box(p: Vec, half: Vec) -> tuple[float, Vec]:
    x, y, z = abs(p[0]) - half[0], abs(p[1]) - half[1], abs(p[2]) - half[2]
    if max(x, y, z) > 0:
        return _polar(outside(p, half))
    if x >= max(y, z):
        return x, (math.copysign(1.0, p[0]), 0.0, 0.0)
    if y >= z:
        return y, (0.0, math.copysign(1.0, p[1]), 0.0)
    return z, (0.0, 0.0, math.copysign(1.0, p[2]))


@inlined
def separation(node: Any, p: Vec) -> tuple[float, Vec]:
    """Return the distance from a node's core to p, negative inside, and the unit direction away."""
    offset = sub(p, vec(node.center))
    if node.kind == SPHERE:
        return _polar(offset)
    if node.kind == BOUNDS:
        distance, away = _polar(outside(offset, vec(node.half)))
        return distance if distance > 0 else -node.spread, away
    if node.kind == PLANE:
        return p[2], (0.0, 0.0, 1.0)
    axes = mat(node.axes)
    if node.kind == TRIANGLE:
        return _polar(from_triangle(p, axes[0], axes[1], axes[2]))
    local = rotate(axes, offset)
    if node.kind == BOX:
        distance, away = _from_box(local, vec(node.half))
    else:  # a cylinder is a rectangle in the plane through its axis and p
        radial, outward = _polar((local[0] + 1e-100, local[1], 0.0))
        distance, away = _from_box((radial, 0.0, local[2]), (node.half[0], math.inf, node.half[2]))
        away = add(times(outward, away[0]), (0.0, 0.0, away[2]))
    return distance, unrotate(axes, away)
