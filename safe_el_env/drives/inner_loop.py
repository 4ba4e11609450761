"""The velocity-tracking loop u = N + C v* - k_D (qd - v*) - d, made fit for ticks and real motors.

d is the observer's estimate of the torque that the model leaves out. The paper has none.
"""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import clamp, inner, solve_definite
from safe_el_env.drives.motors import Motors
from safe_el_env.robot.dynamics import Dynamics, add_bias, fill_mass_matrix
from safe_el_env.robot.kinematics import place_bodies
from safe_el_env.scene.model import GRAVITY

DRIVE = record_type(
    source="i8", leader="i8", ratio="f8", offset="f8", damping="f8", max_torque="f8", rotor_inertia="f8", friction="f8",
    is_finger="i8",
)  # fmt: skip
# The observer's memory of a joint: its estimate d, and the last tick's velocity and torque beyond the model's needs.
MEMORY = record_type(disturbance="f8", velocity="f8", surplus="f8")
OBSERVER_GAIN = 0.3  # the share of the way that the estimate moves in a tick
SLIP = 0.02  # rad/s or m/s; below this speed, only a share of the friction is made up for
FOLLOW_RATE = 20.0  # 1/s: how fast a mimic joint that was pushed aside rejoins its leader
GRIP = 0.6  # the share of its effort with which a finger squeezes; the rest keeps it level with its leader


@inlined
def _reference(drives: Array, q: Array, velocity: Array, reference: Array) -> None:
    for j in range(len(q)):
        drive = drives[j]
        lag = drive.ratio * q[drive.leader] + drive.offset - q[j]
        reference[j] = drive.ratio * velocity[drive.source] + FOLLOW_RATE * lag


@entry
def _servo_targets(drives: Array, state: Array, velocity: Array, out: Array) -> None:
    _reference(drives, state[0], velocity, out)


class Model(NamedTuple):
    """The controller's model of the arm, with working memory. `is_pressing` is one flag."""

    drives: Array
    joints: Array
    bodies: Array
    frames: Array
    mass: Array
    stiff: Array
    reference: Array
    mean: Array
    error: Array
    feedback: Array
    memory: Array
    observer_gain: float
    is_pressing: Array


@inlined
def _feed_forward(model: Model, qd: Array, u: Array) -> None:
    """u = N(q, qd) + C(q, qd) v*, where N has gravity, damping and friction."""
    reference, mean, error = model.reference, model.mean, model.error
    for j in range(len(qd)):
        drive = model.drives[j]
        u[j] = drive.damping * qd[j] + drive.friction * clamp(reference[j] / SLIP, -1.0, 1.0)
        mean[j], error[j] = (qd[j] + reference[j]) / 2, (qd[j] - reference[j]) / 2
    # C(q, qd) qd is a quadratic form, so C(q, qd) v* is the difference of two of its values.
    add_bias(model.joints, model.bodies, model.frames, mean, GRAVITY, 1.0, u)
    add_bias(model.joints, model.bodies, model.frames, error, 0.0, -1.0, u)


@inlined
def _observe(model: Model, qd: Array, dt: float) -> None:
    """d += gain (M dqd / dt - surplus - d), with the last tick's M.

    The surplus is what was applied, after the torque limit, so d does not wind up there. While the hand may be
    pressing on something, the arm's d is held, or it would take the contact for an error and press ever harder.
    """
    memory = model.memory
    for i in range(len(qd)):
        if model.is_pressing[0] and not model.drives[i].is_finger:
            continue
        unexplained, limit = -memory[i].surplus, model.drives[i].max_torque
        for j in range(len(qd)):
            unexplained += model.mass[i, j] * (qd[j] - memory[j].velocity) / dt
        memory[i].disturbance += model.observer_gain * (clamp(unexplained, -limit, limit) - memory[i].disturbance)


@inlined
def _feed_back(model: Model, qd: Array, gain: float, dt: float) -> None:
    """-k_D M (M + dt k_D I)^-1 (qd - v*), which is the paper's feedback on the error at the tick's end."""
    mass, error = model.mass, model.error
    fill_mass_matrix(model.joints, model.bodies, model.frames, mass)
    for i in range(len(qd)):
        mass[i, i] += model.drives[i].rotor_inertia
        error[i] = qd[i] - model.reference[i]
        for j in range(i + 1):
            model.stiff[i, j] = mass[i, j] + dt * gain * (i == j)
    solve_definite(model.stiff, error)
    for j in range(len(qd)):
        model.feedback[j] = -gain * inner(mass[j], error)


