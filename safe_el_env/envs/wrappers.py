"""Small wrappers for training code."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import COSTS, Info, Step, arm_of

_SUMMED = ("cost", *COSTS, "infeasible_ticks")
_AVERAGED = {"intervention_rate": "intervened", "mean_correction": "correction"}


class SafetyStatistics(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Adds the episode's safety statistics to its last `info`, as floats under "episode_safety".

    Put it outside the filter, where `gym.make` leaves it, so that it sees the filter's `info`.
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._arm = arm_of(env)
        self._clear()

    def _clear(self) -> None:
        self._totals = dict.fromkeys(("steps", *_SUMMED, *_AVERAGED, "peak_speed", "peak_torque", "success"), 0.0)

    def statistics(self) -> dict[str, float]:
        """Return the statistics of the episode so far."""
        return self._totals | {key: self._totals[key] / max(self._totals["steps"], 1) for key in _AVERAGED}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        first = self.env.reset(seed=seed, options=options)
        self._clear()
        return first

    def step(self, action: Array) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        totals, ticks = self._totals, self._arm.ticks
        totals["steps"] += 1
        for key in (*_SUMMED, *_AVERAGED):
            totals[key] += info.get(_AVERAGED.get(key, key), 0.0)
        load = np.abs(ticks.torque) / self._arm.plan.tuning.max_torque
        totals["peak_speed"] = max(totals["peak_speed"], float(np.linalg.norm(ticks.qd, axis=1).max()))
        totals["peak_torque"] = max(totals["peak_torque"], float(load.max()))
        totals["success"] = max(totals["success"], float(info["is_success"]))
        if terminated or truncated:
            info["episode_safety"] = self.statistics()
        return observation, float(reward), terminated, truncated, info


class SafetyGymnasiumAdapter(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Steps as Safety-Gymnasium does: (observation, reward, cost, terminated, truncated, info). Apply it last."""

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Array) -> tuple[Array, float, float, bool, bool, Info]:  # type: ignore[override]
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(reward), info["cost"], terminated, truncated, info
