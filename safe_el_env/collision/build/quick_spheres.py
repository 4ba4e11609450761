"""Spheres that provably enclose some convex hulls, in milliseconds: for a load, and for a link of many faces.

As in `spheres.py`, tetrahedra are bisected until each lies within one sphere. But where none is near enough, the
largest that fits there is added on the spot, with no search for the fewest. So there are more of them.
"""

import math

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import entry, inlined, threaded_entry
from safe_el_env.base.vectors import ZERO, Vec, add, dot, norm, store, sub, times, vec
from safe_el_env.collision.build.hulls import tetrahedra
from safe_el_env.collision.build.spheres import bisect, holds_all, middle_of, shrunk
from safe_el_env.collision.nodes import SPHERE, make_nodes
from safe_el_env.formats.geometry import convex_hull, edges_of, hull_planes
from safe_el_env.formats.shapes import Mesh

MOST_SPHERES, DEEPEST = 12_000, 128  # the budget; with more spheres or bisections, the tolerance is doubled
# Shares of the tolerance. A tetrahedron is bisected if its middle is this well inside a sphere, and else gets a new
# one. That may give up this much to be larger, which it must on the small faces of a round hull.
WELL_INSIDE, SLACK = 0.2, 0.4
SLENDER, MOST_CUTS = 6.0, 5  # a hull so many times longer than wide is halved, up to so many times over
ROUNDING = 1e-9  # m that each sphere is grown by, after the proof
# The spheres that may meet a tetrahedron: those at `near[start:stop]`, and all from the number `seen` on.
NEARBY = record_type(start="i8", stop="i8", seen="i8")


@inlined
def _depth(plane: Array, point: Vec) -> float:
    return -dot(vec(plane), point) - plane[3]


@inlined
def _nearest_plane(planes: Array, point: Vec) -> tuple[float, Vec]:
    depth, normal = math.inf, ZERO
    for k in range(len(planes)):
        if _depth(planes[k], point) < depth:
            depth, normal = _depth(planes[k], point), vec(planes[k])
    return depth, normal


@inlined
def _write_sphere(planes: Array, point: Vec, tolerance: float, sphere: Array) -> None:
    """Go inwards from the face nearest to a point until another is nearer, and grow the largest ball within there."""
    (depth, normal), inwards = _nearest_plane(planes, point), math.inf
    for k in range(len(planes)):
        spare, closing = _depth(planes[k], point) - depth + SLACK * tolerance, 1 - dot(normal, vec(planes[k]))
        inwards = min(inwards, spare / max(closing, 1e-12))
    center = sub(point, times(normal, inwards))
    if _nearest_plane(planes, center)[0] < 0:  # the hull is thinner than the slack
        center = point
    store(sphere, center)
    sphere[3] = _nearest_plane(planes, center)[0] + tolerance


@threaded_entry
def _enclose(
    planes: Array, pieces: Array, tolerance: float, spheres: Array, count: int, stack: Array, nearby: Array, near: Array
) -> int:
    """Add spheres until they hold all the tetrahedra of one hull. Return their count, or -1 if the budget runs out."""
    for piece in range(len(pieces)):
        for corner in range(4):
            store(stack[0, corner], vec(pieces[piece, corner]))
        nearby[0].start, nearby[0].stop, nearby[0].seen, top = 0, 0, 0, 1
        while top:
            corners, known = stack[top - 1], nearby[top - 1]
            if top == len(stack) or count == len(spheres) or known.stop + count > len(near):
                return -1
            middle, size, stop, inside = middle_of(corners), 0.0, known.stop, -math.inf
            for corner in range(4):
                size = max(size, norm(sub(vec(corners[corner]), middle)))
            for i in range(known.start, known.stop + count - known.seen):
                k = near[i] if i < known.stop else known.seen + i - known.stop
                room = spheres[k, 3] - norm(sub(middle, vec(spheres[k])))
                if room > 0 and holds_all(spheres[k], corners):
                    inside = math.inf
                    break
                near[stop], inside = k, max(inside, room)
                stop += room > -size
            if inside == math.inf:
                top -= 1
            elif inside < WELL_INSIDE * tolerance:
                _write_sphere(planes, middle, tolerance, spheres[count])
                count += 1
            else:
                bisect(corners, stack[top])
                known.start, known.stop, known.seen = known.stop, stop, count
                nearby[top] = known
                top += 1
    return count


