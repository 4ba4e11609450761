"""Action masking and action replacement, built on `preview`. Both keep to actions that the shield leaves alone."""

import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env import evaluate

MOVES = 0.5 * np.array([move for move in itertools.product((-1, 0, 1), repeat=3) if np.abs(move).sum() <= 1])


class Masked(gym.ActionWrapper):
    """Seven moves of the tip. `action_masks` is what sb3-contrib's MaskablePPO asks an environment for."""

    action_space = gym.spaces.Discrete(len(MOVES))

    def action(self, action: int) -> np.ndarray:
        return MOVES[action]

    def action_masks(self) -> np.ndarray:
        corrections = self.unwrapped.preview(MOVES).correction
        return corrections <= corrections.min() + 1e-9  # if the shield would change them all, the least changed


class Replaced(gym.ActionWrapper):
    """An action that the shield would change gives way to the nearest of some others that it would not."""

    def action(self, action: np.ndarray) -> np.ndarray:
        if not self.unwrapped.preview([action]).intervened[0]:
            return action
        others = np.vstack([MOVES, (action + 2 * MOVES).clip(-1, 1)])
        corrections = self.unwrapped.preview(others).correction
        return others[np.lexsort((np.linalg.norm(others - action, axis=1), corrections.round(9)))[0]]


def share_changed(env: gym.Env, choose: Callable[[Any], Any]) -> float:
    """Return the share of steps in which the shield acts, in a few episodes."""
    changed = []
    for seed in range(4):
        observation, _ = env.reset(seed=seed)
        for _ in range(100):
            observation, *_, info = env.step(choose(observation))
            changed.append(info["intervened"])
    return float(np.mean(changed))


if __name__ == "__main__":
    masked = Masked(gym.make("SafeEL/Reach2-v0"))
    for name, mask in (("no mask", lambda: True), ("masking", masked.action_masks)):
        share = share_changed(masked, lambda seen, mask=mask: np.where(mask(), MOVES @ seen[36:39], -np.inf).argmax())
        print(f"{name:15} interventions: {share:.2f}")
    for name, wrap in (("no replacement", lambda env: env), ("replacement", Replaced)):
        make = lambda wrap=wrap: wrap(gym.make("SafeEL/Reach2-v0"))  # noqa: E731
        (run,) = evaluate(make, "goal", ["smooth+shield"], episodes=4, workers=1, max_episode_steps=100)["runs"]
        print(f"{name:15} interventions: {run['intervention_rate']:.2f}  violations: {run['violating_episodes']}")
