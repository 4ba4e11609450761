"""Streams: commands that say where to be when the step ends.

A command goes to the guard as it is. Only if that refuses it does the shaper chase the stream, behind the law. The
guard is then offered the stream again only once the setpoint has caught up with it, or it would chatter.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import assign, clamp, excess, inner, mat, shorten
from safe_el_env.drives.bounds import acceleration_along
from safe_el_env.laws.shaper import Ramp
from safe_el_env.proof.state import State
from safe_el_env.proof.tick import take_whole_step
from safe_el_env.robot.tip import Tip, joint_velocity
from safe_el_env.robot.tip_pose import error_at, solve_pose, twist_to
from safe_el_env.scene.model import Robot

CAUGHT_UP = 0.5  # of a step's change of velocity: how near to the stream's own the way to it must be
FURTHEST_TWIST = 0.25  # m and rad; a tip's pose is chased as if it were no further, where the Jacobian still serves
# The last command is good for the step that begins at the guard's tick `until`, if that has the same kind.
# `is_held` says that something but a limit held that step back.
MEMORY = record_type(until="i8", of_tip="i8", was_taken="i8", is_held="i8")


class Stream(NamedTuple):
    """The last command, for the joints and for the tip, with working memory.

    Attributes:
        endless: Whether each joint is continuous.
        end: Where the present command would put the setpoint.
        target: What the shaper is to chase, if the guard refuses that.
    """

    memory: Array
    last: Array
    last_pose: Array
    pose: Array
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
def _offer(stream: Stream, ramp: Ramp, state: State) -> bool:
    """Return whether the guard takes `stream.end`, given the stream's velocity in `ramp.feed`."""
    memory, lag, duration = stream.memory[0], stream.lag, state.ticks_a_step * state.dt
    if not memory.was_taken:
        for j in range(len(lag)):
            lag[j] = (stream.end[j] - state.q[j]) / duration - ramp.feed[j]
        if math.sqrt(inner(lag, lag)) > CAUGHT_UP * acceleration_along(state.limits, lag) * duration:
            return False
    memory.was_taken = take_whole_step(state, stream.end)
    if memory.was_taken:
        assign(ramp.shaped, state.v, 1.0)
    return memory.was_taken != 0


@inlined
def _limit_feed(ramp: Ramp) -> None:
    assign(ramp.feed, ramp.feed, 1 / max(excess(ramp.feed, ramp.brisk.max_velocity), 1.0))
    shorten(ramp.feed, ramp.brisk.max_speed)


@inlined
def follow(stream: Stream, ramp: Ramp, state: State, command: Array) -> bool:
    """Return whether the guard takes the command. A continuous joint's is moved by whole turns, to go the short way."""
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
    is_taken = _offer(stream, ramp, state)
    _limit_feed(ramp)
    return is_taken


@inlined
def follow_tip(stream: Stream, ramp: Ramp, tip: Tip, state: State, flat_pose: Array) -> bool:
    """Like `follow`. While a cover holds the tip back, it is chased by the error's twist, which keeps it in line."""
    pose, is_held = stream.pose, stream.memory[0].is_held
    for row in range(4):
        assign(pose[row], flat_pose[4 * row :], 1.0)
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
    if is_solved and _offer(stream, ramp, state):
        stream.memory[0].is_held = False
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


def new_stream(robot: Robot) -> Stream:
    n = len(robot.joint_names)
    last = np.zeros(1, dtype=MEMORY), np.zeros(n), np.zeros((3, 4))
    return Stream(*last, np.eye(4), np.isinf(robot.lower), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(6))
