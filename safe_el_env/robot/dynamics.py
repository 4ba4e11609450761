"""The Euler-Lagrange model M(q) qdd + C(q, qd) qd + N(q, qd) = u, over every moving joint.

PyBullet's own inverse dynamics leaves out damping, ignores a rotated base, and would know of any
payload. This model is the controller's belief, and is separate from the physics on purpose.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import ZERO, Vec, add, cross, dot, mat, rotate, store, times, unrotate, vec
from safe_el_env.formats.inertia import Inertial, combine
from safe_el_env.robot.kinematics import Kinematics, each_joint_free, move_bodies, place_bodies, world_point
from safe_el_env.scene.model import GRAVITY, Robot

# The last two fields are working memory: the body's spatial acceleration.
MASS = record_type(mass="f8", com=("f8", 3), inertia=("f8", (3, 3)), alpha=("f8", 3), acceleration=("f8", 3))


@inlined
def _momentum(body: Any, frame: Any, omega: Vec, velocity: Vec) -> tuple[Vec, Vec]:
    """Apply a body's inertia to a spatial vector. Returns the angular part, about the origin, first."""
    com, rotation = world_point(frame, vec(body.com)), mat(frame.rotation)
    linear = times(add(velocity, cross(omega, com)), body.mass)
    return add(rotate(rotation, rotate(mat(body.inertia), unrotate(rotation, omega))), cross(com, linear)), linear


@inlined
def _add_wrench(joints: Array, frames: Array, body: int, moment: Vec, force: Vec, torques: Array) -> None:
    while body > 0:
        torques[body - 1] += dot(moment, vec(frames[body].spin)) + dot(force, vec(frames[body].sweep))
        body = joints[body].parent


@kernel
def add_bias(joints: Array, bodies: Array, frames: Array, qd: Array, gravity: float, sign: float, u: Array) -> None:
    """Add sign * (C(q, qd) qd + g(q)) to u, for placed frames."""
    move_bodies(joints, qd, frames)
    store(bodies[0].alpha, ZERO)
    store(bodies[0].acceleration, (0.0, 0.0, gravity))
    for i in range(1, len(joints)):
        body, frame, above = bodies[i], frames[i], bodies[joints[i].parent]
        omega, velocity = vec(frame.omega), vec(frame.velocity)
        spin, sweep = times(vec(frame.spin), qd[i - 1]), times(vec(frame.sweep), qd[i - 1])
        store(body.alpha, add(vec(above.alpha), cross(omega, spin)))
        store(body.acceleration, add(vec(above.acceleration), add(cross(omega, sweep), cross(velocity, spin))))
        moment, force = _momentum(body, frame, vec(body.alpha), vec(body.acceleration))
        angular, linear = _momentum(body, frame, omega, velocity)
        moment = add(moment, add(cross(omega, angular), cross(velocity, linear)))
        _add_wrench(joints, frames, i, times(moment, sign), times(add(force, cross(omega, linear)), sign), u)


@kernel
def fill_mass_matrix(joints: Array, bodies: Array, frames: Array, mass: Array) -> None:
    n = len(mass)
    for i in range(n):
        for j in range(n):
            mass[i, j] = 0.0
    for i in range(1, n + 1):
        j = i
        while j > 0:
            moment, force = _momentum(bodies[i], frames[i], vec(frames[j].spin), vec(frames[j].sweep))
            _add_wrench(joints, frames, j, moment, force, mass[j - 1])
            j = joints[j].parent
    for i in range(n):
        for j in range(i):
            mass[j, i] = mass[i, j]


@entry
def _evaluate(
    joints: Array, bodies: Array, frames: Array, qs: Array, qds: Array, masses: Array, gravity: Array, coriolis: Array
) -> None:
    for i in range(len(qs)):
        place_bodies(joints, qs[i], frames)
        fill_mass_matrix(joints, bodies, frames, masses[i])
        add_bias(joints, bodies, frames, qds[i], 0.0, 1.0, coriolis[i])
        add_bias(joints, bodies, frames, qds[i], GRAVITY, 1.0, gravity[i])


def body_masses(robot: Robot) -> Array:
    return np.array([(body.mass, body.com, body.inertia, 0, 0) for body in robot.bodies], dtype=MASS)


def loaded(robot: Robot, payload: float, scale: float = 1.0) -> Robot:
    """Return a robot with its masses scaled, and a point mass at its tip."""
    bodies = [replace(body, mass=scale * body.mass, inertia=scale * body.inertia) for body in robot.bodies]
    if payload:
        hand = bodies[robot.tip_body]
        load = Inertial(payload, robot.tip_point, np.zeros((3, 3)))
        total = combine([Inertial(hand.mass, hand.com, hand.inertia), load])
        bodies[robot.tip_body] = replace(hand, mass=total.mass, com=total.com, inertia=total.tensor)
    return replace(robot, bodies=bodies)


class Dynamics:
    """A robot's model. Its vectors hold the moving joints, in the order of `robot.bodies[1:]`.

    Attributes:
        coupling: With `offsets`, the moving joints' positions are `coupling @ q + offsets`.
        active: Where each active joint is among the moving ones.
    """

    def __init__(self, robot: Robot) -> None:
        moving = robot.bodies[1:]
        self.coupling = np.array([body.ratio * np.eye(len(robot.joint_names))[body.source] for body in moving])
        self.offsets = np.array([body.offset for body in moving])
        self.damping = np.array([body.damping for body in moving])
        self.active = np.array([[body.joint for body in moving].index(name) for name in robot.joint_names])
        kinematics = Kinematics(each_joint_free(robot))
        self.joints, self.frames = kinematics.joints, kinematics.new_frames()
        self.bodies = body_masses(robot)

    def expand(self, q: Array) -> Array:
        """Return the moving joints' positions, for the active joints' q."""
        return q @ self.coupling.T + self.offsets

    def evaluate(self, qs: Array, qds: Array) -> tuple[Array, Array, Array]:
        """Return M, the gravity torques and C qd, for rows of the active joints' states."""
        count, n = len(qs), len(self.offsets)
        masses, bias, coriolis = np.zeros((count, n, n)), np.zeros((count, n)), np.zeros((count, n))
        _evaluate(self.joints, self.bodies, self.frames, self.expand(qs), qds @ self.coupling.T, masses, bias, coriolis)
        return masses, bias - coriolis, coriolis
