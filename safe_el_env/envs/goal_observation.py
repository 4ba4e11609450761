"""The interface of a goal env, which hindsight experience replay needs."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array, wrapped
from safe_el_env.envs.arm import ArmEnv, Info, arm_of

Goals = dict[str, Array]


class GoalSplitter:
    """Splits an arm's observations into what does not depend on the goal, and the two goals."""

    def __init__(self, arm: ArmEnv) -> None:
        low, high, about = arm.observation_space.low, arm.observation_space.high, arm.observer.about_the_goal
        size = len(arm.task.seen_goal)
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
    """Gives `observation`, `achieved_goal` and `desired_goal`. The reward becomes 0 at the goal, and -1 elsewhere."""

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        arm = arm_of(env)
        if env.observation_space != arm.observation_space:
            raise ValueError("GoalObservation needs the arm's own observations; apply it before other wrappers")
        self._split, self._tolerance = GoalSplitter(arm), arm.task.tolerance
        self.observation_space = self._split.space  # type: ignore[assignment]

    def compute_terminated(self, achieved_goal: Array, desired_goal: Array, info: Any = None) -> Any:
        """Return whether each goal is reached. The goals may have any leading axes."""
        return np.linalg.norm(self._split.wrapped(np.subtract(desired_goal, achieved_goal)), axis=-1) <= self._tolerance

    def compute_reward(self, achieved_goal: Array, desired_goal: Array, info: Any = None) -> Any:
        return self.compute_terminated(achieved_goal, desired_goal).astype(np.float32) - 1

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Goals, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._split(observation), info

    def step(self, action: Array) -> tuple[Goals, float, bool, bool, Info]:
        observation, _, terminated, truncated, info = self.env.step(action)
        goals = self._split(observation)
        reward = self.compute_reward(goals["achieved_goal"], goals["desired_goal"])
        return goals, float(reward), terminated, truncated, info
