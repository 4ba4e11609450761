"""Whether a measured pose has strayed from a setpoint by more than the margin allows."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import add, dot, norm, rotate, sub, vec
from safe_el_env.collision.search.geometry import Geometry, most_change, nearest, place
from safe_el_env.proof.guard import Guard
from safe_el_env.robot.kinematics import place_bodies, relative_pose
from safe_el_env.scene.model import Robot

LEAST_LEVER = 0.05  # m; a joint that moves the arm less than this for a radian is watched as if it moved it this much
ROUNDING = 1e-6
WITHIN, TOO_FAR = -1, -2  # else `stray` returns the index of a pair that has met


class Comparison(NamedTuple):
    """Working memory for comparing a measured pose with a setpoint.

    Attributes:
        margin: The shield's.
        watched: 1 for each joint, but 0 for the gripper's.
        bodies: How many bodies are real. Any others are those of close pairs.
    """

    margin: float
    watched: Array
    bodies: int
    frames: Array
    error: Array


def new_comparison(guard: Guard, robot: Robot) -> Comparison:
    memory = guard.covers.kinematics.new_frames(), np.zeros(len(guard.q))
    return Comparison(guard.margins.margin, 1.0 * robot.arm_joints(), len(robot.bodies), *memory)


@inlined
def _joints_are_near(comparison: Comparison, q: Array, measured: Array) -> bool:
    near = True
    for j in range(len(q)):
        comparison.error[j] = (measured[j] - q[j]) * comparison.watched[j]
        near &= LEAST_LEVER * abs(comparison.error[j]) <= comparison.margin + 1e-7
    return near


@kernel
def _moves_further(
    geometry: Geometry, theirs: Array, root: int, body: int, other: int, limit: float, exact: bool
) -> bool:
    """Return whether any sphere below a root moves further than a limit, in the frame of the other body.

    Unless `exact`, return whether the root's bound on that does.
    """
    rotation, shift = relative_pose(geometry.frames[body], geometry.frames[other])
    turned, shifted = relative_pose(theirs[body], theirs[other])
    change = sub(turned[0], rotation[0]), sub(turned[1], rotation[1]), sub(turned[2], rotation[2])
    turn = math.sqrt((dot(change[0], change[0]) + dot(change[1], change[1]) + dot(change[2], change[2])) / 2)
    stack, top = geometry.stack, 1
    stack[0] = root
    while top:
        top -= 1
        node = geometry.nodes[stack[top]]
        if norm(add(sub(shifted, shift), rotate(change, vec(node.center)))) + turn * node.spread > limit + ROUNDING:
            if not (exact and node.left):
                return True
            stack[top], stack[top + 1] = node.left, node.right
            top += 2
    return False


@kernel
def is_surely_within_margin(geometry: Geometry, comparison: Comparison, q: Array, measured: Array, exact: bool) -> bool:
    """Return whether no pair's spheres have moved by more than the margin. Unless `exact`, it errs towards False."""
    placed = False
    if not _joints_are_near(comparison, q, measured):
        return False
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        limit, other = max(pair.margin, comparison.margin), pair.body_b if pair.is_self else 0
        if most_change(geometry, k, comparison.error) <= limit + ROUNDING:
            continue
        if not placed:
            place_bodies(geometry.joints, q, geometry.frames)
            place_bodies(geometry.joints, measured, comparison.frames)
        placed = True
        if _moves_further(geometry, comparison.frames, pair.a, pair.body_a, other, limit, exact):
            return False
    return True


@kernel
def is_deeper(geometry: Geometry, pair: Any, q: Array, measured: Array, allowed: float) -> bool:
    """Return whether a pair's covers overlap at the measured pose, by `allowed` more than they do at q."""
    place(geometry, q)
    at_q = nearest(geometry.nodes, geometry.frames, pair, -pair.margin, -math.inf, geometry.stack)[0]
    deepest = min(at_q, -pair.margin) - allowed
    place(geometry, measured)
    is_deep = nearest(geometry.nodes, geometry.frames, pair, deepest, deepest, geometry.stack)[0] < deepest
    place(geometry, q)
    return is_deep


@kernel
def stray(geometry: Geometry, comparison: Comparison, q: Array, measured: Array) -> int:
    """Return TOO_FAR if a link is over the margin from where q puts it, or else a pair that has met, or WITHIN.

    Two links can each be within the margin and close more than theirs, above all if theirs is a small one.
    """
    if not _joints_are_near(comparison, q, measured):
        return TOO_FAR
    theirs, margin, placed, met = comparison.frames, comparison.margin, False, WITHIN
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if most_change(geometry, k, comparison.error) <= pair.margin + ROUNDING:
            continue
        if not placed:
            place_bodies(geometry.joints, q, geometry.frames)
            place_bodies(geometry.joints, measured, theirs)
        placed, has_spheres, other = True, pair.body_a < comparison.bodies, pair.body_b if pair.is_self else 0
        if not _moves_further(geometry, theirs, pair.a, pair.body_a, other, pair.margin, True):
            continue
        if has_spheres and _moves_further(geometry, theirs, pair.a, pair.body_a, 0 * other, margin, True):
            return TOO_FAR
        if pair.touches:
            continue
        # The spheres of a cramped pair overlap a little before its solids touch.
        allowed = min(abs(pair.standout), margin) if has_spheres and pair.margin < margin else 0.0
        met = k if is_deeper(geometry, pair, q, measured, allowed) else met
    return met
