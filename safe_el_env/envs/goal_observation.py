"""The interface of a goal env, which hindsight experience replay needs."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array, wrapped
from safe_el_env.envs.arm import ArmEnv, Info, arm_of

Goals = dict[str, Array]
_UNCHANGED = {"correction": 0.0}


def _corrections(info: Any) -> Array:
    if isinstance(info, Mapping) and "correction" in info:
        return np.asarray(info["correction"])
    infos = np.asarray(info, dtype=object)
    if all(isinstance(each, Mapping) and "correction" in each for each in infos.flat):
        return np.reshape([each["correction"] for each in infos.flat], infos.shape)
    warnings.warn(
        "compute_reward needs each step's info for the correction_penalty, and leaves it out; with "
        "Stable-Baselines3, give replay_buffer_kwargs={'copy_info_dict': True}",
        stacklevel=3,
    )
    return np.zeros(())


class GoalSplitter:
    """Splits an arm's observations into what does not depend on the goal, and the two goals."""

    def __init__(self, arm: ArmEnv) -> None:
        low, high, about = arm.observation_space.low, arm.observation_space.high, arm.observer.about_the_goal
        if not (size := len(arm.task.seen_goal)):
            raise ValueError("observations of goals need a built-in task, since a task of your own states no goal")
        self._rest = np.delete(np.arange(len(low)), about)
        self._goal, self._way = (slice(about.start + i * size, about.start + (i + 1) * size) for i in (0, 1))
        self._endless = np.zeros(size, dtype=bool) if arm.task.by_tip else np.isinf(arm.setup.robot.lower)
        self._goals = goals = gym.spaces.Box(low[self._goal], high[self._goal])
        rest = gym.spaces.Box(np.r_[low[self._rest], goals.low], np.r_[high[self._rest], goals.high])
        self.space = gym.spaces.Dict({"observation": rest, "achieved_goal": goals, "desired_goal": goals})

    def wrapped(self, way: Array) -> Array:
        return wrapped(way, self._endless)

    def __call__(self, observation: Array) -> Goals:
        desired = observation[self._goal].copy()
        achieved = self.wrapped(desired - observation[self._way]).clip(self._goals.low, self._goals.high)
        rest = np.concatenate([observation[self._rest], achieved])
        return {"observation": rest, "achieved_goal": achieved, "desired_goal": desired}


class GoalObservation(gym.Wrapper[Any, Array, Any, Array], gym.utils.RecordConstructorArgs):
    """Gives `observation`, `achieved_goal` and `desired_goal`.

    The reward becomes 0 at the goal and -1 elsewhere, less the filter's `correction_penalty` if it has one.
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._arm = arm = arm_of(env)
        if env.observation_space != arm.observation_space:
            raise ValueError("GoalObservation needs the arm's own observations; apply it before other wrappers")
        self._split = GoalSplitter(arm)
        self.observation_space = self._split.space  # type: ignore[assignment]

    def _is_reached(self, achieved_goal: Array, desired_goal: Array) -> Any:
        way = self._split.wrapped(np.subtract(desired_goal, achieved_goal))
        return np.linalg.norm(way, axis=-1) <= self._arm.task.tolerance

    def compute_terminated(self, achieved_goal: Array, desired_goal: Array, info: Any = None) -> Any:
        """Return whether each goal is reached, and that ends the episode. The goals may have any leading axes."""
        return self._is_reached(achieved_goal, desired_goal) & self._arm.task.ends_at_goal

    def compute_reward(self, achieved_goal: Array, desired_goal: Array, info: Any = None) -> Any:
        """`info` is that of the step, or an array of them. It is needed only for a `correction_penalty`."""
        reward = self._is_reached(achieved_goal, desired_goal).astype(np.float32) - 1
        if not self._arm.correction_penalty:
            return reward
        return reward - (self._arm.correction_penalty * _corrections(info)).astype(np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Goals, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._split(observation), info

    def step(self, action: Array) -> tuple[Goals, float, bool, bool, Info]:
        observation, _, terminated, truncated, info = self.env.step(action)
        goals, is_filtered = self._split(observation), "correction" in info  # a filter further out takes its own off
        reward = self.compute_reward(goals["achieved_goal"], goals["desired_goal"], info if is_filtered else _UNCHANGED)
        return goals, float(reward), terminated, truncated, info
