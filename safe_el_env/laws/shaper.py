"""The command shaper, which makes of any command a joint velocity that is bounded in size and rate."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, excess, inner, shorten
from safe_el_env.drives.bounds import Bounds, acceleration_along
from safe_el_env.drives.parameters import Parameters
from safe_el_env.drives.tuning import COMMAND_SHARE
from safe_el_env.robot.tip import Tip, joint_velocity

VELOCITY, POSITION, TIP_VELOCITY, STREAM, TIP_STREAM = range(5)
SETTLING = 1 / 30  # s; a real arm ends a move to a position with this time constant, and a setpoint in one tick
BRAKING = 0.85  # the share of the rate at which a stop at a position is planned; its last tick needs an eighth more
CATCHING_UP = 0.5  # likewise for a stream, which needs the rest for its own changes
# The command is the first `count` numbers of `Ramp.target`. `pace` is the share of the speed limit that it may use.
# `left` counts the ticks until a stream is at its target. `followed` is the share of a tip's motion that the law left.
COMMAND = record_type(kind="i8", count="i8", pace="f8", left="i8", followed="f8")


class Ramp(NamedTuple):
    """The shaped command v_c, and what it heads for.

    Attributes:
        feed: The velocity of a stream, which is at the target when a step of `ticks` ends.
        gentle: The bounds on v_c and its rate.
        brisk: The same for a stream.
        settling: The time constant of the end of a move.
        drives: 1 for each joint that it commands, and 0 for those of a gripper that has its own setpoint.
        fingers: The joint velocities that go with a velocity of the tip. Only a gripper's count.
    """

    command: Array
    target: Array
    feed: Array
    shaped: Array
    gentle: Bounds
    brisk: Bounds
    dt: float
    ticks: int
    settling: float
    drives: Array
    fingers: Array


@kernel
def _head_for(ramp: Ramp, bounds: Bounds, share: float, way: Array) -> None:
    """Turn a way to go into the speed s from which ticks of braking at a end there: d = s^2 / 2a + s dt / 2."""
    shorten(way, 1e6)
    distance, braking = math.sqrt(inner(way, way)), share * acceleration_along(bounds, way)
    speed = math.sqrt(2 * braking * distance + (braking * ramp.dt / 2) ** 2) - braking * ramp.dt / 2
    is_far = speed * ramp.settling < distance and distance > 1e-12
    assign(way, way, speed / distance if is_far else 1 / ramp.settling)


@inlined
def _wanted_velocity(ramp: Ramp, tip: Tip, q: Array, out: Array) -> None:
    command = ramp.command[0]
    if command.kind == TIP_VELOCITY:
        joint_velocity(tip, q, ramp.target[: command.count], command.followed, out)
        return
    for j in range(len(q)):
        out[j] = (ramp.target[j] - (q[j] if command.kind != VELOCITY else 0.0)) * ramp.drives[j]
    if command.kind == POSITION:
        _head_for(ramp, ramp.gentle, BRAKING, out)
    elif command.kind != VELOCITY:
        accumulate(out, ramp.feed, -command.left * ramp.dt)
        _head_for(ramp, ramp.brisk, CATCHING_UP, out)
        accumulate(out, ramp.feed, 1.0)
        command.left -= 1


@entry
def advance_ramp(ramp: Ramp, tip: Tip, q: Array, out: Array) -> None:
    command = ramp.command[0]
    bounds = ramp.brisk if command.kind >= STREAM else ramp.gentle
    _wanted_velocity(ramp, tip, q, out)
    if command.kind != VELOCITY:  # keep each joint's own limit, without a change of direction
        assign(out, out, 1 / max(excess(out, bounds.max_velocity), 1.0))
    shorten(out, command.pace * bounds.max_speed)
    accumulate(out, ramp.shaped, -1.0)
    shorten(out, acceleration_along(bounds, out) * ramp.dt)
    accumulate(ramp.shaped, out, 1.0)
    assign(out, ramp.shaped, 1.0)


@entry
def aim_ramp(ramp: Ramp, kind: int, target: Array, pace: float) -> None:
    command = ramp.command[0]
    command.kind, command.count, command.pace, command.left = kind, len(target), pace, ramp.ticks
    assign(ramp.target, target, 1.0)
    if kind in (VELOCITY, TIP_VELOCITY):
        shorten(ramp.target[: len(target)], 1e6)  # so that no square overflows


def new_ramp(p: Parameters, bounds: Bounds, dt: float, ticks: int, settling: float, drives: Array) -> Ramp:
    """Return a shaper that keeps |v_c| <= command_limit and |dv_c/dt| <= command_rate."""
    n, rates = len(drives), COMMAND_SHARE * bounds.accelerations
    gentle = bounds._replace(max_speed=p.command_limit, max_acceleration=p.command_rate, accelerations=rates)
    arrays = np.zeros(1, dtype=COMMAND), np.zeros(max(n, 6)), np.zeros(n), np.zeros(n)
    return bundled(Ramp(*arrays, gentle, bounds, dt, ticks, settling, 1.0 * drives, np.zeros(n)))


def reset_ramp(ramp: Ramp, shaped: Array | float = 0.0) -> None:
    """Begin at rest, or go on from a command that was shaped before."""
    ramp.shaped[:], ramp.fingers[:], ramp.command["followed"] = shaped * ramp.drives, 0.0, 1.0
