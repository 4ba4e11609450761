"""The wrapper that puts the outer loop between a policy and the arm."""

from functools import cached_property
from typing import Any

import gymnasium as gym

from safe_el_env.base.arrays import Array, finite_number, plain_number
from safe_el_env.envs.arm import Info, Step, arm_of
from safe_el_env.envs.options import plain_options
from safe_el_env.envs.ticks import Report, add_filter_info, merged
from safe_el_env.laws.choice import LawSource, choose
from safe_el_env.laws.settings import LAWS
from safe_el_env.paper.cascade import FilterLaw
from safe_el_env.paper.conditions import max_type_function
from safe_el_env.paper.filter import VelocityFilter, check_solver


class SafetyFilter(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Filters the shaped command at every physics tick. From then on the arm inside is filtered, however it is stepped.

    Args:
        env: A SafeEL environment made with `safety_filter=False`.
        law: "nearby", "reshaped", "standard", "smooth" or "none"; a callable or "module:callable"; or any name
            with "+shield". The default suits the scene.
        correction_penalty: This times `info["correction"]` is taken off the reward.
        solver: "compiled", or "osqp" for the slow reference.
        shield: Whether the shield checks the law. By default it checks only a format 2 scene's default law.
        detour: Whether the shield goes round what stalls the arm.

    Attributes:
        velocity_filter: The law as a `VelocityFilter`; for "none" or a user's law, the scene's default law.
    """

    def __init__(
        self, env: gym.Env[Array, Array], law: LawSource | None = None, correction_penalty: float = 0.0,
        solver: str = "compiled", shield: bool | None = None, detour: bool = False,
    ) -> None:  # fmt: skip
        self._arm = arm = arm_of(env)
        if env.has_wrapper_attr("max_type_function"):
            raise ValueError("this environment is filtered already; make it with safety_filter=False")
        arguments = {"law": law, "correction_penalty": correction_penalty, "solver": solver, "shield": shield}
        gym.utils.RecordConstructorArgs.__init__(
            self, _disable_deepcopy=True, detour=plain_number(detour), **plain_options(arguments)
        )
        gym.Wrapper.__init__(self, env)
        self._penalty = arm.correction_penalty = finite_number(correction_penalty, "correction_penalty")
        self._solver, self._reports = check_solver(solver), arm.listen()
        self.choose_law(law, shield, detour)

    def choose_law(self, law: LawSource | None, shield: bool | None, detour: bool) -> None:
        self.choice = choose(self._arm.setup, law, shield, detour)
        self._cascade = self._arm.new_controller(self.choice, self._solver)
        vars(self).pop("velocity_filter", None)
        self._arm.use(self._cascade)  # so that no way to step the arm goes round the filter

    @cached_property
    def velocity_filter(self) -> VelocityFilter:
        if isinstance(self._cascade.law, FilterLaw):
            return self._cascade.law.filter
        law = str(self.choice.law) if self.choice.law in LAWS else None
        return VelocityFilter.from_setup(self._arm.setup, law, self._solver)

    def _annotate(self, info: Info) -> float:
        """Add what the filter did in the arm's latest steps, and return the sum of their corrections."""
        arm, reports = self._arm, self._reports
        if len(reports) == 1:
            report, action, applied = reports[0], arm.action, arm.stepping.applied.copy()
        elif reports:
            report, action = merged(reports), arm.action
            applied = arm.actions.applied(report.mean_velocity, arm.ticks.q[-1])
        else:
            report = self._at_rest()
            action = applied = arm.actions.at_rest(arm.ticks.q[-1])
        add_filter_info(info, report, action, applied, self.choice)
        return report.correction * len(reports)

    def _at_rest(self) -> Report:
        q = self._arm.ticks.q[-1]
        if shield := self._cascade.shield:
            return Report(mean_velocity=0 * q, gap=shield.guard.gap())
        result = self.velocity_filter(q, 0 * q)
        return Report(mean_velocity=0 * q, gap=result.gap, infeasible_ticks=int(not result.feasible))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        self._arm.use(self._cascade)
        observation, info = self.env.reset(seed=seed, options=options)
        self._annotate(info)
        return observation, info

    def step(self, action: Array) -> Step:
        self._arm.use(self._cascade)
        self._reports.clear()
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(reward) - self._penalty * self._annotate(info), terminated, truncated, info

    def max_type_function(self, lipschitz: float = 1.0) -> float:
        """Return the paper's W at the current state, for an outer law with that Lipschitz constant.

        W <= 0 says that the arm is outside every margin, and tracks closely enough to stay so.
        """
        setup, ticks, lipschitz = self._arm.setup, self._arm.ticks, plain_number(lipschitz)
        result = self.velocity_filter(ticks.q[-1], ticks.command[-1])
        error = setup.dynamics.coupling @ (ticks.qd[-1] - result.velocity)
        energy = error @ setup.dynamics.evaluate(ticks.q[-1:], ticks.qd[-1:])[0][0] @ error / 2
        joints, inertia = len(result.velocity), setup.tuning.inertia_bounds
        return max_type_function(setup.parameters, inertia, joints, lipschitz, result.gap, energy)


class OwnFilter(SafetyFilter):
    """The filter that `gym.make` adds. Its arguments are in the spec already, where they can be overridden."""

    @property
    def spec(self) -> gym.envs.registration.EnvSpec | None:  # type: ignore[override]
        return self.env.spec
