"""The shield's one step, from a command to the setpoint and its status. Every host takes it.

    command -> [a detour] -> gripper -> [a stream or a torque, offered whole] -> ticks of: shaper -> law -> guard

It is one compiled call. A law in Python cannot be called from there, so the step returns to ask it, and is taken up
again with the answer.
"""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import NOUGHT, accumulate, assign, fill, inner
from safe_el_env.drives.bounds import full_bounds, less_rounding, setpoint_bounds, without_gripper
from safe_el_env.laws import setpoint_law, shaper
from safe_el_env.laws.choice import Choice
from safe_el_env.laws.constraints import NO_KEY
from safe_el_env.laws.cover_rows import parts_of_key
from safe_el_env.laws.setpoint_law import WarmLaw
from safe_el_env.laws.settings import FEASIBLE
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import POSITION, STREAM, TIP_STREAM, VELOCITY, Ramp, advance_ramp, aim_ramp
from safe_el_env.paper.cascade import python_law
from safe_el_env.proof import state as modes
from safe_el_env.proof.gripper import allow_fingers
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.measured import take_expected_tick
from safe_el_env.proof.smoothing import new_smoothing, stream_at
from safe_el_env.proof.state import State, must_brake, pause, show
from safe_el_env.proof.tick import SHORTEST_MOVE, abandon_step, accepts, take_tick
from safe_el_env.proof.world import World
from safe_el_env.robot.tip import Tip, new_tip
from safe_el_env.shield.codes import (
    ANSWERED,
    ASKING,
    BRAKING,
    EXPECTED,
    FOLLOW,
    FOLLOW_TIP,
    FREE,
    LOST,
    SLOWED,
    STEERED,
)
from safe_el_env.shield.detour.detours import Detours
from safe_el_env.shield.grip import Grip, new_grip, want_fingers
from safe_el_env.shield.stream import Stream, follow, follow_tip, new_stream
from safe_el_env.shield.watch import Comparison, Watch, remember

NO_LAW, COMPILED, IN_PYTHON = range(3)
PACES = (1.0, 0.5, 0.25, 0.1)  # shares of the speed limit at which a step is tried; after them, it only brakes
NOT_MEASURED = np.zeros(0)
# The present step is of a `kind`, ends at the guard's tick `until`, and has had some `tries`, or none if it was taken
# whole. Of the ticks of the last try, some were `infeasible` for the law, `changed` the command, `braked`, or `steered`
# a stream by more than a limit. The guard's `refusals` are those before the step, and its `edition` is the one that the
# law's rows belong to.
PROGRESS = record_type(
    kind="i8", until="i8", tries="i8", infeasible="i8", changed="i8", braked="i8", steered="i8", refusals="i8",
    edition="i8",
)  # fmt: skip


class Step(NamedTuple):
    """All that a step works on.

    Attributes:
        command: A stream's joint positions.
        start: The setpoint's position before the step, and `first_shaped` v_c.
        shaped: v_c of the last tick, and `proposed` the law's v*.
        path: The setpoint after each tick, or the stream at the robot's rate if there is one.
        velocity: The step's mean.
        is_led: One flag, with which a detour has the arm follow its `lead`. The fingers still follow the command.
    """

    state: State
    ramp: Ramp
    tip: Tip
    law: int
    warm: WarmLaw
    stream: Stream
    grip: Grip
    comparison: Comparison
    progress: Array
    command: Array
    start: Array
    first_shaped: Array
    shaped: Array
    proposed: Array
    path: Array
    velocity: Array
    is_led: Array
    lead: Array


@inlined
def _offer_expected(step: Step, velocity: Array, measured: Array) -> bool:
    ramp = step.ramp
    for j in range(len(velocity)):
        step.command[j], step.shaped[j] = (
            measured[j] if ramp.drives[j] else step.state.q[j],
            velocity[j] * ramp.drives[j],
        )
    if not take_expected_tick(step.state, step.command, step.shaped):
        return False
    assign(ramp.shaped, step.shaped, 1.0)
    return True


@inlined
def _begin(step: Step, kind: int, target: Array, measured: Array) -> bool:
    """Decide on the fingers, and aim the shaper. Return whether the command was taken whole instead."""
    state, ramp, progress, is_taken = step.state, step.ramp, step.progress[0], False
    assign(step.start, state.q, 1.0)
    if len(state.grips):
        is_position = kind in (POSITION, FOLLOW)
        is_for_joints = is_position or kind in (VELOCITY, EXPECTED)
        want_fingers(step.grip, state, target if is_for_joints else ramp.fingers, is_position)
        allow_fingers(state, step.grip.wanted, measured)
    if kind == EXPECTED:
        is_taken, kind = _offer_expected(step, target, measured), NOUGHT + VELOCITY
    elif kind == FOLLOW or step.is_led[0]:
        assign(step.command, step.lead if step.is_led[0] else target, 1.0)
        kind = NOUGHT + FOLLOW
        is_taken = follow(step.stream, ramp, state, step.command)
    elif kind == FOLLOW_TIP:
        is_taken = follow_tip(step.stream, ramp, step.tip, state, target)
    if kind >= FOLLOW:
        aim_ramp(ramp, STREAM if kind == FOLLOW else TIP_STREAM, step.stream.target, 1.0)
    else:
        aim_ramp(ramp, kind, target, 1.0)
    assign(step.first_shaped, ramp.shaped, 1.0)
    progress.kind, progress.tries, progress.refusals = kind, 0, state.status[0].refusals
    progress.infeasible = progress.braked = 0
    progress.until = state.status[0].ticks + (0 if is_taken else state.ticks_a_step)
    return is_taken


