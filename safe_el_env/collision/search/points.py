"""Tests of a cloud's points: whether each is near a tree, hidden behind one, or alone."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import Vec, add, clamp, dot, mat, norm, rotate, store, sub, times, unrotate, vec
from safe_el_env.collision.covers import new_stack
from safe_el_env.collision.nodes import PLANE, TRIANGLE, separation

Placed = tuple[Array, Array]  # a tree, and its 4x4 pose
FURTHEST_POINT = 1000.0
BY_THE_LENS = 0.02  # m; a sphere this near to a camera covers what it is mounted on, and hides nothing


@entry
def _to_world(points: Array, camera: Array, drops_zeros: bool, out: Array) -> int:
    rotation, shift, count = mat(camera), vec(camera[:, 3]), 0
    for i in range(len(points)):
        seen = vec(points[i])
        p = add(rotate(rotation, seen), shift)
        store(out[count], p)
        count += dot(p, p) <= FURTHEST_POINT**2 and not (drops_zeros and dot(seen, seen) == 0)  # NaN is no point
    return count


def world_points(points: Array, camera: Array | None) -> Array:
    """Return the rows that are finite and within a kilometre, in the world frame. A camera's zeros are no points."""
    out = np.empty_like(points)
    return out[: _to_world(points, np.eye(4) if camera is None else camera, camera is not None, out)]


@entry
def _mark_near(tree: Array, pose: Array, points: Array, within: float, stack: Array, near: Array) -> None:
    rotation, origin, root = mat(pose), vec(pose[:, 3]), tree[0]
    center, outer = add(origin, rotate(rotation, vec(root.center))), (norm(vec(root.half)) + root.radius + within) ** 2
    outer = math.inf if root.kind in (PLANE, TRIANGLE) else outer
    for i in range(len(points)):
        offset = sub(vec(points[i]), center)
        if dot(offset, offset) > outer:
            continue
        p, top, stack[0] = unrotate(rotation, sub(vec(points[i]), origin)), 1, 0
        while top and not near[i]:
            top -= 1
            node = tree[stack[top]]
            if separation(node, p)[0] <= node.radius + within:
                near[i] = node.left == 0
                stack[top], stack[top + 1] = node.left, node.right
                top += 2


def are_near(points: Array, trees: list[Placed], distance: float) -> Array:
    """Return for each point whether it is within a distance of any tree."""
    near, stack = np.zeros(len(points), dtype=bool), new_stack()
    for tree, pose in trees:
        _mark_near(tree, pose, points, distance, stack, near)
    return near


def away_from(points: Array, trees: list[Placed], distance: float) -> Array:
    """Return a copy of the points that are further than a distance from every tree."""
    return points.compress(~are_near(points, trees, distance), axis=0)


@entry
def _mark_hidden(
    tree: Array, pose: Array, camera: Array, points: Array, grown: float, stack: Array, hidden: Array
) -> None:
    rotation, origin = mat(pose), vec(pose[:, 3])
    eye = unrotate(rotation, sub(vec(camera), origin))
    for i in range(len(points)):
        ray, top, stack[0] = sub(unrotate(rotation, sub(vec(points[i]), origin)), eye), 1, 0
        while top and not hidden[i]:
            top -= 1
            node = tree[stack[top]]
            to = sub(vec(node.center), eye)
            miss = sub(to, times(ray, clamp(dot(to, ray) / (dot(ray, ray) + 1e-300), 0.0, 1.0)))
            if dot(miss, miss) > (node.radius + grown) ** 2:
                continue
            if node.left:
                stack[top], stack[top + 1] = node.left, node.right
                top += 2
            else:
                hidden[i] = norm(to) > node.radius + grown + BY_THE_LENS


def hidden_behind(points: Array, trees: list[Placed], camera: Array, grown: float) -> Array:
    """Return the points that some trees of spheres, grown by a distance, hide from a camera's position."""
    hidden, stack = np.zeros(len(points), dtype=bool), new_stack()
    for tree, pose in trees:
        _mark_hidden(tree, pose, np.array(camera), points, grown, stack, hidden)
    return points.compress(hidden, axis=0)


@inlined
def _cell(p: Vec, side: float) -> tuple[int, int, int]:
    return math.floor(p[0] / side), math.floor(p[1] / side), math.floor(p[2] / side)


@inlined
def _bucket(cell: tuple[int, int, int], count: int) -> int:
    """Neighbouring cells have different buckets, as long as `count` is a power of two from 4096 up."""
    return (cell[0] + 131 * cell[1] + 17_167 * cell[2]) & (count - 1)


@entry
def _mark_accompanied(points: Array, within: float, needed: int, firsts: Array, nexts: Array, enough: Array) -> None:
    """`firsts` and `nexts` chain the points of each bucket of a grid."""
    for i in range(len(points)):
        bucket = _bucket(_cell(vec(points[i]), within), len(firsts))
        nexts[i], firsts[bucket] = firsts[bucket], i
    for i in range(len(points)):
        p, found = vec(points[i]), -1  # it will find itself
        x, y, z = _cell(p, within)
        for turn in range(27):
            around = (turn + 13) % 27  # its own cell first
            j = firsts[_bucket((x + around % 3 - 1, y + around // 3 % 3 - 1, z + around // 9 - 1), len(firsts))]
            while j >= 0 and found < needed:
                offset = sub(vec(points[j]), p)
                found += dot(offset, offset) <= within * within
                j = nexts[j]
            if found >= needed:
                break
        enough[i] = found >= needed


def accompanied(points: Array, within: float, needed: int) -> Array:
    """Return the points that have at least some number of others within a distance."""
    firsts = np.full(max(1 << len(points).bit_length(), 4096), -1, dtype=np.int64)
    enough = np.empty(len(points), dtype=bool)
    _mark_accompanied(points, within, needed, firsts, np.empty(len(points), dtype=np.int64), enough)
    return points.compress(enough, axis=0)


def thinned(points: Array, side: float) -> Array:
    """Return the first point in each cell of a grid."""
    cells = np.floor(points / side).astype(np.int64) @ [1, 1 << 21, 1 << 42]
    return points[np.sort(np.unique(cells, return_index=True)[1])]
