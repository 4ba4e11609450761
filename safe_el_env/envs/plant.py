"""The true arm: the physics, with its motors, its sensors and its model errors."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.drives.motors import Motors
from safe_el_env.drives.tuning import TICK
from safe_el_env.envs.mismatch import Mismatch, ModelErrors
from safe_el_env.robot.dynamics import loaded
from safe_el_env.scene.model import Robot, Scene
from safe_el_env.sim.drives import Drives, with_rotors
from safe_el_env.sim.physics import Physics


def check_payload(scene: Scene, mismatch: Mismatch) -> None:
    if mismatch.high.payload and not scene.robot.tip_body:
        raise SceneError(
            f"{scene.path}: no active joint moves the tip {scene.robot.tip_link!r}, so it can carry no payload; "
            "set tip under [robot] to a link that moves"
        )


def simulated_robot(scene: Scene, motors: Motors, servo: bool) -> Robot | None:
    """Return the robot for PyBullet, if it is not the scene's: one whose rotors resist a contact."""
    is_needed = scene.has_contact and motors.rotor_inertia.any() and not servo
    return with_rotors(scene.robot, motors.rotor_inertia) if is_needed else None


class Plant:
    """Takes the controller's output to the physics.

    Args:
        servo: Whether that output is velocities for PyBullet's motors, not torques. Those have no rotor
            inertia, and friction only takes from their strength.

    `errors` has this episode's model errors.
    """

    def __init__(self, physics: Physics, scene: Scene, motors: Motors, mismatch: Mismatch, servo: bool) -> None:
        self._physics, self._robot, self._motors, self._mismatch = physics, scene.robot, motors, mismatch
        geared = motors.rotor_inertia.any() or motors.friction.any() or mismatch.high.friction_error > 0
        self._simulated = simulated = simulated_robot(scene, motors, servo)
        self._drives = Drives(scene.robot, motors.rotor_inertia, TICK, simulated) if geared and not servo else None
        self._transmitted = np.zeros(len(motors.max_torque))
        self._disturbance: Array | None = None
        self._take(mismatch.low)

    def _take(self, errors: ModelErrors) -> None:
        self.errors, limits = errors, self._motors.max_torque
        self._spread = np.array([[errors.position_noise], [errors.velocity_noise]])
        friction = np.maximum(self._motors.friction + errors.friction_error * limits, 0.0)
        self._servo_strength = np.maximum(limits - friction, 0.0)
        self._physics.set_masses(1 + errors.mass_error, errors.payload)
        if self._drives:
            load = errors.payload, 1 + errors.mass_error
            simulated = self._simulated and loaded(self._simulated, *load)
            self._drives.change(loaded(self._robot, *load), friction, simulated)

    def begin_episode(self, rng: np.random.Generator) -> None:
        if self._mismatch.varies:
            self._take(self._mismatch.draw(rng))
        if self._drives:
            self._drives.reset()

    def begin_step(self, rng: np.random.Generator) -> None:
        share, limits = self.errors.torque_disturbance, self._motors.max_torque
        self._disturbance = share * rng.uniform(-limits, limits) if share else None

    def noise(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Return what the sensors add to states, whose last two axes are (position or velocity, joint)."""
        return rng.normal(size=shape) * self._spread

    def push(self, state: Array, torque: Array) -> None:
        """Apply the motors' torques for a tick that starts in the true `state`."""
        if self._disturbance is not None:
            torque = torque + self._disturbance
        if self._drives:
            self._drives.transmit(state, torque, self._transmitted)
            torque = self._transmitted
        self._physics.push(torque)

    def servo(self, velocities: Array) -> None:
        self._physics.servo(velocities, self._servo_strength)
        if self._disturbance is not None:
            self._physics.push(self._disturbance)
