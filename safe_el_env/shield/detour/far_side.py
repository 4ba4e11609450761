"""With no goal: where a blocked line comes out again, and a way there on which the tip keeps its orientation.

Each call does a small piece of the work, so that the caller can stop at its budget. Lengths are shares of the reach.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import (
    NOUGHT,
    Vec,
    accumulate,
    add,
    assign,
    cross,
    fill,
    inner,
    norm,
    store,
    sub,
    times,
    vec,
)
from safe_el_env.robot.kinematics import Kinematics, place_bodies, world_point
from safe_el_env.robot.tip import Tip, close_shortfall, factor_gram
from safe_el_env.robot.tip_pose import error_at, write_tip_pose
from safe_el_env.shield.detour.route import Route, add_corner
from safe_el_env.shield.detour.space import CLEAR, ENGULFED, OUT_OF_RANGE, ROOM, Space, berth, is_proved, refusal

PACE, JOINT_PACE = 0.01, 0.025  # of the walk along the line; the second is in radians
FURTHEST, MOST_PACES = 0.45, 64  # that the tip goes on that walk
UNBLOCKED, BEYOND = 6, 2  # paces: if so many are free, the line itself is the way; and those beyond the first free one
LEG = 0.03  # of a way for the tip
BACKS, ASIDES, SIDES = (0.01, 0.045), (0.025, 0.05, 0.08, 0.12, 0.16, 0.21, 0.27, 0.34), 8
ITERATIONS, ON_POINT, DAMPING = 4, 1e-3, 0.1  # of Newton's method; the last is a share of the tip's own damping
STEEPEST = math.sqrt(0.5)  # the sine of the angle below the horizontal at which a line presses on what is under it
GOING_ON, FOUND, NONE = (NOUGHT + k for k in range(3))
# The walk has taken `paces`, the last `free` of them with room, and first met the pair `blocker`.
# The way on trial is the `candidate`, and has come `along` its `side`: back, aside, across or in. Then `proved` counts
# its legs. `shut` has a bit for each way back and aside that is blocked itself.
WALK = record_type(
    paces="i8", most_paces="i8", free="i8", blocker="i8", candidate="i8", side="i8", along="f8", proved="i8", shut="i8"
)


class FarSide(NamedTuple):
    """A line along a unit `direction`, of the tip from `origin` or of the joints, which comes out at the pose `exit`.

    Attributes:
        rows: 6 if the arm has joints enough to keep the tip's orientation, which `pose` has, and else 3.
    """

    tip: Tip
    rows: int
    reach: float
    walk: Array
    direction: Array
    origin: Array
    exit: Array
    at: Array
    pose: Array
    twist: Array
    move: Array


def new_far_side(kinematics: Kinematics, tip: Tip) -> FarSide:
    robot, n = kinematics.robot, len(tip.middle)
    carrying = {robot.bodies[body].source for body in robot.chain(robot.tip_body)} - set(robot.gripper)
    vectors = np.zeros(max(n, 3)), np.zeros(3), np.zeros(n), np.zeros(n), np.eye(4), np.zeros(6), np.zeros(n)
    return FarSide(tip, 6 if len(carrying) >= 6 else 3, float(kinematics.reach[1]), np.zeros(1, dtype=WALK), *vectors)


@kernel
def tip_at(tip: Tip, q: Array) -> Vec:
    place_bodies(tip.joints, q, tip.frames)
    return world_point(tip.frames[tip.body], vec(tip.point))


@kernel
def _move_tip(far: FarSide, space: Space, point: Vec, room: float) -> int:
    """Move `at` to put the tip at a point nearby. Return the `refusal` of that pose."""
    far.pose[0, 3], far.pose[1, 3], far.pose[2, 3] = point
    error = far.twist[: far.rows]
    space.account[0].credit -= 1
    for _ in range(ITERATIONS + 1):
        error_at(far.tip, far.at, far.pose, far.twist)
        if inner(error, error) < (ON_POINT * far.reach) ** 2:
            return refusal(space, far.at, room)
        fill(far.move, 0.0)
        factor_gram(far.tip, far.rows, DAMPING * far.tip.damping)
        close_shortfall(far.tip, error, far.move)
        if inner(far.move, far.move) > 0.5**2:  # it is at a singularity
            break
        accumulate(far.at, far.move, 1.0)
    return OUT_OF_RANGE


@kernel
def begin_walk(far: FarSide, q: Array, direction: Array, longest: float) -> None:
    walk = far.walk[0]
    walk.paces, walk.free, walk.blocker = 0, 0, CLEAR
    walk.most_paces = int(min(longest / (PACE * far.reach), MOST_PACES))
    assign(far.direction, direction, 1 / math.sqrt(inner(direction, direction)))
    assign(far.at, q, 1.0)
    write_tip_pose(far.tip, q, far.pose)
    store(far.origin, tip_at(far.tip, q))


@kernel
def walk_on(far: FarSide, space: Space, of_tip: bool) -> int:
    """Take a pace along the line.

    What the hand may touch is pressed on purpose, so it has no far side. Nor has a table, however thin its top is.
    """
    walk = far.walk[0]
    walk.paces += 1
    if of_tip:
        found = _move_tip(
            far, space, add(vec(far.origin), times(vec(far.direction), walk.paces * PACE * far.reach)), 0.0
        )
    else:
        accumulate(far.at, far.direction[: len(far.at)], JOINT_PACE)
        found = refusal(space, far.at, 0.0)
    gone = sub(tip_at(far.tip, far.at), vec(far.origin))
    is_last = walk.paces > walk.most_paces or norm(gone) > FURTHEST * far.reach
    has_come_out = walk.blocker != CLEAR and walk.free > 0
    if found == CLEAR and walk.blocker != CLEAR and -gone[2] > STEEPEST * norm(gone):
        return NONE
    if is_last or found == OUT_OF_RANGE or (found != CLEAR and has_come_out):
        return FOUND if has_come_out else NONE
    if found == CLEAR:
        assign(far.exit, far.at, 1.0)
        walk.free += 1
        return FOUND if walk.free > (UNBLOCKED if walk.blocker == CLEAR else BEYOND) else GOING_ON
    is_first, walk.free = walk.blocker == CLEAR, 0
    walk.blocker = found if is_first else walk.blocker
    may_touch = found != ENGULFED and (space.geometry.pairs[found].touches or space.geometry.pairs[found].is_free)
    return NONE if is_first and may_touch else GOING_ON


@kernel
def _begin_candidate(far: FarSide, route: Route, candidate: int) -> None:
    walk = far.walk[0]
    while candidate >= 0 and walk.shut >> candidate % (SIDES * len(BACKS)) & 1 and candidate < 1000:
        candidate += 1
    walk.candidate, walk.side, walk.along, walk.proved, route.place[0].count = candidate, 0, 0.0, 0, 1
    assign(far.at, route.corners[0], 1.0)


@kernel
def begin_ways(far: FarSide, space: Space, route: Route) -> None:
    """Look for a way from the route's first corner to the exit. If nothing is on the line, that is tried first."""
    walk = far.walk[0]
    walk.shut = 0
    if walk.blocker >= 0 and space.first_gaps.values[walk.blocker] >= 0:
        space.first_gaps.values[walk.blocker] = ROOM + berth(space, walk.blocker)
    _begin_candidate(far, route, NOUGHT - (walk.blocker == CLEAR))


