"""The search of a pair of trees: for its least gap, and for the barriers that a velocity breaks."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import (
    Vec,
    add,
    cross,
    dot,
    mat,
    norm,
    rotate,
    sub,
    times,
    transpose,
    unrotate,
    vec,
)  # fmt: skip
from safe_el_env.covers.nodes import BOUNDS, PLANE, SPHERE, separation
from safe_el_env.robot.kinematics import add_gradient, relative_pose, world_point
from safe_el_env.shapes.box_tree import STACK

# A link's tree `a` against another tree `b`. `lever` bounds the norm of the gap's gradient, so
# gap / lever is a distance in joint space.
PAIR = record_type(a="i8", b="i8", body_a="i8", body_b="i8", lever="f8", is_self="i8")
# alpha's outer slope, its slope up to the knee, the gap at the knee, and the robust margin d_r.
Curve = tuple[float, float, float, float]
NO_CURVE = (0.0, 0.0, 0.0, 0.0)
NO_ROWS: Any = np.int64(0)  # a literal 0 would make Numba compile each callee a second time


class Rows(NamedTuple):
    """Room for constraints normals[i].v <= bounds[i]. `keys` tell which pieces each came from."""

    normals: Array
    bounds: Array
    keys: Array


def new_rows(capacity: int, joints: int) -> Rows:
    return Rows(np.empty((capacity, joints)), np.empty(capacity), np.empty(capacity, dtype=np.int64))


def new_stack() -> Array:
    return np.empty(2 * STACK, dtype=np.int64)


@inlined
def alpha(curve: Curve, gap: float) -> float:
    """Return how fast a gap may close."""
    return curve[0] * gap + (curve[1] - curve[0]) * min(max(gap, 0.0), curve[2])


@inlined
def _closing_speed(a: Any, b: Any, x: Vec, distance: float, away: Vec, velocity: Vec) -> float:
    """Bound how fast a sphere below `a`, moving at `velocity`, nears a piece below `b`. Exact for leaves."""
    speed, spread = norm(velocity), a.spread
    if b.kind == BOUNDS:
        ahead = dot(sub(vec(b.center), x), velocity) + spread * speed
        ahead += b.half[0] * abs(velocity[0]) + b.half[1] * abs(velocity[1]) + b.half[2] * abs(velocity[2])
        closing = max(ahead, 0.0) / (distance - spread) if distance > spread else speed
    else:
        spread = 0.0 if b.kind == PLANE else spread + b.spread
        closing = -dot(away, velocity)
        if spread > 0:  # the direction can turn by this much within the nodes
            closing = closing + speed * spread / (distance - spread / 2) if distance > spread else speed
    return closing


@inlined
def _is_listed(keys: Array, count: int, key: int) -> bool:
    found = False
    for i in range(count):
        found |= keys[i] == key
    return found


@kernel
def search(
    nodes: Array, pair: Any, joints: Array, frames: Array, least: float, enough: float,
    curve: Curve, rows: Rows, count: int, limit: int, stack: Array,
) -> tuple[float, int]:  # fmt: skip
    """Lower `least` to the pair's gap, and append the rows that the motion in `frames` breaks.

    The search ends early once `least` is below `enough`, or `count` has risen to `limit`. With
    `limit` at 0 it lists no rows. Returns `least` and `count`.
    """
    first, second = frames[pair.body_a], frames[pair.body_b]
    into = transpose(mat(second.rotation))  # all is done in b's frame
    rotation, shift = relative_pose(first, second)
    omega = sub(vec(first.omega), vec(second.omega))
    drift = add(sub(vec(first.velocity), vec(second.velocity)), cross(omega, vec(second.origin)))
    omega, drift, spin, scale = rotate(into, omega), rotate(into, drift), norm(omega), 1 / pair.lever
    stack[0], stack[1], top = pair.a, pair.b, 2
    while top:
        top -= 2
        i, j = stack[top], stack[top + 1]
        a, b = nodes[i], nodes[j]
        x = add(shift, rotate(rotation, vec(a.center)))
        distance, away = separation(b, x)
        gap = distance - a.radius - b.radius
        if b.kind == BOUNDS and distance < a.spread:  # a centre may be deep inside a piece
            gap = -math.inf
        bound = alpha(curve, gap * scale) - curve[3]
        velocity = add(drift, cross(omega, x))
        allowed = bound * pair.lever - spin * a.spread if limit else math.inf
        broken = norm(velocity) > allowed and _closing_speed(a, b, x, distance, away, velocity) > allowed
        if not (broken or gap < least):
            continue
        if a.left or b.left:  # split the larger, and take its nearer half first
            split_a = b.left == 0 or (a.left != 0 and a.spread >= (1.0 if b.kind == SPHERE else 0.5) * b.spread)
            near, far = (a.left, a.right) if split_a else (b.left, b.right)
            apart = sub(vec(nodes[near].center), vec(nodes[far].center))
            if (dot(rotate(rotation, apart), away) if split_a else -dot(apart, away)) > 0:
                near, far = far, near
            stack[top], stack[top + 1] = (far, j) if split_a else (i, far)
            stack[top + 2], stack[top + 3] = (near, j) if split_a else (i, near)
            top += 4
            continue
        least = min(least, gap)
        if least < enough:
            break
        if broken and not _is_listed(rows.keys, count, i * len(nodes) + j):
            row = rows.normals[count]
            for k in range(len(row)):
                row[k] = 0.0
            point, toward = world_point(first, vec(a.center)), times(unrotate(into, away), -scale)
            add_gradient(joints, frames, pair.body_a, point, toward, row)
            add_gradient(joints, frames, pair.body_b, point, times(toward, -1.0), row)
            rows.bounds[count], rows.keys[count] = bound, i * len(nodes) + j
            count += 1
            if count == limit:
                break
    return least, count
