"""Actions that are torques. `hosts/torques.py` follows them."""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry
from safe_el_env.base.vectors import clamp, fill
from safe_el_env.drives.bounds import gripper_speeds
from safe_el_env.drives.tuning import TICK
from safe_el_env.envs.actions import Actions
from safe_el_env.envs.ticks import Ticks
from safe_el_env.laws.setup import Setup
from safe_el_env.robot.dynamics import add_bias
from safe_el_env.robot.kinematics import place_bodies
from safe_el_env.scene.model import GRAVITY
from safe_el_env.shield.codes import EXPECTED


class Shares(NamedTuple):
    """`scale` is each joint's torque limit, or its speed if it `is_finger`. The rest serves to work out gravity."""

    scale: Array
    is_finger: Array
    ticks: Ticks
    active: Array
    coupling: Array
    offsets: Array
    joints: Array
    bodies: Array
    frames: Array
    positions: Array
    rest: Array
    surplus: Array


@entry
def _torque_command(shares: Shares, action: Array, q: Array, target: Array, fingers: Array) -> None:
    for j in range(len(action)):
        target[j] = clamp(action[j], -1.0, 1.0) * (shares.scale[j] if shares.is_finger[j] else 1.0)


@entry
def _applied_torque(shares: Shares, velocity: Array, q: Array, action: Array) -> None:
    ticks, surplus = shares.ticks, shares.surplus
    fill(surplus, 0.0)
    for t in range(len(ticks.q)):
        for i in range(len(surplus)):
            surplus[i] += ticks.torque[t, i]
            shares.positions[i] = shares.offsets[i]
            for j in range(len(q)):  # at the start of the tick
                shares.positions[i] += shares.coupling[i, j] * (ticks.q[t, j] - TICK * ticks.qd[t, j])
        place_bodies(shares.joints, shares.positions, shares.frames)
        add_bias(shares.joints, shares.bodies, shares.frames, shares.rest, GRAVITY, -1.0, surplus)
    for j in range(len(action)):
        action[j] = (velocity[j] if shares.is_finger[j] else surplus[shares.active[j]] / len(ticks.q)) / shares.scale[j]


class JointTorques(Actions):
    """Each joint's share of its torque limit, on top of what holds the arm. For a gripper's, that of its speed."""

    kind = EXPECTED

    def __init__(self, setup: Setup, ticks: Ticks) -> None:
        robot, model, self._setup, self._ticks = setup.robot, setup.dynamics, setup, ticks
        self.size = self.command_size = len(robot.joint_names)
        self._scale, self._is_finger = setup.tuning.motors.max_torque[model.active], ~robot.arm_joints()
        self._scale[list(robot.gripper)] = gripper_speeds(robot)
        shares = Shares(
            self._scale, self._is_finger, ticks, model.active, model.coupling, model.offsets, model.joints,
            model.bodies, model.frames, *(0 * model.offsets for _ in range(3)),
        )  # fmt: skip
        self._bind(_torque_command, _applied_torque, shares)

    def at_rest(self, q: Array) -> Array:
        return np.zeros(self.size)

    def for_velocity(self, share: Array, q: Array) -> Array:
        """Return the torque that the model says would reach that velocity within a step, scaled to the limits."""
        setup, qd, model = self._setup, self._ticks.qd[-1], self._setup.dynamics
        velocity = setup.parameters.command_limit * share
        mass = model.evaluate(q[None], qd[None])[0][0] + np.diag(setup.tuning.motors.rotor_inertia)
        torque = mass[model.active] @ model.coupling @ (velocity - qd) / (len(self._ticks.q) * TICK)
        action = np.where(self._is_finger, (velocity / self._scale).clip(-1, 1), torque / self._scale)
        return action / max(np.abs(action).max(), 1.0)
