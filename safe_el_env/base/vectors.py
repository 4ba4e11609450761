"""Arithmetic for kernels. 3-vectors are tuples, and matrices tuples of rows, so they live in registers."""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel

Vec = tuple[float, float, float]
Mat = tuple[Vec, Vec, Vec]
ZERO = (0.0, 0.0, 0.0)
NOUGHT: Any = np.int64(0)  # for a count that a kernel passes on: a literal 0 would make Numba compile callees twice
YES: Any = np.True_  # likewise for flags
NO: Any = np.False_


@inlined
def vec(a: Array) -> Vec:
    return (a[0], a[1], a[2])


@inlined
def mat(a: Array) -> Mat:
    return ((a[0, 0], a[0, 1], a[0, 2]), (a[1, 0], a[1, 1], a[1, 2]), (a[2, 0], a[2, 1], a[2, 2]))


@inlined
def store(out: Array, a: Vec) -> None:
    out[0], out[1], out[2] = a


@inlined
def add(a: Vec, b: Vec) -> Vec:
    return (a[0] + b[0], a[1] + b[1], a[2] + b[2])


@inlined
def sub(a: Vec, b: Vec) -> Vec:
    return (a[0] - b[0], a[1] - b[1], a[2] - b[2])


@inlined
def times(a: Vec, s: float) -> Vec:
    return (a[0] * s, a[1] * s, a[2] * s)


@inlined
def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vec, b: Vec) -> Vec:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@inlined
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@inlined
def clamp(x: float, low: float, high: float) -> float:
    return min(max(x, low), high)


@inlined
def outside(p: Vec, half: Vec) -> Vec:
    """Return the offset of `p` from the nearest point of the box [-half, half]."""
    x, y, z = half
    return sub(p, (clamp(p[0], -x, x), clamp(p[1], -y, y), clamp(p[2], -z, z)))


@inlined
def rotate(m: Mat, a: Vec) -> Vec:
    """Return m a."""
    return (dot(m[0], a), dot(m[1], a), dot(m[2], a))


@inlined
def unrotate(m: Mat, a: Vec) -> Vec:
    """Return m^T a."""
    return add(add(times(m[0], a[0]), times(m[1], a[1])), times(m[2], a[2]))


@inlined
def compose(a: Mat, b: Mat) -> Mat:
    """Return a b."""
    return (unrotate(b, a[0]), unrotate(b, a[1]), unrotate(b, a[2]))


@inlined
def transpose(m: Mat) -> Mat:
    return ((m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2]))


@inlined
def turn(axis: Vec, angle: float) -> Mat:
    """Return the rotation by `angle` about a unit axis."""
    c, s = math.cos(angle), math.sin(angle)
    x, y, z = axis
    return (
        add(times(axis, x * (1 - c)), (c, -z * s, y * s)),
        add(times(axis, y * (1 - c)), (z * s, c, -x * s)),
        add(times(axis, z * (1 - c)), (-y * s, x * s, c)),
    )


@inlined
def wrap(angle: float) -> float:
    """Return the same angle in [-pi, pi)."""
    return (angle + math.pi) % (2 * math.pi) - math.pi


@inlined
def inner(a: Array, b: Array) -> float:
    """Return a.b, for vectors of any length."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@inlined
def _add_square(total: float, error: float, x: float, sign: float) -> tuple[float, float]:
    """Add sign x^2 to a larger total, in three products that are exact, and add to `error` what the sums round off."""
    high = np.float64(np.float32(x))
    for product in (high * high, 2 * high * (x - high), (x - high) ** 2):
        rounded = total + sign * product
        total, error = rounded, error + ((total - rounded) + sign * product)
    return total, error


@kernel
def length(a: Array) -> float:
    """Return the norm of a vector of any length, rounded as `math.hypot` rounds it, so that old episodes replay."""
    largest = 0.0
    for x in a:
        largest = max(largest, abs(x))
    if largest < 1e-300:
        return largest
    scale, total, error = math.ldexp(1.0, -math.frexp(largest)[1]), 1.0, 0.0
    for x in a:
        total, error = _add_square(total, error, scale * x, 1.0)
    root = math.sqrt(total - 1.0 + error)
    total, error = _add_square(total, error, root, -1.0)
    return (root + (total - 1.0 + error) / (2 * root)) / scale


@inlined
def is_finite(a: Array) -> bool:
    finite = True
    for j in range(len(a)):
        finite &= math.isfinite(a[j])
    return finite


@inlined
def fill(out: Array, value: float) -> None:
    for j in range(len(out)):
        out[j] = value


@inlined
def assign(out: Array, a: Array, scale: float) -> None:
    """Set out = scale a."""
    for j in range(len(a)):
        out[j] = scale * a[j]


@inlined
def accumulate(out: Array, a: Array, scale: float) -> None:
    """Set out += scale a."""
    for j in range(len(a)):
        out[j] += scale * a[j]


@inlined
def excess(v: Array, limits: Array) -> float:
    """Return the most times that any number of v holds its own limit."""
    most = 0.0
    for j in range(len(v)):
        most = max(most, abs(v[j]) / limits[j])
    return most


@kernel
def shorten(v: Array, limit: float) -> None:
    """Scale v to the length `limit` if it is longer."""
    if inner(v, v) > limit * limit:
        largest = 0.0
        for x in v:
            largest = max(largest, abs(x))
        assign(v, v, 1 / largest)  # or the square might overflow
        assign(v, v, limit / math.sqrt(inner(v, v)))


@inlined
def factor_definite(matrix: Array, n: int) -> None:
    """Replace the lower triangle of the first n rows by Cholesky's factor, with its diagonal inverted."""
    for i in range(n):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = 1.0 / math.sqrt(total) if i == j else total * matrix[j, j]


@inlined
def substitute(factor: Array, x: Array) -> None:
    """Replace x by matrix^-1 x, given the matrix's factor."""
    n = len(x)
    for i in range(n):
        for k in range(i):
            x[i] -= factor[i, k] * x[k]
        x[i] *= factor[i, i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i] -= factor[k, i] * x[k]
        x[i] *= factor[i, i]


@kernel
def solve_definite(matrix: Array, x: Array) -> None:
    """Replace x by matrix^-1 x. Reads and overwrites the lower triangle."""
    factor_definite(matrix, len(x))
    substitute(matrix, x)
