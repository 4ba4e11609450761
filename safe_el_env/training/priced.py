"""Rewards less the price of violations. Importing this imports torch."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_el_env.training.methods import Price


class Priced(VecEnvWrapper):
    """`note` gets each step's rewards as they were, with its ends and infos."""

    def __init__(self, envs: VecEnv, price: Price, note: Callable[[Any, Any, Any], None]) -> None:
        super().__init__(envs)
        self._price, self._note = price, note

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        prices = np.array([self._price.of(info) for info in infos], dtype=rewards.dtype)
        self._note(rewards, dones, infos)
        return observations, rewards - prices, dones, infos
