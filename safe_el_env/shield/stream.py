"""Streams: commands that say where to be when the step ends.

A command goes to the guard as it is. Only if that refuses it does the shaper chase the stream, behind the law. The
guard is then offered the stream again only once the setpoint has caught up with it, or it would chatter.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, clamp, excess, inner, mat, shorten
from safe_el_env.collision.search.geometry import Geometry
from safe_el_env.collision.search.segment import Sweep
from safe_el_env.drives.bounds import acceleration_along
from safe_el_env.laws.shaper import Ramp, Shaper
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.state import State
from safe_el_env.proof.tick import take_whole_step
from safe_el_env.robot.tip import Tip, joint_velocity
from safe_el_env.robot.tip_pose import error_at, solve_pose, twist_to
from safe_el_env.scene.model import Robot
from safe_el_env.shield.watch import PathWatch, next_row

CAUGHT_UP = 0.5  # of a step's change of velocity: how near to the stream's own the way to it must be
FURTHEST_TWIST = 0.25  # m and rad; a tip's pose is chased as if it were no further, where the Jacobian still serves
# The last command is good for the step that begins at the guard's tick `until`, if that has the same kind.
MEMORY = record_type(until="i8", of_tip="i8", was_taken="i8")


class Stream(NamedTuple):
    """The last command, for the joints and for the tip, and the watch's ring, with working memory.

    Attributes:
        endless: Whether each joint is continuous.
        end: Where the present command would put the setpoint.
        target: What the shaper is to chase, if the guard refuses that.
    """

    memory: Array
    last: Array
    last_pose: Array
    path: Array
    newest: Array
    endless: Array
    end: Array
    target: Array
    lag: Array
    twist: Array


@inlined
def _goes_on(stream: Stream, state: State, of_tip: bool) -> bool:
    """Return whether the last step was of the same stream, and note that this one is."""
    memory, ticks = stream.memory[0], state.status[0].ticks
    goes_on = memory.until == ticks and memory.of_tip == of_tip
    memory.until, memory.of_tip, memory.was_taken = ticks + state.ticks_a_step, of_tip, memory.was_taken or not goes_on
    return goes_on


@kernel
def _offer(stream: Stream, ramp: Ramp, state: State, geometry: Geometry, sweep: Sweep) -> bool:
    """Return whether the guard takes `stream.end`, given the stream's velocity in `ramp.feed`."""
    memory, lag, duration = stream.memory[0], stream.lag, state.ticks_a_step * state.dt
    if not memory.was_taken:
        for j in range(len(lag)):
            lag[j] = (stream.end[j] - state.q[j]) / duration - ramp.feed[j]
        if math.sqrt(inner(lag, lag)) > CAUGHT_UP * acceleration_along(state.limits, lag) * duration:
            return False
    memory.was_taken = take_whole_step(state, geometry, sweep, stream.end)
    if memory.was_taken:
        assign(ramp.shaped, state.v, 1.0)
        first = next_row(stream.path, stream.newest, state.ticks_a_step)
        for tick in range(state.ticks_a_step):
            assign(stream.path[first + tick], state.q, 1.0)
            accumulate(stream.path[first + tick], state.v, (tick + 1 - state.ticks_a_step) * state.dt)
    return memory.was_taken != 0


@inlined
def _limit_feed(ramp: Ramp) -> None:
    assign(ramp.feed, ramp.feed, 1 / max(excess(ramp.feed, ramp.brisk.max_velocity), 1.0))
    shorten(ramp.feed, ramp.brisk.max_speed)


