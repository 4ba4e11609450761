"""Rotor inertia and dry friction, which PyBullet's torque control does not have.

The true arm obeys (M + A) qdd = u + f - b, with the rotors' inertia A and the friction f. PyBullet
solves M qdd = torque - b. So it is given the torque b + M qdd, from the true M and b.

A contact force c would then move the links alone, as if the rotors were not there. So where contact is meant to
happen, PyBullet's links have the rotors' inertia too, which gives it an M' near M + A. What is left of the difference
is made up from the last ticks: c is estimated from how the arm moved, and PyBullet gets b' + M' qdd - c, with
(M + A) qdd = u + f - b + c. A steady force is then exactly what the motors give.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import accumulate, clamp, factor_definite, fill, inner, substitute
from safe_el_env.robot.dynamics import Dynamics, add_bias, body_masses, fill_mass_matrix
from safe_el_env.robot.kinematics import place_bodies
from safe_el_env.scene.model import GRAVITY, Robot

SWEEPS = 30  # the most rounds in which the joints' friction forces settle
CONTACT_GAIN = 0.3  # the share of the way that the estimate of c moves in a tick


class Gears(NamedTuple):
    """The true arm, with working memory.

    Attributes:
        simulated: The masses that PyBullet has, if they are not those of `bodies`.
        mobility: (M + A)^-1.
        contact: The estimate of c.
        expected: The velocities that the last tick should have given.
    """

    joints: Array
    bodies: Array
    simulated: Array
    frames: Array
    damping: Array
    rotor_inertia: Array
    friction: Array
    mass: Array
    factor: Array
    mobility: Array
    acceleration: Array
    resistance: Array
    contact: Array
    expected: Array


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


@inlined
def _fill_model(gears: Gears, bodies: Array, qd: Array, bias: Array) -> None:
    """Write the mass matrix of some bodies, and b - c."""
    fill_mass_matrix(gears.joints, bodies, gears.frames, gears.mass)
    for j in range(len(qd)):
        bias[j] = gears.damping[j] * qd[j] - gears.contact[j]
    add_bias(gears.joints, bodies, gears.frames, qd, GRAVITY, 1.0, bias)


@entry
def _transmit(gears: Gears, dt: float, state: Array, u: Array, out: Array) -> None:
    q, qd, meets_things = state[0], state[1], len(gears.simulated) > 0
    for j in range(len(q) if meets_things else 0):
        gears.contact[j] += CONTACT_GAIN * (inner(gears.mass[j], qd) - inner(gears.mass[j], gears.expected)) / dt
    place_bodies(gears.joints, q, gears.frames)
    _fill_model(gears, gears.bodies, qd, out)
    _invert(gears)
    for j in range(len(q)):
        gears.acceleration[j] = inner(gears.mobility[j], u) - inner(gears.mobility[j], out)
    _add_friction(gears, qd, dt)
    if meets_things:
        _fill_model(gears, gears.simulated, qd, out)
    for j in range(len(q)):
        out[j] += inner(gears.mass[j], gears.acceleration)
        gears.expected[j] = qd[j] + dt * gears.acceleration[j]


def with_rotors(robot: Robot, rotor_inertia: Array) -> Robot:
    """Return a robot whose links have their joints' rotor inertia: about the axis, or as a mass on a slide."""
    bodies = [robot.bodies[0]]
    for body, rotor in zip(robot.bodies[1:], rotor_inertia.tolist()):
        spinning = replace(body, inertia=body.inertia + rotor * np.outer(body.axis, body.axis))
        bodies.append(replace(body, mass=body.mass + rotor) if body.prismatic else spinning)
    return replace(robot, bodies=bodies)


class Drives:
    """What lies between the motors' torques and the links.

    `simulated` is the robot that PyBullet has, if that is `with_rotors`.

    Attributes:
        transmit: Given contiguous float64 (true state, motor torques, out), writes the torques for PyBullet.
        friction: Each joint's dry friction.
        reached: The velocities at the end of the last tick that was transmitted, if the arm meets nothing in it.
        contact: The estimate of c. It is empty unless the robot is `simulated` with its rotors.
    """

    def __init__(self, robot: Robot, rotor_inertia: Array, dt: float, simulated: Robot | None = None) -> None:
        model, n = Dynamics(robot), len(rotor_inertia)
        self._bodies, self.friction = model.bodies, np.zeros(n)
        self._simulated = body_masses(simulated) if simulated else self._bodies[:0].copy()
        work = [np.zeros(shape) for shape in ((n, n), (n, n), (n, n), n, n, n, n)]
        masses = self._bodies, self._simulated
        self._gears = Gears(model.joints, *masses, model.frames, model.damping, rotor_inertia, self.friction, *work)
        self.reached, self.contact = self._gears.expected, self._gears.contact if simulated else np.zeros(0)
        self.transmit = bind(_transmit, (self._gears, dt), np.zeros((2, n)), np.zeros(n), np.zeros(n))

    def change(self, robot: Robot, friction: Array, simulated: Robot | None = None) -> None:
        """Take the masses that the physics now has, and a new friction."""
        self._bodies[:], self.friction[:] = body_masses(robot), friction
        if simulated:
            self._simulated[:] = body_masses(simulated)

    def reset(self) -> None:
        """Begin at rest, with no contact."""
        self._gears.contact[:] = self._gears.expected[:] = 0.0
