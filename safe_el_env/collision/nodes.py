"""Trees of convex pieces, and the distance from a point to a node.

A link is a tree of spheres. An obstacle is a tree of boxes, cylinders, triangles and spheres. The
distance to a convex piece has a continuous gradient, which is what keeps the filter Lipschitz.
"""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, concatenate, record_type
from safe_el_env.base.jit import inlined
from safe_el_env.base.vectors import Vec, add, mat, norm, outside, rotate, sub, times, unrotate, vec
from safe_el_env.shapes.solids import from_triangle

SPHERE, BOUNDS, BOX, CYLINDER, TRIANGLE, PLANE = range(6)
# A node is its core, grown by `radius`. A leaf has left = 0. Below a SPHERE node, every centre
# lies within `spread` of its own. `axes` holds a frame as rows, or a triangle's corners.
NODE = record_type(
    kind="i8", left="i8", right="i8", radius="f8", spread="f8", center=("f8", 3), half=("f8", 3), axes=("f8", (3, 3))
)
_EYE = np.eye(3)


def make_nodes(kind: int, count: int = 1, **fields: Any) -> Array:
    nodes = np.zeros(count, dtype=NODE)
    nodes["kind"], nodes["axes"] = kind, _EYE
    for name, value in fields.items():
        nodes[name] = value
    return nodes


def core_bounds(nodes: Array) -> tuple[Array, Array]:
    """Return the corners of axis-aligned boxes around the nodes' cores."""
    reach = np.einsum("ni,nij->nj", nodes["half"], np.abs(nodes["axes"]))
    flat = (nodes["kind"] == TRIANGLE)[:, None]
    low = np.where(flat, nodes["axes"].min(axis=1), nodes["center"] - reach)
    return low, np.where(flat, nodes["axes"].max(axis=1), nodes["center"] + reach)


def bounds_of(trees: list[Array]) -> Array:
    """Return the least and the greatest corner of each tree, as a row."""
    roots = concatenate([each[:1] for each in trees], NODE)
    (low, high), radii = core_bounds(roots), roots["radius"][:, None]
    return np.hstack([low - radii, high + radii])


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


def _inner_nodes(items: Array, indices: Array, first: int, round_nodes: bool) -> Array:
    """Return the nodes of a tree over `items`, which lie at `indices`. The root is the first, at `first`."""
    (low, high), radii = core_bounds(items), items["radius"]
    rows: list[Any] = []

    def grow(chosen: Array) -> int:
        if len(chosen) == 1:
            return int(indices[chosen[0]])
        lows, highs, place = low[chosen], high[chosen], len(rows)
        left, right = _halves(lows, highs) if len(chosen) > 2 else ([0], [1])
        rows.append(None)
        children = grow(chosen[left]), grow(chosen[right])
        least, most = lows.min(axis=0), highs.max(axis=0)
        center, half = (least + most) / 2, (most - least) / 2
        if round_nodes:
            away = np.linalg.norm(lows - center, axis=1)
            rows[place] = (SPHERE, *children, (away + radii[chosen]).max(), away.max(), center, 0, _EYE)
        else:
            rows[place] = (BOUNDS, *children, radii[chosen].max(), math.hypot(*half), center, half, _EYE)
        return first + place

    grow(np.arange(len(items)))
    return np.array(rows, dtype=NODE)


def build_tree(leaves: Array) -> Array:
    """Return a tree over some leaves: an array of nodes with the root first."""
    if len(leaves) <= 1:
        return leaves
    indices = len(leaves) - 1 + np.arange(len(leaves))
    return concatenate([_inner_nodes(leaves, indices, 0, bool((leaves["kind"] == SPHERE).all())), leaves], NODE)


class Forest:
    """Puts many trees into one array of nodes. Node 0 is a bare point, for point queries."""

    def __init__(self, nodes: Array | None = None) -> None:
        self._parts = [make_nodes(SPHERE) if nodes is None else nodes]
        self._size, self._roots = len(self._parts[0]), dict[int, Array]()

    def nodes(self) -> Array:
        return concatenate(self._parts, NODE)

    def starts(self) -> Array:
        """Return where the first nodes begin, and each tree that was added, and where the last one ends."""
        return np.array([0, *self._roots, self._size], dtype=np.int64)

    def _append(self, nodes: Array) -> int:
        root = self._size
        self._parts.append(nodes)
        self._size, self._roots[root] = root + len(nodes), nodes[:1]
        return root

    def add(self, tree: Array) -> int:
        """Add a tree of `build_tree`, and return its root."""
        if len(tree) > 1:
            tree, shift = tree.copy(), self._size * (tree["left"] != 0)
            tree["left"] += shift
            tree["right"] += shift
        return self._append(tree)

    def join(self, roots: list[int]) -> int:
        """Add a tree over some that were added, and return its root."""
        if len(roots) == 1:
            return roots[0]
        items = concatenate([self._roots[root] for root in roots], NODE)
        return self._append(_inner_nodes(items, np.array(roots), self._size, round_nodes=False))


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