@inlined
def _begin_try(step: Step) -> None:
    state, progress, command = step.state, step.progress[0], step.ramp.command[0]
    if progress.tries == len(PACES):
        pause(state, state.ticks_a_step)
    command.pace, command.left = PACES[progress.tries % len(PACES)], state.ticks_a_step
    assign(step.ramp.shaped, step.first_shaped, 1.0)
    progress.infeasible = progress.braked = 0
    progress.changed = progress.steered = progress.tries
    progress.tries += 1


@inlined
def _ask_compiled_law(step: Step) -> tuple[bool, bool]:
    """Return whether the guard accepts its proposal, and whether it measured at the tip."""
    state, warm, progress = step.state, step.warm, step.progress[0]
    if progress.edition != state.status[0].edition:
        progress.edition = state.status[0].edition
        setpoint_law.forget_rows(warm)
    solved, at_tip = setpoint_law.propose(warm, step.ramp, step.tip)
    accepted = accepts(state, warm.last)
    if not (accepted or must_brake(state)):
        solved = setpoint_law.think_again(warm, solved, at_tip)
        accepted = accepts(state, warm.last)
    progress.infeasible += not solved
    progress.steered += step.ramp.command[0].kind >= STREAM and setpoint_law.held_by(warm)[0]
    return accepted, at_tip


@inlined
def _finish_tick(step: Step) -> None:
    state, progress, shaped, proposed = step.state, step.progress[0], step.shaped, step.proposed
    if step.law == COMPILED:
        accepted, at_tip = _ask_compiled_law(step)
    else:
        for j in range(len(proposed)):
            proposed[j] = shaped[j] if step.law == NO_LAW else proposed[j] if step.ramp.drives[j] else 0.0
            progress.steered += proposed[j] != shaped[j]
        accepted, at_tip = accepts(state, proposed), False
    assign(proposed, state.tried, 1.0)
    accumulate(proposed, shaped, -1.0)
    is_changed, tick = not accepted or inner(proposed, proposed) > 1e-18, state.status[0].ticks % state.ticks_a_step
    take_tick(state, accepted)
    followed = setpoint_law.share_followed(step.tip, shaped, state.v) if at_tip and is_changed else 1.0
    step.ramp.command[0].followed = followed
    progress.changed, progress.braked = progress.changed + is_changed, progress.braked + (not accepted)
    assign(step.path[tick], state.q, 1.0)


@inlined
def _status_of_ticks(step: Step) -> int:
    state, progress = step.state, step.progress[0]
    if progress.braked and state.status[0].mode == modes.LOST:
        return LOST
    if progress.kind < STREAM:
        return BRAKING if progress.braked else STEERED if progress.changed else FREE
    if progress.braked and (progress.kind < FOLLOW or state.status[0].refusals > progress.refusals):
        return BRAKING  # else a limit made a stream brake
    return STEERED if progress.steered else SLOWED


@kernel
def _end(step: Step, is_taken: bool) -> int:
    """Write the velocity, give the watch the path, and return the status."""
    state, kind, ticks = step.state, step.progress[0].kind, step.state.ticks_a_step
    status, is_as_commanded = FREE if is_taken else _status_of_ticks(step), kind == FOLLOW
    if kind >= FOLLOW and not is_taken:
        step.stream.memory[0].is_held = status != SLOWED
    for j in range(len(state.q)):
        mean = (state.q[j] - step.start[j]) / (ticks * state.dt)
        step.velocity[j] = state.v[j] if (is_taken or ticks == 1) and step.ramp.drives[j] else mean
        is_as_commanded &= state.q[j] == step.command[j]
        for tick in range(ticks if is_taken else 0):
            step.path[tick, j] = state.q[j] + (tick + 1 - ticks) * state.dt * state.v[j]
    for tick in range(ticks if state.smoothing.period else 0):
        stream_at(state, NOUGHT, (tick + 1 - ticks) * state.dt, step.path[tick])
    remember(step.comparison, step.path)
    if kind == FOLLOW and status <= SLOWED:
        status = FREE if is_as_commanded else SLOWED
    for k in range(len(state.grips)):
        status = max(status, STEERED) if state.grips[k].next != step.grip.wanted[k] else status
    return status


@entry
def _take_step(step: Step, kind: int, target: Array, measured: Array) -> int:
    state, warm, is_answered = step.state, step.warm, kind == ANSWERED
    is_taken = not is_answered and _begin(step, kind, target, measured)
    while state.status[0].ticks < step.progress[0].until:
        if not is_answered:
            if state.status[0].ticks % state.ticks_a_step == 0:
                _begin_try(step)
            show(state, warm.q, warm.v, warm.law.geometry)
            advance_ramp(step.ramp, step.tip, warm.q, step.shaped)
            if step.law == IN_PYTHON and state.status[0].mode != modes.LOST:  # a failing law must not hold up the stop
                return ASKING
        is_answered = False
        _finish_tick(step)
    return _end(step, is_taken)


