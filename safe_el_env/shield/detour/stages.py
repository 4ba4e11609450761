"""The stages of a detour, and when each ends.

    stall -> LOOKING for where to come out -> PLANNING, while the arm brakes -> GOING -> hand back

Either of the first two may find nothing, and the arm is then BLOCKED.
"""

import math
from typing import NamedTuple

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import NOUGHT, accumulate, assign, inner
from safe_el_env.laws.shaper import Ramp
from safe_el_env.proof.state import State
from safe_el_env.shield.codes import FOLLOW_TIP
from safe_el_env.shield.detour import far_side, route, trees, wish
from safe_el_env.shield.detour.far_side import FarSide
from safe_el_env.shield.detour.route import Route
from safe_el_env.shield.detour.space import CLEAR, Space, begin_at, distance, is_clear, is_proved, refusal
from safe_el_env.shield.detour.trees import Trees
from safe_el_env.shield.detour.wish import Wish, cosine, speed

IDLE, LOOKING, PLANNING, GOING = (NOUGHT + k for k in range(4))
PATIENCE, PATIENCE_WITH_A_GOAL = 0.5, 4.0  # s of planning, after which there is taken to be no way
SPREAD, SPREAD_WITH_A_GOAL = 0.8, math.pi  # rad or m beyond the two ends, within which a way for the joints is sought
LINES = 3  # the command's, that of the last free motion, and the one between
REVIEW = 0.1  # s between two looks at a scene or a goal that changes
RETRY = 0.5  # s for which a search that failed is not repeated, even if they do
STUCK, LEAST_GAIN = 0.4, 0.005  # a way is given up if so many seconds gain less than so many radians, or 3% of its due
WORTH_IT = 0.02  # rad by which a way is longer than the straight line, for it to be dropped when that is clear
FORWARD = 0.1  # of the command that began a detour; with less of it along that direction, it has turned away
ATTEMPTS, ADVANCE, CALM = 3, 0.08, 3.0  # see `_may_begin`; the second is in reaches or radians, and the third in s
SHIFT = 0.005  # m or rad; a scene or a goal that has moved less is the same
#   time, since   are the guard's seconds now, and when the stage began; likewise `reviewed`, `gained`, `stalled`
#   is_blocked    says that the present stall has no way round; another look is taken from `retry` on
#   was_searched  says that a whole search showed that, which is repeated only after a change
#   scene         is `scene_mark` when the plan began, and `edition` that of the covers for which it holds
#   line          counts those that have been tried
#   left          is the least that was left of the way
PLAN = record_type(
    stage="i8", time="f8", since="f8", reviewed="f8", gained="f8", stalled="f8", retry="f8", is_blocked="i8",
    was_searched="i8", scene="f8", edition="i8", line="i8", left="f8", attempts="i8", has_turned="i8",
)  # fmt: skip


class Detour(NamedTuple):
    """All that detours work on. Of the guard's `state`, they only read.

    Attributes:
        shaped: The step's v_c, as it is reported. A led step reports the `stalled_command`, which is the last before.
        is_led: One flag, which has the step go to `route.lead` in place of its command.
        begun: The `recent` wish when the plan began, and `origin` the place. `goal` is the wish's then.
        first: The same wish for the first of a series of attempts, and `first_origin` its place.
    """

    state: State
    ramp: Ramp
    shaped: Array
    stalled_command: Array
    is_led: Array
    space: Space
    wish: Wish
    far: FarSide
    trees: Trees
    route: Route
    plan: Array
    begun: Array
    origin: Array
    goal: Array
    first: Array
    first_origin: Array


@kernel
def scene_mark(detour: Detour) -> float:
    """Return a number that changes with the covers, and with the place of any obstacle."""
    poses, mark = detour.space.geometry.poses, 1.0 * detour.state.status[0].edition
    for k in range(len(poses)):
        mark += 0.9 * poses[k].origin[0] + 1.3 * poses[k].origin[1] + 1.7 * poses[k].origin[2]
        mark += 0.11 * poses[k].rotation[0, 1] + 0.13 * poses[k].rotation[1, 2] + 0.17 * poses[k].rotation[2, 0]
    return mark


@inlined
def _enter(detour: Detour, stage: int) -> None:
    plan = detour.plan[0]
    plan.stage, plan.since, plan.reviewed, plan.gained, plan.left = stage, plan.time, plan.time, plan.time, math.inf


@kernel
def _give_up(detour: Detour) -> None:
    plan = detour.plan[0]
    plan.attempts += plan.was_searched
    plan.stage, plan.is_blocked, plan.retry = IDLE, True, plan.time + (RETRY if plan.was_searched else REVIEW)


