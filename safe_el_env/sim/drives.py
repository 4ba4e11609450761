"""Rotor inertia and dry friction, which PyBullet's torque control does not have.

The true arm obeys (M + A) qdd = u + f - b, with the rotors' inertia A and the friction f. PyBullet
solves M qdd = torque - b. So it is given the torque b + M qdd, from the true M and b.
"""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import accumulate, clamp, factor_definite, fill, inner, substitute
from safe_el_env.robot.dynamics import Dynamics, add_bias, body_masses, fill_mass_matrix
from safe_el_env.robot.kinematics import place_bodies
from safe_el_env.scene.model import GRAVITY, Robot

SWEEPS = 30  # the most rounds in which the joints' friction forces settle


class Gears(NamedTuple):
    """The true arm, with working memory. `mobility` is (M + A)^-1."""

    joints: Array
    bodies: Array
    frames: Array
    damping: Array
    rotor_inertia: Array
    friction: Array
    mass: Array
    factor: Array
    mobility: Array
    acceleration: Array
    resistance: Array


@inlined
def _invert(gears: Gears) -> None:
    n = len(gears.mass)
    for i in range(n):
        for j in range(i + 1):
            gears.factor[i, j] = gears.mass[i, j] + gears.rotor_inertia[i] * (i == j)
    factor_definite(gears.factor, n)
    for i in range(n):
        fill(gears.mobility[i], 0.0)
        gears.mobility[i, i] = 1.0
        substitute(gears.factor, gears.mobility[i])


@inlined
def _add_friction(gears: Gears, qd: Array, dt: float) -> None:
    """Each joint's friction stops it within the tick if it can, and else resists with all that it has."""
    acceleration, resistance = gears.acceleration, gears.resistance
    fill(resistance, 0.0)
    for _ in range(SWEEPS):
        settled = True
        for j in range(len(qd)):
            stopping = resistance[j] - (qd[j] / dt + acceleration[j]) / gears.mobility[j, j]
            change = clamp(stopping, -gears.friction[j], gears.friction[j]) - resistance[j]
            resistance[j] += change
            accumulate(acceleration, gears.mobility[j], change)
            settled &= abs(change) <= 1e-7 * gears.friction[j]
        if settled:
            break


@entry
def _transmit(gears: Gears, dt: float, state: Array, u: Array, out: Array) -> None:
    q, qd = state[0], state[1]
    place_bodies(gears.joints, q, gears.frames)
    fill_mass_matrix(gears.joints, gears.bodies, gears.frames, gears.mass)
    _invert(gears)
    for j in range(len(q)):
        out[j] = gears.damping[j] * qd[j]
    add_bias(gears.joints, gears.bodies, gears.frames, qd, GRAVITY, 1.0, out)
    for j in range(len(q)):
        gears.acceleration[j] = inner(gears.mobility[j], u) - inner(gears.mobility[j], out)
    _add_friction(gears, qd, dt)
    for j in range(len(q)):
        out[j] += inner(gears.mass[j], gears.acceleration)


class Drives:
    """What lies between the motors' torques and the links.

    Attributes:
        transmit: Given contiguous float64 (true state, motor torques, out), writes the torques for PyBullet.
        friction: Each joint's dry friction.
    """

    def __init__(self, robot: Robot, rotor_inertia: Array, dt: float) -> None:
        model, n = Dynamics(robot), len(rotor_inertia)
        self._bodies, self.friction = model.bodies, np.zeros(n)
        work = [np.zeros(shape) for shape in ((n, n), (n, n), (n, n), n, n)]
        gears = Gears(model.joints, self._bodies, model.frames, model.damping, rotor_inertia, self.friction, *work)
        self.transmit = bind(_transmit, (gears, dt), np.zeros((2, n)), np.zeros(n), np.zeros(n))

    def change(self, robot: Robot, friction: Array) -> None:
        """Take the masses that the physics now has, and a new friction."""
        self._bodies[:], self.friction[:] = body_masses(robot), friction
