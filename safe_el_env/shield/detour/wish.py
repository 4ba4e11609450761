"""What the commander wants, as a velocity of the tip or of the joints, and whether the arm is getting there."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, fill, inner, shorten, store, vec
from safe_el_env.laws.shaper import POSITION, STREAM, TIP_STREAM, TIP_VELOCITY, VELOCITY, Ramp
from safe_el_env.proof.state import State
from safe_el_env.robot.kinematics import world_point
from safe_el_env.robot.tip import Tip, fill_jacobian
from safe_el_env.shield.codes import FOLLOW, FOLLOW_TIP

STALL, PROGRESS = 0.2, 0.3  # a stall is so many seconds of steering, with under this share of the commanded progress
SLOWEST = 0.002  # of the reach a second for the tip, and twice that in rad/s; a slower command is none
SLOWEST_PUSH, NEAREST_GOAL = 0.015, 3e-4  # likewise; a push is noisy, and a goal is wished for until it is reached
SMOOTHING = 0.05  # s; the time constant of `recent`
ABRUPT = 0.5  # the cosine of the angle from `recent` at which a command is a new one
CHASING = 8.0  # 1/s; a stream's pose is wished for at this times its distance
SERVO = 0.04  # s; a controller that pushes is taken to want the velocity that it would give in this time
MEMORY = 2.0  # s; the time constant with which `top_speed` and `top_wish` fade
DWINDLED = 0.4  # of `top_wish`; a controller that pushes with less is nearly where it wants to be
#   of_tip       says that the vectors are the tip's, `has_goal` that the command is a pose of the joints, and
#                `is_pushed` that it is known only by the acceleration that it gives
#   is_new       says that it has just stopped, turned abruptly, or changed its kind
#   tick         is the guard's at the end of the last step
#   top_speed    is the greatest that the arm has had of late, and `top_wish` that it was asked for before any stall
MOOD = record_type(
    kind="i8", of_tip="i8", has_goal="i8", is_pushed="i8", is_new="i8", tick="i8", stalled_for="f8", top_speed="f8",
    top_wish="f8",
)  # fmt: skip


class Wish(NamedTuple):
    """The vectors have room for either kind, and are zero beyond the one in use.

    Attributes:
        push: The joints' acceleration, which a host writes if it has no other command.
        now: The commanded velocity, and `recent` its mean of late.
        place: Where the arm is, and `moving` its velocity.
        free: Its velocity when it was last left alone.
        goal: The commanded pose of the joints, or position of the tip, if there is one.
    """

    tip: Tip
    reach: float
    mood: Array
    push: Array
    now: Array
    recent: Array
    place: Array
    moving: Array
    free: Array
    goal: Array
    spare: Array


def new_wish(tip: Tip, reach: float) -> Wish:
    n = len(tip.middle)
    return Wish(tip, reach, np.zeros(1, dtype=MOOD), np.zeros(n), *np.zeros((7, max(n, 3))))


@inlined
def speed(v: Array) -> float:
    return math.sqrt(inner(v, v))


@inlined
def cosine(a: Array, b: Array) -> float:
    return inner(a, b) / max(speed(a) * speed(b), 1e-300)


@inlined
def slowest(wish: Wish) -> float:
    mood = wish.mood[0]
    if mood.has_goal:
        return NEAREST_GOAL
    return (SLOWEST_PUSH if mood.is_pushed else SLOWEST) * (wish.reach if mood.of_tip else 2.0)


@kernel
def in_its_terms(wish: Wish, drives: Array, v: Array, out: Array) -> None:
    """Write a velocity of the joints as one of the wish's kind. `read` has left the Jacobian."""
    fill(out, 0.0)
    for i in range(3 if wish.mood[0].of_tip else len(v)):
        out[i] = inner(wish.tip.jacobian[i], v) if wish.mood[0].of_tip else v[i] * drives[i]


