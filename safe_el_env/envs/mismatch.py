"""Ways in which the simulated arm differs from the controller's model of it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import finite_number

Amount = float | Sequence[float]
_LEAST = {"mass_error": -0.9, "friction_error": -1.0}


class ModelErrors(NamedTuple):
    """What the controller does not know, in one episode.

    Attributes:
        payload: A point mass at the tip, in kg.
        mass_error: Every link is heavier by this share, or lighter if it is negative.
        friction_error: Every joint has more dry friction, by this share of its torque limit.
        torque_disturbance: Each step, each joint gets a uniform torque of up to this share of its limit.
        position_noise: The standard deviation of the measured q, drawn each tick.
        velocity_noise: The same for qd.
    """

    payload: float = 0.0
    mass_error: float = 0.0
    friction_error: float = 0.0
    torque_disturbance: float = 0.0
    position_noise: float = 0.0
    velocity_noise: float = 0.0

    @property
    def noisy(self) -> bool:
        return bool(self.position_noise or self.velocity_noise)


def _range(amount: Amount, name: str) -> list[float]:
    amount = amount.tolist() if isinstance(amount, np.ndarray) else amount
    ends = list(amount) if isinstance(amount, list | tuple) else [amount, amount]
    if len(ends) != 2:
        raise ValueError(f"{name} must be a number or a range (low, high), not {amount!r}")
    low, high = (finite_number(end, name, _LEAST.get(name, 0.0)) for end in ends)
    if low > high:
        raise ValueError(f"{name} must be a range (low, high), not {amount!r}; swap them")
    return [low, high]


class Mismatch:
    """The range of each model error. A single number is a range of its own."""

    def __init__(self, amounts: Mapping[str, Amount]) -> None:
        low, high = zip(*(_range(amounts.get(name, 0.0), name) for name in ModelErrors._fields))
        self.low, self.high, self.varies = ModelErrors(*low), ModelErrors(*high), low != high

    def draw(self, rng: np.random.Generator) -> ModelErrors:
        return ModelErrors(*rng.uniform(self.low, self.high).tolist()) if self.varies else self.low
