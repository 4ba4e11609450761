"""The kinds of action. Each becomes one of the shaper's commands, as the shield's do."""

import math
from typing import Protocol

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.base.jit import bind
from safe_el_env.collision.build.fingers import opens_upwards
from safe_el_env.drives.bounds import gripper_speeds, setpoint_bounds
from safe_el_env.drives.tuning import has_no_norms
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import BRAKING, POSITION, TIP_VELOCITY, VELOCITY
from safe_el_env.robot.tip import new_tip, tip_velocity
from safe_el_env.robot.tip_pose import write_twist_to

ACTIONS = ("joint_velocity", "joint_position", "tip_velocity", "tip_twist")
TIP_LEVER = 0.4  # of the reach; times the command limit, it is the tip's top speed
RIGHTING = 5.0  # 1/s; how fast a hand that is to keep its orientation turns back to it


class Actions(Protocol):
    """Converts between actions in [-1, 1]^size and commands of a `kind`, with the arm at q."""

    kind: int
    size: int

    def command(self, action: Array, q: Array) -> Array:
        """Return the shaper's target."""

    def applied(self, velocity: Array, q: Array) -> Array:
        """Return as an action what a step at a mean joint velocity did, which ended at q."""

    def for_velocity(self, share: Array, q: Array) -> Array:
        """Return the action nearest to joint velocities that are given as a share of the command limit."""


def _within_unit_ball(share: Array) -> Array:
    return share / max(math.hypot(*share.tolist()), 1.0)


class JointVelocities:
    """The joints share the command limit. But 1 is a joint's own limit if it is a gripper's, or there is no norm."""

    kind = VELOCITY

    def __init__(self, setup: Setup) -> None:
        robot = setup.robot
        self.size, self._limit = len(robot.joint_names), setup.parameters.command_limit
        self._apart, self._scale = list(robot.gripper), np.full(self.size, self._limit)
        if has_no_norms(setup.scene):
            self._apart = list(range(self.size))
            self._scale = setpoint_bounds(robot, setup.parameters, setup.max_acceleration, tracked=True).max_velocity
        self._scale[list(robot.gripper)] = gripper_speeds(robot)

    def command(self, action: Array, q: Array) -> Array:
        if not self._apart:
            return action * (self._limit / max(math.hypot(*action.tolist()), 1.0))
        share = action / max(math.hypot(*np.delete(action, self._apart)), 1.0)
        share[self._apart] = action[self._apart].clip(-1, 1)
        return share * self._scale

    def applied(self, velocity: Array, q: Array) -> Array:
        return velocity / self._scale

    def for_velocity(self, share: Array, q: Array) -> Array:
        if len(self._apart) < self.size:
            return share
        action = self._limit * share / self._scale
        return action / max(np.abs(action).max(), 1.0)


class JointPositions:
    """-1 and 1 are the ends of a joint's range. A continuous joint has one turn, and goes the short way."""

    kind = POSITION

    def __init__(self, setup: Setup, dt: float) -> None:
        self._robot, self._parameters, self._dt, (low, high) = setup.robot, setup.parameters, dt, setup.robot.span()
        self.size, self._middle, self._half = len(low), (low + high) / 2, (high - low) / 2
        self._bounds = setpoint_bounds(setup.robot, setup.parameters, setup.max_acceleration, tracked=True)

    def command(self, action: Array, q: Array) -> Array:
        target = q + self._robot.difference(self._middle + self._half * action.clip(-1, 1), q)
        return target.clip(self._bounds.lower + 1e-9, self._bounds.upper - 1e-9)

    def applied(self, velocity: Array, q: Array) -> Array:
        return (self._robot.difference(q, self._middle) / self._half).clip(-1, 1)

    def for_velocity(self, share: Array, q: Array) -> Array:
        """Aim as far ahead as a step and a stop would go."""
        velocity = self._parameters.command_limit * _within_unit_ball(share)
        lead = self._dt + math.hypot(*velocity) / (2 * BRAKING * self._parameters.command_rate)
        return self.applied(velocity, q + lead * velocity)


class TipVelocities:
    """The tip's linear velocity in the world frame and, if `rows` is 6, its angular velocity.

    With a gripper, a last number is its velocity, where 1 opens it and -1 closes it.

    `upright` is a pose whose orientation the tip keeps, if the actions do not turn it.
    """

    kind = TIP_VELOCITY

    def __init__(self, setup: Setup, rows: int, upright: Array | None) -> None:
        if not setup.robot.tip_body:
            raise SceneError(f"{setup.scene.path}: no active joint moves the tip, so actions must be for the joints")
        robot, self._rows, self._upright = setup.robot, rows, upright if rows == 3 else None
        self.size, self._limit = rows + bool(robot.gripper), setup.parameters.command_limit
        self._opening = np.zeros(len(robot.joint_names))
        for joint, speed in zip(robot.gripper, gripper_speeds(robot)):
            self._opening[joint] = speed if opens_upwards(robot, joint) else -speed
        turn = self._limit / math.sqrt(robot.arm_joints().sum()) if has_no_norms(setup.scene) else self._limit
        self.top_speed = TIP_LEVER * setup.kinematics.reach[1] * turn
        self._scale = np.repeat([self.top_speed, turn], 3)[:rows]
        tip = bundled(new_tip(setup.kinematics))
        self._tip_velocity = bind(tip_velocity, (tip,), *[self._scale] * 3)
        if self._upright is not None:
            self._twist_to = bind(write_twist_to, (tip, self._upright), self._scale, self._scale)

    def _bounded(self, action: Array) -> Array:
        return np.concatenate([_within_unit_ball(part) for part in action[: self._rows].reshape(-1, 3)])

    def command(self, action: Array, q: Array) -> Array:
        velocity = self._bounded(action) * self._scale
        if self._upright is None:
            return velocity
        self._twist_to(q, twist := np.empty(6))
        return np.concatenate([velocity, RIGHTING * twist[3:]])

    def fingers(self, action: Array) -> Array:
        """Return the joint velocities that an action asks of the gripper."""
        return self._opening * min(max(action[-1], -1.0), 1.0)

    def applied(self, velocity: Array, q: Array) -> Array:
        twist = np.empty(self._rows)
        self._tip_velocity(q, velocity, twist)
        if self.size == self._rows:
            return twist / self._scale
        return np.append(twist / self._scale, velocity @ self._opening / (self._opening @ self._opening))

    def for_velocity(self, share: Array, q: Array) -> Array:
        action = self.applied(self._limit * share, q)
        return np.append(self._bounded(action), action[self._rows :].clip(-1, 1))


def make_actions(name: str, setup: Setup, dt: float, upright: Array | None) -> Actions:
    if name not in ACTIONS:
        raise ValueError(unknown("action", name, ACTIONS))
    if name.startswith("tip"):
        return TipVelocities(setup, 3 if name == "tip_velocity" else 6, upright)
    return JointVelocities(setup) if name == "joint_velocity" else JointPositions(setup, dt)
