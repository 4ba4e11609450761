"""Constraints on the velocity, as rows l.v <= b or as a list of barriers, and those that the joints impose.

To add a kind of constraint in joint space, write a function like `_add_joint_limit` and call it from
`add_constraints`. Every law takes its rows from there, and so does the OSQP reference.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import fill
from safe_el_env.drives.bounds import position_margins
from safe_el_env.laws.settings import closing_limit
from safe_el_env.scene.model import Robot

ROWS_A_JOINT = 2  # the most rows that `add_constraints` adds for each joint
NO_KEY = -1
# `weight` stretches a slow joint's units so that its own velocity limit reads as max_speed.
LIMIT = record_type(lower="f8", upper="f8", weight="f8", periodic="i8")


class Rows(NamedTuple):
    """Room for constraints normals[i].v <= bounds[i].

    Attributes:
        keys: Which two pieces of geometry each row came from, or `NO_KEY`.
        evasive: Whether a row asks the arm to get out of a moving obstacle's way, which it may fail to do.
    """

    normals: Array
    bounds: Array
    keys: Array
    evasive: Array


def new_rows(capacity: int, joints: int) -> Rows:
    keys, evasive = np.full(capacity, NO_KEY, dtype=np.int64), np.zeros(capacity, dtype=bool)
    return Rows(np.zeros((capacity, joints)), np.zeros(capacity), keys, evasive)


def make_limits(joints: int, max_speed: float, robot: Robot | None) -> Array:
    limits = np.array([(-np.inf, np.inf, 1.0, False)] * joints, dtype=LIMIT)
    if robot:
        margins = position_margins(robot)
        limits["lower"], limits["upper"] = robot.lower + margins, robot.upper - margins
        limits["weight"] = np.maximum(max_speed / robot.max_velocity, 1.0)
    return limits


@inlined
def _add_joint_limit(settings: Any, weight: float, j: int, sign: float, gap: float, rows: Rows, count: int) -> int:
    """sign weight v_j <= min(alpha(weight gap), v_max) - d_r: one end of a joint's range, and its velocity limit."""
    bound = min(closing_limit(settings, gap * weight), settings.top_speed)
    if bound == settings.top_speed and weight == 1:  # the speed limit implies it
        return count
    for k in range(rows.normals.shape[1]):
        rows.normals[count, k] = sign * weight * (k == j)
    rows.bounds[count], rows.keys[count], rows.evasive[count] = bound, NO_KEY, False
    return count + 1


@kernel
def add_constraints(settings: Any, limits: Array, q: Array, rows: Rows, count: int) -> tuple[int, float]:
    """Append the rows of the joints' own constraints. Return the new count, and their least gap."""
    for j in range(len(q)):
        limit = limits[j]
        count = _add_joint_limit(settings, limit.weight, j, 1.0, limit.upper - q[j], rows, count)
        count = _add_joint_limit(settings, limit.weight, j, -1.0, q[j] - limit.lower, rows, count)
    return count, least_limit_gap(limits, q)


@entry
def least_limit_gap(limits: Array, q: Array) -> float:
    least = math.inf
    for j in range(len(q)):
        least = min(least, limits[j].upper - q[j], q[j] - limits[j].lower)
    return least


@entry
def add_limit_barriers(limits: Array, q: Array, within: float, gaps: Array, gradients: Array, count: int) -> int:
    """Append the gaps to the upper and then the lower limits that are below `within`. Return the new count."""
    for sign in (-1.0, 1.0):
        for j in range(len(q)):
            gap = limits[j].upper - q[j] if sign < 0 else q[j] - limits[j].lower
            if gap < within:
                fill(gradients[count], 0.0)
                gaps[count], gradients[count, j] = gap, sign
                count += 1
    return count


class BarrierList:
    """Lists barriers. Every call has arrays of its own, so several threads may use it at once.

    `source` has `most` and `write`, as `NearbyBarriers` does.
    """

    def __init__(self, source: Any, limits: Array) -> None:
        examples = np.zeros(1), 1.0, np.zeros(1), np.zeros((1, 1)), 0
        self._source, self._add_limits = source, bind(add_limit_barriers, (limits,), *examples)

    def __call__(self, q: Array, within: float) -> tuple[Array, Array]:
        """Return the gaps that are below `within`, and d gap / dq."""
        most = self._source.most + ROWS_A_JOINT * len(q)
        gaps, gradients = np.empty(most), np.empty((most, len(q)))
        count = self._add_limits(q, within, gaps, gradients, self._source.write(q, within, gaps, gradients))
        return gaps[:count], gradients[:count]
