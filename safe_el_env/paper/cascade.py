"""The cascade: a state and a command go in, and a velocity or a torque comes out.

    command -> shaper -> v_c -> law -> v* -> [guard -> setpoint] -> inner loop -> torque

Without the guard, the shaper and the law act on the measured state, as in the paper. With it, they act on
its setpoint, and the arm follows that.
"""

import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.drives.bounds import full_bounds, setpoint_bounds, without_gripper
from safe_el_env.drives.inner_loop import InnerLoop
from safe_el_env.hosts.pressing import Compliance
from safe_el_env.hosts.torque_loop import Tracker
from safe_el_env.laws.choice import BARE, Choice
from safe_el_env.laws.own_law import OwnLaw
from safe_el_env.laws.setpoint_law import SetpointLaw
from safe_el_env.laws.settings import FEASIBLE, RESHAPING
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import Shaper
from safe_el_env.paper.filter import VelocityFilter
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.tick import BRAKED, TAKEN
from safe_el_env.shield.grip import BareGrip, Grip

SETTLING = 1 / 30  # s; a real arm ends a move to a position with this time constant, and a setpoint in one tick


class Law(Protocol):
    def propose(self, q: Array, qd: Array, command: Array, out: Array, known: float, /) -> tuple[int, float]:
        """Write v* to `out`. Return its status, and the least gap if it finds one that is below `known`."""

    def reset(self) -> None:
        """Begin an episode."""


class FilterLaw:
    """A `VelocityFilter` as a law. It has no memory."""

    def __init__(self, velocity_filter: VelocityFilter) -> None:
        self.filter, self._solve = velocity_filter, velocity_filter.solve_into

    def propose(self, q: Array, qd: Array, command: Array, out: Array, known: float) -> tuple[int, float]:
        return self._solve(q, command, out, known)

    def reset(self) -> None:
        """There is nothing to forget."""


def _make_law(
    setup: Setup, choice: Choice, solver: str, shaper: Shaper, guard: Guard | None
) -> Law | SetpointLaw | None:
    if not isinstance(choice.law, str):
        return OwnLaw(choice.law, setup, guard)
    if choice.law == BARE:
        return None
    if guard and choice.law not in RESHAPING and solver == "compiled":
        return SetpointLaw(choice.law, setup.parameters, shaper, guard, setup.robot, setup.scene.steers_at_tip)
    return FilterLaw(VelocityFilter.from_setup(setup, choice.law, solver))