@kernel
def _read_command(wish: Wish, state: State, ramp: Ramp, kind: int, target: Array) -> bool:
    """Write `now` and `goal`. Return whether the goal has jumped."""
    now, has_jumped = wish.now, False
    if kind in (STREAM, TIP_STREAM):
        in_its_terms(wish, ramp.drives, wish.push, now)
        assign(now, now, SERVO)
        accumulate(now, wish.moving, 1.0)
    elif kind == TIP_VELOCITY:
        fill(now, 0.0)
        store(now, vec(target))
    elif kind == VELOCITY:
        in_its_terms(wish, ramp.drives, target, now)
    else:
        fill(now, 0.0)
        for i in range(3 if kind == FOLLOW_TIP else len(target)):
            asked = target[4 * i + 3] if kind == FOLLOW_TIP else target[i] if ramp.drives[i] else state.q[i]
            if kind == FOLLOW and math.isinf(state.bounds.lower[i]):  # as the stream does
                asked -= 2 * math.pi * np.rint((asked - state.q[i]) / (2 * math.pi))
            wish.spare[i], wish.goal[i], now[i] = asked - wish.goal[i], asked, CHASING * (asked - wish.place[i])
        jump = speed(wish.spare[: 3 if kind == FOLLOW_TIP else len(target)])
        has_jumped = jump > 0.1 + 3 * state.bounds.max_speed * state.ticks_a_step * state.dt
    shorten(now, state.bounds.max_speed * (wish.reach if wish.mood[0].of_tip else 1.0))
    return has_jumped


@kernel
def read(wish: Wish, state: State, ramp: Ramp, kind: int, target: Array) -> None:
    """Take in a step's command. A host that pushes may have taken ticks of its own since the last."""
    mood, duration = wish.mood[0], state.ticks_a_step * state.dt
    mood.of_tip, mood.has_goal = kind in (TIP_VELOCITY, TIP_STREAM, FOLLOW_TIP), kind in (POSITION, FOLLOW)
    mood.is_pushed, away_for = kind in (STREAM, TIP_STREAM), (state.status[0].ticks - mood.tick) * state.dt
    fill(wish.place, 0.0)
    if mood.of_tip:
        fill_jacobian(wish.tip, state.q)
        store(wish.place, world_point(wish.tip.frames[wish.tip.body], vec(wish.tip.point)))
    else:
        assign(wish.place[: len(state.q)], state.q, 1.0)
    in_its_terms(wish, ramp.drives, state.v, wish.moving)
    has_jumped = _read_command(wish, state, ramp, kind, target)
    is_another = has_jumped or kind != mood.kind or away_for > SMOOTHING
    has_turned = not (mood.has_goal or mood.is_pushed) and cosine(wish.now, wish.recent) < ABRUPT
    if is_another or has_turned:
        assign(wish.recent, wish.now, 1.0)
        mood.stalled_for = 0.0
    if is_another:
        assign(wish.free, wish.moving, 1.0)
    share = min(duration / SMOOTHING, 1.0)
    assign(wish.recent, wish.recent, 1 - share)
    accumulate(wish.recent, wish.now, share)
    has_stopped = speed(wish.recent) < slowest(wish)
    mood.kind, mood.is_new = kind, has_turned or has_stopped or (is_another and not mood.is_pushed)
    mood.top_speed = max(mood.top_speed * math.exp(-(duration + away_for) / MEMORY), speed(wish.moving))
    fading = 1.0 if mood.stalled_for > 0 else math.exp(-(duration + away_for) / MEMORY)
    mood.top_wish = max(mood.top_wish * fading, speed(wish.recent))


@inlined
def aims_nearby(wish: Wish) -> bool:
    """Such a command wants to go no further than the obstacle, so a far side is of no use to it."""
    return bool(wish.mood[0].is_pushed) and speed(wish.recent) < DWINDLED * wish.mood[0].top_wish


@kernel
def review(wish: Wish, state: State, ramp: Ramp, was_steered: bool) -> bool:
    """After a step that followed the command, return whether the arm has stalled."""
    mood, wanted = wish.mood[0], wish.spare
    in_its_terms(wish, ramp.drives, state.v, wish.moving)
    if mood.is_pushed:
        assign(wanted, wish.recent, 1.0)
    else:
        in_its_terms(wish, ramp.drives, ramp.shaped, wanted)
    is_held = was_steered and not mood.is_new and inner(wish.moving, wanted) < PROGRESS * inner(wanted, wanted)
    duration = state.ticks_a_step * state.dt
    mood.stalled_for = (
        min(mood.stalled_for + duration, 1.5 * STALL) if is_held else max(mood.stalled_for - 2 * duration, 0)
    )
    if not was_steered:
        assign(wish.free, wish.moving, 1.0)
    return mood.stalled_for >= STALL - 1e-9
