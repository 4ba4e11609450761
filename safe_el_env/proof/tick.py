"""A tick of the setpoint: it takes a proposed velocity only if a stop from that is proved clear, and else brakes."""

import math

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import NOUGHT, accumulate, assign, clamp, excess, inner, is_finite, shorten
from safe_el_env.collision.search.geometry import ALL_CENTERS, engulfed_gap, forget, most_change, place
from safe_el_env.collision.search.segment import clear_share
from safe_el_env.drives.bounds import Bounds, acceleration_along
from safe_el_env.proof.inside import BACKING_SPEED, allow_overlap, decide_backing_out, shrink_allowance
from safe_el_env.proof.smoothing import is_stream_clear, send_step
from safe_el_env.proof.state import ENGULFED, FOLLOWING, STOPPING, State, copy_snapshot, must_brake

SHORTEST_MOVE = 4  # the ticks that a move needs to get anywhere


@inlined
def speed_limit(state: State, bounds: Bounds) -> float:
    max_speed, sightings = bounds.max_speed, state.geometry.sightings
    for k in range(len(sightings)):
        max_speed = min(max_speed, BACKING_SPEED) if sightings[k].backing_out else max_speed
    return max_speed


@inlined
def _limit(state: State, proposed: Array, tried: Array) -> None:
    """Bring a velocity within the speed limits, and then within a dt of the last. Being convex, both hold."""
    bounds, change = state.bounds, state.move
    for j in range(len(tried)):
        tried[j] = clamp(proposed[j], -bounds.max_velocity[j], bounds.max_velocity[j])
    shorten(tried, speed_limit(state, bounds))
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
def can_stop(state: State, bounds: Bounds, v: Array, lead: float) -> bool:
    """A tick and `lead` seconds more at v, and then ticks that are each slower by a dt, go along a segment."""
    speed, slowing = math.sqrt(inner(v, v)), acceleration_along(bounds, v) * state.dt
    if speed == 0:
        return True
    ticks = math.ceil(speed / slowing)
    duration = ticks * state.dt
    assign(state.move, v, lead + duration * (1 - (ticks - 1) * slowing / (2 * speed)))
    if not _keeps_position_limits(bounds, state.q, state.move):
        return False
    late = state.delay + state.spread
    is_clear = clear_share(state.geometry, state.sweep, state.q, state.move, late, lead + duration) == 1
    state.status[0].refusals += not is_clear
    return is_clear


@kernel
def _look(state: State) -> None:
    """Renew all that depends on where the arm and the moving obstacles are."""
    geometry, status = state.geometry, state.status[0]
    place(geometry, state.q)
    for k in range(len(geometry.pairs)):
        if geometry.pairs[k].depth > 0:
            shrink_allowance(geometry, geometry.pairs[k])
    at_rest, reach = inner(state.v, state.v) == 0, state.delay + 2 * state.spread + SHORTEST_MOVE * state.dt
    for k in range(len(geometry.sightings)):
        decide_backing_out(geometry, k, reach, at_rest)
    if engulfed_gap(geometry, ALL_CENTERS) < 0:
        status.mode = max(status.mode, ENGULFED)
    elif status.mode == ENGULFED:
        status.mode = FOLLOWING


@kernel
def accepts(state: State, proposed: Array) -> bool:
    """Bring a velocity within the limits, as `state.tried`. Return whether the setpoint may take that."""
    if must_brake(state) or not is_finite(proposed):
        state.status[0].refusals += 1
        return False
    _limit(state, proposed, state.tried)
    return can_stop(state, state.bounds, state.tried, 0.0)


@inlined
def _pass_time(state: State, ticks: int, must_look: bool) -> None:
    """Account for some ticks that the setpoint has just taken at its velocity."""
    geometry, status, duration = state.geometry, state.status[0], ticks * state.dt
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        must_look |= pair.max_speed > 0 or pair.depth > 0
        geometry.clear[k] -= math.inf if pair.max_speed > 0 else most_change(geometry, k, state.v) * duration
    for k in range(len(geometry.sightings)):
        geometry.sightings[k].age += duration
    if must_look:
        _look(state)
    status.ticks, status.all_ticks = status.ticks + ticks, status.all_ticks + ticks
    status.paused_for = max(status.paused_for - ticks, 0)
    if status.mode == STOPPING and inner(state.v, state.v) == 0:
        status.mode = FOLLOWING


@inlined
def _end_step(state: State) -> None:
    """Move the fingers as they were allowed to, and send any stream. No gap depends on the fingers' setpoint."""
    for k in range(len(state.grips)):
        grip, row = state.grips[k], state.status[0].ticks // state.ticks_a_step % len(state.sent)
        state.q[grip.joint] = state.before[grip.joint] = state.sent[row, k] = grip.next
    if state.smoothing.period:
        send_step(state)