def _stout_pieces(hull: Mesh, cuts: int = MOST_CUTS) -> Array:
    """Return tetrahedra that make up a hull. A slender one is cut across first, or bisecting them would take long."""
    corners = hull.vertices
    along = corners @ np.linalg.eigh(np.cov(corners.T))[1]
    extents = np.sort(np.ptp(along, axis=0))
    if not cuts or extents[2] < SLENDER * extents[1]:
        return tetrahedra(hull)
    heights = along[:, 2] - (along[:, 2].max() + along[:, 2].min()) / 2
    edges = edges_of(hull.faces)
    a, b = edges[heights[edges].prod(axis=1) < 0].T
    section = corners[a] + (corners[b] - corners[a]) * (heights[a] / (heights[a] - heights[b]))[:, None]
    halves = (convex_hull(np.vstack([corners[side * heights >= 0], section])) for side in (-1, 1))
    return np.vstack([_stout_pieces(half, cuts - 1) for half in halves])


def quick_cover(hulls: list[Mesh], tolerance: float) -> Array:
    """Return rows (x, y, z, radius) of spheres that hold some hulls. None stands out by more than the tolerance.

    If that would take too many, the tolerance is doubled until it does not.
    """
    spheres, near, count = np.empty((MOST_SPHERES, 4)), np.empty(16 * MOST_SPHERES, dtype=np.int64), 0
    memory = np.empty((DEEPEST, 4, 3)), np.zeros(DEEPEST, dtype=NEARBY), near
    for hull in hulls:
        count = _enclose(hull_planes(hull.vertices), _stout_pieces(hull), tolerance, spheres, count, *memory)
        if count < 0:
            return quick_cover(hulls, 2 * tolerance)
    return spheres[:count] + np.array([0, 0, 0, ROUNDING])


@inlined
def _split(spheres: Array, order: Array, mean: Vec) -> int:
    """Put first those below the mean, along the axis on which they spread most. Return where to cut them in two."""
    x = y = z = 0.0
    for k in order:
        offset = sub(vec(spheres[k]), mean)
        x, y, z = x + offset[0] ** 2, y + offset[1] ** 2, z + offset[2] ** 2
    axis, below = 0 if x >= max(y, z) else 1 if y >= z else 2, 0
    for i in range(len(order)):
        if spheres[order[i], axis] < mean[axis]:
            order[i], order[below] = order[below], order[i]
            below += 1
    return min(max(below, len(order) // 8, 1), len(order) - max(len(order) // 8, 1))  # so that no tree is deep


@entry
def _grow_tree(spheres: Array, order: Array, ranges: Array, nodes: Array) -> None:
    """Node i is over the spheres `order[ranges[i, 0]:ranges[i, 1]]`. The inner nodes are left endlessly large."""
    ranges[0, 0], ranges[0, 1], count = 0, len(order), 1
    for i in range(len(nodes)):
        node, start, stop, mean = nodes[i], ranges[i, 0], ranges[i, 1], ZERO
        for k in order[start:stop]:
            mean = add(mean, times(vec(spheres[k]), 1 / (stop - start)))
        store(node.center, mean)
        node.radius = spheres[order[start], 3] if stop - start == 1 else math.inf
        if stop - start > 1:
            cut, node.left, node.right = start + _split(spheres, order[start:stop], mean), count, count + 1
            ranges[count, 0], ranges[count, 1], ranges[count + 1, 0], ranges[count + 1, 1] = start, cut, cut, stop
            count += 2


def quick_tree(spheres: Array) -> Array:
    """Return a tree over rows (x, y, z, radius), with its root first."""
    nodes = make_nodes(SPHERE, 2 * len(spheres) - 1)
    _grow_tree(spheres, np.arange(len(spheres)), np.zeros((len(nodes), 2), dtype=np.int64), nodes)
    return shrunk(nodes)
