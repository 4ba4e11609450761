"""The stream at the robot's own rate, and its check. "The stream" in docs/proof.md has the argument.

The setpoints are joined by lines, and averaged over a step and then over a window. Times are from the end of the
latest step, whose setpoint is number 0. Those after it are the stop's. A step is `pending` until its rows are sent.
"""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import NOUGHT, accumulate, assign, clamp, fill, inner
from safe_el_env.collision.search.geometry import most_change
from safe_el_env.collision.search.segment import clear_share
from safe_el_env.drives.bounds import acceleration_along
from safe_el_env.proof.state import CLOCK, Smoothing, State, copy_snapshot
from safe_el_env.scene.model import Robot

ON_TIME = 1e-6  # of a period; a row that is due no later than this after a step's end belongs to that step
NO_MOVE = 1e-12  # rad; the direction of a shorter leg is lost in rounding, so it is checked with the next
ROUNDING = 2e-14  # rad; the most that it adds to a third difference of the rows
LONGEST_WINDOW = 0.5  # s


def new_smoothing(robot: Robot, max_acceleration: float, step: float, rate: float, delay: float) -> Smoothing:
    """A `rate` of 0 is no stream. In the window, each joint can go from its greatest acceleration to the opposite."""
    period, n = 1 / rate if rate else 0.0, len(robot.joint_names)
    jerks = np.maximum(robot.max_jerk - ROUNDING * rate**3, robot.max_jerk / 2)
    windows = 2 * np.minimum(robot.max_acceleration, max_acceleration) / jerks
    window = max(float(windows.max()), period) if rate else 0.0
    if window > 1.001 * LONGEST_WINDOW:
        j = windows.argmax()
        raise ValueError(
            f"a jerk limit of {robot.max_jerk[j]:g} needs {window:.3g} s to reverse the acceleration of "
            f"{robot.joint_names[j]}, and a stream may take {LONGEST_WINDOW}; state a lower max_acceleration"
        )
    recent, rows = np.zeros((math.ceil(window / step) + 4, n)), np.zeros((math.ceil(step * rate) + 1, n))
    return Smoothing(
        period, window, delay, 1.0 * robot.arm_joints(), np.zeros(1, CLOCK), recent, rows, *np.zeros((2, n))
    )


@inlined
def _step(state: State) -> float:
    return state.ticks_a_step * state.dt


@inlined
def _share_left(x: float) -> float:
    """Return how much of a step's move is still to come x steps after it began, once it is averaged over a step."""
    return 1 - max(x, 0.0) ** 2 / 2 if x < 1 else max(2 - x, 0.0) ** 2 / 2


@kernel
def _mean_share_left(x: float, window: float) -> float:
    """Average that over a window. Simpson's rule is exact on each of its pieces, and loses no digits."""
    total = min(max(window - x, 0.0), window)
    for piece in range(2):
        near, far = clamp(x - piece - 1, 0.0, window), clamp(x - piece, 0.0, window)
        middle = _share_left(x - (near + far) / 2)
        total += (far - near) * (_share_left(x - near) + 4 * middle + _share_left(x - far)) / 6
    return total / window


@inlined
def _braking_ticks(state: State) -> tuple[int, float]:
    """Return the ticks in which the stop moves, and the share of the present velocity that each takes off."""
    speed = math.sqrt(inner(state.v, state.v))
    share = acceleration_along(state.bounds, state.v) * state.dt / speed if speed else 1.0
    return int(1 / share), share


@inlined
def _setpoint(state: State, pending: int, number: int, j: int, ticks: int, share: float) -> float:
    if number < 0:
        return float(state.smoothing.recent[number + pending - 1, j])
    taken = min(number * state.ticks_a_step, ticks)
    return float(state.q[j] + state.v[j] * state.dt * taken * (1 - share * (taken + 1) / 2))


