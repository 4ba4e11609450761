"""The cascade: a state and a command go in, and a velocity or a torque comes out.

command -> shaper -> v_c -> law -> v* -> inner loop -> torque
"""

import math

from safe_el_env.base.arrays import Array
from safe_el_env.control.filter import VelocityFilter
from safe_el_env.control.inner_loop import InnerLoop
from safe_el_env.control.plan import Plan
from safe_el_env.control.settings import FEASIBLE
from safe_el_env.control.shaper import Shaper


class Cascade:
    """The controller, in ticks of `dt`. Arrays are contiguous float64, and results are written to the last ones.

    Attributes:
        law: The outer loop, or None for the bare arm.
        gap: The least gap since `clear_counts`.
        infeasible_ticks: The ticks since then at which the law had no solution.
    """

    def __init__(self, plan: Plan, dt: float) -> None:
        p, self._active = plan.parameters, plan.dynamics.active
        self.shaper = Shaper(len(self._active), p.command_limit, p.command_rate, dt)
        self.law: VelocityFilter | None = None
        self.inner = InnerLoop(plan.dynamics, plan.tuning.max_torque, p.gain, dt)
        self._coupled = self._active.tolist() != list(range(len(plan.dynamics.offsets)))
        self.clear_counts()

    def clear_counts(self) -> None:
        self.gap, self.infeasible_ticks = math.inf, 0

    def reset(self) -> None:
        """Start with the arm at rest."""
        self.shaper.reset()
        self.clear_counts()

    def velocity(self, positions: Array, shaped: Array, safe: Array) -> None:
        """Run the outer half for a tick, given the moving joints' positions. Writes v_c and v*."""
        self.shaper.advance(shaped)
        if self.law is None:
            safe[:] = shaped
        else:
            self.correct(positions[self._active] if self._coupled else positions, shaped, safe)

    def correct(self, q: Array, shaped: Array, safe: Array) -> None:
        assert self.law is not None
        status, self.gap = self.law._solve(q, shaped, safe, self.gap)
        self.infeasible_ticks += status != FEASIBLE
