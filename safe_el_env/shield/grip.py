"""From a command to where the gripper is wanted next. Its joints keep their own limits, and are in no norm."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined
from safe_el_env.base.vectors import clamp
from safe_el_env.drives.bounds import RETURN_RATE, finger_limits
from safe_el_env.proof.state import State
from safe_el_env.scene.model import Robot


class Grip(NamedTuple):
    """The limits of the gripper's joints, and where the last command `wanted` them.

    `easing` is the most of its way that a finger goes in a step. Our torque loop needs it to slow before it stops.
    """

    lower: Array
    upper: Array
    speeds: Array
    easing: float
    wanted: Array


def new_grip(robot: Robot, duration: float, tracked: bool) -> Grip:
    easing = min(RETURN_RATE * duration, 1.0) if tracked else 1.0
    return Grip(*finger_limits(robot, tracked), easing, np.zeros(len(robot.gripper)))


@inlined
def want_fingers(grip: Grip, state: State, command: Array, is_position: bool) -> None:
    """Write where a step of some joint positions, or else velocities, would put the fingers."""
    for k in range(len(grip.wanted)):
        now, asked = state.q[state.grips[k].joint], command[state.grips[k].joint]
        lower, upper = min(grip.lower[k], now), max(grip.upper[k], now)
        goal = clamp(asked, lower, upper) if is_position else upper if asked > 0 else lower
        speed = grip.speeds[k] if is_position else min(abs(asked), grip.speeds[k])
        reach = min(speed * (state.ticks_a_step * state.dt), grip.easing * abs(goal - now))
        grip.wanted[k] = goal if abs(goal - now) <= reach else now + math.copysign(reach, goal - now)
