"""A tick of the setpoint: it takes a proposed velocity only if a stop from that is proved clear, and else brakes."""

import math

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, clamp, excess, inner, is_finite, shorten
from safe_el_env.collision.search.geometry import Geometry, engulfed_gap, forget, most_change, place
from safe_el_env.collision.search.segment import Sweep, clear_share
from safe_el_env.drives.bounds import Bounds, acceleration_along
from safe_el_env.proof.inside import BACKING_SPEED, allow_overlap, decide_backing_out, shrink_allowance
from safe_el_env.proof.state import State, count_ticks, must_brake, set_engulfed

TAKEN, CHANGED, BRAKED = range(3)


@inlined
def _speed_limit(bounds: Bounds, sweep: Sweep) -> float:
    max_speed = bounds.max_speed
    for k in range(len(sweep.sightings)):
        max_speed = min(max_speed, BACKING_SPEED) if sweep.sightings[k].backing_out else max_speed
    return max_speed


@inlined
def _limit(state: State, sweep: Sweep, proposed: Array, tried: Array) -> None:
    """Bring a velocity within the speed limits, and then within a dt of the last. Being convex, both hold."""
    bounds, change = state.bounds, state.move
    for j in range(len(tried)):
        tried[j] = clamp(proposed[j], -bounds.max_velocity[j], bounds.max_velocity[j])
    shorten(tried, _speed_limit(bounds, sweep))
    for j in range(len(tried)):
        change[j] = tried[j] - state.v[j]
    share = acceleration_along(bounds, change) * state.dt / max(math.sqrt(inner(change, change)), 1e-300)
    if share < 1:
        for j in range(len(tried)):
            tried[j] = state.v[j] + share * change[j]


@inlined
def _brake(state: State, out: Array) -> None:
    """Write the next velocity of a stop."""
    speed = math.sqrt(inner(state.v, state.v))
    slower = max(speed - acceleration_along(state.bounds, state.v) * state.dt, 0.0)
    assign(out, state.v, slower / speed if slower else 0.0)


@inlined
def _keeps_position_limits(bounds: Bounds, q: Array, move: Array) -> bool:
    keeps = True
    for j in range(len(q)):
        keeps &= min(bounds.lower[j], q[j]) <= q[j] + move[j] <= max(bounds.upper[j], q[j])
    return keeps


@kernel
def can_stop(state: State, geometry: Geometry, sweep: Sweep, bounds: Bounds, v: Array, lead: float) -> bool:
    """A tick and `lead` seconds more at v, and then ticks that are each slower by a dt, go along a segment."""
    speed, slowing = math.sqrt(inner(v, v)), acceleration_along(bounds, v) * state.dt
    if speed == 0:
        return True
    ticks = math.ceil(speed / slowing)
    duration = ticks * state.dt
    assign(state.move, v, lead + duration * (1 - (ticks - 1) * slowing / (2 * speed)))
    if not _keeps_position_limits(bounds, state.q, state.move):
        return False
    is_clear = clear_share(geometry, sweep, state.q, state.move, sweep.delay + sweep.spread, lead + duration) == 1
    state.status[0].refusals += not is_clear
    return is_clear


@kernel
def _look(state: State, geometry: Geometry, sweep: Sweep) -> None:
    """Renew all that depends on where the arm and the moving obstacles are."""
    place(geometry, state.q)
    for k in range(len(geometry.pairs)):
        if geometry.pairs[k].depth > 0:
            shrink_allowance(geometry, geometry.pairs[k])
    at_rest, reach = inner(state.v, state.v) == 0, sweep.delay + 2 * sweep.spread + sweep.shortest_move
    for k in range(len(sweep.sightings)):
        decide_backing_out(geometry, sweep.sightings[k], len(geometry.joints) + k, reach, at_rest)
    set_engulfed(state, engulfed_gap(geometry) < 0)


@kernel
def accepts(state: State, geometry: Geometry, sweep: Sweep, proposed: Array) -> bool:
    """Bring a velocity within the limits, as `state.tried`. Return whether the setpoint may take that."""
    if must_brake(state) or not is_finite(proposed):
        state.status[0].refusals += 1
        return False
    _limit(state, sweep, proposed, state.tried)
    return can_stop(state, geometry, sweep, state.bounds, state.tried, 0.0)