@inlined
def _squeeze(model: Model, qd: Array, dt: float, u: Array) -> None:
    """Give each finger its torque by itself, so that one which stalls takes no feedback from the arm."""
    drives, reference = model.drives, model.reference
    for j in range(len(u)):
        drive = drives[j]
        if drive.is_finger:
            effort, most = model.feedback[j] - model.memory[j].disturbance, GRIP * drive.max_torque
            lag = reference[j] - qd[j] - drive.ratio * (reference[drive.leader] - qd[drive.leader])
            levelling = model.mass[j, j] * lag / dt if abs(effort) > most else 0.0
            u[j] += model.memory[j].disturbance + clamp(effort, -most, most) + levelling
            model.feedback[j] = 0.0


@inlined
def _add_within_limits(drives: Array, feedback: Array, u: Array) -> None:
    """Scaled as one vector, the feedback still moves qd straight towards v*. Clipped by joint, it would not."""
    scale = 1.0
    for j in range(len(u)):
        limit = drives[j].max_torque
        u[j] = clamp(u[j], -limit, limit)
        if abs(u[j] + feedback[j]) > limit:
            scale = min(scale, (limit - np.sign(feedback[j]) * u[j]) / abs(feedback[j]))
    for j in range(len(u)):
        u[j] = clamp(u[j] + scale * feedback[j], -drives[j].max_torque, drives[j].max_torque)


@entry
def _torque(model: Model, gain: float, dt: float, state: Array, velocity: Array, u: Array) -> None:
    q, qd, memory = state[0], state[1], model.memory
    _reference(model.drives, q, velocity, model.reference)
    _observe(model, qd, dt)
    place_bodies(model.joints, q, model.frames)
    _feed_forward(model, qd, u)
    _feed_back(model, qd, gain, dt)
    for j in range(len(u)):
        memory[j].velocity, memory[j].surplus = qd[j], -u[j]
        u[j] -= memory[j].disturbance
    _squeeze(model, qd, dt, u)
    _add_within_limits(model.drives, model.feedback, u)
    for j in range(len(u)):
        memory[j].surplus += u[j]


class InnerLoop:
    """Turns the active joints' v* into torques for every moving joint.

    A `state` has the moving joints' positions and velocities as its two rows.

    Attributes:
        torque: Given contiguous float64 (state, v*, out), writes torques within their limits to out.
        servo_targets: Likewise writes the velocities for a robot's own servo, which then replaces `torque`.
        is_pressing: One flag, which its user sets while the hand may be in contact.
        model: Its belief of the arm. Whoever replaces a torque must add the difference to the memory's `surplus`.
    """

    def __init__(
        self, dynamics: Dynamics, motors: Motors, gain: float, dt: float, observer: bool, gripper: tuple[int, ...]
    ) -> None:
        n, source = len(motors.max_torque), np.abs(dynamics.coupling).argmax(axis=1)
        columns = (source, dynamics.active[source], dynamics.coupling.sum(axis=1), dynamics.offsets, dynamics.damping)
        self._drives = np.array(list(zip(*columns, *motors, np.isin(source, gripper))), dtype=DRIVE)
        self.is_pressing = np.zeros(1, dtype=bool)
        self.model = Model(
            self._drives, dynamics.joints, dynamics.bodies, dynamics.frames, mass=np.zeros((n, n)),
            stiff=np.zeros((n, n)), reference=np.zeros(n), mean=np.zeros(n), error=np.zeros(n), feedback=np.zeros(n),
            memory=np.zeros(n, dtype=MEMORY), observer_gain=OBSERVER_GAIN * observer, is_pressing=self.is_pressing,
        )  # fmt: skip
        self.torque = bind(_torque, (self.model, gain, dt), np.zeros((2, n)), np.zeros(n), np.zeros(n))
        self.servo_targets = bind(_servo_targets, (self._drives,), np.zeros((2, n)), np.zeros(n), np.zeros(n))

    def reset(self) -> None:
        """Forget the estimate. With no mass remembered, the first tick leaves it at zero."""
        self.model.memory[:], self.model.mass[:], self.is_pressing[0] = 0, 0.0, False
