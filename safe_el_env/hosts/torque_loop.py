"""The shield in our own environments: the paper's torque loop follows the setpoint.

When it is lost, the setpoint brakes and waits, and goes on once the arm is back on it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.calls import skip
from safe_el_env.base.jit import bind, entry, join
from safe_el_env.base.vectors import assign, clamp, shorten
from safe_el_env.drives.bounds import RETURN_RATE
from safe_el_env.drives.inner_loop import InnerLoop
from safe_el_env.hosts.pressing import ease, new_press
from safe_el_env.laws.choice import Choice
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import Ramp
from safe_el_env.paper.cascade import COUNTS, Cascade, Counts, Law, OuterLoop, inner_loop
from safe_el_env.proof.state import pause
from safe_el_env.shield.codes import BLOCKED, DETOUR, EXPECTED
from safe_el_env.shield.step import NOT_MEASURED, Step, Stepper
from safe_el_env.shield.watch import EXACT, ROUGH, WITHIN, stray


class Controller(Protocol):
    """What drives an environment's arm: the paper's `Cascade`, or the shield's `TorqueLoop`; or `Torques` on either.

    Arrays are contiguous float64. A `state` has the measured positions and velocities of all the moving joints.
    """

    ramp: Ramp
    law: Law | None

    @property
    def shield(self) -> "TorqueLoop | None":
        """The shield in it, if it has one."""

    @property
    def inner(self) -> InnerLoop: ...

    @inner.setter
    def inner(self, inner: InnerLoop) -> None: ...

    def wrap_filter(self, wrapper: Callable[[Any], Any]) -> None:
        """Put something, such as a timer, round the call that filters a tick. The next `outer_loop` has it."""

    def reset(self, q: Array, qd: Array | float = 0.0) -> None:
        """Start from the arm at (q, qd), with no command."""

    def outer_loop(self, kind: int, target: Array) -> OuterLoop:
        """Return the calls that follow commands of a kind."""


class Tracking(NamedTuple):
    """What the arm is held to beside the margin, and working memory.

    Attributes:
        alarms: Rows of the least and greatest position, and the greatest velocity, that raise none. They use up most
            of the room between the setpoint's limits and the arm's own. So does `max_speed`.
        q: The active joints' measured positions.
        gap: Returns the setpoint's.
    """

    alarms: Array
    max_speed: float
    active: Array
    counts: Array
    before: Array
    measured: Array
    q: Array
    gap: Any


@entry
def _begin_counts(tracking: Tracking) -> None:
    counts = tracking.counts[0]
    counts.infeasible = counts.braking = counts.lost = counts.detour = counts.blocked = 0


@entry
def _counts(tracking: Tracking) -> Counts:
    counts = tracking.counts[0]
    return tracking.gap(), counts.infeasible, counts.braking, counts.lost, counts.detour, counts.blocked


@entry
def _count_status(tracking: Tracking, status: int) -> None:
    tracking.counts[0].detour += status == DETOUR
    tracking.counts[0].blocked += status == BLOCKED


@entry
def _read(tracking: Tracking, sensed: Array) -> None:
    for j in range(len(tracking.q)):
        tracking.q[j] = sensed[0, tracking.active[j]]


@entry
def _track(tracking: Tracking, step: Step, sensed: Array, shaped: Array, safe: Array, reference: Array) -> bool:
    """After a tick of the setpoint, write v_c, v* and the inner loop's velocity. Return whether the arm is off."""
    state, alarms, before, measured = step.state, tracking.alarms, tracking.before, tracking.measured
    near, squared_speed = True, 0.0
    for j in range(len(reference)):
        before[j] = state.q[j] - state.dt * state.v[j]
        measured[j], velocity = sensed[0, tracking.active[j]], sensed[1, tracking.active[j]]
        if not step.comparison.watched[j]:
            measured[j], velocity = before[j], 0.0
        room = alarms[0, j] - state.bounds.lower[j] if math.isfinite(alarms[0, j]) else 0.0
        near &= min(alarms[0, j], before[j] + room) <= measured[j] <= max(alarms[1, j], before[j] - room)
        near &= abs(velocity) <= alarms[2, j]
        squared_speed += velocity**2
        fastest = state.bounds.max_velocity[j]
        reference[j] = clamp(state.v[j] + RETURN_RATE * (before[j] - measured[j]), -fastest, fastest)
    shorten(reference, 1.005 * state.bounds.max_speed)
    assign(shaped, step.shaped, 1.0)
    assign(safe, step.velocity, 1.0)
    lost = not (near and squared_speed <= tracking.max_speed**2 and stray(step.comparison, before, measured) == WITHIN)
    if lost:
        pause(state, 1)
    counts = tracking.counts[0]
    counts.infeasible += step.progress[0].infeasible
    counts.braking += step.progress[0].braked
    counts.lost += lost
    return lost