@inlined
def hand_back(detour: Detour) -> None:
    detour.plan[0].stage, detour.wish.mood[0].stalled_for = IDLE, 0.0


@kernel
def _may_begin(detour: Detour) -> bool:
    """This keeps the arm from circling. One command gets a few attempts, and more only by getting further.

    A command that turned round as the arm went past aims at the obstacle itself, and gets none in a new direction.
    """
    plan, wished = detour.plan[0], detour.wish
    advance = (inner(wished.place, detour.first) - inner(detour.first_origin, detour.first)) / max(
        speed(detour.first), 1e-300
    )
    if plan.has_turned and cosine(wished.recent, detour.first) < wish.ABRUPT:
        return False
    if plan.attempts == 0 or advance > ADVANCE * (wished.reach if wished.mood[0].of_tip else 1.0):
        assign(detour.first, detour.first if plan.has_turned else wished.recent, 1.0)
        assign(detour.first_origin, wished.place, 1.0)
        plan.attempts = 0
    return plan.attempts < ATTEMPTS


@inlined
def _has_other_lines(detour: Detour) -> bool:
    wished = detour.wish
    is_like = 0.3 < cosine(wished.free, detour.begun) < 0.995
    return is_like and speed(wished.free) > wish.slowest(wished) and not wished.mood[0].has_goal


@kernel
def _walk_the_line(detour: Detour) -> None:
    """Sliding along an obstacle turns a command that aims at a point, so the last free motion may show the way better.

    It is even tried first for a push, whose direction the arm's inertia and its motors' limits distort.
    """
    wished, line, share = detour.wish, detour.wish.spare, detour.plan[0].line / (LINES - 1)
    assign(line, detour.begun, 1 / speed(detour.begun))
    if _has_other_lines(detour):
        share = 1 - share if wished.mood[0].is_pushed else share
        assign(line, line, 1 - share)
        accumulate(line, wished.free, share / speed(wished.free))
    longest = distance(wished.goal[:3], wished.place[:3]) if wished.mood[0].kind == FOLLOW_TIP else math.inf
    far_side.begin_walk(detour.far, detour.state.q, line, longest)
    _enter(detour, LOOKING)


@kernel
def look(detour: Detour) -> None:
    """Begin to look for a way, from where the arm is."""
    plan, wished = detour.plan[0], detour.wish
    if plan.is_blocked and plan.was_searched and abs(scene_mark(detour) - plan.scene) > SHIFT:
        plan.attempts = min(plan.attempts, ATTEMPTS - 1)  # what has failed was another scene
    if wish.aims_nearby(wished) or not _may_begin(detour):
        plan.stage, plan.is_blocked, plan.retry = IDLE, True, plan.time + REVIEW
        return
    plan.line = plan.was_searched = 0
    assign(detour.begun, wished.recent, 1.0)
    assign(detour.origin, wished.place, 1.0)
    assign(detour.goal, wished.goal, 1.0)
    plan.scene, plan.edition = scene_mark(detour), detour.state.status[0].edition
    begin_at(detour.space, detour.state.q)
    _walk_the_line(detour)


@kernel
def _find_nothing(detour: Detour) -> None:
    plan = detour.plan[0]
    plan.line, plan.was_searched = plan.line + 1, plan.was_searched or plan.stage == PLANNING
    if plan.line < LINES and _has_other_lines(detour):
        _walk_the_line(detour)
    else:
        _give_up(detour)


@kernel
def _begin_planning(detour: Detour) -> None:
    mood, way, space = detour.wish.mood[0], detour.route, detour.space
    route.halt(way, detour.state)
    if mood.of_tip:
        far_side.begin_ways(detour.far, space, way)
    else:
        spread = SPREAD_WITH_A_GOAL if mood.has_goal else SPREAD
        trees.begin(detour.trees, space, way.anchor, detour.far.exit, spread, not mood.has_goal)
    _enter(detour, PLANNING)


