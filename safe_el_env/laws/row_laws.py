"""The laws that act on rows l_i.v <= b_i as they are, and the fallback of every law."""

from typing import Any

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, fill, inner, shorten
from safe_el_env.laws.constraints import Rows
from safe_el_env.laws.settings import CREEP, SMOOTH
from safe_el_env.laws.solvers import Scratch, project, relax


@inlined
def standard(rows: Rows, count: int, command: Array, v: Array, scratch: Scratch) -> bool:
    """Minimise |v - v_c|^2 subject to every l_i.v <= b_i. Return whether there is a solution."""
    assign(v, command, 1.0)
    return project(rows.normals, rows.bounds, count, v, scratch)


@inlined
def smooth(settings: Any, rows: Rows, count: int, command: Array, v: Array, scratch: Scratch) -> bool:
    """Minimise |v - v_c|^2 + w sum_i max(l_i.v - b_i, 0)^2, from the guess in v.

    Return whether the solution exceeds no row by more than d_r.
    """
    for i in range(count):
        rows.bounds[i] = max(rows.bounds[i], -settings.creep)
    solved = relax(rows.normals, rows.bounds, count, command, settings.penalty, v, scratch)
    for i in range(count):
        solved &= rows.evasive[i] or inner(rows.normals[i], v) - rows.bounds[i] <= settings.robust_margin
    return solved


@kernel
def fall_back(settings: Any, rows: Rows, count: int, command: Array, v: Array, scratch: Scratch) -> None:
    """Find a slow velocity that goes no deeper into any margin.

    It is the mean of two such: one backs out, and one follows the command, so that a retreat along
    a crease stays possible. Both are zero where there is no way out.
    """
    out, bounds = scratch.way_out, scratch.excesses
    fill(out, 0.0)
    for i in range(count):
        bounds[i] = max(rows.bounds[i], 0.0)
        accumulate(out, rows.normals[i], min(rows.bounds[i], 0.0))
    assign(v, command, CREEP)
    shorten(v, settings.creep)
    shorten(out, settings.creep)
    solved = project(rows.normals, bounds, count, v, scratch) and project(rows.normals, bounds, count, out, scratch)
    for j in range(len(v)):
        v[j] = (v[j] + out[j]) / 2 if solved else 0.0


@kernel
def solve_rows(settings: Any, rows: Rows, count: int, command: Array, v: Array, scratch: Scratch) -> bool:
    """Write the velocity of `standard` or `smooth`. If it has none, write the fallback's and return False."""
    if settings.law == SMOOTH:
        solved = smooth(settings, rows, count, command, v, scratch)
    else:
        solved = standard(rows, count, command, v, scratch)
    evading = False
    for i in range(count):
        evading |= rows.evasive[i]
    if solved and (evading or settings.tolerance > 0):  # such rows may push the arm on
        shorten(v, settings.top_speed)
    if solved and inner(v, v) <= settings.max_speed**2:
        return True
    fall_back(settings, rows, count, command, v, scratch)
    return False