@entry
def _track_fingers(step: Step, measured: Array, shaped: Array, reference: Array) -> None:
    for k in range(len(step.grip.wanted)):
        j, fastest = step.state.grips[k].joint, step.grip.speeds[k]
        shaped[j] = (step.grip.wanted[k] - step.start[j]) / step.state.dt
        reference[j] = clamp(step.velocity[j] + RETURN_RATE * (step.start[j] - measured[j]), -fastest, fastest)


class Following(NamedTuple):
    """`measured` has the positions if there is a gripper or a torque to offer, and is else `NOT_MEASURED`."""

    read: Any
    filter_tick: Any
    count: Any
    track: Any
    ease: Any
    track_fingers: Any
    kind: int
    target: Array
    measured: Array
    reference: Array
    is_pressing: Array


@entry
def _steer(parts: Following, state: Array, shaped: Array, safe: Array) -> bool:
    parts.read(state)
    parts.count(parts.filter_tick(parts.kind, parts.target, parts.measured))
    is_lost = parts.track(state, shaped, safe, parts.reference)
    is_pressing = parts.is_pressing[0] = parts.ease(state, parts.reference)
    parts.track_fingers(parts.measured, shaped, parts.reference)
    return is_lost and is_pressing


class TorqueLoop:
    """A `Controller` whose shaper and law act on the shield's setpoint, and whose inner loop follows that."""

    def __init__(self, setup: Setup, dt: float, choice: Choice, solver: str = "compiled") -> None:
        robot, presses = setup.robot, setup.scene.has_contact
        self._stepper = stepper = Stepper(setup, choice, dt, EXACT if presses else ROUGH, tracked=True, solver=solver)
        self.guard, self.world, self.ramp, self.law = stepper.guard, stepper.world, stepper.memory.ramp, stepper.law
        self.inner, self.filter_tick, self._of_the_arm = inner_loop(setup, dt), stepper.step, robot.arm_joints()
        self._bounds, self._has_gripper = self.ramp.brisk, bool(robot.gripper)
        bounds, q, sensed = self._bounds, self.guard.q, np.zeros((2, 1))
        ours = np.array([bounds.lower, bounds.upper, bounds.max_velocity])
        alarms = 0.3 * ours + 0.7 * np.array([robot.lower, robot.upper, robot.max_velocity])
        max_speed, counts = 0.3 * bounds.max_speed + 0.7 * setup.parameters.max_speed, np.zeros(1, dtype=COUNTS)
        tracking = Tracking(alarms, max_speed, setup.dynamics.active, counts, 0 * q, 0 * q, 0 * q, self.guard.gap)
        self._tracking: Tracking = bundled(tracking)
        self.counts, self.progress, self.detours = counts, stepper.memory.progress, stepper.detours
        self._track = bind(_track, (self._tracking, stepper.memory), sensed, q, q, q)
        self._track_fingers = bind(_track_fingers, (stepper.memory,), q, q, q) if robot.gripper else skip
        leading = self.guard.state, self.guard.reader
        self._ease = bind(ease, (*leading, new_press(setup)), sensed, q) if presses else skip

    @property
    def shield(self) -> "TorqueLoop":
        return self

    def wrap_filter(self, wrapper: Callable[[Any], Any]) -> None:
        self.filter_tick = wrapper(self.filter_tick)

    def reset(self, q: Array, qd: Array | float = 0.0) -> None:
        self._stepper.reset(q, qd * self._of_the_arm)
        self.inner.reset()

    def outer_loop(self, kind: int, target: Array) -> OuterLoop:
        tracking, reference, sensed = self._tracking, 0 * self.guard.q, np.zeros((2, 1))
        measured = tracking.q if self._has_gripper or kind == EXPECTED else NOT_MEASURED
        following = Following(
            bind(_read, (tracking,), sensed), self.filter_tick, bind(_count_status, (tracking,), 0), self._track,
            self._ease, self._track_fingers, kind, target, measured, reference, self.inner.is_pressing,
        )  # fmt: skip
        steer, counts = join(_steer, following, sensed, reference, reference), bind(_counts, (tracking,))
        restart = skip if self._ease is skip else self._start_from_the_arm
        return OuterLoop(bind(_begin_counts, (tracking,)), steer, restart, counts, reference)

    def _start_from_the_arm(self) -> None:
        """A contact may never let the arm come back to the setpoint. So once that is at rest, it goes to the arm."""
        q, bounds = self.guard.q, self._bounds
        if not self.guard.v.any():
            within = self._tracking.q.clip(np.minimum(bounds.lower, q), np.maximum(bounds.upper, q))
            self.world.reset(np.where(self._of_the_arm, within, q))


def new_controller(setup: Setup, dt: float, choice: Choice, solver: str = "compiled") -> TorqueLoop | Cascade:
    return (TorqueLoop if choice.shield else Cascade)(setup, dt, choice, solver)
