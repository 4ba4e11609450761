"""Rewards less the price of violations. Importing this imports torch."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from safe_el_env.training.methods import Price


class Priced(VecEnvWrapper):
    def __init__(self, envs: VecEnv, price: Price) -> None:
        super().__init__(envs)
        self._price = price

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        costs = np.array([info["cost"] for info in infos], dtype=rewards.dtype)
        return observations, rewards - self._price.value * costs, dones, infos
