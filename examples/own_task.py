"""A task of your own: touch the air just above the crate. Then `safe-el replay out/hover --out hover.gif` films it."""

from typing import Any

import numpy as np

from safe_el_env import Task, evaluate, make_vec


class Hover(Task):
    def reset(self, arm: Any, rng: np.random.Generator) -> list[float]:
        self.spot = arm.pose_of("crate")[:3, 3] + [0, 0, rng.uniform(0.3, 0.4)]
        return [rng.uniform(-2.2, -1.8), -0.3, 1.2, 0, 0, 0]  # the start

    def observe(self, arm: Any) -> np.ndarray:
        return self.spot - arm.tip_pose[:3, 3]

    def step(self, arm: Any) -> tuple[float, bool]:
        distance = float(np.linalg.norm(self.observe(arm)))
        return -distance, distance < 0.03


def head_for_it(observation: np.ndarray) -> np.ndarray:
    return (8 * observation[..., -3:]).clip(-1, 1)  # the task's numbers end the observation


if __name__ == "__main__":
    options: dict[str, Any] = {"task": Hover, "action": "tip_velocity", "max_episode_steps": 80}
    envs = make_vec("SafeEL/SixDof-v1", 8, **options)
    observations, successes = envs.reset(seed=0)[0], 0
    for _ in range(80):
        observations, _, terminated, _, _ = envs.step(head_for_it(observations))
        successes += terminated.sum()
    print("successes:", successes)
    for run in evaluate("SafeEL/SixDof-v1", head_for_it, episodes=6, workers=1, out="out/hover", **options)["runs"]:
        print(f"{run['law']:14} success: {run['success_rate']:.2f}  violations: {run['violating_episodes']}")
