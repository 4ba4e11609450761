"""The `smooth` and `standard` laws on link covers.

A scene has millions of rows, but a solution depends only on those that it breaks or touches. So the
law alternates between solving, and searching the trees for rows that the solution breaks. When a
whole round finds none, the solution is that of the problem with every row.

A problem that has a solution has only one, so its rows may be found in whatever order is quickest. The
fallback depends on which rows are listed, so it is always reached in one plain order.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel, threaded_entry
from safe_el_env.base.vectors import NOUGHT, assign, fill, is_finite, shorten
from safe_el_env.collision.search import geometry as searches
from safe_el_env.collision.search.geometry import ONE_CENTER, Geometry, forget, least_gap, most_change, place
from safe_el_env.laws import cover_rows
from safe_el_env.laws.constraints import NO_KEY, Rows, add_constraints, new_rows
from safe_el_env.laws.cover_rows import begin_pair, is_listed, next_broken_row, pair_limit, row_gap, write_row
from safe_el_env.laws.row_laws import solve_rows
from safe_el_env.laws.settings import FEASIBLE, INFEASIBLE, INVALID
from safe_el_env.laws.solvers import Scratch, new_scratch
from safe_el_env.robot.kinematics import move_bodies

CAPACITY = 4096
BATCH = 4  # rows found between solves: the first few change the velocity most
ROUGH = 4.0  # the detail of the first round, which finds rows near the deciding ones for a small part of the cost
FEW_ROWS = 128  # with more, solving after each row costs more than it saves
UNSOLVED = -1


class CoverLaw(NamedTuple):
    """All that the law needs, with its working memory. `listed[0]` is the number of rows that it ended with."""

    settings: Array
    limits: Array
    geometry: Geometry
    rows: Rows
    listed: Array
    scratch: Scratch
    command: Array


def new_law(settings: Array, limits: Array, geometry: Geometry) -> CoverLaw:
    n, listed = len(limits), np.zeros(1, dtype=np.int64)
    return CoverLaw(settings, limits, geometry, new_rows(CAPACITY, n), listed, new_scratch(CAPACITY, n), np.zeros(n))


@inlined
def is_out_of_range(settings: Any, geometry: Geometry, k: int, v: Array) -> bool:
    """Return whether pair k is known to be too far apart for v to break any of its rows."""
    pair = geometry.pairs[k]
    return pair.max_speed == 0 and most_change(geometry, k, v) <= pair_limit(settings, pair, geometry.clear[k])


@inlined
def _search_round(settings: Any, geometry: Geometry, rows: Rows, count: int, v: Array, first: int) -> tuple[int, int]:
    """Go round the pairs from `first`, until one has rows that v breaks. Return the count, and where to go on."""
    move_bodies(geometry.joints, v, geometry.frames)
    pairs, limit = len(geometry.pairs), min(count + BATCH + count // 4, CAPACITY)
    for turn in range(first, first + pairs):
        k = turn if turn < pairs else turn - pairs
        if is_out_of_range(settings, geometry, k, v):
            continue
        found = cover_rows.add_broken_rows(settings, geometry, k, rows, count, limit)
        if found > count:
            return found, k if found == limit else (k + 1) % pairs
    return count, first


@kernel
def solve_all_rows(law: CoverLaw, count: int, v: Array) -> int:
    """Write v* for the placed frames, from `count` rows that are listed already. Return its status."""
    settings, next_pair = law.settings[0], NOUGHT
    while count < CAPACITY:
        solved = solve_rows(settings, law.rows, count, law.command, v, law.scratch)
        found, next_pair = _search_round(settings, law.geometry, law.rows, count, v, next_pair)
        if found == count:
            law.listed[0] = count
            shorten(v, settings.top_speed)
            return FEASIBLE if solved else INFEASIBLE
        count = found
    law.listed[0] = 0
    fill(v, 0.0)  # too deep in contact to list the rows, so no direction can be trusted
    return INFEASIBLE


@inlined
def _solve(law: CoverLaw, count: int, v: Array) -> bool:
    solved = solve_rows(law.settings[0], law.rows, count, law.command, v, law.scratch)
    move_bodies(law.geometry.joints, v, law.geometry.frames)
    return solved


@kernel
def _solve_along_pair(law: CoverLaw, k: int, detail: float, count: int, v: Array) -> int:
    """Search a pair once, and solve again after each new row, so that the rest of the search has less to find.

    Return the count of rows, or UNSOLVED.
    """
    settings, geometry, rows = law.settings[0], law.geometry, law.rows
    if is_out_of_range(settings, geometry, k, v):
        return count
    key, search = next_broken_row(settings, geometry, k, detail, begin_pair(geometry, k))
    while key != NO_KEY:
        if not is_listed(rows, count, key):
            write_row(settings, geometry, key, rows, count)
            count += 1
            if count > FEW_ROWS or rows.evasive[count - 1] or not _solve(law, count, v):
                return UNSOLVED
        key, search = next_broken_row(settings, geometry, k, detail, search)
    return count


@inlined
def _solve_quickly(law: CoverLaw, count: int, v: Array) -> bool:
    """Like `solve_all_rows`, but return False at the first sign that there may be no solution."""
    pairs, k, quiet = len(law.geometry.pairs), 0, 0
    if not _solve(law, count, v):
        return False
    for each in range(pairs):
        found = _solve_along_pair(law, each, ROUGH, count, v)
        if found == UNSOLVED:
            return False
        count, k = found, each if found > count else k
    while quiet < pairs:  # a pair that changes v is searched again at once, so that the others need be only once
        found = _solve_along_pair(law, k, 0.0, count, v)
        if found == UNSOLVED:
            return False
        quiet, k = (0, k) if found > count else (quiet + 1, (k + 1) % pairs)
        count = found
    law.listed[0] = count
    shorten(v, law.settings[0].top_speed)
    return True


@entry
def filter_one(law: CoverLaw, q: Array, command: Array, v: Array, known: float) -> tuple[int, float]:
    """Write v*, and return its status and the least gap, or `known` if that is less."""
    if not (is_finite(q) and is_finite(command)):
        return INVALID, math.nan
    settings, geometry = law.settings[0], law.geometry
    assign(law.command, command, 1.0)
    shorten(law.command, settings.top_speed)
    place(geometry, q)
    forget(geometry)
    count, gap = add_constraints(settings, law.limits, q, law.rows, NOUGHT)
    inside = searches.engulfed_gap(geometry, ONE_CENTER)
    if inside < 0:
        law.listed[0] = 0
        fill(v, 0.0)
        return INFEASIBLE, min(gap, known, inside)
    assign(v, law.command, 1.0)
    status = FEASIBLE
    if not _solve_quickly(law, count, v):
        assign(v, law.command, 1.0)
        status = solve_all_rows(law, count, v)
    for row in range(count, law.listed[0]):  # the nearest leaves are most often among these, or close to them
        gap = min(gap, row_gap(geometry, law.rows.keys[row]))
    return status, least_gap(geometry, min(gap, known), -math.inf, 0.0, v[:0])


@threaded_entry
def filter_many(law: CoverLaw, qs: Array, commands: Array, vs: Array, statuses: Array, gaps: Array) -> None:
    for i in range(len(qs)):
        statuses[i], gaps[i] = filter_one(law, qs[i], commands[i], vs[i], math.inf)
