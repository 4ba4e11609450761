"""Compiled solvers for problems with few unknowns and many rows, normals[i].v <= bounds[i]."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, inner, solve_definite

TOLERANCE = 1e-11


class Scratch(NamedTuple):
    """Working memory, for n unknowns and up to `capacity` rows."""

    square: Array
    triangle: Array
    active: Array
    multipliers: Array
    step: Array
    way_out: Array
    excesses: Array
    rates: Array


def new_scratch(capacity: int, n: int) -> Scratch:
    return Scratch(
        square=np.zeros((n + 1, n + 1)), triangle=np.zeros((n + 1, n + 1)), active=np.zeros(n, dtype=np.int64),
        multipliers=np.zeros(n), step=np.zeros(n), way_out=np.zeros(n), excesses=np.zeros(capacity),
        rates=np.zeros(capacity),
    )  # fmt: skip


@inlined
def worst_row(normals: Array, bounds: Array, count: int, v: Array) -> tuple[int, float]:
    """Return the row that v exceeds most, and by how much."""
    worst, excess = 0, -math.inf
    for i in range(count):
        value = -bounds[i]
        if len(v) == 2:  # the inner loop's overhead would be most of the work
            value += normals[i, 0] * v[0] + normals[i, 1] * v[1]
        else:
            value += inner(normals[i], v)
        if value > excess:
            worst, excess = i, value
    return worst, excess


@inlined
def _factor(normals: Array, active: Array, size: int, new: int, q: Array, r: Array) -> None:
    """Factor the active rows, then row `new`, by Gram-Schmidt. q[size] is left at its length."""
    for k in range(size + 1):
        row = q[k, :-1]
        assign(row, normals[active[k] if k < size else new], 1.0)
        for j in range(k):
            r[j, k] = inner(row, q[j])
            accumulate(row, q[j, :-1], -r[j, k])
        if k < size:
            r[k, k] = math.sqrt(inner(row, row))
            assign(row, row, 1 / r[k, k])


@kernel
def project(normals: Array, bounds: Array, count: int, v: Array, scratch: Scratch) -> bool:
    """Replace v by the nearest point that meets the rows. Return False if there is none.

    This is the dual active-set method of Goldfarb and Idnani, for an identity Hessian.
    """
    q, r, active = scratch.square, scratch.triangle, scratch.active
    multipliers, rates = scratch.multipliers, scratch.step
    size, new, multiplier = 0, -1, 0.0
    for _ in range(100 + 20 * len(v)):
        if new < 0:
            new, excess = worst_row(normals, bounds, count, v)
            multiplier = 0.0
            if excess <= TOLERANCE:
                return True
        _factor(normals, active, size, new, q, r)
        step, leaving = math.inf, -1
        for k in range(size - 1, -1, -1):
            rate = r[k, size]
            for j in range(k + 1, size):
                rate -= r[k, j] * rates[j]
            rates[k] = rate / r[k, k]
            if rates[k] > 1e-13 and multipliers[k] / rates[k] < step:
                step, leaving = multipliers[k] / rates[k], k
        direction = q[size, :-1]
        length = inner(direction, direction)
        if size < len(v) and length > 1e-18:
            full = (inner(normals[new], v) - bounds[new]) / length
            if full <= step:
                step, leaving = full, -1
            accumulate(v, direction, -step)
        elif leaving < 0:
            return False
        accumulate(multipliers, rates[:size], -step)
        multiplier += step
        if leaving < 0:
            active[size], multipliers[size] = new, multiplier
            size, new = size + 1, -1
        else:
            size -= 1
            active[leaving], multipliers[leaving] = active[size], multipliers[size]
    return False


@inlined
def _line_search(excesses: Array, rates: Array, count: int, weight: float, slope: float, curvature: float) -> float:
    """Minimise along a step. The derivative is piecewise linear, so Newton's method ends exactly."""
    t, low, high = 1.0, 0.0, math.inf
    for _ in range(60):
        first, second = slope + t * curvature, curvature
        for i in range(count):
            excess = excesses[i] + t * rates[i]
            if excess > 0:
                first += weight * excess * rates[i]
                second += weight * rates[i] ** 2
        if abs(first) <= 1e-6 * second * t:
            break
        low, high = (low, t) if first > 0 else (t, high)
        t -= first / second
        t = t if low < t < high else (low + high) / 2
    return t


@kernel
def relax(normals: Array, bounds: Array, count: int, target: Array, weight: float, v: Array, scratch: Scratch) -> bool:
    """Minimise |v - target|^2 + weight sum max(normals[i].v - bounds[i], 0)^2, starting from v.

    Newton's method is exact once it has the right set of broken rows. Returns whether it got there.
    """
    n, hessian, step = len(v), scratch.square, scratch.step
    excesses, rates = scratch.excesses, scratch.rates
    for i in range(count):
        excesses[i] = inner(normals[i], v) - bounds[i]
    for _ in range(100):
        for j in range(n):
            step[j] = target[j] - v[j]
            for k in range(j + 1):
                hessian[j, k] = j == k
        for i in range(count):
            if excesses[i] > 0:
                for j in range(n):
                    pull = weight * normals[i, j]
                    step[j] -= pull * excesses[i]
                    for k in range(j + 1):
                        hessian[j, k] += pull * normals[i, k]
        solve_definite(hessian, step)
        settled, length = True, inner(step, step)
        for i in range(count):
            rates[i] = inner(normals[i], step)
            settled &= (excesses[i] > 0) == (excesses[i] + rates[i] > 0)
        if settled or length < TOLERANCE**2:
            accumulate(v, step, 1.0)
            return True
        t = _line_search(excesses, rates, count, weight, inner(v, step) - inner(target, step), length)
        accumulate(v, step, t)
        accumulate(excesses, rates[:count], t)
    return False