@inlined
def _offsets(far: FarSide, candidate: int) -> tuple[Vec, Vec]:
    """Return how far a candidate goes back, and aside. The smallest come first, and of those the one over the top."""
    ahead = vec(far.direction)
    if candidate < 0:
        return times(ahead, 0.0), times(ahead, 0.0)
    level = cross(ahead, (0.0, 0.0, 1.0) if abs(ahead[2]) < 0.95 else (1.0, 0.0, 0.0))
    level, side = times(level, 1 / norm(level)), candidate % SIDES
    angle = 2 * math.pi / SIDES * ((side + 1) // 2) * (1 if side % 2 else -1)
    aside = add(times(cross(level, ahead), math.cos(angle)), times(level, math.sin(angle)))
    back, size = BACKS[candidate // SIDES % len(BACKS)], ASIDES[candidate // (SIDES * len(BACKS))]
    return times(ahead, -back * far.reach), times(aside, size * far.reach)


@kernel
def try_ways(far: FarSide, space: Space, route: Route) -> int:
    """Add a corner to the way on trial, or prove a leg of it."""
    walk, corners = far.walk[0], route.corners
    if walk.candidate >= SIDES * len(BACKS) * len(ASIDES):
        return NONE
    if walk.side == 4:
        if walk.proved == route.place[0].count - 1:
            return FOUND
        walk.proved += 1
        goes_on = is_proved(space, corners[walk.proved - 1], corners[walk.proved])
    else:
        start, end, (back, aside) = (
            tip_at(far.tip, corners[0]),
            tip_at(far.tip, far.exit),
            _offsets(far, walk.candidate),
        )
        points = start, add(start, back), add(add(start, back), aside), sub(add(end, aside), back), end
        way = sub(points[walk.side + 1], points[walk.side])
        walk.along = min(walk.along + 1 / max(math.ceil(norm(way) / (LEG * far.reach)), 1), 1.0)
        room = ROOM if walk.side == 2 and walk.candidate >= 0 else 0.0
        goes_on = norm(way) == 0 or (
            _move_tip(far, space, add(points[walk.side], times(way, walk.along)), room) == CLEAR
            and add_corner(route, far.at)
        )
        if not goes_on and walk.side < 2 and walk.candidate >= 0:
            walk.shut |= 1 << walk.candidate % (SIDES * len(BACKS))
        if walk.along > 1 - 1e-9:
            walk.side, walk.along = walk.side + 1, 0.0
    if not goes_on:
        _begin_candidate(far, route, walk.candidate + 1)
    return GOING_ON