@inlined
def _pass_time(state: State, geometry: Geometry, sweep: Sweep, ticks: int, must_look: bool) -> None:
    """Account for some ticks that the setpoint has just taken at its velocity."""
    duration = ticks * state.dt
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        must_look |= pair.max_speed > 0 or pair.depth > 0
        geometry.clear[k] -= math.inf if pair.max_speed > 0 else most_change(geometry, k, state.v) * duration
    for k in range(len(sweep.sightings)):
        sweep.sightings[k].age += duration
    if must_look:
        _look(state, geometry, sweep)
    count_ticks(state, ticks, inner(state.v, state.v) == 0)


@kernel
def take_tick(state: State, geometry: Geometry, sweep: Sweep, accepted: bool, command: Array, v: Array) -> int:
    """Move the setpoint on by a tick, at the velocity that was accepted or else braking. Write that to v."""
    tried, outcome = state.tried, BRAKED
    if accepted:
        assign(v, command, 1.0)
        accumulate(v, tried, -1.0)
        outcome = CHANGED if inner(v, v) > 1e-18 else TAKEN
    else:
        _brake(state, tried)
    if state.status[0].ticks % state.ticks_a_step == 0:
        assign(state.before, state.q, 1.0)
    assign(v, tried, 1.0)
    assign(state.v, tried, 1.0)
    accumulate(state.q, tried, state.dt)
    may_be_engulfed = not accepted and len(geometry.probes) > 0  # after a change, a stop can lead into a mesh
    _pass_time(state, geometry, sweep, 1, may_be_engulfed)
    return outcome


@inlined
def _is_within_limits(state: State, sweep: Sweep, v: Array, duration: float) -> bool:
    """Compare the velocity of a whole step with the mean of the step before."""
    limits, change = state.limits, state.move
    for j in range(len(v)):
        change[j] = (v[j] - (state.q[j] - state.before[j]) / duration) / duration
    keeps_norms = (
        inner(v, v) <= _speed_limit(limits, sweep) ** 2 and inner(change, change) <= limits.max_acceleration**2
    )
    return keeps_norms and excess(v, limits.max_velocity) <= 1 and excess(change, limits.accelerations) <= 1


@kernel
def take_whole_step(state: State, geometry: Geometry, sweep: Sweep, end: Array) -> bool:
    """Go straight to `end` in one step, if that keeps the limits and a stop from there is clear. Else do nothing."""
    v, duration = state.tried, state.ticks_a_step * state.dt
    for j in range(len(v)):
        v[j] = (end[j] - state.q[j]) / duration
    if must_brake(state) or not _is_within_limits(state, sweep, v, duration):
        return False
    if not can_stop(state, geometry, sweep, state.limits, v, sweep.spread):
        return False
    assign(state.before, state.q, 1.0)
    assign(state.q, end, 1.0)
    assign(state.v, v, 1.0)
    _pass_time(state, geometry, sweep, state.ticks_a_step, False)
    return True


@entry
def advance(state: State, geometry: Geometry, sweep: Sweep, command: Array, v: Array) -> int:
    return take_tick(state, geometry, sweep, accepts(state, geometry, sweep, v), command, v)


@entry
def look_afresh(state: State, geometry: Geometry, sweep: Sweep) -> None:
    """Forget what is known of the gaps, and every allowance."""
    forget(geometry)
    place(geometry, state.q)
    for k in range(len(geometry.pairs)):
        if geometry.pairs[k].holds:
            allow_overlap(geometry, geometry.pairs[k])
    _look(state, geometry, sweep)


@entry
def is_stop_clear(state: State, geometry: Geometry, sweep: Sweep) -> bool:
    """Return whether braking from now on passes the check."""
    _brake(state, state.tried)
    return can_stop(state, geometry, sweep, state.limits, state.tried, 0.0)


@entry
def is_chord_clear(state: State, geometry: Geometry, sweep: Sweep, end: Array) -> bool:
    """Return whether the straight line from the setpoint passes the check, if it takes a whole step."""
    assign(state.move, end, 1.0)
    accumulate(state.move, state.q, -1.0)
    return clear_share(geometry, sweep, state.q, state.move, sweep.delay, sweep.spread + state.dt) == 1