@kernel
def stream_at(state: State, pending: int, time: float, out: Array) -> None:
    """Write the stream's position, if the setpoint brakes from now on."""
    x, window, (ticks, share) = time / _step(state), state.smoothing.window / _step(state), _braking_ticks(state)
    last, first = math.ceil(x), math.floor(x - window - 1)
    fill(out, 0.0)
    for number in range(first + 1, last + 1):
        left = _mean_share_left(x - number + 1, window)
        for j in range(len(out)):
            after = _setpoint(state, pending, number, j, ticks, share)
            out[j] -= left * (after - _setpoint(state, pending, number - 1, j, ticks, share))
    for j in range(len(out)):
        out[j] += _setpoint(state, pending, last, j, ticks, share)


@entry
def time_to_rest(state: State) -> float:
    steps = math.ceil(_braking_ticks(state)[0] / state.ticks_a_step)
    return (steps + 1) * _step(state) + state.smoothing.window


@entry
def write_rows(state: State, pending: int, rows: Array) -> None:
    """Write the next rows that are due. Rounding takes none of them past a limit."""
    smoothing, limits = state.smoothing, state.limits
    for row in range(len(rows)):
        stream_at(state, pending, smoothing.clock[0].due + row * smoothing.period - pending * _step(state), rows[row])
        for j in range(len(state.q)):
            was = smoothing.sent[j]
            rows[row, j] = clamp(rows[row, j], min(limits.lower[j], was), max(limits.upper[j], was))


@kernel
def send_step(state: State) -> None:
    """Write the rows of the step that has just been taken."""
    smoothing, clock = state.smoothing, state.smoothing.clock[0]
    clock.rows = math.floor((_step(state) - clock.due) / smoothing.period + ON_TIME) + 1
    write_rows(state, NOUGHT + 1, smoothing.rows[: clock.rows])
    if clock.rows:
        assign(smoothing.sent, smoothing.rows[clock.rows - 1], 1.0)
    clock.due += clock.rows * smoothing.period - _step(state)
    for row in range(len(smoothing.recent)):
        assign(smoothing.recent[row], state.q if row == len(smoothing.recent) - 1 else smoothing.recent[row + 1], 1.0)


@inlined
def _is_at_rest(state: State) -> bool:
    """Return whether the arm's stream has nowhere left to go."""
    smoothing, is_still = state.smoothing, inner(state.v, state.v) == 0
    for row in range(len(smoothing.recent)):
        for j in range(len(state.q)):
            is_still &= smoothing.recent[row, j] == state.q[j] or not smoothing.of_arm[j]
    return is_still


@inlined
def _go_on(state: State, at: Array) -> None:
    """Move a point by `state.move`, and with it what is known of the gaps."""
    for k in range(len(state.geometry.pairs)):
        state.geometry.clear[k] -= most_change(state.geometry, k, state.move)
    accumulate(at, state.move, 1.0)


@inlined
def _are_legs_clear(state: State, pending: int) -> bool:
    """Check the lines from row to row. From a step and a window on, the stream slows down along the stop: one leg."""
    smoothing, at, move = state.smoothing, state.smoothing.at, state.move
    assign(at, state.q, 1.0)
    assign(move, smoothing.sent, 1.0)
    accumulate(move, at, -1.0)
    _go_on(state, at)
    began, time = -pending * _step(state), smoothing.clock[0].due - pending * _step(state)
    straight, end = _step(state) + smoothing.window, time_to_rest(state) + smoothing.period
    while True:
        stream_at(state, pending, time, move)
        for j in range(len(move)):
            move[j] = (move[j] - at[j]) * smoothing.of_arm[j]
        if inner(move, move) > NO_MOVE**2:
            if clear_share(state.geometry, state.sweep, at, move, smoothing.delay + began, time - began) < 1:
                return False
            _go_on(state, at)
        if time >= end:
            return True
        began, time = time, end if time >= straight else time + smoothing.period


@kernel
def is_stream_clear(state: State, pending: int) -> bool:
    """Return whether all that is left of the stream passes the check, if the setpoint brakes from now on."""
    if state.smoothing.period == 0 or _is_at_rest(state):
        return True
    copy_snapshot(state.end, state.now)
    is_clear = _are_legs_clear(state, pending)
    copy_snapshot(state.now, state.end)
    return is_clear
