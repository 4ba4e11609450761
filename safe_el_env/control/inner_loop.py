"""The velocity-tracking loop u = N + C v* - k_D (qd - v*), made fit for ticks and real motors."""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import clamp, inner, solve_definite
from safe_el_env.robot.dynamics import Dynamics, add_bias, fill_mass_matrix
from safe_el_env.robot.kinematics import place_bodies
from safe_el_env.scene.model import GRAVITY

DRIVE = record_type(source="i8", leader="i8", ratio="f8", offset="f8", damping="f8", max_torque="f8")
FOLLOW_RATE = 20.0  # 1/s: how fast a mimic joint that was pushed aside rejoins its leader


@entry
def _reference(drives: Array, q: Array, velocity: Array, reference: Array) -> None:
    for j in range(len(q)):
        drive = drives[j]
        lag = drive.ratio * q[drive.leader] + drive.offset - q[j]
        reference[j] = drive.ratio * velocity[drive.source] + FOLLOW_RATE * lag


class Model(NamedTuple):
    """The controller's model of the arm, with working memory."""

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


@entry
def _torque(model: Model, gain: float, dt: float, state: Array, velocity: Array, u: Array) -> None:
    drives, joints, bodies, frames, mass, stiff, reference, mean, error, feedback = model
    q, qd = state[0], state[1]
    _reference(drives, q, velocity, reference)
    place_bodies(joints, q, frames)
    for j in range(len(q)):
        u[j], mean[j], error[j] = (drives[j].damping * qd[j], (qd[j] + reference[j]) / 2, (qd[j] - reference[j]) / 2)
    # C(q, qd) qd is a quadratic form, so C(q, qd) v* is the difference of two of its values.
    add_bias(joints, bodies, frames, mean, GRAVITY, 1.0, u)
    add_bias(joints, bodies, frames, error, 0.0, -1.0, u)
    # -k_D M (M + dt k_D I)^-1 (qd - v*) is the paper's feedback on the error at the tick's end.
    fill_mass_matrix(joints, bodies, frames, mass)
    for i in range(len(q)):
        for j in range(i + 1):
            stiff[i, j] = mass[i, j] + dt * gain * (i == j)
    solve_definite(stiff, error)
    # Scaled as one vector, the feedback still moves qd straight towards v*. Clipped by joint, it would not.
    scale = 1.0
    for j in range(len(q)):
        limit = drives[j].max_torque
        u[j], feedback[j] = clamp(u[j], -limit, limit), -2 * gain * inner(mass[j], error)
        if abs(u[j] + feedback[j]) > limit:
            scale = min(scale, (limit - np.sign(feedback[j]) * u[j]) / abs(feedback[j]))
    for j in range(len(q)):
        u[j] = clamp(u[j] + scale * feedback[j], -drives[j].max_torque, drives[j].max_torque)


class InnerLoop:
    """Turns the active joints' v* into torques for every moving joint.

    A `state` has the moving joints' positions and velocities as its two rows.

    Attributes:
        torque: Given contiguous float64 (state, v*, out), writes torques within their limits to out.
    """

    def __init__(self, dynamics: Dynamics, max_torque: Array, gain: float, dt: float) -> None:
        n, source = len(max_torque), np.abs(dynamics.coupling).argmax(axis=1)
        columns = (source, dynamics.active[source], dynamics.coupling.sum(axis=1), dynamics.offsets, dynamics.damping)
        self._drives = np.array(list(zip(*columns, max_torque)), dtype=DRIVE)
        work = [np.zeros(shape) for shape in ((n, n), (n, n), n, n, n, n)]
        model = Model(self._drives, dynamics.joints, dynamics.bodies, dynamics.frames, *work)
        self.torque = bind(_torque, (model, gain, dt), np.zeros((2, n)), np.zeros(n), np.zeros(n))

    def servo_targets(self, state: Array, velocity: Array, out: Array) -> None:
        """Write to `out` the velocities for a robot's own servo, which then replaces `torque`."""
        _reference(self._drives, state[0], velocity, out)
