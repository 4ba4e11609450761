"""A fleet as Gymnasium's vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import Info
from safe_el_env.envs.mismatch import ModelErrors
from safe_el_env.envs.vector.fleet import Env, WithFleet, checked_actions


def _with_masks(columns: dict[str, Any], count: int) -> Info:
    return columns | dict(zip([f"_{key}" for key in columns], np.ones((len(columns), count), dtype=bool)))


class ArmVectorEnv(WithFleet, gym.vector.SyncVectorEnv):
    """Gives what a `SyncVectorEnv` of the same environments gives. An episode that ends is reset by the next step."""

    def __init__(self, envs: list[Env], threads: int) -> None:
        super().__init__(envs, threads)
        self.env_fns = []  # no pickle could hold them

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Info]:
        """A bad action raises `ValueError`, and changes no environment."""
        rows, fleet = checked_actions(actions, self.envs), self._fleet
        if fleet is None:
            return super().step(actions)
        observations, rewards, terminated, truncated, info = fleet.step(rows, np.flatnonzero(~self._autoreset_envs))
        for i in np.flatnonzero(self._autoreset_envs).tolist():
            observations[i], first = self.envs[i].reset()
            rewards[i], terminated[i], truncated[i] = 0.0, False, False
            for key, column in info.items():
                column[i] = first[key]
        if fleet.arms[0].errors_vary:
            errors = np.array([arm.plant.errors for arm in fleet.arms]).T.copy()
            info["model_errors"] = _with_masks(dict(zip(ModelErrors._fields, errors)), self.num_envs)
        self._autoreset_envs, self._env_obs = terminated | truncated, list(observations.copy())  # as its parent does
        return observations, rewards, terminated, truncated, _with_masks(info, self.num_envs)
