"""The outer laws on joint-space balls."""

import math
from typing import Any

import numpy as np

from safe_el_env.barriers.balls import Balls, gather
from safe_el_env.barriers.box_tree import STACK
from safe_el_env.barriers.search import Rows, alpha, new_rows
from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, threaded_entry
from safe_el_env.base.vectors import assign
from safe_el_env.control.laws import (
    FEASIBLE, INFEASIBLE, INVALID, RESHAPED, add_limit_rows, curve_of, fall_back, is_finite, shorten, solve_rows,
)  # fmt: skip
from safe_el_env.control.solvers import Scratch, new_scratch, project


@inlined
def _reshape(
    settings: Any, columns: Array, directions: Array, gaps: Array, count: int, bounds: Array
) -> None:
    """Set the bound of each basis direction, from r_k = min_i h_i + phi(l_i.l_k)."""
    curve, cosine, slope, n = curve_of(settings), settings.cosine, settings.phi_slope, directions.shape[1]
    xs, ys, zs, ceiling = columns[0], columns[1], columns[2], settings.ceiling
    for k in range(len(xs)):
        bounds[k] = settings.horizon
    for i in range(count):
        gap, x = gaps[i], directions[i, 0]
        y, z = directions[i, 1] if n > 1 else 0.0, directions[i, 2] if n > 2 else 0.0
        for k in range(len(xs)):
            bounds[k] = min(bounds[k], gap + slope * max(cosine - x * xs[k] - y * ys[k] - z * zs[k], 0.0))
    for k in range(len(xs)):
        bounds[k] = min(cosine * alpha(curve, bounds[k]) - curve[3], ceiling)


@entry
def filter_one(
    position: Array, wanted: Array, v: Array, config: Array, limits: Array, table: Array, boxes: Array, starts: Array,
    columns: Array, shaped_normals: Array, shaped_bounds: Array, normals: Array, bounds: Array, keys: Array,
    stack: Array, matrices: Array, vectors: Array, active: Array, by_row: Array,
) -> tuple[int, float]:  # fmt: skip
    """Write v*, and return its status and the least gap."""
    q, command = vectors[3], vectors[4]
    assign(q, position, 1.0)
    assign(command, wanted, 1.0)
    if not is_finite(q, command):
        return INVALID, math.nan
    settings, rows, scratch = (
        config[0],
        Rows(normals, bounds, keys),
        Scratch(matrices, vectors, active, by_row),
    )
    curve, size = curve_of(settings), columns.shape[1]
    speed = settings.max_speed - curve[3]
    for j in range(len(q)):
        q[j] = (q[j] + math.pi) % (2 * math.pi) - math.pi if limits[j].periodic else q[j]
    shorten(command, 1e3 * speed if settings.law >= RESHAPED else speed)
    count, gap = gather(table, boxes, starts, q, command, settings.horizon, normals, bounds, stack)
    assign(v, command, 1.0)
    solved = False
    if settings.law >= RESHAPED:
        _reshape(settings, columns, normals, bounds, count, shaped_bounds)
        size = add_limit_rows(settings, limits, q, Rows(shaped_normals, shaped_bounds, keys), size)[0]
        solved = project(shaped_normals, shaped_bounds, size, v, scratch)
    for i in range(count):
        bounds[i] = alpha(curve, bounds[i]) - curve[3]
    count, limit_gap = add_limit_rows(settings, limits, q, rows, count)
    if settings.law < RESHAPED:
        solved = solve_rows(settings, rows, count, command, v, scratch)
    if not solved:
        fall_back(settings, rows, count, command, v, scratch)
    shorten(v, speed)
    return FEASIBLE if solved else INFEASIBLE, min(gap, limit_gap)


@threaded_entry
def filter_many(qs: Array, commands: Array, vs: Array, statuses: Array, gaps: Array, arguments: Any) -> None:
    for i in range(len(qs)):
        statuses[i], gaps[i] = filter_one(qs[i], commands[i], vs[i], *arguments)


def arguments(settings: Array, limits: Array, balls: Balls, basis: Array) -> tuple[Any, ...]:
    """Return the kernels' trailing arguments, with fresh working memory."""
    (size, n), index = basis.shape, balls._index
    columns = np.zeros((3, size))
    columns[: min(n, 3)] = basis.T[:3]
    shaped = new_rows(size + 2 * n, n)
    shaped.normals[:size] = basis
    capacity = len(index[0]) + size + 2 * n + 1
    work = (*new_rows(capacity, n), np.empty((STACK, 2)), *new_scratch(capacity, n))
    return (settings, limits, *index, columns, shaped.normals, shaped.bounds, *work)