class Cascade:
    """The controller, in ticks of `dt`. Arrays are contiguous float64, and results are written to the last ones.

    A `state` has the measured positions and velocities of all the moving joints as its two rows. For a
    torque, hand what `velocity` returns to `inner.torque`.

    Args:
        tracked: Whether our inner loop drives the arm. If not, only `take_ticks` is used, and needs the shield.
        ticks: How many ticks lie between two setpoints that such a robot is sent.
        delay: How late it may be, in seconds.

    Attributes:
        gap: The least gap that the law has found since `clear_counts`.
        infeasible_ticks: The ticks since then at which the law had no solution.
        changed_ticks: Those at which the shield's setpoint did not follow v_c.
        braking_ticks: Those at which it braked.
        steered_ticks: Those at which the law changed a stream for more than a limit.
        lost_ticks: Those at which the arm was off the setpoint.
    """

    def __init__(
        self, setup: Setup, dt: float, choice: Choice, solver: str = "compiled", tracked: bool = True, ticks: int = 1,
        delay: float = 0.0,
    ) -> None:  # fmt: skip
        self.setup, self.dt, self._tracked, self.guard, self.tracker = setup, dt, tracked, None, None
        robot, p, self._active = setup.robot, setup.parameters, setup.dynamics.active
        bounds = setpoint_bounds(robot, p, setup.max_acceleration, tracked)
        self._drives = robot.arm_joints() | (not choice.shield)  # a law alone takes a gripper for any joint
        if choice.shield:
            bounds = without_gripper(bounds, robot)
            limits = without_gripper(full_bounds(robot, p, setup.max_acceleration), robot)
            self.guard = Guard(setup.tight_parts, setup.margins, limits, bounds, dt, ticks, delay)
            self.tracker = (
                Tracker(self.guard, robot, self._active, p.max_speed, setup.scene.has_contact) if tracked else None
            )
        self.shaper = Shaper(setup.kinematics, p, bounds, dt, ticks, SETTLING if tracked else dt, self._drives)
        self.grip = Grip(self.guard, robot, self.shaper, tracked) if self.guard and robot.gripper else None
        self.bare_grip = BareGrip(robot, self.shaper) if robot.gripper and not self.guard else None
        self._compliance = Compliance(self.guard, setup) if self.guard and tracked and setup.scene.has_contact else None
        self.law = _make_law(setup, choice, solver, self.shaper, self.guard)
        self._coupled = self._active.tolist() != list(range(len(robot.bodies) - 1))
        self._reference, self._setpoint = np.zeros(len(self._active)), np.zeros((1, len(self._active)))
        self.clear_counts()

    @cached_property
    def inner(self) -> InnerLoop:
        setup = self.setup
        gain, observer = setup.parameters.gain, setup.scene.observer
        return InnerLoop(setup.dynamics, setup.tuning.motors, gain, self.dt, observer, setup.robot.gripper)

    def clear_counts(self) -> None:
        self.gap = math.inf
        self.infeasible_ticks = self.changed_ticks = self.braking_ticks = self.steered_ticks = self.lost_ticks = 0

    def counts(self) -> tuple[float, int, int, int]:
        """Return the gap, and the infeasible, braking and lost ticks. Behind the shield, the gap is the setpoint's."""
        gap = self.guard.gap() if self.guard else self.gap
        return gap, self.infeasible_ticks, self.braking_ticks, self.lost_ticks

    def take_over(self, other: "Cascade", q: Array, qd: Array) -> None:
        """Go on from another cascade's command, with the arm at (q, qd)."""
        self.reset(q)
        self.shaper.resume(other.shaper.shaped * self._drives)
        self.inner = other.inner
        if self.guard:
            self.guard.reset(q, qd * self._drives)

    def reset(self, q: Array) -> None:
        """Start with the arm at rest at q."""
        self.shaper.reset()
        if self._tracked:
            self.inner.reset()
        if self.guard:
            self.guard.reset(q)
        if self.grip:
            self.grip.gripper.reset()
        if self.law:
            self.law.reset()
        self.clear_counts()

    def propose(self, q: Array, qd: Array, shaped: Array, safe: Array) -> None:
        """The law: from v_c to v*."""
        law: Any = self.law
        if law:
            status, self.gap = law.propose(q, qd, shaped, safe, self.gap)
            self.infeasible_ticks += status != FEASIBLE
        else:
            safe[:] = shaped

    def take_ticks(self, path: Array, shaped: Array, safe: Array) -> None:
        """Move the guard's setpoint on by a tick for each row of `path`. Also writes the last v_c and v*."""
        if isinstance(self.law, SetpointLaw):
            infeasible, changed, braked, steered = self.law.take_ticks(path, shaped, safe)
            self.infeasible_ticks += infeasible
            self.changed_ticks += changed
            self.braking_ticks += braked
            self.steered_ticks += steered
            return
        assert self.guard is not None
        for position in path:
            self.shaper.advance(self.guard.q, shaped)
            if not self.guard.is_lost:  # a law that keeps failing must not hold up the stop
                self.propose(self.guard.q, self.guard.v, shaped, safe)
            if self.grip:
                safe[self.grip.joints] = 0.0
            self.steered_ticks += safe.tolist() != shaped.tolist()
            outcome = self.guard.advance(shaped, safe)
            self.changed_ticks += outcome != TAKEN
            self.braking_ticks += outcome == BRAKED
            position[:] = self.guard.q

    def velocity(self, state: Array, shaped: Array, safe: Array) -> Array:
        """Take a tick. Writes v_c and v*, and returns the velocity that the arm is to track."""
        if self.tracker:
            if self.grip:
                measured = state[0].take(self._active)
                fingers = self.grip.next_positions(measured)
            self.take_ticks(self._setpoint, shaped, safe)
            is_lost = self.tracker.track(state, self._reference)
            self.lost_ticks += is_lost
            if self._compliance:
                self.inner.is_pressing[0] = self._compliance.give_way(state, self._reference, is_lost)
            if self.grip:
                self.grip.track(measured, fingers, shaped, safe, self._reference)
            return self._reference
        if self._coupled:
            state = state.take(self._active, axis=1)
        q = state[0]
        self.shaper.advance(q, shaped)
        if self.bare_grip:
            self.bare_grip.advance(q, shaped)
        self.propose(q, state[1], shaped, safe)
        return safe
