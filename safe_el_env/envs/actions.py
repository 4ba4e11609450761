"""The kinds of action. Each becomes one of the shaper's commands, as the shield's do."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.calls import skip
from safe_el_env.base.errors import SceneError
from safe_el_env.base.jit import bind, entry, inlined, unfused_entry
from safe_el_env.base.vectors import clamp, inner, length, wrap
from safe_el_env.collision.build.fingers import opens_upwards
from safe_el_env.drives.bounds import gripper_speeds, setpoint_bounds
from safe_el_env.drives.tuning import has_no_norms
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import BRAKING, POSITION, TIP_VELOCITY, VELOCITY
from safe_el_env.robot.tip import new_tip, tip_velocity
from safe_el_env.robot.tip_pose import write_twist_to

ACTIONS = ("joint_velocity", "joint_position", "tip_velocity", "tip_twist", "torque")
TIP_LEVER = 0.4  # of the reach; times the command limit, it is the tip's top speed
RIGHTING = 5.0  # 1/s; how fast a hand that is to keep its orientation turns back to it


class Actions:
    """Converts between actions in [-1, 1]^size and commands of a `kind`, with the arm at q.

    Attributes:
        command_size: The length of the shaper's target.
        write_command: Given (action, q, target, fingers), writes that target, and a tip action's `Ramp.fingers`.
        write_applied: Given (velocity, q, out), writes what `applied` returns.
    """

    kind: int
    size: int
    command_size: int
    write_command: Callable[[Array, Array, Array, Array], None]
    write_applied: Callable[[Array, Array, Array], None]

    def _bind(self, command: Any, applied: Any, mapping: Any) -> None:
        leading, vector = (bundled(mapping),), np.zeros(1)
        self.write_command = bind(command, leading, vector, vector, vector, vector)
        self.write_applied = bind(applied, leading, vector, vector, vector)

    def command(self, action: Array, q: Array) -> Array:
        """Return the shaper's target."""
        target, unused_fingers = np.empty(self.command_size), np.empty(len(q))
        self.write_command(np.array(action, dtype=float), np.array(q, dtype=float), target, unused_fingers)
        return target

    def applied(self, velocity: Array, q: Array) -> Array:
        """Return as an action what a step at a mean joint velocity did, which ended at q."""
        self.write_applied(np.array(velocity, dtype=float), np.array(q, dtype=float), action := np.empty(self.size))
        return action

    def at_rest(self, q: Array) -> Array:
        """Return the action that keeps the arm at q."""
        return self.applied(0 * q, q)

    def for_velocity(self, share: Array, q: Array) -> Array:
        """Return the action nearest to joint velocities that are given as a share of the command limit."""
        raise NotImplementedError


def _within_unit_ball(share: Array) -> Array:
    return share / max(math.hypot(*share.tolist()), 1.0)


class Speeds(NamedTuple):
    """What an action of 1 is for each joint, and whether the joint is `apart` from the norm."""

    scale: Array
    apart: Array


@entry
def _velocity_command(speeds: Speeds, action: Array, q: Array, target: Array, fingers: Array) -> None:
    is_any_apart = False
    for j in range(len(action)):
        target[j], is_any_apart = 0.0 if speeds.apart[j] else action[j], is_any_apart or speeds.apart[j]
    longest = max(length(target), 1.0)
    for j in range(len(action)):  # the two products differ by rounding, which old episodes need to replay
        share = clamp(action[j], -1.0, 1.0) if speeds.apart[j] else action[j] / longest
        target[j] = share * speeds.scale[j] if is_any_apart else action[j] * (speeds.scale[j] / longest)


@entry
def _applied_velocity(speeds: Speeds, velocity: Array, q: Array, action: Array) -> None:
    for j in range(len(action)):
        action[j] = velocity[j] / speeds.scale[j]


class JointVelocities(Actions):
    """The joints share the command limit. But 1 is a joint's own limit if it is a gripper's, or there is no norm."""

    kind = VELOCITY

    def __init__(self, setup: Setup) -> None:
        robot, self._limit = setup.robot, setup.parameters.command_limit
        self.size = self.command_size = len(robot.joint_names)
        self._apart, self._scale = ~robot.arm_joints(), np.full(self.size, self._limit)
        if has_no_norms(setup.scene):
            self._apart[:] = True
            self._scale = setpoint_bounds(robot, setup.parameters, setup.max_acceleration, tracked=True).max_velocity
        self._scale[list(robot.gripper)] = gripper_speeds(robot)
        self._bind(_velocity_command, _applied_velocity, Speeds(self._scale, self._apart))

    def for_velocity(self, share: Array, q: Array) -> Array:
        if not self._apart.all():
            return share
        action = self._limit * share / self._scale
        return action / max(np.abs(action).max(), 1.0)


class Ranges(NamedTuple):
    """The `middle` and `half` of each joint's range, the limits on a target, and whether the joint is continuous."""

    middle: Array
    half: Array
    lower: Array
    upper: Array
    is_endless: Array


@inlined
def _way(ranges: Ranges, j: int, start: float, end: float) -> float:
    return wrap(end - start) if ranges.is_endless[j] else end - start


