"""The limits that the shield's setpoints keep."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined
from safe_el_env.base.vectors import excess, inner
from safe_el_env.drives.parameters import Parameters
from safe_el_env.scene.model import Robot

TRACKING_ROOM = 0.005  # rad or m; a torque loop with a wrong model needs this much before a position limit
FINGER_ROOM = 0.01  # likewise for a finger, as a share of its range
RETURN_RATE = 20.0  # 1/s; how fast our torque loop brings the arm back to the setpoint
STROKE_TIME = 0.5  # s in which a gripper with no velocity limit goes from end to end


class Bounds(NamedTuple):
    """Each joint's own limits, and the bounds on the norms of velocity and acceleration."""

    lower: Array
    upper: Array
    max_velocity: Array
    max_speed: float
    max_acceleration: float
    accelerations: Array


@inlined
def acceleration_along(bounds: Bounds, way: Array) -> float:
    """Return the greatest acceleration in the direction of a vector that is not zero."""
    most = excess(way, bounds.accelerations)
    return min(bounds.max_acceleration, math.sqrt(inner(way, way)) / most) if most else bounds.max_acceleration


def full_bounds(robot: Robot, p: Parameters, max_acceleration: float) -> Bounds:
    """Return the limits themselves, which a stream may use to the full."""
    return Bounds(robot.lower, robot.upper, robot.max_velocity, p.max_speed, max_acceleration, robot.max_acceleration)


def position_margins(robot: Robot) -> Array:
    """Return how far short of its position limits each joint is kept."""
    low, high = robot.span()
    return 2e-4 * np.minimum(high - low, 5.0)


def setpoint_bounds(robot: Robot, p: Parameters, max_acceleration: float, tracked: bool) -> Bounds:
    """Return limits a little within the robot's. They are further within if our own torque loop is `tracked`."""
    room, max_velocity = position_margins(robot), 0.95 * robot.max_velocity
    if tracked:  # its errors do not shrink with a joint's limits
        room = np.minimum(TRACKING_ROOM, (robot.upper - robot.lower) / 20)
        max_velocity = np.maximum(robot.max_velocity - 0.05 * p.max_speed, 0.6 * robot.max_velocity)
    max_speed = min(p.command_limit, p.max_speed - p.robust_margin)
    lower, upper = robot.lower + room, robot.upper - room
    return Bounds(lower, upper, max_velocity, max_speed, max_acceleration, robot.max_acceleration)


def less_rounding(bounds: Bounds) -> Bounds:
    """Return bounds whose rates are a millionth lower, so that no rounding in a stream's differences passes them."""
    rates = ("max_velocity", "max_speed", "max_acceleration", "accelerations")
    return bounds._replace(**{name: (1 - 1e-6) * getattr(bounds, name) for name in rates})


def gripper_speeds(robot: Robot) -> Array:
    """Return the velocity limit of each of the gripper's joints."""
    stated, span = (values[list(robot.gripper)] for values in (robot.max_velocity, robot.upper - robot.lower))
    return np.where(np.isfinite(stated), stated, span / STROKE_TIME)


def finger_limits(robot: Robot, tracked: bool) -> tuple[Array, Array, Array]:
    """Return the least and greatest setpoint of each of the gripper's joints, and its speed."""
    joints = list(robot.gripper)
    room = FINGER_ROOM * tracked * (robot.upper - robot.lower)[joints]
    speeds = (0.9 if tracked else 1 - 1e-9) * gripper_speeds(robot)  # so that rounding keeps the limit
    return robot.lower[joints] + room, robot.upper[joints] - room, speeds


def without_gripper(bounds: Bounds, robot: Robot) -> Bounds:
    """Return the bounds with no limits on the gripper's joints, for a controller that leaves those alone."""
    arm = robot.arm_joints()
    lower, upper = np.where(arm, bounds.lower, -np.inf), np.where(arm, bounds.upper, np.inf)
    return bounds._replace(lower=lower, upper=upper, max_velocity=np.where(arm, bounds.max_velocity, np.inf))
