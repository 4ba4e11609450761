"""`smooth` and `standard` with the change measured at the tip, as (v - v_c)' H (v - v_c).

With H = F F', the laws solve for y = F' v as they would for v. H has three parts:

- The tip's linear velocity, J' J.
- Its angular velocity. A turn that was not commanded weighs so much that a hand slides along a table, and does not
  roll over on it. A commanded turn may be slowed, the more easily the more of the command it is. A command that
  leaves the turn free has it slowed with the tip while the wrist or the hand is held, and else it weighs nothing.
- A little for the joint motion that the command leaves free, so that an elbow gives way first.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import Vec, assign, clamp, dot, factor_definite, fill, inner, norm, shorten, times
from safe_el_env.laws.constraints import Rows
from safe_el_env.laws.row_laws import fall_back
from safe_el_env.laws.settings import SMOOTH
from safe_el_env.laws.solvers import Scratch, project, relax, worst_row
from safe_el_env.robot.tip import Tip, close_shortfall, factor_gram

STIFF = 100.0  # how much more a turn that was not commanded weighs, beside the tip's `length`
FREE = 0.3  # likewise, a free motion of the joints


class Metric(NamedTuple):
    """Working memory. Row j of `free` is the part of joint j's motion that the command leaves free."""

    factor: Array
    free: Array
    row: Array
    nothing: Array
    normals: Array
    bounds: Array
    target: Array


def new_metric(capacity: int, n: int) -> Metric:
    rows = np.zeros((capacity, n)), np.zeros(capacity)
    return Metric(np.zeros((n, n)), np.zeros((n, n)), np.zeros(n), np.zeros(6), *rows, np.zeros(n))


@inlined
def _add_square(matrix: Array, row: Array, weight: float) -> None:
    for j in range(len(row)):
        for k in range(j + 1):
            matrix[j, k] += weight**2 * row[j] * row[k]


@inlined
def _along(jacobian: Array, first: int, way: Vec, j: int) -> float:
    return dot((jacobian[first, j], jacobian[first + 1, j], jacobian[first + 2, j]), way)


@inlined
def _add_turn(metric: Metric, jacobian: Array, move: Vec, turn: Vec) -> None:
    weight = clamp(norm(move) / (norm(turn) + 1e-300), 1.0, STIFF)
    easing = times(turn, (1 - weight / STIFF) / (dot(turn, turn) + 1e-300))
    for axis in range(3):
        for j in range(len(metric.row)):
            metric.row[j] = jacobian[3 + axis, j] - turn[axis] * _along(jacobian, 3, easing, j)
        _add_square(metric.factor, metric.row, STIFF)


@inlined
def _tie_turn_to_move(metric: Metric, jacobian: Array, move: Vec, turn: Vec) -> None:
    progress = times(move, 1 / (dot(move, move) + 1e-4 * dot(turn, turn) + 1e-300))
    for axis in range(3):
        for j in range(len(metric.row)):
            metric.row[j] = jacobian[3 + axis, j] - turn[axis] * _along(jacobian, 0, progress, j)
        _add_square(metric.factor, metric.row, STIFF)


@kernel
def factor_metric(metric: Metric, tip: Tip, command: Array, size: int, holds_wrist: bool) -> None:
    """Find F from the Jacobian in `tip`, for joint velocities that were made of a twist of 3 or 6 numbers."""
    matrix, free, jacobian = metric.factor, metric.free, tip.jacobian
    factor_gram(tip, size, tip.damping)
    for j in range(len(command)):
        fill(matrix[j], 0.0)
        fill(free[j], 0.0)
        free[j, j], matrix[j, j] = 1.0, (1e-4 * tip.length) ** 2
        for _ in range(3):
            close_shortfall(tip, metric.nothing[:size], free[j])
    for j in range(len(command)):
        _add_square(matrix, free[j], FREE * tip.length)
    for axis in range(3):
        _add_square(matrix, jacobian[axis], 1.0)
    move = inner(jacobian[0], command), inner(jacobian[1], command), inner(jacobian[2], command)
    turn = inner(jacobian[3], command), inner(jacobian[4], command), inner(jacobian[5], command)
    if size == 6:
        _add_turn(metric, jacobian, move, turn)
    elif holds_wrist:
        _tie_turn_to_move(metric, jacobian, move, turn)
    factor_definite(matrix, len(command))


@inlined
def _to_y(factor: Array, v: Array, y: Array) -> None:
    """y = F' v. The factor's diagonal is inverted."""
    for j in range(len(v)):
        total = v[j] / factor[j, j]
        for k in range(j + 1, len(v)):
            total += factor[k, j] * v[k]
        y[j] = total


@inlined
def _to_v(factor: Array, y: Array) -> None:
    for j in range(len(y) - 1, -1, -1):
        for k in range(j + 1, len(y)):
            y[j] -= factor[k, j] * y[k]
        y[j] *= factor[j, j]


@inlined
def _write_rows(metric: Metric, rows: Rows, count: int, least_bound: float) -> None:
    """Each keeps its length, which is what sets how firmly `smooth` holds it."""
    for i in range(count):
        normal = metric.normals[i]
        for j in range(len(normal)):
            normal[j] = (rows.normals[i, j] - inner(normal[:j], metric.factor[j])) * metric.factor[j, j]
        scale = math.sqrt(inner(rows.normals[i], rows.normals[i]) / (inner(normal, normal) + 1e-300))
        assign(normal, normal, scale)
        rows.bounds[i] = max(rows.bounds[i], least_bound)
        metric.bounds[i] = scale * rows.bounds[i]


@kernel
def solve_at_tip(
    settings: Any, metric: Metric, rows: Rows, count: int, command: Array, v: Array, scratch: Scratch
) -> bool:
    """Like `solve_rows`, in the metric that was factored last."""
    if worst_row(rows.normals, rows.bounds, count, command)[1] <= 0:
        assign(v, command, 1.0)
        return True
    _write_rows(metric, rows, count, -settings.creep if settings.law == SMOOTH else -math.inf)
    _to_y(metric.factor, command, metric.target)
    if settings.law == SMOOTH:
        _to_y(metric.factor, v, v)
        solved = relax(metric.normals, metric.bounds, count, metric.target, settings.penalty, v, scratch)
    else:
        assign(v, metric.target, 1.0)
        solved = project(metric.normals, metric.bounds, count, v, scratch)
    _to_v(metric.factor, v)
    shorten(v, settings.top_speed)
    if not solved:
        fall_back(settings, rows, count, command, v, scratch)
    return solved