@unfused_entry
def _position_command(ranges: Ranges, action: Array, q: Array, target: Array, fingers: Array) -> None:
    for j in range(len(action)):
        wanted = ranges.middle[j] + ranges.half[j] * clamp(action[j], -1.0, 1.0)
        target[j] = clamp(q[j] + _way(ranges, j, q[j], wanted), ranges.lower[j], ranges.upper[j])


@entry
def _applied_position(ranges: Ranges, velocity: Array, q: Array, action: Array) -> None:
    for j in range(len(action)):
        action[j] = clamp(_way(ranges, j, ranges.middle[j], q[j]) / ranges.half[j], -1.0, 1.0)


class JointPositions(Actions):
    """-1 and 1 are the ends of a joint's range. A continuous joint has one turn, and goes the short way."""

    kind = POSITION

    def __init__(self, setup: Setup, dt: float) -> None:
        self._parameters, self._dt, (low, high) = setup.parameters, dt, setup.robot.span()
        self.size = self.command_size = len(low)
        bounds = setpoint_bounds(setup.robot, setup.parameters, setup.max_acceleration, tracked=True)
        limits = bounds.lower + 1e-9, bounds.upper - 1e-9
        ranges = Ranges((low + high) / 2, (high - low) / 2, *limits, np.isinf(setup.robot.lower))
        self._bind(_position_command, _applied_position, ranges)

    def for_velocity(self, share: Array, q: Array) -> Array:
        """Aim as far ahead as a step and a stop would go."""
        velocity = self._parameters.command_limit * _within_unit_ball(share)
        lead = self._dt + math.hypot(*velocity) / (2 * BRAKING * self._parameters.command_rate)
        return self.applied(velocity, q + lead * velocity)


class Twists(NamedTuple):
    """`scale` is what an action of 1 is for each number of the twist, and `opening` for the gripper's joints.

    `twist_to` writes the twist to the pose whose orientation the tip is to keep, if there is one.
    """

    scale: Array
    opening: Array
    tip_velocity: Any
    twist_to: Any


@entry
def _tip_command(twists: Twists, action: Array, q: Array, target: Array, fingers: Array) -> None:
    rows = len(twists.scale)
    twists.twist_to(q, target)
    for i in range(rows, len(target)):
        target[i] *= RIGHTING
    for i in range(rows):
        first = i - i % 3
        target[i] = action[i] / max(length(action[first : first + 3]), 1.0) * twists.scale[i]
    for j in range(len(fingers) if len(action) > rows else 0):
        fingers[j] = twists.opening[j] * clamp(action[rows], -1.0, 1.0)


@entry
def _applied_twist(twists: Twists, velocity: Array, q: Array, action: Array) -> None:
    rows = len(twists.scale)
    twists.tip_velocity(q, velocity, action[:rows])
    for i in range(rows):
        action[i] /= twists.scale[i]
    if len(action) > rows:
        action[rows] = inner(velocity, twists.opening) / inner(twists.opening, twists.opening)


class TipVelocities(Actions):
    """The tip's linear velocity in the world frame and, if `rows` is 6, its angular velocity.

    With a gripper, a last number is its velocity, where 1 opens it and -1 closes it.

    `upright` is a pose whose orientation the tip keeps, if the actions do not turn it.
    """

    kind = TIP_VELOCITY

    def __init__(self, setup: Setup, rows: int, upright: Array | None) -> None:
        if not setup.robot.tip_body:
            raise SceneError(f"{setup.scene.path}: no active joint moves the tip, so actions must be for the joints")
        robot, self._rows, keeps_upright = setup.robot, rows, rows == 3 and upright is not None
        self.size, self._limit = rows + bool(robot.gripper), setup.parameters.command_limit
        self.command_size, opening = 6 if keeps_upright else rows, np.zeros(len(robot.joint_names))
        for joint, speed in zip(robot.gripper, gripper_speeds(robot)):
            opening[joint] = speed if opens_upwards(robot, joint) else -speed
        turn = self._limit / math.sqrt(robot.arm_joints().sum()) if has_no_norms(setup.scene) else self._limit
        self.top_speed = TIP_LEVER * setup.kinematics.reach[1] * turn
        scale, tip = np.repeat([self.top_speed, turn], 3)[:rows], bundled(new_tip(setup.kinematics))
        twist_to = bind(write_twist_to, (tip, upright), scale, scale) if keeps_upright else skip
        velocity_of_tip = bind(tip_velocity, (tip,), scale, scale, scale)
        self._bind(_tip_command, _applied_twist, Twists(scale, opening, velocity_of_tip, twist_to))

    def for_velocity(self, share: Array, q: Array) -> Array:
        action = self.applied(self._limit * share, q)
        bounded = [_within_unit_ball(part) for part in action[: self._rows].reshape(-1, 3)]
        return np.concatenate([*bounded, action[self._rows :].clip(-1, 1)])


def make_actions(name: str, setup: Setup, dt: float, upright: Array | None) -> Actions:
    """Return any kind but torques."""
    if name.startswith("tip"):
        return TipVelocities(setup, 3 if name == "tip_velocity" else 6, upright)
    return JointVelocities(setup) if name == "joint_velocity" else JointPositions(setup, dt)
