"""What the outer laws share: their settings, the joints' own limits, and the fallback."""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, inner, shorten
from safe_el_env.control.parameters import Parameters
from safe_el_env.control.solvers import Scratch, project, relax, worst_row
from safe_el_env.covers.search import Curve, Rows, alpha
from safe_el_env.scene.model import Robot

LAWS = ("standard", "smooth", "reshaped", "nearby")
RESHAPING = LAWS[2:]
STANDARD, SMOOTH, RESHAPED, NEARBY = range(4)
INVALID, INFEASIBLE, FEASIBLE = -1, 0, 1
CREEP = 0.25  # the share of the command limit at which the arm leaves a margin

# `horizon` is the gap beyond which a ball has no effect, and `ceiling` the most that a reshaped row allows.
SETTINGS = record_type(
    law="i8",
    curve=("f8", 4),
    max_speed="f8",
    creep="f8",
    penalty="f8",
    cosine="f8",
    phi_slope="f8",
    horizon="f8",
    ceiling="f8",
)
# `weight` stretches a slow joint's units so that its own velocity limit reads as max_speed.
LIMIT = record_type(lower="f8", upper="f8", weight="f8", periodic="i8")


def make_settings(law: str, p: Parameters) -> Array:
    speed, c0 = p.max_speed - p.robust_margin, p.basis_cosine
    if law == "nearby":
        horizon, ceiling = p.nearby_range, c0 * p.alpha(p.nearby_range) - p.robust_margin
    else:
        horizon, ceiling = (float(p.alpha_inverse(p.max_speed + 2 * p.robust_margin / c0)), np.array(c0 * speed))
    row = (
        LAWS.index(law),
        p._curve(),
        p.max_speed,
        CREEP * p.command_limit,
        p.penalty,
        c0,
        p.phi_slope,
        horizon,
        ceiling,
    )
    return np.array([row], dtype=SETTINGS)


def make_limits(joints: int, max_speed: float, robot: Robot | None) -> Array:
    limits = np.array([(-np.inf, np.inf, 1.0, False)] * joints, dtype=LIMIT)
    if robot:
        low, high = robot.span()
        margin = 2e-4 * np.minimum(high - low, 5.0)
        limits["lower"], limits["upper"] = robot.lower + margin, robot.upper - margin
        limits["weight"] = np.maximum(max_speed / robot.max_velocity, 1.0)
    return limits


@inlined
def curve_of(settings: Any) -> Curve:
    return (settings.curve[0], settings.curve[1], settings.curve[2], settings.curve[3])


@inlined
def is_finite(q: Array, command: Array) -> bool:
    finite = True
    for j in range(len(q)):
        finite &= math.isfinite(q[j]) and math.isfinite(command[j])
    return finite


@kernel
def add_limit_rows(settings: Any, limits: Array, q: Array, rows: Rows, count: int) -> tuple[int, float]:
    """Append a row for each position or velocity limit that can matter. Return the count, and the least gap."""
    curve, least = curve_of(settings), math.inf
    for j in range(len(q)):
        limit = limits[j]
        for sign, gap in ((1.0, limit.upper - q[j]), (-1.0, q[j] - limit.lower)):
            least = min(least, gap)
            speed = min(alpha(curve, gap * limit.weight), settings.max_speed)
            if speed < settings.max_speed or limit.weight > 1:
                for k in range(len(q)):
                    rows.normals[count, k] = sign * limit.weight * (k == j)
                rows.bounds[count], rows.keys[count] = speed - curve[3], -1
                count += 1
    return count, least


@kernel
def solve_rows(settings: Any, rows: Rows, count: int, command: Array, v: Array, scratch: Scratch) -> bool:
    """Solve `standard`, or `smooth` from the guess in v. Return whether the result may be used."""
    if settings.law == SMOOTH:
        for i in range(count):
            rows.bounds[i] = max(rows.bounds[i], -settings.creep)
        solved = relax(rows.normals, rows.bounds, count, command, settings.penalty, v, scratch)
        solved = solved and worst_row(rows.normals, rows.bounds, count, v)[1] <= settings.curve[3]
    else:
        assign(v, command, 1.0)
        solved = project(rows.normals, rows.bounds, count, v, scratch)
    return solved and inner(v, v) <= settings.max_speed**2


@kernel
def fall_back(settings: Any, rows: Rows, count: int, command: Array, v: Array, scratch: Scratch) -> None:
    """Find a slow velocity that goes no deeper into any margin.

    It is the mean of two such: one backs out, and one follows the command, so that a retreat along
    a crease stays possible. Both are zero where there is no way out.
    """
    out, bounds = scratch.vectors[2], scratch.by_row[0]
    for j in range(len(v)):
        out[j] = 0.0
    for i in range(count):
        bounds[i] = max(rows.bounds[i], 0.0)
        accumulate(out, rows.normals[i], min(rows.bounds[i], 0.0))
    assign(v, command, CREEP)
    shorten(v, settings.creep)
    shorten(out, settings.creep)
    solved = project(rows.normals, bounds, count, v, scratch) and project(rows.normals, bounds, count, out, scratch)
    for j in range(len(v)):
        v[j] = (v[j] + out[j]) / 2 if solved else 0.0
