"""The baselines: what each does about violations while it learns."""

from typing import Any, NamedTuple

import gymnasium as gym

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import Step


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


class Priced(gym.Wrapper[Array, Array, Array, Array]):
    def __init__(self, env: gym.Env[Array, Array], price: Price) -> None:
        super().__init__(env)
        self._price = price

    def step(self, action: Any) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(reward) - self._price.value * info["cost"], terminated, truncated, info
