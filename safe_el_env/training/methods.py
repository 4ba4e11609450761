"""The baselines: what each does about violations while it learns."""

from typing import NamedTuple


class Method(NamedTuple):
    """A law, and what is taken off the reward: for each violating step, and for each rad/s of correction."""

    law: str
    penalty: float = 0.0
    correction_penalty: float = 0.0
    is_lagrangian: bool = False


METHODS = {
    "unfiltered": Method("none"),
    "penalty": Method("none", penalty=0.1),
    "lagrangian": Method("none", is_lagrangian=True),
    "shield": Method("smooth+shield"),
    "shield-penalty": Method("smooth+shield", correction_penalty=0.02),
}
COST_LIMIT = 0.0025  # the share of violating steps that the Lagrangian method aims at: one in two full episodes
MULTIPLIER_RATE = 0.2


class Price:
    """What a violating step costs, in all the environments of a run."""

    def __init__(self, method: Method) -> None:
        self.value, self._adapts = method.penalty, method.is_lagrangian

    def update(self, cost_rate: float) -> None:
        """Take a step of dual ascent on the Lagrange multiplier, given a rollout's share of violating steps."""
        if self._adapts:
            self.value = max(self.value + MULTIPLIER_RATE * (cost_rate - COST_LIMIT), 0.0)
