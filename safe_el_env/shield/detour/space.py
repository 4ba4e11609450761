"""The questions that a planner asks of the shared checker, and the work that they are counted as."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import NOUGHT, assign
from safe_el_env.collision.search.geometry import ONE_CENTER, Geometry, engulfed_gap, forget, nearest, place
from safe_el_env.collision.search.segment import Sweep, clear_share
from safe_el_env.drives.bounds import Bounds
from safe_el_env.proof.guard import Notes

CLEAR, OUT_OF_RANGE, ENGULFED = NOUGHT - 1, NOUGHT - 2, NOUGHT - 3  # else a pose is refused for a pair, by its index
FIRST_SPACING, SPACING = 0.02, 0.1  # rad between the poses that are tried along a leg; they double from the first
PROOF = 6.0  # the work of a proof, and again for each third of a radian; that of a pose is 1
ROOM = 0.008  # m beyond the margin, where a way is to have room
BERTH = 0.06  # s beyond a step; a way leaves a movable obstacle the room that it could take in that time
ROUNDING = 1e-4  # m by which a pair that starts inside its margin may seem nearer
# `credit` is the work that is left to this step. `suspect` is the last pair that refused a pose.
ACCOUNT = record_type(credit="f8", suspect="i8")


class Space(NamedTuple):
    """The guard's covers, with working memory of the planner's own.

    Attributes:
        first_gaps: Each pair's gap where the plan began, up to `ROOM` and its `berth`. Some pairs never have room,
            such as a turret and its table, so no pose needs more than that.
        drives: 1 for each joint that a plan may move.
        start: Where the plan began.
        dt: The seconds of a step.
    """

    geometry: Geometry
    sweep: Sweep
    first_gaps: Notes
    bounds: Bounds
    drives: Array
    dt: float
    account: Array
    start: Array
    at: Array
    move: Array


def new_space(geometry: Geometry, sweep: Sweep, first_gaps: Notes, bounds: Bounds, drives: Array, dt: float) -> Space:
    account = np.zeros(1, dtype=ACCOUNT)
    return Space(geometry, sweep, first_gaps, bounds, drives, dt, account, *np.zeros((3, len(drives))))


@inlined
def berth(space: Space, k: int) -> float:
    """The guard passes a thing that may move only as fast as the arm could stop before that arrives."""
    return float(space.geometry.pairs[k].max_speed * (space.dt + BERTH))


@inlined
def distance(a: Array, b: Array) -> float:
    squared = 0.0
    for j in range(len(a)):
        squared += (a[j] - b[j]) ** 2
    return math.sqrt(squared)


@inlined
def between(out: Array, a: Array, b: Array, share: float) -> None:
    for j in range(len(out)):
        out[j] = a[j] + share * (b[j] - a[j])


@kernel
def begin_at(space: Space, q: Array) -> None:
    """Begin a plan. This must follow each change of the covers, too."""
    geometry = space.geometry
    assign(space.start, q, 1.0)
    place(geometry, q)
    for k in range(len(geometry.pairs)):
        enough = ROOM + berth(space, k)
        space.first_gaps.values[k] = min(nearest(geometry, geometry.pairs[k], enough, -math.inf)[0], enough)
    space.account[0].suspect = 0
    space.account[0].credit -= 2


@kernel
def refusal(space: Space, q: Array, room: float) -> int:
    """Return what refuses a pose, or CLEAR."""
    geometry, account = space.geometry, space.account[0]
    account.credit -= 1
    for j in range(len(q)):
        if not min(space.bounds.lower[j], space.start[j]) <= q[j] <= max(space.bounds.upper[j], space.start[j]):
            return OUT_OF_RANGE
    place(geometry, q)
    for turn in range(len(geometry.pairs)):
        k = (account.suspect + turn) % len(geometry.pairs)
        least = min(space.first_gaps.values[k] - ROUNDING, room + berth(space, k))
        if nearest(geometry, geometry.pairs[k], least, least)[0] < least:
            account.suspect = k
            return k
    return ENGULFED if engulfed_gap(geometry, ONE_CENTER) < 0 else CLEAR


@kernel
def free_share(space: Space, a: Array, b: Array) -> float:
    """Return how much of a leg passes at some poses along it. That is far quicker than a proof."""
    length, passed, spacing = distance(a, b), 0.0, FIRST_SPACING
    while passed < length:
        ahead = min(passed + spacing, length)
        between(space.at, a, b, ahead / length)
        if refusal(space, space.at, 0.0) != CLEAR:
            return passed / length
        passed, spacing = ahead, min(2 * spacing, SPACING)
    return 1.0


@kernel
def is_proved(space: Space, a: Array, b: Array) -> bool:
    """Return whether the guard's own check passes a leg, with each moving obstacle standing where it may be now."""
    for j in range(len(a)):
        space.move[j] = b[j] - a[j]
    space.account[0].credit -= PROOF * (1 + 3 * distance(a, b))
    forget(space.geometry)
    return clear_share(space.geometry, space.sweep, a, space.move, 0.0, 0.0) == 1


@kernel
def is_clear(space: Space, a: Array, b: Array) -> bool:
    """Like `is_proved`, but a few poses may refuse the leg first: its middle, then its quarters, and so on."""
    parts = 2
    while parts <= 32 and distance(a, b) > SPACING * parts / 2:
        for i in range(1, parts, 2):
            between(space.at, a, b, i / parts)
            if refusal(space, space.at, 0.0) != CLEAR:
                return False
        parts *= 2
    return is_proved(space, a, b)
