"""The shield in our own environments: the paper's torque loop follows the setpoint.

When it is lost, the setpoint brakes and waits, and goes on once the arm is back on it.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import assign, clamp, shorten
from safe_el_env.drives.bounds import RETURN_RATE
from safe_el_env.drives.inner_loop import InnerLoop
from safe_el_env.hosts.pressing import ease, new_press
from safe_el_env.laws.choice import Choice
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import VELOCITY, Ramp
from safe_el_env.paper.cascade import Cascade, Law, inner_loop
from safe_el_env.proof.state import pause
from safe_el_env.shield.step import NOT_MEASURED, Step, Stepper
from safe_el_env.shield.watch import EXACT, ROUGH, WITHIN, stray

INFEASIBLE, BRAKING, LOST = range(3)


class Controller(Protocol):
    """What drives an environment's arm: the paper's `Cascade`, or the shield's `TorqueLoop`.

    Arrays are contiguous float64. A `state` has the measured positions and velocities of all the moving joints.

    `outer_loop` is the call that filters a tick, which an evaluation times.
    """

    ramp: Ramp
    inner: InnerLoop
    law: Law | None
    outer_loop: Any

    def reset(self, q: Array, qd: Array | float = 0.0) -> None:
        """Start from the arm at (q, qd), with no command."""

    def aim(self, kind: int, target: Array) -> None:
        """Take the command for the next ticks, and begin their counts."""

    def velocity(self, state: Array, shaped: Array, safe: Array) -> Array:
        """Take a tick. Write v_c and v*, and return the velocity for the inner loop."""

    def counts(self) -> tuple[float, int, int, int]:
        """Return the least gap, and the infeasible, braking and lost ticks. The shield's gap is its setpoint's."""


class Tracking(NamedTuple):
    """What the arm is held to beside the margin, and working memory.

    Attributes:
        alarms: Rows of the least and greatest position, and the greatest velocity, that raise none. They use up most
            of the room between the setpoint's limits and the arm's own. So does `max_speed`.
        counts: The infeasible, braking and lost ticks.
    """

    alarms: Array
    max_speed: float
    active: Array
    counts: Array
    before: Array
    measured: Array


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
    tracking.counts[INFEASIBLE] += step.progress[0].infeasible
    tracking.counts[BRAKING] += step.progress[0].braked
    tracking.counts[LOST] += lost
    return lost


@entry
def _track_fingers(step: Step, measured: Array, shaped: Array, reference: Array) -> None:
    for k in range(len(step.grip.wanted)):
        j, fastest = step.state.grips[k].joint, step.grip.speeds[k]
        shaped[j] = (step.grip.wanted[k] - step.start[j]) / step.state.dt
        reference[j] = clamp(step.velocity[j] + RETURN_RATE * (step.start[j] - measured[j]), -fastest, fastest)


class TorqueLoop:
    """A `Controller` whose shaper and law act on the shield's setpoint, and whose inner loop follows that."""

    def __init__(self, setup: Setup, dt: float, choice: Choice, solver: str = "compiled") -> None:
        robot, presses, self._active = setup.robot, setup.scene.has_contact, setup.dynamics.active
        self._stepper = stepper = Stepper(setup, choice, dt, EXACT if presses else ROUGH, tracked=True, solver=solver)
        self.guard, self.world, self.ramp, self.law = stepper.guard, stepper.world, stepper.memory.ramp, stepper.law
        self.inner, self.outer_loop, self._of_the_arm = inner_loop(setup, dt), stepper.step, robot.arm_joints()
        self._bounds, self._reference, self._counts = self.ramp.brisk, 0 * self.guard.q, np.zeros(3, dtype=np.int64)
        bounds, q, sensed = self._bounds, self.guard.q, np.zeros((2, 1))
        ours = np.array([bounds.lower, bounds.upper, bounds.max_velocity])
        alarms = 0.3 * ours + 0.7 * np.array([robot.lower, robot.upper, robot.max_velocity])
        max_speed = 0.3 * bounds.max_speed + 0.7 * setup.parameters.max_speed
        tracking = Tracking(alarms, max_speed, self._active, self._counts, 0 * q, 0 * q)
        self._track = bind(_track, (tracking, stepper.memory), sensed, q, q, q)
        self._track_fingers = bind(_track_fingers, (stepper.memory,), q, q, q) if robot.gripper else None
        leading = self.guard.state, self.guard.reader
        self._ease = bind(ease, (*leading, new_press(setup)), sensed, q) if presses else None
        self.aim(VELOCITY, 0 * q)

    def reset(self, q: Array, qd: Array | float = 0.0) -> None:
        self._stepper.reset(q, qd * self._of_the_arm)
        self.inner.reset()

    def aim(self, kind: int, target: Array) -> None:
        self._kind, self._target, self._counts[:] = kind, target, 0

    def counts(self) -> tuple[float, int, int, int]:
        infeasible, braking, lost = self._counts.tolist()
        return self.guard.gap(), infeasible, braking, lost

    def velocity(self, state: Array, shaped: Array, safe: Array) -> Array:
        measured = state[0].take(self._active) if self._track_fingers else NOT_MEASURED
        self.outer_loop(self._kind, self._target, measured)
        is_lost = self._track(state, shaped, safe, self._reference)
        if self._ease:
            is_pressing = self.inner.is_pressing[0] = self._ease(state, self._reference)
            if is_lost and is_pressing and not self.guard.v.any():
                self._start_from_the_arm(state[0].take(self._active))
        if self._track_fingers:
            self._track_fingers(measured, shaped, self._reference)
        return self._reference

    def _start_from_the_arm(self, measured: Array) -> None:
        """A contact may never let the arm come back to the setpoint."""
        q, bounds = self.guard.q, self._bounds
        within = measured.clip(np.minimum(bounds.lower, q), np.maximum(bounds.upper, q))
        self.world.reset(np.where(self._of_the_arm, within, q))


def new_controller(setup: Setup, dt: float, choice: Choice, solver: str = "compiled") -> Controller:
    return (TorqueLoop if choice.shield else Cascade)(setup, dt, choice, solver)
