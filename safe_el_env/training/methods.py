"""The baselines: what each does about violations while it learns."""

from typing import Any, NamedTuple

from safe_el_env.laws.choice import BARE


class Method(NamedTuple):
    """A law, and what is taken off the reward: for each violating step, and for each rad/s of correction."""

    law: str
    penalty: float = 0.0
    correction_penalty: float = 0.0
    is_lagrangian: bool = False


SHIELD = "smooth+shield"
METHODS = {
    "unfiltered": Method(BARE),
    "penalty": Method(BARE, penalty=0.1),
    "lagrangian": Method(BARE, is_lagrangian=True),
    "shield": Method(SHIELD),
    "shield-penalty": Method(SHIELD, correction_penalty=0.02),
}
COST_LIMIT = 0.0025  # the share of violating steps that the Lagrangian method aims at: one in two full episodes
MULTIPLIER_RATE = 0.2


class Price:
    """What a violating step costs, in all the environments of a run, and a rad/s of correction."""

    def __init__(self, method: Method) -> None:
        self.value, self._adapts, self._of_correction = method.penalty, method.is_lagrangian, method.correction_penalty

    def of(self, info: dict[str, Any]) -> float:
        return self.value * info["cost"] + self._of_correction * info.get("correction", 0.0)

    def update(self, cost_rate: float) -> None:
        """Take a step of dual ascent on the Lagrange multiplier, given a rollout's share of violating steps."""
        if self._adapts:
            self.value = max(self.value + MULTIPLIER_RATE * (cost_rate - COST_LIMIT), 0.0)
