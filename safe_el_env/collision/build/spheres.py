"""Spheres that provably enclose a link, and the inner nodes of their tree.

The link's hulls are cut into tetrahedra, and each is bisected until it lies within one sphere.
Where that fails, spheres are added by a greedy set cover, and the proof goes on from there.
That work has a budget. If it runs out, the proof starts again with larger spheres.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, threaded_entry
from safe_el_env.base.vectors import Vec, accumulate, add, dot, norm, store, sub, times, vec
from safe_el_env.collision.build.hulls import Hulls, tetrahedra

MARGIN = 0.2  # of the tolerance, added to each sphere after the proof
_SEEDS, _TARGETS = 250, 2500
# The budget of one attempt: rounds of adding spheres, spheres, and tests of a tetrahedron against a sphere.
# A link of an ordinary arm takes up to 40 rounds and 700 spheres.
MAX_ROUNDS, MAX_SPHERES, MAX_TESTS = 150, 5000, 2_000_000_000
MAX_ATTEMPTS = 6
AFFORDABLE = 0.2  # of the spacing of a large link's surface points: finer tolerances seldom fit the budget
# Given hulls, centres and tolerances, it returns rows (centre, radius, tolerance) of the largest spheres allowed there.
Fit = Callable[[Hulls, Array, Array], Array]
STEPS = 40
# A hull with more planes is worked on by a kernel. A simpler one is often symmetric, so that rounding chooses among
# equally good spheres, and it keeps the arithmetic that the released environments were made with.
DETAILED = 500


@inlined
def _holds(sphere: Array, p: Vec) -> bool:
    offset = sub(p, vec(sphere))
    return dot(offset, offset) <= sphere[3] * sphere[3]


@inlined
def holds_all(sphere: Array, corners: Array) -> bool:
    a, b, c, d = vec(corners[0]), vec(corners[1]), vec(corners[2]), vec(corners[3])
    return _holds(sphere, a) and _holds(sphere, b) and _holds(sphere, c) and _holds(sphere, d)


@inlined
def middle_of(corners: Array) -> Vec:
    return times(add(add(vec(corners[0]), vec(corners[1])), add(vec(corners[2]), vec(corners[3]))), 0.25)


@inlined
def bisect(corners: Array, other: Array) -> None:
    """Cut a tetrahedron across its longest edge. It becomes one half, and `other` the other."""
    first, second, longest = 0, 1, 0.0
    for i in range(4):
        store(other[i], vec(corners[i]))
        for j in range(i):
            edge = sub(vec(corners[i]), vec(corners[j]))
            if dot(edge, edge) > longest:
                first, second, longest = i, j, dot(edge, edge)
    halfway = times(add(vec(corners[first]), vec(corners[second])), 0.5)
    store(corners[first], halfway)
    store(other[second], halfway)


@threaded_entry
def _prove(spheres: Array, pending: Array, top: int, failed: Array, tests: int) -> tuple[int, int, int]:
    """Work through the stack of tetrahedra. Return how many are left, how many have failed, and the `tests` left.

    A tetrahedron fails if its middle is not well inside any sphere. That bounds the bisection.
    """
    failures, last = 0, 0
    while top and failures < len(failed) and top < len(pending) and tests > 0:
        t = pending[top - 1]
        middle, enclosed, promising = middle_of(t), False, False
        for step in range(len(spheres)):
            k = step + last - (len(spheres) if step + last >= len(spheres) else 0)
            s, tests = spheres[k], tests - 1
            if _holds(s, middle):
                if holds_all(s, t):
                    enclosed, last = True, k
                    break
                promising = promising or norm(sub(middle, vec(s))) <= s[3] - 0.04 * s[4]
        if enclosed:
            top -= 1
        elif promising:
            bisect(t, pending[top])
            top += 1
        else:
            for i in range(4):
                store(failed[failures, i], vec(t[i]))
            top, failures = top - 1, failures + 1
    return top, failures, tests


@threaded_entry
def _fit_radii(surface: Array, normals: Array, spacing: float, tolerances: Array, centers: Array, fits: Array) -> None:
    """Find for each centre the largest radius that, with its margin, keeps every sample's tolerance.

    A sample stands for a disc of the surface, `spacing` in radius. `centers` has a row for each axis, and `fits`
    one for the radii and one for the tolerances that set them, so that the processor takes several at a time.
    """
    x, y, z, radii, deciding = centers[0], centers[1], centers[2], fits[0], fits[1]
    for i in range(len(surface)):
        sample, normal, tolerance = vec(surface[i]), vec(normals[i]), tolerances[i]
        for k in range(len(radii)):
            offset = sub(sample, (x[k], y[k], z[k]))
            to_disc = math.sqrt(max(dot(offset, offset) - spacing**2, dot(offset, normal) ** 2))
            radius = to_disc + (1 + MARGIN) * tolerance
            deciding[k] = tolerance if radius < radii[k] else deciding[k]
            radii[k] = min(radius, radii[k])
    accumulate(radii, deciding, -MARGIN)


def _fitted(hulls: Hulls, centers: Array, tolerances: Array) -> Array:
    """Return rows (centre, radius, tolerance) of the largest spheres that the tolerances allow."""
    fits = np.full((2, len(centers)), np.inf)
    _fit_radii(hulls.surface, hulls.normals, hulls.spacing, tolerances, np.ascontiguousarray(centers.T), fits)
    return np.column_stack([centers, fits.T])


@inlined
def _decay(x: float) -> float:
    """Return exp(x) to twelve places, for x <= 0, in a way that the processor can take several of at a time."""
    x, total = max(x, -32.0) / 64, 1.0
    for factor in (1 / 10, 1 / 9, 1 / 8, 1 / 7, 1 / 6, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1.0):
        total = 1 + total * (x * factor)
    for _ in range(6):
        total *= total
    return total


@threaded_entry
def _blend_normals(planes: Array, points: Array, sharpness: Array, sums: Array) -> None:
    """`points` has a row for each axis. So has `sums`, and then one for the weights, and two of working memory."""
    x, y, z, highest = points[0], points[1], points[2], sums[4]
    for i in range(len(planes)):
        normal, offset = vec(planes[i]), planes[i, 3]
        for k in range(len(x)):
            highest[k] = max(highest[k], dot(normal, (x[k], y[k], z[k])) + offset)
    for i in range(len(planes)):
        normal, offset, weights = vec(planes[i]), planes[i, 3], sums[5]
        for k in range(len(x)):
            weights[k] = _decay((dot(normal, (x[k], y[k], z[k])) + offset - highest[k]) * sharpness[k])
        for axis in range(4):
            accumulate(sums[axis], weights, normal[axis] if axis < 3 else 1.0)


def _outward(planes: Array, points: Array, widths: Array) -> Array:
    """Return for each point the mean normal of the planes, with most weight on those that are nearest by its width."""
    if len(planes) > DETAILED:
        sums = np.zeros((6, len(points)))
        sums[4] = -np.inf
        _blend_normals(planes, np.ascontiguousarray(points.T), 1 / widths[:, 0], sums)
        return (sums[:3] / sums[3]).T
    heights = points @ planes[:, :3].T + planes[:, 3]
    weights = np.exp((heights - heights.max(axis=1, keepdims=True)) / widths)
    return weights @ planes[:, :3] / weights.sum(axis=1, keepdims=True)


def _candidates(hulls: Hulls, seeds: Array, tolerances: Array, fit: Fit) -> Array:
    """Return rows (centre, radius, tolerance) of spheres ever deeper below the seeds."""
    nearest = cdist(seeds, hulls.surface, "sqeuclidean").argmin(axis=1)
    owner, found = hulls.distances(seeds)[1], [seeds]
    for hull in np.unique(owner):
        points, step = seeds[owner == hull], tolerances[nearest[owner == hull], None]
        planes = hulls.planes[hull]
        for _ in range(7 if step.min() < tolerances.max() else 4):
            outward = _outward(planes, points, 0.3 * step)
            points = points - step * outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 0.7)
            found.append(points)
            step = step * 1.6
    centers = np.vstack(found)
    return fit(hulls, centers[hulls.distances(centers)[0] < 1e-9], tolerances)


@threaded_entry
def _mark_held(targets: Array, centers: Array, radii: Array, holds: Array, gains: Array) -> None:
    """Write which spheres hold each target, and count the targets of each. `centers` has a row for each axis."""
    x, y, z = centers[0], centers[1], centers[2]
    for i in range(len(targets)):
        target, row = vec(targets[i]), holds[i]
        for k in range(len(radii)):
            row[k] = norm(sub(target, (x[k], y[k], z[k]))) <= radii[k]
            gains[k] += row[k]


@threaded_entry
def _take(chosen: int, holds: Array, is_open: Array, gains: Array) -> None:
    """Close the targets of a chosen sphere, so that no other gains by them."""
    for i in range(len(holds)):
        if is_open[i] and holds[i, chosen]:
            is_open[i] = False
            for k in range(len(gains)):
                gains[k] -= holds[i, k]


def _choose(candidates: Array, targets: Array) -> Array:
    """Choose few candidates that hold, with room to spare, every target that any of them holds."""
    centers, radii = np.ascontiguousarray(candidates[:, :3].T), candidates[:, 3] - 0.15 * candidates[:, 4]
    holds, gains = np.empty((len(targets), len(radii)), dtype=np.uint8), np.zeros(len(radii), dtype=np.int64)
    _mark_held(targets, centers, radii, holds, gains)
    is_open, larger_first = np.ones(len(targets), dtype=bool), candidates[:, 3] / (2 * candidates[:, 3].max())
    chosen = []
    while gains.max() > 0:
        chosen.append(int((gains + larger_first).argmax()))
        _take(chosen[-1], holds, is_open, gains)
    return candidates[chosen]


def _attempt(hulls: Hulls, tolerances: Array, fit: Fit) -> Array | None:
    """Return a proved cover that keeps the tolerances, or None if the budget runs out first."""
    rng = np.random.default_rng(0)
    spheres, unproved, tests = np.zeros((0, 5)), np.vstack([*map(tetrahedra, hulls.meshes)]), MAX_TESTS
    targets, failed = hulls.surface, np.empty((_TARGETS, 4, 3))
    for _ in range(MAX_ROUNDS):
        seeds = rng.permutation(targets)[:_SEEDS]
        spheres = np.vstack([spheres, _choose(_candidates(hulls, seeds, tolerances, fit), targets)])
        pending = np.vstack([unproved, np.empty((200, 4, 3))])
        left, failures, tests = _prove(spheres, pending, len(unproved), failed, tests)
        unproved = np.vstack([failed[:failures], pending[:left]])
        if not len(unproved):
            return np.column_stack([spheres[:, :3], spheres[:, 3] + MARGIN * spheres[:, 4]])
        if tests <= 0 or len(spheres) > MAX_SPHERES:
            break
        targets = failed[:failures].mean(axis=1) if failures else targets
    return None


def _around(corners: Array, tolerance: float) -> Array:
    """Return one sphere that holds some corners, and so their hull."""
    center = (corners.min(axis=0) + corners.max(axis=0)) / 2
    return np.append(center, np.linalg.norm(corners - center, axis=1).max() + MARGIN * tolerance)


def cover(hulls: Hulls, tolerances: Array, fit: Fit = _fitted) -> Array:
    """Return rows (x, y, z, radius) of spheres whose union holds the whole solid, with a margin.

    The spheres stand out from each point of `hulls.surface` by about its tolerance, or by more if the budget does not
    reach. The last resort is one sphere for each hull.
    """
    for _ in range(MAX_ATTEMPTS):
        if (spheres := _attempt(hulls, tolerances, fit)) is not None:
            return spheres
        tolerances = np.maximum(tolerances, max(2 * tolerances.min(), AFFORDABLE * hulls.spacing))
    return np.array([_around(mesh.vertices, tolerances.min()) for mesh in hulls.meshes])


def excess(hulls: Hulls, tolerances: Array, spheres: Array) -> float:
    """Return how much further than the tolerances allow a cover stands out. It is 0 unless the budget ran out."""
    allowed = _fitted(hulls, spheres[:, :3], tolerances)
    most = float((spheres[:, 3] - allowed[:, 3] - MARGIN * allowed[:, 4]).max())
    return most if most > 1e-6 else 0.0


@inlined
def _list_leaves(nodes: Array, root: int, leaves: Array) -> int:
    """Write the leaves below a node, and return how many. Each inner node in the list gives way to its children."""
    leaves[0], done, count = root, 0, 1
    while done < count:
        node = nodes[leaves[done]]
        if node.left:
            leaves[done], leaves[count] = node.left, node.right
            count += 1
        else:
            done += 1
    return count


@inlined
def _sphere_about(nodes: Array, leaves: Array, center: Vec) -> tuple[float, float, int]:
    """Return the radius and spread of a node at `center`, and the leaf that reaches furthest."""
    radius, spread, furthest = 0.0, 0.0, leaves[0]
    for k in leaves:
        distance = norm(sub(vec(nodes[k].center), center))
        spread = max(spread, distance)
        if distance + nodes[k].radius > radius:
            radius, furthest = distance + nodes[k].radius, k
    return radius, spread, furthest


@threaded_entry
def _shrink(nodes: Array, leaves: Array) -> None:
    """Move each centre towards the furthest leaf in ever smaller steps, as Badoiu and Clarkson do. Keep the best."""
    for i in range(len(nodes)):
        node, center, count = nodes[i], vec(nodes[i].center), _list_leaves(nodes, i, leaves)
        for step in range(STEPS if node.left else 0):
            radius, spread, furthest = _sphere_about(nodes, leaves[:count], center)
            if radius < node.radius:
                node.radius, node.spread = radius, spread
                store(node.center, center)
            center = add(center, times(sub(vec(nodes[furthest].center), center), 1 / (step + 3)))


def shrunk(tree: Array) -> Array:
    """Return a tree with the same spheres as its leaves, whose inner nodes are nearly as small as can hold them."""
    tree = tree.copy()
    _shrink(tree, np.empty(len(tree), dtype=np.int64))
    return tree
