"""Step filtered environments in worker processes, and read each episode's safety statistics."""

import gymnasium as gym
import numpy as np

from safe_el_env import SafetyStatistics

if __name__ == "__main__":
    envs = gym.make_vec("safe_el_env:SafeEL/TwoLink-v0", 2, "async", {"context": "spawn"}, wrappers=[SafetyStatistics])
    envs.reset(seed=0)
    envs.action_space.seed(0)
    violations, speeds = 0, []
    for _ in range(400):
        *_, info = envs.step(envs.action_space.sample())
        violations += int(info["cost"].sum())
        speeds.append(np.linalg.norm(info["qd"], axis=1))
        if "episode_safety" in info:
            print("intervention rate:", info["episode_safety"]["intervention_rate"][info["_episode_safety"]])
    print(f"mean speed: {np.mean(speeds):.2f} rad/s")
    print("violations:", violations)
    envs.close()
