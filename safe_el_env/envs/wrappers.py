"""Small wrappers for training code."""

from typing import Any

import gymnasium as gym

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import COSTS, ArmEnv, Info, Step, arm_of
from safe_el_env.envs.shielded import shielded_in
from safe_el_env.envs.ticks import TICK_COUNTS

_SUMMED = ("cost", *COSTS, *TICK_COUNTS)
_AVERAGED = {"intervention_rate": "intervened", "mean_correction": "correction"}
_PEAKS = {"peak_speed": "peak_speed", "peak_torque": "peak_torque", "success": "is_success"}
# The same three for a `ShieldedEnv`, which measures less.
_HOSTED: tuple[tuple[str, ...], dict[str, str], dict[str, str]] = (
    ("cost", "braking_ticks", "lost_ticks"),
    {"intervention_rate": "intervened"},
    {"peak_stray": "stray", "success": "is_success"},
)


def wrappers_of(env: gym.Env[Any, Any]) -> list[Any]:
    """Return the wrappers round an environment, from the outermost in."""
    return [env, *wrappers_of(env.env)] if isinstance(env, gym.Wrapper) else []


class SafetyStatistics(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Adds the episode's safety statistics to its last `info`, as floats under "episode_safety".

    It counts every step of the arm, those that a wrapper further in repeats or takes during `reset` too.
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        hosted = shielded_in(env)
        if hosted and not isinstance(env, gym.Env):
            raise TypeError("SafetyStatistics needs a Gymnasium environment; put robosuite's GymWrapper inside it")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._reports: list[Any] = (hosted or arm_of(env)).listen()
        self._summed, self._averaged, self._peaks = _HOSTED if hosted else (_SUMMED, _AVERAGED, _PEAKS)
        self._clear()

    def _clear(self) -> None:
        self._totals = dict.fromkeys(("steps", *self._summed, *self._averaged, *self._peaks), 0.0)

    def _count(self) -> None:
        for report in self._reports:
            if report.is_first:
                self._clear()
            totals = self._totals
            totals["steps"] += 1
            for key in (*self._summed, *self._averaged):
                totals[key] += getattr(report, self._averaged.get(key, key))
            for key, field in self._peaks.items():
                totals[key] = max(totals[key], float(getattr(report, field)))
        self._reports.clear()

    def statistics(self) -> dict[str, float]:
        """Return the statistics of the episode so far."""
        return self._totals | {key: self._totals[key] / max(self._totals["steps"], 1) for key in self._averaged}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        first = self.env.reset(seed=seed, options=options)
        self._clear()
        self._count()
        return first

    def step(self, action: Array) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._count()
        if terminated or truncated:
            info["episode_safety"] = self.statistics()
        return observation, float(reward), terminated, truncated, info


class SafetyGymnasiumAdapter(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Steps as Safety-Gymnasium does: (observation, reward, cost, terminated, truncated, info). Apply it last.

    If a wrapper further in takes several steps in one, the cost is their sum.
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        source = env.unwrapped if isinstance(env.unwrapped, ArmEnv) else shielded_in(env)
        self._reports: list[Any] = source.listen() if source else []

    def step(self, action: Array) -> tuple[Array, float, float, bool, bool, Info]:  # type: ignore[override]
        self._reports.clear()
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = info.get("safe_el", info)["cost"] + sum(report.cost for report in self._reports[:-1])
        return observation, float(reward), cost, terminated, truncated, info