@inlined
def _is_chord_of_step_clear(state: State) -> bool:
    """A step's ticks may curve, and a robot goes straight. If that line is not clear, the step is taken back."""
    if state.ticks_a_step == 1:
        return True
    copy_snapshot(state.end, state.now)
    copy_snapshot(state.now, state.start)
    is_clear = is_chord_clear(state, state.end.q)
    if is_clear:
        copy_snapshot(state.now, state.end)
    return is_clear


@inlined
def _is_stream_of_step_clear(state: State) -> bool:
    """Likewise for the stream, which rounds the corners."""
    is_clear = is_stream_clear(state, NOUGHT + 1)
    if not is_clear:
        copy_snapshot(state.now, state.start)
    return is_clear


@kernel
def take_tick(state: State, accepted: bool) -> None:
    """Move the setpoint on by a tick, at the velocity that was accepted or else braking.

    The last tick of a step may take the whole step back, which `status.ticks` shows. Braking all along never does.
    """
    status, ticks = state.status[0], state.ticks_a_step
    may_curve = ticks > 1 or state.smoothing.period > 0
    if status.ticks % ticks == 0:
        status.is_curved = False
        if may_curve:
            copy_snapshot(state.start, state.now)
        else:
            assign(state.start.q, state.q, 1.0)
    if not accepted:
        _brake(state, state.tried)
    status.is_curved |= accepted and may_curve
    assign(state.v, state.tried, 1.0)
    accumulate(state.q, state.v, state.dt)
    _pass_time(state, 1, not accepted and len(state.geometry.probes) > 0)  # after a change, a stop can lead into a mesh
    if status.ticks % ticks:
        return
    if not status.is_curved or (_is_chord_of_step_clear(state) and _is_stream_of_step_clear(state)):
        assign(state.before, state.start.q, 1.0)
        _end_step(state)


@entry
def abandon_step(state: State) -> None:
    """Take back the ticks of a step that cannot be finished. It has no rows."""
    state.smoothing.clock[0].rows = 0
    if state.status[0].ticks % state.ticks_a_step:
        copy_snapshot(state.now, state.start)


@inlined
def _is_within_limits(state: State, v: Array, duration: float) -> bool:
    """Compare the velocity of a whole step with the mean of the step before."""
    limits, change = state.limits, state.move
    for j in range(len(v)):
        change[j] = (v[j] - (state.q[j] - state.before[j]) / duration) / duration
    keeps_speed = inner(v, v) <= speed_limit(state, limits) ** 2
    keeps_norms = keeps_speed and inner(change, change) <= limits.max_acceleration**2
    return keeps_norms and excess(v, limits.max_velocity) <= 1 and excess(change, limits.accelerations) <= 1


@kernel
def take_whole_step(state: State, end: Array) -> bool:
    """Go straight to `end` in one step, if that keeps the limits and a stop from there is clear. Else do nothing."""
    v, duration = state.tried, state.ticks_a_step * state.dt
    for j in range(len(v)):
        v[j] = (end[j] - state.q[j]) / duration
    if must_brake(state) or not _is_within_limits(state, v, duration):
        return False
    if not can_stop(state, state.limits, v, state.spread):
        return False
    if state.smoothing.period:
        copy_snapshot(state.start, state.now)
    assign(state.start.q, state.q, 1.0)
    assign(state.q, end, 1.0)
    assign(state.v, v, 1.0)
    _pass_time(state, state.ticks_a_step, False)
    if not _is_stream_of_step_clear(state):
        return False
    assign(state.before, state.start.q, 1.0)
    _end_step(state)
    return True


@entry
def look_afresh(state: State) -> None:
    """Forget what is known of the gaps, and every allowance."""
    geometry = state.geometry
    forget(geometry)
    place(geometry, state.q)
    for k in range(len(geometry.pairs)):
        if geometry.pairs[k].holds:
            allow_overlap(geometry, k)
    _look(state)


@entry
def is_stop_clear(state: State) -> bool:
    """Return whether braking from now on passes the check, for any stream too."""
    is_stream_safe = is_stream_clear(state, NOUGHT)
    _brake(state, state.tried)
    return can_stop(state, state.limits, state.tried, 0.0) and is_stream_safe


@kernel
def is_chord_clear(state: State, end: Array) -> bool:
    """Return whether the straight line from the setpoint passes the check, if it takes a whole step."""
    assign(state.move, end, 1.0)
    accumulate(state.move, state.q, -1.0)
    return clear_share(state.geometry, state.sweep, state.q, state.move, state.delay, state.spread + state.dt) == 1
