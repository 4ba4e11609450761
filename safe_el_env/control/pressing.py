"""Compliance for our torque loop, whose setpoint may lie a few millimetres inside something that the hand touches.

The loop closes a velocity error within a tick. Held back by a contact, it therefore pushes with the arm's mass there,
times the velocity that it is asked for, over the tick. So near such a thing, that velocity is kept low.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import accumulate, assign, factor_definite, inner, substitute
from safe_el_env.control.setup import Setup
from safe_el_env.covers.cores import DEPTH
from safe_el_env.covers.search import Geometry, leaf_gradient, nearest, place
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.state import State
from safe_el_env.robot.dynamics import fill_mass_matrix
from safe_el_env.robot.kinematics import place_bodies

NEAR = DEPTH + 0.0015  # m; at a greater gap, a core's link is not in contact, nor about to be
FORCE = 15.0  # N; the most that the setpoint's motion asks at a contact, and again the most that its distance does


class Press(NamedTuple):
    """The controller's model of the moving joints, with working memory. `factor` is that of the active ones' mass."""

    joints: Array
    bodies: Array
    frames: Array
    rotor_inertia: Array
    active: Array
    mass: Array
    factor: Array
    gradient: Array
    yielding: Array
    motion: Array


@inlined
def _factor_mass(press: Press, q: Array) -> None:
    active = press.active
    place_bodies(press.joints, q, press.frames)
    fill_mass_matrix(press.joints, press.bodies, press.frames, press.mass)
    for i in range(len(active)):
        for j in range(i + 1):
            press.factor[i, j] = press.mass[active[i], active[j]] + press.rotor_inertia[active[i]] * (i == j)
    factor_definite(press.factor, len(active))


@entry
def _ease(state: State, geometry: Geometry, press: Press, sensed: Array, reference: Array) -> bool:
    nodes, gradient, motion = geometry.nodes, press.gradient, press.motion
    is_placed, is_near, share = False, False, 1.0
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if not pair.touches or geometry.clear[k] >= NEAR:
            continue
        if not is_placed:
            place(geometry, state.q)
        gap, a, b = nearest(nodes, geometry.frames, pair, NEAR, -math.inf, geometry.stack)
        is_placed, geometry.clear[k] = True, gap
        if gap >= NEAR:
            continue
        if not is_near:  # from here on, `reference` has only the part that closes the distance from the setpoint
            _factor_mass(press, sensed[0])
            assign(motion, state.v, 1.0)
            accumulate(reference, state.v, -1.0)
        is_near = True
        leaf_gradient(geometry.joints, geometry.frames, pair, nodes[a], nodes[b], gradient)
        assign(press.yielding, gradient, 1.0)
        substitute(press.factor, press.yielding)
        mobility, giving_way = inner(gradient, press.yielding), 0.0
        for j in range(len(gradient) if pair.is_free else 0):  # an object that is pushed along does not resist
            giving_way -= gradient[j] * sensed[1, press.active[j]]
        allowed = FORCE * state.dt * mobility
        excess, closing = -inner(gradient, motion) - allowed - max(giving_way, 0.0), -inner(gradient, reference)
        if excess > 0:
            accumulate(motion, press.yielding, excess / mobility)
        if closing > allowed:
            share = min(share, allowed / closing)
    if is_near:
        assign(reference, reference, share)
        accumulate(reference, motion, 1.0)
    return is_near


class Compliance:
    """Keeps the force low with which the tracked arm presses on what it may touch."""

    def __init__(self, guard: Guard, setup: Setup) -> None:
        model, n, moving = setup.dynamics, len(guard.q), len(setup.dynamics.offsets)
        memory = np.zeros((moving, moving)), np.zeros((n, n)), *np.zeros((3, n))
        rotors = setup.tuning.motors.rotor_inertia
        self._guard, self._press = guard, Press(model.joints, model.bodies, model.frames, rotors, model.active, *memory)
        self._of_the_arm = setup.robot.arm_joints()
        self._follow_change()
        guard.listeners.append(self._follow_change)

    def _follow_change(self) -> None:
        self._ease = bind(_ease, (*self._guard.bundles[:2], self._press), np.zeros((2, 1)), np.zeros(1))

    def give_way(self, state: Array, reference: Array, is_lost: bool) -> bool:
        """Lower the tracker's velocity, and return whether the hand may be in contact.

        A lost setpoint waits for the arm, which a contact may never let come. So at rest, it starts anew from the arm.
        """
        guard, is_near = self._guard, self._ease(state, reference)
        if is_lost and is_near and not guard.v.any():
            guard.reset(np.where(self._of_the_arm, state[0].take(self._press.active), guard.q))
        return bool(is_near)
