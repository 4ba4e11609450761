"""Step filtered environments in worker processes, and read each episode's safety statistics."""

import gymnasium as gym

from safe_el_env import SafetyStatistics

if __name__ == "__main__":
    envs = gym.make_vec("safe_el_env:SafeEL/TwoLink-v0", 2, "async", {"context": "spawn"}, wrappers=[SafetyStatistics])
    envs.reset(seed=0)
    violations = 0
    for _ in range(400):
        *_, info = envs.step(envs.action_space.sample())
        violations += int(info["cost"].sum())
        if "episode_safety" in info:
            print("intervention rate:", info["episode_safety"]["intervention_rate"][info["_episode_safety"]])
    print("violations:", violations)
    envs.close()
