"""The wrapper that puts the outer loop between a policy and the arm."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array, finite_number
from safe_el_env.control.conditions import max_type_function
from safe_el_env.control.filter import VelocityFilter
from safe_el_env.control.laws import FEASIBLE
from safe_el_env.envs.arm import Info, Step, arm_of
from safe_el_env.envs.ticks import ROUNDING, distances


class SafetyFilter(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Filters the shaped command at every physics tick.

    Args:
        env: A SafeEL environment made with `safety_filter=False`.
        law: "nearby", "reshaped", "standard" or "smooth". The default suits the number of joints.
        correction_penalty: This times `info["correction"]` is taken off the reward.
        solver: "compiled", or "osqp" for the slow reference.

    Attributes:
        velocity_filter: The `VelocityFilter` that each tick calls.
    """

    def __init__(
        self,
        env: gym.Env[Array, Array],
        law: str | None = None,
        correction_penalty: float = 0.0,
        solver: str = "compiled",
    ) -> None:
        self._arm = arm_of(env)
        if env.has_wrapper_attr("velocity_filter"):
            raise ValueError("this environment is filtered already; make it with safety_filter=False")
        gym.utils.RecordConstructorArgs.__init__(self, law=law, correction_penalty=correction_penalty, solver=solver)
        gym.Wrapper.__init__(self, env)
        self._penalty = finite_number(correction_penalty, "correction_penalty")
        self.velocity_filter = VelocityFilter._from_plan(self._arm.plan, law, solver)
        self._gap, self._infeasible = math.inf, 0
        count = len(self._arm.ticks.velocity)
        self._mean_action = np.full(count, 1 / (count * self._arm.parameters.command_limit))

    def _outer_loop(self, q: Array, command: Array, out: Array) -> None:
        status, self._gap = self.velocity_filter._solve(q, command, out, self._gap)
        if status != FEASIBLE:
            self._infeasible += 1

    def _annotate(self, info: Info) -> Info:
        ticks = self._arm.ticks
        correction, greatest = distances(ticks.velocity, ticks.command)
        info["intervened"], info["correction"] = greatest > ROUNDING, correction
        info["applied_action"] = self._mean_action.dot(ticks.velocity)
        info["gap"], info["tracking_error"] = self._gap, distances(ticks.qd, ticks.velocity)[1]
        info["infeasible"], info["infeasible_ticks"] = self._infeasible > 0, self._infeasible
        return info

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._gap, self._infeasible = math.inf, 0
        self._outer_loop(self._arm.ticks.q[-1], self._arm.ticks.command[-1], np.empty(len(info["q"])))
        return observation, self._annotate(info)

    def step(self, action: Array) -> Step:
        self._gap, self._infeasible = math.inf, 0
        self._arm.outer_loop = self._outer_loop
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        finally:
            self._arm.outer_loop = None
        self._annotate(info)
        return observation, float(reward) - self._penalty * info["correction"], terminated, truncated, info

    def max_type_function(self, lipschitz: float = 1.0) -> float:
        """Return the paper's W at the current state, for an outer law with that Lipschitz constant.

        W <= 0 says that the arm is outside every margin, and tracks closely enough to stay so.
        """
        plan, ticks = self._arm.plan, self._arm.ticks
        result = self.velocity_filter(ticks.q[-1], ticks.command[-1])
        error = plan.dynamics.coupling @ (ticks.qd[-1] - result.velocity)
        energy = error @ plan.dynamics.evaluate(ticks.q[-1:], ticks.qd[-1:])[0][0] @ error / 2
        return max_type_function(
            plan.parameters, plan.tuning.inertia_bounds, len(result.velocity), lipschitz, result.gap, energy
        )
