"""A way of straight legs in joint space, and the steps that go along it.

The arm does not stop at the corners. It keeps an anchor: the point at which it would come to rest, from which the line
to the next corner is proved clear. It turns towards that corner only if the new anchor has such a line too. Otherwise
it brakes towards the old one, and so at worst it goes from rest to rest.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, excess, inner, shorten
from safe_el_env.drives.bounds import Bounds, acceleration_along
from safe_el_env.proof.state import State
from safe_el_env.shield.detour.space import Space, between, distance, is_proved

MOST_CORNERS = 160
BRAKING, TURNING = 0.7, 0.8  # shares of the guard's acceleration, for a planned stop and for any change of velocity
LONGEST_LEG = 0.7  # rad; this bounds the work of the proofs in a step
NEAR = 1e-7  # rad
# Of `count` corners, the arm heads for the one at `next`. `is_sure` says that the line there from the anchor is proved.
PLACE = record_type(count="i8", next="i8", is_sure="i8")


class Route(NamedTuple):
    """`lead` is where the step is to end, and `v` the velocity of the last step. The rest is working memory."""

    corners: Array
    place: Array
    anchor: Array
    lead: Array
    v: Array
    tried: Array
    stop: Array


def new_route(lead: Array) -> Route:
    anchor, v, tried, stop = np.zeros((4, len(lead)))
    return Route(np.zeros((MOST_CORNERS, len(lead))), np.zeros(1, dtype=PLACE), anchor, lead, v, tried, stop)


@inlined
def add_corner(route: Route, q: Array) -> bool:
    """Return whether there was room for it."""
    place = route.place[0]
    if place.count == MOST_CORNERS:
        return False
    assign(route.corners[place.count], q, 1.0)
    place.count += 1
    return True


@kernel
def replace_corners(route: Route, first: int, end: int, count: int) -> None:
    """Put `count` rows, for the caller to fill, in place of the corners from `first` up to `end`."""
    place, shift = route.place[0], count - (end - first)
    for i in range(place.count - end):
        row = place.count - 1 - i if shift > 0 else end + i
        assign(route.corners[row + shift], route.corners[row], 1.0)
    place.count += shift


@kernel
def way_left(route: Route, q: Array) -> float:
    total = distance(q, route.corners[route.place[0].next])
    for i in range(route.place[0].next, route.place[0].count - 1):
        total += distance(route.corners[i], route.corners[i + 1])
    return total


@kernel
def _write_stop(bounds: Bounds, q: Array, v: Array, out: Array) -> None:
    assign(out, q, 1.0)
    accumulate(out, v, math.sqrt(inner(v, v)) / (2 * BRAKING * acceleration_along(bounds, v)) if inner(v, v) else 0.0)


@kernel
def read_velocity(route: Route, state: State) -> None:
    """The guard compares a whole step with the mean of the one before."""
    for j in range(len(route.v)):
        mean = (state.q[j] - state.before[j]) / (state.ticks_a_step * state.dt)
        route.v[j] = mean if state.ticks_a_step > 1 else state.v[j]


@kernel
def halt(route: Route, state: State) -> None:
    """Drop the way, and begin another with the point at which the arm will come to rest."""
    _write_stop(state.bounds, state.q, route.v, route.anchor)
    route.place[0].count = route.place[0].next = route.place[0].is_sure = 0
    add_corner(route, route.anchor)


@kernel
def set_out(route: Route) -> None:
    """Begin on a way whose legs are all proved."""
    place, i = route.place[0], 0
    while i < place.count - 1:
        if distance(route.corners[i], route.corners[i + 1]) > LONGEST_LEG and place.count < MOST_CORNERS:
            replace_corners(route, i + 1, i + 1, 1)
            between(route.corners[i + 1], route.corners[i], route.corners[i + 2], 0.5)
        else:
            i += 1
    place.next, place.is_sure = 0, distance(route.anchor, route.corners[0]) < NEAR


@kernel
def head_for(route: Route, state: State, point: Array, top_speed: float) -> None:
    """Write the `lead` of a step towards a point, and its `stop`. The arm can then still come to rest at the point."""
    bounds, v, duration = state.bounds, route.tried, state.ticks_a_step * state.dt
    for j in range(len(v)):
        v[j] = point[j] - state.q[j]
    way, braking = math.sqrt(inner(v, v)), BRAKING * acceleration_along(bounds, v)
    if way > 0.5 * braking * duration * state.dt:  # else one step ends there, and one tick then stops the arm
        speed = math.sqrt((braking * duration) ** 2 + 2 * braking * way) - braking * duration
        assign(v, v, min(speed, top_speed, bounds.max_speed) / way)
    else:
        assign(v, v, 1 / duration)
    assign(v, v, 1 / max(excess(v, bounds.max_velocity), 1.0))
    accumulate(v, route.v, -1.0)
    shorten(v, TURNING * acceleration_along(bounds, v) * duration)
    accumulate(v, route.v, 1.0)
    assign(route.lead, state.q, 1.0)
    accumulate(route.lead, v, duration)
    _write_stop(bounds, route.lead, v, route.stop)


@inlined
def _lies_on(point: Array, a: Array, b: Array) -> bool:
    return distance(a, point) + distance(point, b) < distance(a, b) + 1e-9


@kernel
def _pass_corners(route: Route, space: Space, duration: float) -> None:
    """Head for the next corner once the anchor has come to this one, or is about to and has a line to the next."""
    place, ahead = route.place[0], 2 * duration * math.sqrt(inner(route.v, route.v))
    while place.next < place.count - 1:
        left = distance(route.anchor, route.corners[place.next])
        if left > NEAR and not (left < ahead + 1e-3 and is_proved(space, route.anchor, route.corners[place.next + 1])):
            break
        place.next, place.is_sure = place.next + 1, place.is_sure or left > NEAR


@kernel
def follow(route: Route, space: Space, state: State, top_speed: float) -> None:
    """Write the `lead` of the next step along the way."""
    place = route.place[0]
    if distance(state.q, route.lead) > NEAR:  # the guard or the host has put the setpoint elsewhere
        _write_stop(state.bounds, state.q, route.v, route.anchor)
        place.is_sure = False
    _pass_corners(route, space, state.ticks_a_step * state.dt)
    corner = route.corners[place.next]
    head_for(route, state, corner, top_speed)
    is_straight_on = _lies_on(route.anchor, state.q, corner) and _lies_on(route.lead, state.q, corner)
    if (place.is_sure and is_straight_on) or (
        is_proved(space, state.q, route.stop) and is_proved(space, route.stop, corner)
    ):
        assign(route.anchor, corner if _lies_on(corner, state.q, route.stop) else route.stop, 1.0)
        place.is_sure = True
    else:
        head_for(route, state, route.anchor, top_speed)
