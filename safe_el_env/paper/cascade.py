"""The paper's cascade, with no shield: a state and a command go in, and a velocity or a torque comes out.

command -> shaper -> v_c -> law -> v* -> inner loop -> torque
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind
from safe_el_env.collision.covers import Covers
from safe_el_env.drives.bounds import RETURN_RATE, Bounds, finger_limits, setpoint_bounds
from safe_el_env.drives.inner_loop import InnerLoop
from safe_el_env.laws.choice import BARE, Choice
from safe_el_env.laws.own_law import OwnLaw
from safe_el_env.laws.settings import FEASIBLE
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import SETTLING, TIP_VELOCITY, VELOCITY, advance_ramp, aim_ramp, new_ramp, reset_ramp
from safe_el_env.paper.filter import VelocityFilter
from safe_el_env.robot.tip import new_tip


class FilterLaw:
    """A `VelocityFilter` as a law. It has no memory."""

    def __init__(self, velocity_filter: VelocityFilter) -> None:
        self.filter, self._solve = velocity_filter, velocity_filter.solve_into

    def propose(self, q: Array, qd: Array, command: Array, out: Array, known: float) -> tuple[int, float]:
        """Write v* to `out`. Return its status, and the least gap if it finds one that is below `known`."""
        return self._solve(q, command, out, known)

    def reset(self) -> None:
        """There is nothing to forget."""


Law = FilterLaw | OwnLaw


def python_law(
    setup: Setup, choice: Choice, solver: str, shielded: tuple[Bounds, Callable[[], Covers]] | None = None
) -> Law | None:
    """Return the chosen law as Python calls it. `shielded` is that of `OwnLaw`."""
    if not isinstance(choice.law, str):
        return OwnLaw(choice.law, setup, shielded)
    return None if choice.law == BARE else FilterLaw(VelocityFilter.from_setup(setup, choice.law, solver))


def inner_loop(setup: Setup, dt: float) -> InnerLoop:
    gain, observer = setup.parameters.gain, setup.scene.observer
    return InnerLoop(setup.dynamics, setup.tuning.motors, gain, dt, observer, setup.robot.gripper)


class Cascade:
    """A controller, in ticks of `dt`, whose law acts on the measured state. It takes a gripper for any other joint."""

    def __init__(self, setup: Setup, dt: float, choice: Choice, solver: str = "compiled") -> None:
        robot, p, n, self._active = setup.robot, setup.parameters, len(setup.robot.joint_names), setup.dynamics.active
        self.ramp = new_ramp(p, setpoint_bounds(robot, p, setup.max_acceleration, True), dt, 1, SETTLING, np.ones(n))
        self.law, self.inner = python_law(setup, choice, solver), inner_loop(setup, dt)
        self.outer_loop: Callable[..., Any] | None = self.law.propose if self.law else None
        self._aim = bind(aim_ramp, (self.ramp,), VELOCITY, np.zeros(n), 1.0)
        self._advance = bind(advance_ramp, (self.ramp, new_tip(setup.kinematics)), np.zeros(n), np.zeros(n))
        self._coupled = self._active.tolist() != list(range(len(robot.bodies) - 1))
        self._gripper, self._finger_limits = list(robot.gripper), finger_limits(robot, tracked=True)
        self.aim(VELOCITY, np.zeros(n))

    def aim(self, kind: int, target: Array) -> None:
        self._aim(kind, target, 1.0)
        self._gap, self._infeasible_ticks, self._works_fingers = math.inf, 0, kind == TIP_VELOCITY and self._gripper

    def counts(self) -> tuple[float, int, int, int]:
        return self._gap, self._infeasible_ticks, 0, 0

    def reset(self, q: Array, qd: Array | float = 0.0) -> None:
        reset_ramp(self.ramp)
        self.inner.reset()
        if self.law:
            self.law.reset()

    def velocity(self, state: Array, shaped: Array, safe: Array) -> Array:
        state = state.take(self._active, axis=1) if self._coupled else state
        q = state[0]
        self._advance(q, shaped)
        if self._works_fingers:  # they stop at their limits
            (lower, upper, speeds), now = self._finger_limits, q[self._gripper]
            eased = self.ramp.fingers[self._gripper].clip(RETURN_RATE * (lower - now), RETURN_RATE * (upper - now))
            shaped[self._gripper] = eased.clip(-speeds, speeds)
        if self.outer_loop:
            status, self._gap = self.outer_loop(q, state[1], shaped, safe, self._gap)
            self._infeasible_ticks += status != FEASIBLE
        else:
            safe[:] = shaped
        return safe
