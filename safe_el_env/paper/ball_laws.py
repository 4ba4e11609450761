"""The outer laws on joint-space balls."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, threaded_entry
from safe_el_env.base.vectors import assign, inner, is_finite, shorten, wrap
from safe_el_env.laws.constraints import ROWS_A_JOINT, Rows, add_constraints, new_rows
from safe_el_env.laws.row_laws import fall_back, solve_rows, standard
from safe_el_env.laws.settings import FEASIBLE, INFEASIBLE, INVALID, RESHAPED, alpha, closing_limit
from safe_el_env.laws.solvers import Scratch, new_scratch
from safe_el_env.paper.balls import Balls, gather
from safe_el_env.shapes.box_tree import STACK


class BallLaw(NamedTuple):
    """All that the law needs, with its working memory.

    Attributes:
        table: With `boxes` and `starts`, the tree of the balls.
        reshaped: The rows of the basis, and after them the joints' own.
        rows: The rows of the nearby balls, and after them the joints' own.
        listed: How many of `reshaped` and of `rows` the last solution rests on; one of the two is 0.
    """

    settings: Array
    limits: Array
    table: Array
    boxes: Array
    starts: Array
    basis_size: int
    reshaped: Rows
    rows: Rows
    listed: Array
    stack: Array
    scratch: Scratch
    q: Array
    command: Array


def new_law(settings: Array, limits: Array, balls: Balls, basis: Array) -> BallLaw:
    (size, n), (table, boxes, starts) = basis.shape, balls.tree
    reshaped, capacity = new_rows(size + ROWS_A_JOINT * n, n), len(table) + size + ROWS_A_JOINT * n + 1
    reshaped.normals[:size] = basis
    return BallLaw(
        settings, limits, table, boxes, starts, size, reshaped, new_rows(capacity, n), np.zeros(2, dtype=np.int64),
        np.zeros((STACK, 2)), new_scratch(capacity, n), np.zeros(n), np.zeros(n),
    )  # fmt: skip


@inlined
def _rough_angle(x: float, y: float) -> float:
    """Return atan2(y, x) to 0.001 rad, several times sooner."""
    z = (abs(y) - abs(x)) / (abs(y) + abs(x))
    angle = math.pi / 4 + z * (0.995354 + z * z * (0.079331 * z * z - 0.288679))
    return math.copysign(angle if x >= 0 else math.pi - angle, y)


@inlined
def _lower_arc(settings: Any, basis: Array, size: int, x: float, y: float, gap: float, r: Array) -> None:
    """In the plane, a ball matters only to an arc of the basis: walk it from the middle, both ways."""
    angle = _rough_angle(x, y) if size < 2000 else math.atan2(y, x)  # within half a step either way
    start = int((angle if angle >= 0 else angle + 2 * math.pi) * (size / (2 * math.pi)))
    cosine, slope, horizon = settings.basis_cosine, settings.phi_slope, settings.horizon
    for k, turn in ((start, size - 1), (start + 1, 1)):
        for _ in range(size // 2 + 1):
            k -= size if k >= size else 0
            at = np.uint64(k)  # spares the check for a negative index
            value = gap + slope * max(cosine - x * basis[at, 0] - y * basis[at, 1], 0.0)
            if value >= horizon:
                break
            r[at] = min(r[at], value)
            k += turn


@inlined
def _reshape(settings: Any, basis: Array, size: int, directions: Array, gaps: Array, count: int, bounds: Array) -> None:
    """Bound each basis direction by min(c0 alpha(r_k) - d_r, ceiling), with r_k = min_i h_i + phi(l_i.l_k)."""
    cosine = settings.basis_cosine
    for k in range(size):
        bounds[k] = settings.horizon
    for i in range(count):
        if basis.shape[1] == 2:
            _lower_arc(settings, basis, size, directions[i, 0], directions[i, 1], gaps[i], bounds)
            continue
        for k in range(size):
            bounds[k] = min(bounds[k], gaps[i] + settings.phi_slope * max(cosine - inner(directions[i], basis[k]), 0.0))
    for k in range(size):
        bounds[k] = min(cosine * alpha(settings, bounds[k]) - settings.robust_margin, settings.ceiling)


@inlined
def _solve_reshaped(law: BallLaw, near: int, v: Array) -> tuple[bool, float]:
    """`reshaped` and `nearby`: the nearest point to v_c within the basis's rows. Also return the joints' least gap."""
    settings, rows = law.settings[0], law.reshaped
    _reshape(settings, rows.normals, law.basis_size, law.rows.normals, law.rows.bounds, near, rows.bounds)
    count, gap = add_constraints(settings, law.limits, law.q, rows, law.basis_size)
    law.listed[0], law.listed[1] = count, 0
    return standard(rows, count, law.command, v, law.scratch), gap


@inlined
def _list_plain_rows(law: BallLaw, near: int) -> tuple[int, float]:
    """Give each near ball the row l_i.v <= alpha(h_i) - d_r. Return the count, and the joints' least gap."""
    settings = law.settings[0]
    for i in range(near):
        law.rows.bounds[i] = closing_limit(settings, law.rows.bounds[i])
    count, gap = add_constraints(settings, law.limits, law.q, law.rows, near)
    law.listed[0], law.listed[1] = 0, count
    return count, gap


@entry
def filter_one(law: BallLaw, q: Array, command: Array, v: Array, known: float) -> tuple[int, float]:
    """Write v*, and return its status and the least gap, or `known` if that is less."""
    if not (is_finite(q) and is_finite(command)):
        return INVALID, math.nan
    settings, rows = law.settings[0], law.rows
    reshaping = settings.law >= RESHAPED
    for j in range(len(q)):
        law.q[j] = wrap(q[j]) if law.limits[j].periodic else q[j]
    assign(law.command, command, 1.0)
    shorten(law.command, settings.top_speed * (1e3 if reshaping else 1.0))  # the basis bounds the speed itself
    near, gap = gather(
        law.table, law.boxes, law.starts, law.q, law.command, settings.horizon, known, rows.normals, rows.bounds,
        law.stack,
    )  # fmt: skip
    if reshaping:
        solved, limit_gap = _solve_reshaped(law, near, v)
        if not solved:
            fall_back(settings, rows, _list_plain_rows(law, near)[0], law.command, v, law.scratch)
    else:
        count, limit_gap = _list_plain_rows(law, near)
        assign(v, law.command, 1.0)
        solved = solve_rows(settings, rows, count, law.command, v, law.scratch)
    shorten(v, settings.top_speed)
    return FEASIBLE if solved else INFEASIBLE, min(gap, limit_gap)


@threaded_entry
def filter_many(law: BallLaw, qs: Array, commands: Array, vs: Array, statuses: Array, gaps: Array) -> None:
    for i in range(len(qs)):
        statuses[i], gaps[i] = filter_one(law, qs[i], commands[i], vs[i], math.inf)
