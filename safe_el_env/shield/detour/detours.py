"""A step with detours: it takes in the command, plans within a budget, and looks out for a stall."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, join
from safe_el_env.base.vectors import assign
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.state import STOPPING
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.robot.tip import new_tip
from safe_el_env.shield.codes import BLOCKED, BRAKING, DETOUR, LOST, STEERED
from safe_el_env.shield.detour import far_side, route, stages, trees, wish
from safe_el_env.shield.detour.space import begin_at, distance, new_space
from safe_el_env.shield.detour.stages import CALM, GOING, IDLE, LOOKING, PLAN, PLANNING, SHIFT, Detour
from safe_el_env.shield.detour.wish import cosine

if TYPE_CHECKING:
    from safe_el_env.shield.step import Step

WORK_A_SECOND = 18_000.0  # in poses checked


@entry
def _before(detour: Detour, kind: int, target: Array) -> None:
    """Take in the command, plan within the budget, and decide whether the step is led."""
    plan, state, space, way = detour.plan[0], detour.state, detour.space, detour.route
    wish.read(detour.wish, state, detour.ramp, kind, target)
    plan.time, account = state.status[0].ticks * state.dt, space.account[0]
    account.credit = min(account.credit, 0.0) + WORK_A_SECOND * state.ticks_a_step * state.dt
    if plan.stage != IDLE and (state.status[0].mode > STOPPING or stages.is_called_off(detour)):
        stages.hand_back(detour)
    if detour.wish.mood[0].is_new or plan.time - plan.stalled > CALM:
        plan.attempts = plan.has_turned = plan.is_blocked = 0
    if plan.stage != IDLE:
        plan.stalled = plan.time
        route.read_velocity(way, state)
        for j in range(len(way.v)):
            way.v[j] *= space.drives[j]
            way.lead[j] = way.lead[j] if space.drives[j] else state.q[j]
        if plan.edition != state.status[0].edition:
            plan.edition = state.status[0].edition
            begin_at(space, state.q)
    if plan.stage == GOING:
        stages.go(detour)
    while plan.stage in (LOOKING, PLANNING) and account.credit > 0:
        stages.work(detour)
    detour.is_led[0] = plan.stage >= PLANNING or (plan.stage == LOOKING and detour.is_led[0])
    if plan.stage == GOING:
        route.follow(way, space, state, stages.top_speed(detour))
    elif detour.is_led[0]:
        route.head_for(way, state, way.anchor, math.inf)


@entry
def _after(detour: Detour, status: int) -> int:
    """Look out for a stall, and return the step's status."""
    plan, state, wished = detour.plan[0], detour.state, detour.wish
    wished.mood[0].tick = state.status[0].ticks
    if status == LOST:
        return status
    if detour.is_led[0]:
        assign(detour.shaped, detour.stalled_command, 1.0)
        return BLOCKED if plan.is_blocked else DETOUR
    assign(detour.stalled_command, detour.shaped, 1.0)
    is_stalled = wish.review(wished, state, detour.ramp, STEERED <= status <= BRAKING)
    plan.is_blocked &= wished.mood[0].stalled_for > 0
    if is_stalled and plan.stage == IDLE:
        plan.stalled = plan.time
        has_moved = distance(wished.place, detour.origin) > 10 * SHIFT or cosine(wished.recent, detour.begun) < 0.9
        has_moved |= wished.mood[0].has_goal != 0 and distance(wished.goal, detour.goal) > SHIFT
        may_differ = has_moved or not plan.was_searched or abs(stages.scene_mark(detour) - plan.scene) > SHIFT
        if not plan.is_blocked or (may_differ and plan.time >= plan.retry):
            stages.look(detour)
    return BLOCKED if plan.is_blocked else status


class Leading(NamedTuple):
    before: Any
    step: Any
    after: Any


@entry
def _take_step(parts: Leading, kind: int, target: Array, measured: Array) -> int:
    parts.before(kind, target)
    return int(parts.after(parts.step(kind, target, measured)))


class Detours:
    """Puts detours round a `Stepper`'s own `step`.

    Attributes:
        step: Takes that one's place.
        push: See `Wish`.
    """

    def __init__(self, guard: Guard, memory: "Step", kinematics: Kinematics, step: Callable[..., int]) -> None:
        tip, n = bundled(new_tip(kinematics)), len(guard.q)
        seconds = guard.state.ticks_a_step * guard.state.dt
        space = new_space(*guard.lend(), memory.ramp.brisk, memory.ramp.drives, seconds)
        wished, far = wish.new_wish(tip, float(kinematics.reach[1])), far_side.new_far_side(kinematics, tip)
        self._memory = detour = bundled(Detour(
            guard.state, memory.ramp, memory.shaped, np.zeros(n), memory.is_led, space, wished, far, trees.new_trees(n),
            route.new_route(memory.lead), np.zeros(1, dtype=PLAN), *np.zeros((5, max(n, 3))),
        ))  # fmt: skip
        self.push = detour.wish.push
        parts = Leading(bind(_before, (detour,), 0, guard.q), step, bind(_after, (detour,), 0))
        self.step = join(_take_step, parts, 0, guard.q, guard.q)

    def reset(self) -> None:
        detour = self._memory
        for records in (detour.plan, detour.wish.mood, detour.trees.search, detour.space.account):
            records[0] = 0
        detour.is_led[0], detour.wish.mood["kind"] = False, -1

    def way(self) -> Array:
        """Return the corners that are still ahead, or none."""
        way = self._memory.route
        ((count, first, _),) = way.place.tolist()
        return way.corners[first : count if self._memory.plan["stage"][0] == GOING else 0].copy()

    @property
    def is_planning(self) -> bool:
        """Whether the next step goes on with a search."""
        return self._memory.plan["stage"][0] in (LOOKING, PLANNING)
