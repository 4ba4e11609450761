"""The `smooth` and `standard` laws on link covers.

A scene has millions of rows, but a solution depends only on those that it breaks or touches. So the
law alternates between solving, and searching the trees for rows that the solution breaks. When a
whole round finds none, the solution is that of the problem with every row.
"""

import math
from typing import Any

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, threaded_entry
from safe_el_env.base.vectors import assign, shorten
from safe_el_env.control.laws import (
    FEASIBLE,
    INFEASIBLE,
    INVALID,
    add_limit_rows,
    curve_of,
    fall_back,
    is_finite,
    solve_rows,
)  # fmt: skip
from safe_el_env.control.solvers import Scratch, new_scratch
from safe_el_env.covers.covers import Covers, engulfed_gap
from safe_el_env.covers.search import NO_ROWS, Rows, new_rows, new_stack, search
from safe_el_env.robot.kinematics import move_bodies, place_bodies
from safe_el_env.shapes.solids import Solids

CAPACITY = 4096
BATCH = 4  # rows found between solves: the first few change the velocity most


@entry
def filter_one(
    config: Array, limits: Array, joints: Array, nodes: Array, pairs: Array, probes: Array, triangles: Array,
    boxes: Array, starts: Array, offsets: Array, frames: Array, normals: Array, bounds: Array, keys: Array, stack: Array,
    matrices: Array, vectors: Array, active: Array, by_row: Array, q: Array, wanted: Array, v: Array, known: float,
) -> tuple[int, float]:  # fmt: skip
    """Write v*, and return its status and the least gap, or `known` if that is less."""
    command = vectors[3]
    assign(command, wanted, 1.0)
    if not is_finite(q, command):
        return INVALID, math.nan
    settings, rows, scratch = (config[0], Rows(normals, bounds, keys), Scratch(matrices, vectors, active, by_row))
    curve = curve_of(settings)
    shorten(command, settings.max_speed - curve[3])
    place_bodies(joints, q, frames)
    count, gap = add_limit_rows(settings, limits, q, rows, NO_ROWS)
    gap, inside = min(gap, known), engulfed_gap(probes, Solids(triangles, boxes, starts, offsets), frames, stack)
    assign(v, command, 1.0)
    solved, solved_count, k, clean, finished = False, -1, 0, 0, 0
    while inside > 0 and count < CAPACITY:
        if count > solved_count:
            solved, solved_count, clean = solve_rows(settings, rows, count, command, v, scratch), count, 0
            if not solved:
                fall_back(settings, rows, count, command, v, scratch)
            move_bodies(joints, v, frames)
        if clean == len(pairs):
            shorten(v, settings.max_speed - curve[3])
            return FEASIBLE if solved else INFEASIBLE, gap
        limit = min(count + BATCH + count // 4, CAPACITY)
        cutoff = gap if finished < len(pairs) else -math.inf  # one round settles the gap
        least, count = search(nodes, pairs[k], joints, frames, cutoff, -math.inf, curve, rows, count, limit, stack)
        gap = min(gap, least) if finished < len(pairs) else gap
        if count < limit:
            k, clean, finished = (k + 1) % len(pairs), clean + 1, finished + 1
    assign(v, command, 0.0)  # inside a mesh, or too deep in contact to list the rows: no direction can be trusted
    return INFEASIBLE, min(gap, inside)


@threaded_entry
def filter_many(qs: Array, commands: Array, vs: Array, statuses: Array, gaps: Array, arguments: Any) -> None:
    for i in range(len(qs)):
        statuses[i], gaps[i] = filter_one(*arguments, qs[i], commands[i], vs[i], math.inf)  # type: ignore[call-arg]


def arguments(settings: Array, limits: Array, covers: Covers) -> tuple[Any, ...]:
    """Return the kernels' leading arguments, with fresh working memory."""
    n, kinematics = len(limits), covers.kinematics
    work = (kinematics.new_frames(), *new_rows(CAPACITY, n), new_stack(), *new_scratch(CAPACITY, n))
    return (settings, limits, kinematics.joints, covers.nodes, covers.pairs, covers.probes, *covers.solids, *work)
