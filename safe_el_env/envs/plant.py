"""The true arm: the physics, with its motors, its sensors and its model errors."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.drives.motors import Motors
from safe_el_env.drives.tuning import TICK
from safe_el_env.envs.mismatch import Mismatch, ModelErrors
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.ticks import Ticks
from safe_el_env.laws.setup import Setup
from safe_el_env.robot.dynamics import loaded
from safe_el_env.scene.model import Robot, Scene
from safe_el_env.sim.drives import Drives, with_rotors
from safe_el_env.sim.flight import Flight
from safe_el_env.sim.judge import Judge
from safe_el_env.sim.physics import Physics


def check_payload(scene: Scene, mismatch: Mismatch) -> None:
    if mismatch.high.payload and not scene.robot.tip_body:
        raise SceneError(
            f"{scene.path}: no active joint moves the tip {scene.robot.tip_link!r}, so it can carry no payload; "
            "set tip under [robot] to a link that moves"
        )


def simulated_robot(scene: Scene, motors: Motors, servo: bool) -> Robot | None:
    """Return the robot for PyBullet, if it is not the scene's: one whose rotors resist a contact."""
    is_needed = scene.simulates_rotors and motors.rotor_inertia.any() and not servo
    return with_rotors(scene.robot, motors.rotor_inertia) if is_needed else None


class Plant:
    """Takes the controller's output to the physics, which is PyBullet or free flight.

    Args:
        servo: Whether that output is velocities for PyBullet's motors, not torques. Those have no rotor
            inertia, and friction only takes from their strength.
        may_fly: Whether PyBullet is spared the ticks that do not need it, if the scene allows that.

    Attributes:
        errors: This episode's model errors.
        path: The true state before the step, and after each tick.
        noise: What the sensors add to the state at each tick, and `last_noise` to that of the active joints at the end.
        flight: Takes the ticks that it can, or is None.
        is_random: Whether a step needs `begin_step`.
        was_pushed: Whether PyBullet has reported a contact since `land`.
        has_landed: Is set by `land`.
    """

    def __init__(
        self, physics: Physics, setup: Setup, judge: Judge, scenery: Scenery, ticks: Ticks, mismatch: Mismatch,
        servo: bool, may_fly: bool,
    ) -> None:  # fmt: skip
        scene, motors, (count, moving) = setup.scene, setup.tuning.motors, ticks.torque.shape
        self.physics, self._robot, self._motors, self._mismatch = physics, scene.robot, motors, mismatch
        self._scenery, self._torques, self._is_servo = scenery, ticks.torque, servo
        self.was_pushed = self.has_landed = False
        self.path, self.noise = np.zeros((count + 1, 2, moving)), np.zeros((count, 2, moving))
        self.last_noise = np.zeros((2, ticks.q.shape[1]))
        self._transmitted, self._disturbance = np.zeros(moving), np.zeros(moving)
        geared = motors.rotor_inertia.any() or motors.friction.any() or mismatch.high.friction_error > 0
        flies = may_fly and scene.format >= 2 and not (servo or scene.has_contact)
        self._simulated, self._is_geared = simulated_robot(scene, motors, servo), geared and not servo
        self._drives = self.flight = None
        if self._is_geared or flies:
            self._drives = Drives(scene.robot, motors.rotor_inertia, TICK, self._simulated)
            if flies:
                self.flight = Flight(scene.robot, self._drives, judge, self.path, ticks.torque, self._disturbance, TICK)
        self._episode = object()
        self._take(mismatch.low)
        physics.set_masses(1 + self.errors.mass_error, self.errors.payload)

    def _take(self, errors: ModelErrors) -> None:
        self.errors, limits = errors, self._motors.max_torque
        self.is_random = bool(errors.noisy or errors.torque_disturbance)
        self._spread = np.array([[errors.position_noise], [errors.velocity_noise]])
        self.noise[:] = self.last_noise[:] = self._disturbance[:] = 0.0
        friction = np.maximum(self._motors.friction + errors.friction_error * limits, 0.0)
        self._servo_strength = np.maximum(limits - friction, 0.0)
        if self._drives:
            load = errors.payload, 1 + errors.mass_error
            simulated = self._simulated and loaded(self._simulated, *load)
            self._drives.change(loaded(self._robot, *load), friction, simulated)

    def draw_errors(self, rng: np.random.Generator) -> None:
        if self._mismatch.varies:
            self._take(self._mismatch.draw(rng))

    def place(self, positions: Array) -> None:
        """Begin an episode, with the moving joints at rest at some positions."""
        if self._drives:
            self._drives.reset()
        self.path[:, 0], self.path[:, 1], self._episode = positions, 0.0, object()
        if not self.flight:
            self._hand_over(self.path[-1])

    def _hand_over(self, state: Array) -> None:
        physics = self.physics
        physics.yaws = self._scenery.yaws.copy()
        physics.shift_obstacles(self._scenery.shifts[-1])
        if physics.episode is self._episode:
            physics.move_to(*state)
        else:
            physics.set_masses(1 + self.errors.mass_error, self.errors.payload)
            physics.place(*state)
            physics.episode = self._episode

    def catch_up(self, tick: int = -1) -> None:
        """Bring PyBullet to the state before a tick, if free flight has left it behind."""
        if self.flight and (self.flight.has_moved[0] or self.physics.episode is not self._episode):
            self._hand_over(self.path[tick])
            self.flight.has_moved[0] = False

    def begin_step(self, rng: np.random.Generator) -> None:
        """Draw the step's disturbance and noise."""
        if share := self.errors.torque_disturbance:
            self._disturbance[:] = share * rng.uniform(-self._motors.max_torque, self._motors.max_torque)
        if self.errors.noisy:
            self.noise[:] = rng.normal(size=self.noise.shape) * self._spread
        self.draw_last_noise(rng)

    def draw_last_noise(self, rng: np.random.Generator) -> None:
        if self.errors.noisy:
            self.last_noise[:] = rng.normal(size=self.last_noise.shape) * self._spread

    def land(self, tick: int) -> None:
        """Let PyBullet take the step from a tick on."""
        self.catch_up(tick)
        self.was_pushed, self.has_landed = False, True

    def push(self, state: Array, torque: Array) -> None:
        """Apply the motors' torques in PyBullet, for a tick that starts in the true `state`."""
        if self.errors.torque_disturbance:
            torque = torque + self._disturbance
        if self._drives and self._is_geared:
            self._drives.transmit(state, torque, self._transmitted)
            torque = self._transmitted
        self.physics.push(torque)

    def simulate(self, tick: int) -> None:
        """Take a tick in PyBullet, and write the state after it."""
        physics, output = self.physics, self._torques[tick]
        if not self._is_servo:
            self.push(self.path[tick], output)
        else:
            physics.servo(output, self._servo_strength)
            if self.errors.torque_disturbance:
                physics.push(self._disturbance)
        self.was_pushed |= physics.tick() or physics.objects.meets(movers=False)
        physics.read(self.path[tick + 1])
        if self._is_servo:
            output[:] = physics.servo_torques()
