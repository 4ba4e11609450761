"""A setpoint that goes where a simulated robot went. "Inside MuJoCo's step" in docs/proof.md has the argument.

Such a robot has made its move already, so no limit on acceleration applies to the move. The stop after it is checked
like any other, at the deceleration that the robot's motors can give there. That is the only time at which the guard's
deceleration changes, so it always brakes as it did in the last stop that it proved.

A torque is offered likewise, but before the robot moves. "Torques" on the same page has that argument.
"""

import math

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import NO, YES, accumulate, assign, excess, fill, inner, is_finite
from safe_el_env.collision.search.geometry import most_change, nearest, place
from safe_el_env.drives.bounds import Bounds
from safe_el_env.proof.state import State, copy_snapshot, must_brake
from safe_el_env.proof.tick import can_stop, is_chord_clear, is_stop_clear, speed_limit, take_tick

DISTANT = 2.0  # things are distant if every joint could go this many times as far as its stop, either way
DOUBT = 0.5  # the share by which a torque may change the velocity more than expected, and still keep the speed limits


@inlined
def _bound_each_joint(state: State, acceleration: float) -> None:
    fill(state.limits.accelerations, acceleration)
    fill(state.bounds.accelerations, acceleration)


@inlined
def _slow_at(state: State, v: Array, deceleration: float) -> None:
    """Give every joint the one limit with which a stop along v has this deceleration."""
    fastest = 0.0
    for j in range(len(v)):
        fastest = max(fastest, abs(v[j]))
    speed = math.sqrt(inner(v, v))
    _bound_each_joint(state, deceleration * (fastest / speed if speed else 1.0))


@inlined
def _aim_at(state: State, end: Array, deceleration: float) -> bool:
    """Try the velocity that leads to `end` in a tick. Return whether it is fit to be checked."""
    for j in range(len(end)):
        state.tried[j] = (end[j] - state.q[j]) / state.dt
    return not must_brake(state) and is_finite(state.tried) and deceleration > 0


@kernel
def is_all_distant(state: State, end: Array, deceleration: float) -> bool:
    """Return whether a tick to `end` and its stop keep every gap by the levers alone, however they are bent."""
    if not _aim_at(state, end, deceleration):
        return False
    geometry, v = state.geometry, state.tried
    duration = DISTANT * (state.dt + math.sqrt(inner(v, v)) / (2 * deceleration))
    place(geometry, state.q)
    for k in range(len(geometry.pairs)):
        needed = duration * most_change(geometry, k, v)
        if geometry.clear[k] < needed and nearest(geometry, geometry.pairs[k], needed, needed)[0] < needed:
            return False
    return True


@kernel
def take_distant_tick(state: State, end: Array, deceleration: float) -> bool:
    """Go to `end` in a tick if all is distant, even beyond a joint's limit. Else do nothing."""
    if not is_all_distant(state, end, deceleration):
        return False
    _slow_at(state, state.tried, deceleration)
    take_tick(state, YES)
    assign(state.q, end, 1.0)
    return True


@kernel
def take_measured_tick(state: State, end: Array, deceleration: float) -> bool:
    """Go to `end` in a tick, if a stop from there is clear. Else do nothing."""
    v, before = state.tried, state.bounds.accelerations[0]
    if not _aim_at(state, end, deceleration):
        return False
    _slow_at(state, v, deceleration)
    if not can_stop(state, state.limits, v, 0.0):
        _bound_each_joint(state, before)
        return False
    take_tick(state, YES)
    assign(state.q, end, 1.0)
    return True


@inlined
def _move_onto(state: State, bounds: Bounds, q: Array, v: Array) -> bool:
    """Put the setpoint at (q, v) if the way there is clear. The caller must prove a stop, or restore `state.start`."""
    is_fit = is_finite(q) and is_finite(v)
    for j in range(len(q)):
        is_fit &= min(bounds.lower[j], state.q[j]) <= q[j] <= max(bounds.upper[j], state.q[j])
    if must_brake(state) or not (is_fit and is_chord_clear(state, q)):
        return False
    copy_snapshot(state.start, state.now)
    assign(state.move, q, 1.0)
    accumulate(state.move, state.q, -1.0)
    for k in range(len(state.geometry.pairs)):
        state.geometry.clear[k] -= most_change(state.geometry, k, state.move)
    assign(state.q, q, 1.0)
    assign(state.v, v, 1.0)
    return True


@kernel
def rejoin(state: State, q: Array, v: Array, deceleration: float) -> bool:
    """Put the setpoint on a robot that is at (q, v), if the way there and a stop from there are clear."""
    before = state.bounds.accelerations[0]
    if not (deceleration > 0 and _move_onto(state, state.limits, q, v)):
        return False
    _slow_at(state, v, deceleration)
    if is_stop_clear(state):
        return True
    copy_snapshot(state.now, state.start)
    _bound_each_joint(state, before)
    return False


@inlined
def _keeps_speed_limits(state: State, v: Array) -> bool:
    """Return whether a velocity does, even if the change to it is greater than the model has it."""
    keeps, doubted = True, state.move
    for share in (0.0, DOUBT):
        for j in range(len(v)):
            doubted[j] = v[j] + share * (v[j] - state.v[j])
        keeps &= inner(doubted, doubted) <= speed_limit(state, state.bounds) ** 2
        keeps &= excess(doubted, state.bounds.max_velocity) <= 1
    return keeps


@kernel
def take_expected_tick(state: State, q: Array, v: Array) -> bool:
    """Rejoin a robot at q, and take its coming tick at v, if a stop from that is clear. Else do nothing."""
    if not (_keeps_speed_limits(state, v) and _move_onto(state, state.bounds, q, v)):
        return False
    assign(state.tried, v, 1.0)
    if not can_stop(state, state.bounds, state.tried, 0.0):
        copy_snapshot(state.now, state.start)
        return False
    take_tick(state, YES)
    return True


@kernel
def start_moving(state: State, deceleration: float, hardest: float) -> None:
    """Give a stop to a setpoint that was reset in motion. If the usual one is not clear, it gets the hardest."""
    _slow_at(state, state.v, deceleration)
    if not is_stop_clear(state):
        _slow_at(state, state.v, hardest)


@inlined
def mark(state: State) -> None:
    """Remember the state before a tick, for `brake_instead`. Steps of one tick do not use `state.end`."""
    copy_snapshot(state.end, state.now)


@kernel
def brake_instead(state: State) -> None:
    """Take back the tick since `mark`, and brake in it. The deceleration is still that of the stop before it."""
    copy_snapshot(state.now, state.end)
    take_tick(state, NO)
