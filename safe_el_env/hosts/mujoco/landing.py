"""Slows fingers that are about to land on something fixed. They may touch it, but a blow would throw the arm off.

The fingers' solids hold their whole travel, so the guard cannot have them: they would keep the real fingers from
touching. Here they only bound a speed, and nothing in the proof rests on that.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import kernel
from safe_el_env.base.vectors import add, assign, cross, inner, norm, vec
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.search.geometry import Geometry, most_change, place
from safe_el_env.collision.search.segment import Sweep, clear_share
from safe_el_env.robot.kinematics import move_bodies, world_point

LANDING_SPEED = 0.25  # m/s


class Landing(NamedTuple):
    """The fingers against what is fixed. `last` is where the joints were when the gaps were known."""

    geometry: Geometry
    sweep: Sweep
    last: Array
    move: Array


def new_landing(checker: Checker) -> Landing:
    n = checker.covers.levers.shape[1]
    return Landing(checker.geometry, checker.sweep, np.zeros(n), np.zeros(n))


@kernel
def landing_share(landing: Landing, q: Array, v: Array, deceleration: float) -> float:
    """Return 1 if the fingers can slow to `LANDING_SPEED` before they land, and else the share of v that is as slow."""
    geometry, move, stop = landing.geometry, landing.move, math.sqrt(inner(v, v)) / (2 * deceleration)
    for j in range(len(q)):
        move[j], landing.last[j] = q[j] - landing.last[j], q[j]
    is_far = True
    for k in range(len(geometry.pairs)):
        geometry.clear[k] -= most_change(geometry, k, move)
        is_far &= geometry.clear[k] >= stop * most_change(geometry, k, v)
    if is_far:
        return 1.0
    place(geometry, q)
    move_bodies(geometry.joints, v, geometry.frames)
    speed = 0.0
    for k in range(len(geometry.pairs)):
        frame, ball = geometry.frames[geometry.pairs[k].body_a], geometry.nodes[geometry.pairs[k].a]
        omega, center = vec(frame.omega), world_point(frame, vec(ball.center))
        speed = max(speed, norm(add(vec(frame.velocity), cross(omega, center))))
    share = LANDING_SPEED / max(speed, LANDING_SPEED)
    assign(move, v, stop * (1 - share**2))
    return 1.0 if share == 1 or clear_share(geometry, landing.sweep, q, move, 0.0, 0.0) == 1 else share