@entry
def _holder(step: Step) -> tuple[int, int]:
    key, blocker = setpoint_law.holding_row(step.warm), step.state.sweep.blocker
    k, leaf = blocker[0], blocker[1]
    fill(blocker, -1)
    if key != NO_KEY:
        k, _, leaf = parts_of_key(step.warm.law.geometry, key)
    return k, leaf


class Stepper:
    """The shaper, a law, the guard with its world, and the watch, joined in steps of some `ticks` of `dt`.

    Args:
        care: How the watch compares the robot with the setpoint.
        delay: How late the robot may be, in seconds.
        tracked: Whether our own torque loop drives the arm, which needs more room to the limits.
        rate: The rows a second of a stream for the robot, or 0.

    Attributes:
        step: Given (kind, target, measured), follows a command for a step, and returns its status. The arrays are
            contiguous float64. `measured` tells where the fingers are, and may be `NOT_MEASURED`.
        holder: Returns the pair, and the piece of it, that the law last gave way to or the guard refused for, or -1.
        detours: What leads the arm round a stall, if the choice has that. `step` then goes through it.
        memory: What the step works on, and leaves its results in.
    """

    def __init__(
        self, setup: Setup, choice: Choice, dt: float, care: int, ticks: int = 1, delay: float = 0.0,
        tracked: bool = False, solver: str = "compiled", rate: float = 0.0,
    ) -> None:  # fmt: skip
        robot, p, n = setup.robot, setup.parameters, len(setup.robot.joint_names)
        bounds = without_gripper(setpoint_bounds(robot, p, setup.max_acceleration, tracked), robot)
        limits = without_gripper(full_bounds(robot, p, setup.max_acceleration), robot)
        smoothing = new_smoothing(robot, setup.max_acceleration, ticks * dt, rate, delay)
        if rate:
            bounds, limits, delay = less_rounding(bounds), less_rounding(limits), delay + ticks * dt + smoothing.window
        self.guard = guard = Guard(robot, setup.tight_parts, setup.margins, limits, bounds, dt, ticks, delay, smoothing)
        self.world, self.watch = World(setup.scene, guard, ticks * dt), Watch(guard, robot, care)
        is_compiled = choice.law in ("smooth", "standard") and solver == "compiled"
        self.law = None if is_compiled else python_law(setup, choice, solver, (bounds, guard.present_covers))
        name, late = str(choice.law) if is_compiled else "smooth", delay + (ticks - 1 + SHORTEST_MOVE) * dt
        law = COMPILED if is_compiled else IN_PYTHON if self.law else NO_LAW
        ramp = shaper.new_ramp(p, bounds, dt, ticks, shaper.SETTLING if tracked else dt, robot.arm_joints())
        self.memory: Step = bundled(Step(
            guard.state, ramp, new_tip(setup.kinematics), law,
            setpoint_law.new_warm_law(name, setup, bounds, guard.copy, dt, late), new_stream(robot),
            new_grip(robot, ticks * dt, tracked), self.watch.comparison, np.zeros(1, dtype=PROGRESS),
            np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros((ticks, n)), np.zeros(n),
            np.zeros(1, dtype=bool), np.zeros(n),
        ))  # fmt: skip
        self._take_step = bind(_take_step, (self.memory,), VELOCITY, guard.q, guard.q)
        self._abandon, self.step = bind(abandon_step, (guard.state,)), self._ask_law if self.law else self._take_step
        self.holder, self.detours = bind(_holder, (self.memory,)), None
        if choice.detour:
            self.detours = Detours(guard, self.memory, setup.kinematics, self.step)
            self.step = self.detours.step

    def reset(self, q: Array, v: Array | float = 0.0, is_new_start: bool = True) -> None:
        """Start from the robot at (q, v)."""
        memory = self.memory
        self.world.reset(q, v, is_new_start)
        self.watch.reset()
        shaper.reset_ramp(memory.ramp)
        setpoint_law.reset_law(memory.warm)
        memory.progress["edition"], memory.stream.memory[0] = memory.state.status["edition"], (-1, 0, 0, 0)
        for part in (self.law, self.detours):
            if part:
                part.reset()

    def _ask_law(self, kind: int, target: Array, measured: Array) -> int:
        """If the law raises, the guard is left as it was."""
        memory, law, warm, infeasible = self.memory, self.law, self.memory.warm, 0
        assert law is not None
        try:
            status = self._take_step(kind, target, measured)
            while status == ASKING:
                infeasible += law.propose(warm.q, warm.v, memory.shaped, memory.proposed, np.inf)[0] != FEASIBLE
                status = self._take_step(ANSWERED, target, measured)
        except BaseException:
            self._abandon()
            memory.ramp.shaped[:] = memory.first_shaped
            raise
        if infeasible:
            memory.progress["infeasible"] = infeasible
        return int(status)