@entry
def _follow(
    stream: Stream, ramp: Ramp, state: State, geometry: Geometry, sweep: Sweep, command: Array, velocity: Array
) -> bool:
    """Return whether the command is taken. If so, it becomes the setpoint, whose velocity is written too."""
    goes_on, limits, duration = _goes_on(stream, state, False), state.limits, state.ticks_a_step * state.dt
    for j in range(len(command)):
        last = stream.last[j] if goes_on else state.q[j]
        if stream.endless[j] and abs(command[j] - state.q[j]) > math.pi:
            turns = np.rint((command[j] - state.q[j]) / (2 * math.pi))
            command[j] -= 2 * math.pi * turns
        if stream.endless[j]:
            last += 2 * math.pi * np.rint((command[j] - last) / (2 * math.pi))
        stream.end[j] = command[j] if ramp.drives[j] else state.q[j]
        stream.target[j] = stream.last[j] = clamp(command[j], limits.lower[j], limits.upper[j])
        stream.target[j] = clamp(stream.target[j], state.bounds.lower[j] + 1e-9, state.bounds.upper[j] - 1e-9)
        ramp.feed[j] = ramp.drives[j] * (stream.last[j] - last) / duration
    if _offer(stream, ramp, state, geometry, sweep):
        assign(velocity, state.v, 1.0)
        return True
    _limit_feed(ramp)
    return False


@entry
def _follow_tip(
    stream: Stream, ramp: Ramp, tip: Tip, state: State, geometry: Geometry, sweep: Sweep, pose: Array, is_held: bool
) -> bool:
    """Like `_follow`. While a cover holds the tip back, it is chased by the error's twist, which keeps it in line."""
    twist, last, duration = stream.twist, stream.last_pose, state.ticks_a_step * state.dt
    if _goes_on(stream, state, True):
        twist_to(pose, mat(last), (last[0, 3], last[1, 3], last[2, 3]), twist)
    else:
        error_at(tip, state.q, pose, twist)
    for row in range(3):
        assign(last[row], pose[row], 1.0)
    shorten(twist, 1e3)
    joint_velocity(tip, state.q, twist, 0.0 if is_held else 1.0, ramp.feed)
    assign(ramp.feed, ramp.feed, 1 / duration)
    is_solved = solve_pose(tip, state.q, pose, twist, stream.lag, stream.end)
    if is_solved and _offer(stream, ramp, state, geometry, sweep):
        return True
    stream.memory[0].was_taken = False
    error_at(tip, state.q, pose, twist)
    is_near = inner(twist, twist) < FURTHEST_TWIST**2
    shorten(twist, FURTHEST_TWIST)
    joint_velocity(tip, state.q, twist, 0.0 if is_held or is_near else 1.0, stream.lag)
    for j in range(len(state.q)):
        stream.target[j] = stream.end[j] if is_solved and is_near and not is_held else state.q[j] + stream.lag[j]
    _limit_feed(ramp)
    return False


class Streams:
    """Offers a stream's commands to the guard.

    Attributes:
        follow: Given (command, velocity), returns whether the guard took the command. If so, the two arrays hold the
            new setpoint. A continuous joint's command is moved by whole turns, so that it goes the short way.
        follow_tip: Given a pose, and whether a cover held the last step back, returns the same.
        target: What the shaper is to chase after a refusal.
    """

    def __init__(self, guard: Guard, robot: Robot, shaper: Shaper, watch: PathWatch) -> None:
        n, self._guard, self._shaper = len(guard.q), guard, shaper
        self._memory, self.target = np.zeros(1, dtype=MEMORY), np.zeros(n)
        last, scratch = (np.zeros(n), np.zeros((3, 4))), (np.zeros(n), self.target, np.zeros(n), np.zeros(6))
        self._stream = bundled(Stream(self._memory, *last, *watch.ring, np.isinf(robot.lower), *scratch))
        self._bind()
        guard.binders.append(self._bind)

    def _bind(self) -> None:
        guard, shaper, q = self._guard, self._shaper, self._guard.q
        self.follow = bind(_follow, (self._stream, shaper.ramp, *guard.bundles), q, q)
        self.follow_tip = bind(_follow_tip, (self._stream, shaper.ramp, shaper.tip, *guard.bundles), np.eye(4), False)

    def reset(self) -> None:
        self._memory["until"] = -1