@kernel
def work(detour: Detour) -> None:
    """Do a small piece of the present stage."""
    plan, mood, far, space = detour.plan[0], detour.wish.mood[0], detour.far, detour.space
    if plan.stage == LOOKING and mood.has_goal:
        assign(far.exit, detour.goal, 1.0)
        found = far_side.FOUND if refusal(space, far.exit, 0.0) == CLEAR else far_side.NONE
    elif plan.stage == LOOKING:
        found = far_side.walk_on(far, space, mood.of_tip != 0)
    elif mood.of_tip:
        found = far_side.try_ways(far, space, detour.route)
    elif trees.work(detour.trees, space, detour.route):
        found = far_side.FOUND
    else:
        is_late = plan.time - plan.since > (PATIENCE_WITH_A_GOAL if mood.has_goal else PATIENCE)
        found = far_side.NONE if is_late and detour.trees.search[0].stage <= trees.JOINING else far_side.GOING_ON
    if found == far_side.NONE:
        _find_nothing(detour)
    elif found == far_side.FOUND and plan.stage == LOOKING:
        _begin_planning(detour)
    elif found == far_side.FOUND:
        route.set_out(detour.route)
        assign(detour.begun, far.direction, speed(detour.begun))
        plan.attempts, plan.is_blocked = plan.attempts + 1, False
        _enter(detour, GOING)


@kernel
def is_called_off(detour: Detour) -> bool:
    """Return whether the command has stopped, or turned away from what the detour is for."""
    plan, wished, begun = detour.plan[0], detour.wish, detour.begun
    if wished.mood[0].has_goal:
        forward = inner(wished.goal, begun) - inner(detour.origin, begun)
        return wished.mood[0].is_new != 0 or forward < 0.5 * (inner(detour.goal, begun) - inner(detour.origin, begun))
    has_turned = inner(wished.recent, begun) < FORWARD * inner(begun, begun)
    plan.has_turned |= has_turned and plan.stage == GOING and not wished.mood[0].is_new
    return has_turned or wished.mood[0].is_new != 0


@kernel
def _review(detour: Detour) -> None:
    """Hand back if a change has cleared the straight line, and plan anew if it has blocked the way."""
    plan, way, space, wished = detour.plan[0], detour.route, detour.space, detour.wish
    place, n, scene = way.place[0], len(way.anchor), scene_mark(detour)
    plan.reviewed, has_changed = plan.time, abs(scene - plan.scene) > SHIFT
    has_moved = wished.mood[0].has_goal != 0 and distance(wished.goal, detour.goal) > SHIFT
    end = wished.goal[:n] if has_moved else way.corners[place.count - 1]
    if has_moved or (has_changed and route.way_left(way, way.anchor) > distance(way.anchor, end) + WORTH_IT):
        is_open = refusal(space, end, 0.0) == CLEAR and is_clear(space, way.anchor, end)
        if is_open and (has_moved or is_clear(space, way.corners[0], end)):
            hand_back(detour)
            return
    is_cut = has_changed and not is_proved(space, way.anchor, way.corners[place.next])
    for i in range(place.next, min(place.next + 3, place.count - 1) if has_changed else 0):
        is_cut = is_cut or not is_proved(space, way.corners[i], way.corners[i + 1])
    if is_cut:
        plan.attempts -= 1  # it was not the plan's fault
        look(detour)


@kernel
def top_speed(detour: Detour) -> float:
    """Return the speed of the joints at which the present leg has the commanded one."""
    wished, way, ramp = detour.wish, detour.route, detour.ramp
    mood, wanted = wished.mood[0], speed(wished.recent)
    if mood.has_goal:
        return ramp.gentle.max_speed
    if mood.is_pushed:
        mood.top_speed = max(mood.top_speed, 8 * wish.slowest(wished))
        wanted = min(wanted, mood.top_speed)
    assign(way.tried, way.corners[way.place[0].next], 1.0)
    accumulate(way.tried, detour.state.q, -1.0)
    wish.in_its_terms(wished, ramp.drives, way.tried, wished.spare)
    return min(wanted * speed(way.tried) / max(speed(wished.spare), 1e-12), ramp.gentle.max_speed)


@kernel
def go(detour: Detour) -> None:
    """A goal is reached exactly. Any other command gets the arm back when that would begin to brake for the end."""
    plan, way, state, wished = detour.plan[0], detour.route, detour.state, detour.wish
    left, place = route.way_left(way, state.q), way.place[0]
    if left < plan.left - min(LEAST_GAIN, 0.03 * STUCK * top_speed(detour)):
        plan.left, plan.gained = left, plan.time
    is_final = wished.mood[0].has_goal and distance(wished.goal, detour.goal) < SHIFT
    is_there = left < 1e-6 or (place.next == place.count - 1 and distance(way.anchor, way.corners[place.next]) < 1e-3)
    if left < 1e-6 if is_final else is_there:
        hand_back(detour)
    elif plan.time - plan.gained > STUCK:
        look(detour)
    elif plan.time - plan.reviewed >= REVIEW:
        _review(detour)
