"""The outer laws on joint-space balls."""

import math
from typing import Any

import numpy as np

from safe_el_env.balls.balls import Balls, gather
from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, threaded_entry
from safe_el_env.base.vectors import assign, inner, shorten
from safe_el_env.control.laws import (
    FEASIBLE,
    INFEASIBLE,
    INVALID,
    RESHAPED,
    add_limit_rows,
    curve_of,
    fall_back,
    is_finite,
    solve_rows,
)  # fmt: skip
from safe_el_env.control.solvers import Scratch, new_scratch, project
from safe_el_env.covers.search import Rows, alpha, new_rows
from safe_el_env.shapes.box_tree import STACK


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
    cosine, slope, horizon = settings.cosine, settings.phi_slope, settings.horizon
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
    """Set the bound of each basis direction, from r_k = min_i h_i + phi(l_i.l_k)."""
    curve, cosine, ceiling = curve_of(settings), settings.cosine, settings.ceiling
    for k in range(size):
        bounds[k] = settings.horizon
    for i in range(count):
        if basis.shape[1] == 2:
            _lower_arc(settings, basis, size, directions[i, 0], directions[i, 1], gaps[i], bounds)
            continue
        for k in range(size):
            bounds[k] = min(bounds[k], gaps[i] + settings.phi_slope * max(cosine - inner(directions[i], basis[k]), 0.0))
    for k in range(size):
        bounds[k] = min(cosine * alpha(curve, bounds[k]) - curve[3], ceiling)


@entry
def filter_one(
    config: Array, limits: Array, table: Array, boxes: Array, starts: Array, shaped_normals: Array,
    shaped_bounds: Array, normals: Array, bounds: Array, keys: Array, stack: Array, matrices: Array, vectors: Array,
    active: Array, by_row: Array, position: Array, wanted: Array, v: Array, known: float,
) -> tuple[int, float]:  # fmt: skip
    """Write v*, and return its status and the least gap, or `known` if that is less."""
    q, command = vectors[3], vectors[4]
    assign(q, position, 1.0)
    assign(command, wanted, 1.0)
    if not is_finite(q, command):
        return INVALID, math.nan
    settings, rows, scratch = (config[0], Rows(normals, bounds, keys), Scratch(matrices, vectors, active, by_row))
    curve, size = curve_of(settings), len(shaped_bounds) - 2 * len(q)
    speed = settings.max_speed - curve[3]
    for j in range(len(q)):
        q[j] = (q[j] + math.pi) % (2 * math.pi) - math.pi if limits[j].periodic else q[j]
    shorten(command, 1e3 * speed if settings.law >= RESHAPED else speed)
    count, gap = gather(table, boxes, starts, q, command, settings.horizon, known, normals, bounds, stack)
    assign(v, command, 1.0)
    if settings.law >= RESHAPED:
        _reshape(settings, shaped_normals, size, normals, bounds, count, shaped_bounds)
        size, limit_gap = add_limit_rows(settings, limits, q, Rows(shaped_normals, shaped_bounds, keys), size)
        if project(shaped_normals, shaped_bounds, size, v, scratch):
            shorten(v, speed)
            return FEASIBLE, min(gap, limit_gap)
    for i in range(count):
        bounds[i] = alpha(curve, bounds[i]) - curve[3]
    count, limit_gap = add_limit_rows(settings, limits, q, rows, count)
    solved = settings.law < RESHAPED and solve_rows(settings, rows, count, command, v, scratch)
    if not solved:
        fall_back(settings, rows, count, command, v, scratch)
    shorten(v, speed)
    return FEASIBLE if solved else INFEASIBLE, min(gap, limit_gap)


@threaded_entry
def filter_many(qs: Array, commands: Array, vs: Array, statuses: Array, gaps: Array, arguments: Any) -> None:
    for i in range(len(qs)):
        statuses[i], gaps[i] = filter_one(*arguments, qs[i], commands[i], vs[i], math.inf)  # type: ignore[call-arg]


def arguments(settings: Array, limits: Array, balls: Balls, basis: Array) -> tuple[Any, ...]:
    """Return the kernels' leading arguments, with fresh working memory."""
    (size, n), index = basis.shape, balls._index
    shaped = new_rows(size + 2 * n, n)
    shaped.normals[:size] = basis
    capacity = len(index[0]) + size + 2 * n + 1
    work = (*new_rows(capacity, n), np.empty((STACK, 2)), *new_scratch(capacity, n))
    return (settings, limits, *index, shaped.normals, shaped.bounds, *work)
