"""Compliance for our torque loop, whose setpoint may lie a few millimetres inside something that the hand touches.

The loop closes a velocity error within a tick. Held back by a contact, it therefore pushes with the arm's mass there,
times the velocity that it is asked for, over the tick. So near such a thing, that velocity is kept low. The arm then
lags behind its setpoint, in the direction that shifts its links least, and is tracked as firmly as ever in all others.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, factor_definite, inner, substitute
from safe_el_env.collision.build.cores import DEPTH
from safe_el_env.collision.search.geometry import Geometry, leaf_gradient, nearest, place
from safe_el_env.laws.setup import Setup
from safe_el_env.proof.state import State
from safe_el_env.robot.dynamics import fill_mass_matrix
from safe_el_env.robot.kinematics import place_bodies

NEAR = DEPTH + 0.0015  # m; at a greater gap, a core's link is not in contact, nor about to be
FORCE = 15.0  # N; the most that the setpoint's motion asks at a contact, and again the most that its distance does
LINK_SIZE = 0.1  # of the reach; a link's turn by a radian counts as a shift by this much
AT_LIMIT = 0.02  # of its range; a joint that is nearer than this to a limit does not give way, nor does a finger
STIFF = 1e6


class Press(NamedTuple):
    """The controller's model of the moving joints, with working memory.

    Attributes:
        alike: The bodies with equal masses, whose mass matrix therefore measures how far a motion shifts the links.
        free_range: The least and greatest position at which each active joint gives way.
        mass_factor, shift_factor: Cholesky's factors of the active joints' two matrices.
    """

    joints: Array
    bodies: Array
    alike: Array
    frames: Array
    rotor_inertia: Array
    active: Array
    free_range: Array
    matrix: Array
    mass_factor: Array
    shift_factor: Array
    stiffness: Array
    gradient: Array
    retreat: Array
    motion: Array


@kernel
def _factor(press: Press, bodies: Array, diagonal: Array, factor: Array) -> None:
    active = press.active
    fill_mass_matrix(press.joints, bodies, press.frames, press.matrix)
    for i in range(len(active)):
        for j in range(i + 1):
            factor[i, j] = press.matrix[active[i], active[j]] + diagonal[i] * (i == j)
    factor_definite(factor, len(active))


@inlined
def _factor_both(press: Press, positions: Array) -> None:
    place_bodies(press.joints, positions, press.frames)
    for j in range(len(press.active)):
        is_free = press.free_range[0, j] < positions[press.active[j]] < press.free_range[1, j]
        press.stiffness[j] = 0.0 if is_free else STIFF
    _factor(press, press.bodies, press.rotor_inertia, press.mass_factor)
    _factor(press, press.alike, press.stiffness, press.shift_factor)


@inlined
def _solve(factor: Array, gradient: Array, out: Array) -> float:
    """Write matrix^-1 gradient, and return how fast that velocity opens the gap."""
    assign(out, gradient, 1.0)
    substitute(factor, out)
    return inner(gradient, out)


@entry
def ease(state: State, geometry: Geometry, press: Press, sensed: Array, reference: Array) -> bool:
    """Lower the velocity that the inner loop is asked for, and return whether the hand may be in contact."""
    nodes, gradient, retreat, motion = geometry.nodes, press.gradient, press.retreat, press.motion
    is_placed, is_near = False, False
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if not pair.touches or state.geometry.clear[k] >= NEAR:
            continue
        if not is_placed:
            place(geometry, state.q)
        gap, a, b = nearest(geometry, pair, NEAR, -math.inf)
        is_placed = True
        if gap >= NEAR:
            continue
        if not is_near:  # from here on, `reference` has only the part that closes the distance from the setpoint
            _factor_both(press, sensed[0])
            assign(motion, state.v, 1.0)
            accumulate(reference, state.v, -1.0)
        is_near = True
        leaf_gradient(geometry.joints, geometry.frames, pair, nodes[a], nodes[b], gradient)
        allowed, giving_way = FORCE * state.dt * _solve(press.mass_factor, gradient, retreat), 0.0
        for j in range(len(gradient) if pair.is_free else 0):  # an object that is pushed along does not resist
            giving_way -= gradient[j] * sensed[1, press.active[j]]
        opening = max(_solve(press.shift_factor, gradient, retreat), 1e-12)
        accumulate(motion, retreat, max(-inner(gradient, motion) - allowed - max(giving_way, 0.0), 0.0) / opening)
        accumulate(reference, retreat, max(-inner(gradient, reference) - allowed, 0.0) / opening)
    if is_near:
        accumulate(reference, motion, 1.0)
    return is_near


def new_press(setup: Setup) -> Press:
    model, robot = setup.dynamics, setup.robot
    n, moving, alike = len(model.active), len(model.offsets), model.bodies.copy()
    alike["mass"], alike["inertia"] = 1.0, (LINK_SIZE * setup.kinematics.reach[1]) ** 2 * np.eye(3)
    room = np.where(robot.arm_joints(), AT_LIMIT, 1.0) * np.ptp(robot.span(), axis=0)
    return Press(
        model.joints, model.bodies, alike, model.frames, setup.tuning.motors.rotor_inertia[model.active], model.active,
        np.array([robot.lower + room, robot.upper - room]), np.zeros((moving, moving)), *np.zeros((2, n, n)),
        *np.zeros((4, n)),
    )  # fmt: skip
