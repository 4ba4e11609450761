"""Whether a measured pose has strayed from a setpoint by more than the margin allows. Every host asks this."""

import math
from typing import Any, NamedTuple

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, add, dot, norm, rotate, sub, vec
from safe_el_env.collision.search.geometry import Geometry, most_change, nearest, place
from safe_el_env.robot.kinematics import place_bodies, relative_pose

LEAST_LEVER = 0.05  # m; a joint that moves the arm less than this for a radian is watched as if it moved it this much
ROUNDING = 1e-6
WITHIN, TOO_FAR = -1, -2  # else `stray` returns the index of a pair that has met
# How much care the comparison takes. It is the host's choice, and errs towards a stray if it takes less.
#   ROUGH    no pair's spheres may have moved by over the margin, going by a bound for each link
#   EXACT    the same, going by each sphere; an arm that a contact holds back needs all of its margin
#   PATIENT  two links that have moved further against each other, but each by less, have strayed only once they meet
ROUGH, EXACT, PATIENT = range(3)


class Comparison(NamedTuple):
    """What a measured pose is compared with, and working memory.

    Attributes:
        margin: The shield's.
        watched: 1 for each joint, but 0 for the gripper's.
        bodies: How many bodies are real. Any others are those of close pairs.
        path: A ring of the setpoints of the recent ticks. `newest` has the row of the last.
    """

    geometry: Geometry
    care: int
    margin: float
    watched: Array
    bodies: int
    path: Array
    newest: Array
    error: Array


@inlined
def _joints_are_near(comparison: Comparison, q: Array, measured: Array) -> bool:
    near = True
    for j in range(len(q)):
        comparison.error[j] = (measured[j] - q[j]) * comparison.watched[j]
        near &= LEAST_LEVER * abs(comparison.error[j]) <= comparison.margin + 1e-7
    return near


@inlined
def _place_both(geometry: Geometry, q: Array, measured: Array) -> None:
    place_bodies(geometry.joints, q, geometry.frames)
    place_bodies(geometry.joints, measured, geometry.other_frames)


@inlined
def _displacement(geometry: Geometry, body: int, other: int) -> tuple[Mat, Vec, float]:
    """A point x of a body moves by shift + change x in another's frame. Return those, and a bound on the turn."""
    rotation, shift = relative_pose(geometry.frames[body], geometry.frames[other])
    turned, shifted = relative_pose(geometry.other_frames[body], geometry.other_frames[other])
    change = sub(turned[0], rotation[0]), sub(turned[1], rotation[1]), sub(turned[2], rotation[2])
    turn = math.sqrt((dot(change[0], change[0]) + dot(change[1], change[1]) + dot(change[2], change[2])) / 2)
    return change, sub(shifted, shift), turn


@kernel
def _moves_further(comparison: Comparison, pair: Any, other: int, limit: float) -> bool:
    """Return whether any sphere of a pair's link moves further than a limit, in the frame of the other body."""
    geometry, stack, top = comparison.geometry, comparison.geometry.stack, 1
    (change, shift, turn), stack[0] = _displacement(geometry, pair.body_a, other), pair.a
    while top:
        top -= 1
        node = geometry.nodes[stack[top]]
        if norm(add(shift, rotate(change, vec(node.center)))) + turn * node.spread > limit + ROUNDING:
            if comparison.care == ROUGH or not node.left:
                return True
            stack[top], stack[top + 1] = node.left, node.right
            top += 2
    return False


@kernel
def furthest_stray(comparison: Comparison, q: Array, measured: Array) -> float:
    """Bound how far, in metres, any point of the links' covers is from where q puts it."""
    geometry, furthest = comparison.geometry, 0.0
    _place_both(geometry, q, measured)
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        for body, root in ((pair.body_a, pair.a), (pair.body_b * pair.is_self, pair.b)):
            if 0 < body < comparison.bodies:
                (change, shift, turn), node = _displacement(geometry, body, 0), geometry.nodes[root]
                furthest = max(furthest, norm(add(shift, rotate(change, vec(node.center)))) + turn * node.radius)
    return furthest


@kernel
def is_deeper(geometry: Geometry, pair: Any, q: Array, measured: Array, allowed: float) -> bool:
    """Return whether a pair's covers overlap at the measured pose, by `allowed` more than they do at q."""
    place(geometry, q)
    deepest = min(nearest(geometry, pair, -pair.margin, -math.inf)[0], -pair.margin) - allowed
    place(geometry, measured)
    is_deep = nearest(geometry, pair, deepest, deepest)[0] < deepest
    place(geometry, q)
    return is_deep


@entry
def stray(comparison: Comparison, q: Array, measured: Array) -> int:
    """Return TOO_FAR if a link is over the margin from where q puts it, or else a pair that has met, or WITHIN."""
    if not _joints_are_near(comparison, q, measured):
        return TOO_FAR
    geometry, margin, placed, met = comparison.geometry, comparison.margin, False, WITHIN
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        limit = pair.margin if comparison.care == PATIENT else max(pair.margin, margin)
        if most_change(geometry, k, comparison.error) <= limit + ROUNDING:
            continue
        if not placed:
            _place_both(geometry, q, measured)
        placed, has_spheres, other = True, pair.body_a < comparison.bodies, pair.body_b if pair.is_self else 0
        if not _moves_further(comparison, pair, other, limit):
            continue
        if comparison.care != PATIENT or (has_spheres and _moves_further(comparison, pair, 0 * other, margin)):
            return TOO_FAR
        # The spheres of a cramped pair overlap a little before its solids touch.
        allowed = min(abs(pair.standout), margin) if has_spheres and pair.margin < margin else 0.0
        met = k if not pair.touches and is_deeper(geometry, pair, q, measured, allowed) else met
    return met
