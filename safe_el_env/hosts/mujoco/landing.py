"""Slows a hand, or its load, before it lands on something fixed. It may touch that, but a blow would throw the arm.

The guard does not have these pairs, since MuJoCo's own contacts stop the hand, and it must press as it does bare. Here
they only bound the speed at which a gap closes, and nothing in the proof rests on that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import Vec, add, assign, cross, dot, inner, norm, rotate, vec
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.search import geometry as searches
from safe_el_env.collision.search.geometry import Geometry, begin_search, most_change, node_gap, place, push_children
from safe_el_env.collision.search.segment import Sweep, clear_share
from safe_el_env.robot.kinematics import move_bodies, relative_pose, world_point

BLOW, LANDING_SPEED = 0.5, 0.25  # m/s; a hand that would land faster than the first is slowed to the second
EARLY = 1.4  # it is slowed this many times as far out as braking needs, since the law does not brake at its hardest
SWING = 1.0  # rad; a hand that turns by more on its way to a stop may land where it is not heading yet
WARY = 0.5  # s after a steered tick in which the second holds for both, since there is then no room for a blow


class Landing(NamedTuple):
    """The hands against what is fixed.

    `last` is where the joints were when the gaps were known, and `wary` has what is left of `WARY`.
    """

    geometry: Geometry
    sweep: Sweep
    last: Array
    move: Array
    wary: Array


def new_landing(checker: Checker) -> Landing:
    n = checker.covers.levers.shape[1]
    return Landing(checker.geometry, checker.sweep, np.zeros(n), np.zeros(n), np.zeros(1))


@inlined
def _most_closing(a: Any, b: Any, distance: float, away: Vec, velocity: Vec) -> float:
    """Bound how fast a sphere below node a nears a piece below node b, if it has the velocity of a's centre.

    The way from a convex piece to a point changes no more than the point does, which bounds how far `away` can turn.
    """
    if b.left or (a.left and distance <= a.spread):
        return norm(velocity)
    turn = 2 * a.spread / distance if a.left else 0.0
    return min(turn * norm(velocity) - dot(away, velocity), norm(velocity))


@inlined
def _fastest_landing(geometry: Geometry, k: int, stop: float, fastest: float) -> float:
    """Return how fast the fastest sphere of pair k would land, or `fastest` if that is more.

    It goes by the motion towards a piece alone, so a hand may slide along a surface at any speed. `stop` is how long
    the way of a stop takes at this speed.
    """
    nodes, stack, pair = geometry.nodes, geometry.stack, geometry.pairs[k]
    first, second = geometry.frames[pair.body_a], geometry.frames[pair.body_b]
    rotation, shift = relative_pose(first, second)
    omega, drift = searches.relative_motion(first, second, False)
    is_swinging, top = norm(omega) * stop > SWING, begin_search(geometry, pair.a, pair.b)
    while top:
        top -= 2
        i, j = stack[top], stack[top + 1]
        a, b = nodes[i], nodes[j]
        x = add(shift, rotate(rotation, vec(a.center)))
        gap, distance, away = node_gap(pair, a, b, x)
        velocity = add(drift, cross(omega, x))
        closing = norm(velocity) if is_swinging else _most_closing(a, b, distance, away, velocity)
        closing += norm(omega) * a.spread
        if closing > fastest and gap < closing * stop:
            if a.left or b.left:
                top = push_children(nodes, i, j, rotation, away, stack, top, False)
            else:
                fastest = closing
    return fastest


@kernel
def landing_share(landing: Landing, q: Array, v: Array, deceleration: float, dt: float) -> float:
    """Return 1 if the hands can slow to `LANDING_SPEED` before they land, and else the share of v that is as slow."""
    geometry, move, stop = landing.geometry, landing.move, EARLY * math.sqrt(inner(v, v)) / (2 * deceleration) + dt
    for j in range(len(q)):
        move[j], landing.last[j] = q[j] - landing.last[j], q[j]
    landing.wary[0] -= dt
    is_far, allowed = True, LANDING_SPEED if landing.wary[0] > 0 else BLOW
    for k in range(len(geometry.pairs)):
        geometry.clear[k] -= most_change(geometry, k, move)
        is_far &= geometry.clear[k] >= stop * most_change(geometry, k, v)
    if is_far:
        return 1.0
    place(geometry, q)
    move_bodies(geometry.joints, v, geometry.frames)
    speed, fastest = 0.0, allowed
    for k in range(len(geometry.pairs)):
        frame, ball = geometry.frames[geometry.pairs[k].body_a], geometry.nodes[geometry.pairs[k].a]
        omega, center = vec(frame.omega), world_point(frame, vec(ball.center))
        at_center = norm(add(vec(frame.velocity), cross(omega, center)))
        speed = max(speed, at_center)
        if geometry.clear[k] < (at_center + norm(omega) * ball.spread) * stop:
            fastest = _fastest_landing(geometry, k, stop, fastest)
    assign(move, v, stop)
    if fastest == allowed or clear_share(geometry, landing.sweep, q, move, 0.0, 0.0) == 1:
        return 1.0
    return LANDING_SPEED / max(speed, fastest)
