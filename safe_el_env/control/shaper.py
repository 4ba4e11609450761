"""The command shaper, which makes of any command a joint velocity that is bounded in size and rate."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import accumulate, assign, inner, shorten
from safe_el_env.drives.parameters import Parameters
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.robot.tip import Tip, joint_velocity, new_tip

VELOCITY, POSITION, TIP_VELOCITY = range(3)
BRAKING = 0.85  # the share of the rate at which a stop at a position is planned; its last tick needs an eighth more
# The command is the first `count` numbers of `Ramp.target`. `pace` is the share of the speed limit that it may use.
COMMAND = record_type(kind="i8", count="i8", pace="f8")


class Ramp(NamedTuple):
    """The shaped command v_c, and what it heads for. `settling` is the time constant of the end of a move.

    `drives` is 1 for each joint that it commands, and 0 for those of a gripper that has its own setpoint.
    """

    command: Array
    target: Array
    shaped: Array
    limit: float
    max_velocity: Array
    rate: float
    dt: float
    settling: float
    drives: Array


@inlined
def _head_for(ramp: Ramp, q: Array, wanted: Array) -> None:
    """Go straight at a position, at the speed s from which ticks of braking at a end there: d = s^2 / 2a + s dt / 2."""
    for j in range(len(q)):
        wanted[j] = (ramp.target[j] - q[j]) * ramp.drives[j]
    shorten(wanted, 1e6)
    distance, braking = math.sqrt(inner(wanted, wanted)), BRAKING * ramp.rate
    speed = math.sqrt(2 * braking * distance + (braking * ramp.dt / 2) ** 2) - braking * ramp.dt / 2
    is_far = speed * ramp.settling < distance and distance > 1e-12
    assign(wanted, wanted, speed / distance if is_far else 1 / ramp.settling)


@inlined
def _slow_together(wanted: Array, max_velocity: Array) -> None:
    """Keep each joint's own limit, without a change of direction."""
    excess = 1.0
    for j in range(len(wanted)):
        excess = max(excess, abs(wanted[j]) / max_velocity[j])
    assign(wanted, wanted, 1 / excess)


@entry
def advance_ramp(ramp: Ramp, tip: Tip, q: Array, out: Array) -> None:
    command = ramp.command[0]
    if command.kind == VELOCITY:
        for j in range(len(out)):
            out[j] = ramp.target[j] * ramp.drives[j]
    else:
        if command.kind == POSITION:
            _head_for(ramp, q, out)
        else:
            joint_velocity(tip, q, ramp.target[: command.count], out)
        _slow_together(out, ramp.max_velocity)
    shorten(out, command.pace * ramp.limit)
    accumulate(out, ramp.shaped, -1.0)
    shorten(out, ramp.rate * ramp.dt)
    accumulate(ramp.shaped, out, 1.0)
    assign(out, ramp.shaped, 1.0)


@entry
def _aim(ramp: Ramp, kind: int, target: Array, pace: float) -> None:
    command = ramp.command[0]
    command.kind, command.count, command.pace = kind, len(target), pace
    assign(ramp.target, target, 1.0)
    if kind != POSITION:
        shorten(ramp.target[: len(target)], 1e6)  # so that no square overflows


class Shaper:
    """Ramps v_c towards the latest command, with |v_c| <= command_limit and |dv_c/dt| <= command_rate.

    Attributes:
        aim: Given (kind, target, pace), takes a new command.
        advance: Given (q, out), moves v_c on by a tick and writes it to out.
        shaped: v_c.
    """

    def __init__(
        self, kinematics: Kinematics, p: Parameters, max_velocity: Array, dt: float, settling: float, drives: Array
    ) -> None:
        n = len(max_velocity)
        self.shaped, self.tip = np.zeros(n), bundled(new_tip(kinematics))
        self._command, self._target = np.zeros(1, dtype=COMMAND), np.zeros(max(n, 6))
        limits = p.command_limit, max_velocity, p.command_rate
        self.ramp = bundled(Ramp(self._command, self._target, self.shaped, *limits, dt, settling, 1.0 * drives))
        self.aim = bind(_aim, (self.ramp,), VELOCITY, np.zeros(n), 1.0)
        self.advance = bind(advance_ramp, (self.ramp, self.tip), np.zeros(n), np.zeros(n))

    def aimed(self) -> tuple[int, Array]:
        """Return the command's kind and target."""
        return int(self._command[0].kind), self._target

    def resume(self, shaped: Array) -> None:
        """Go on from a command that was shaped before."""
        self.shaped[:] = shaped

    def reset(self) -> None:
        self.shaped[:] = 0.0
        self.aim(VELOCITY, self.shaped, 1.0)
