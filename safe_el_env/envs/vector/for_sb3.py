"""A fleet as Stable-Baselines3's vector environment. Importing this imports torch."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import Info
from safe_el_env.envs.vector.fleet import WithFleet, checked_actions


class ArmVecEnv(WithFleet, DummyVecEnv):
    """Gives what a `DummyVecEnv` of the same environments gives. An episode that ends is reset within the same step."""

    def step_wait(self) -> tuple[Any, Array, Array, list[Info]]:
        """A bad action raises `ValueError`, and changes no environment."""
        rows, fleet = checked_actions(self.actions, self.envs), self._fleet
        if fleet is None:
            return super().step_wait()
        observations, rewards, terminated, truncated, info = fleet.step(rows, np.arange(self.num_envs))
        info["TimeLimit.truncated"] = truncated & ~terminated
        columns = (column.tolist() if column.ndim == 1 else list(column) for column in info.values())
        infos, dones = [dict(zip(info, row)) for row in zip(*columns)], terminated | truncated
        for arm, each in zip(fleet.arms, infos) if fleet.arms[0].errors_vary else ():
            each["model_errors"] = arm.plant.errors._asdict()
        for i in np.flatnonzero(dones).tolist():
            infos[i]["terminal_observation"] = observations[i].copy()
            observations[i], self.reset_infos[i] = self.envs[i].reset()
        return observations, rewards.astype(np.float32), dones, infos
