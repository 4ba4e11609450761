"""Drive the six-joint arm at random, with the filter and without."""

import gymnasium as gym
import numpy as np

for safety_filter in (False, True):
    env = gym.make("safe_el_env:SafeEL/SixDof-v0", safety_filter=safety_filter)
    env.reset(seed=0)
    env.action_space.seed(0)
    violations, poses = 0, []
    for _ in range(10):
        action = env.action_space.sample()
        for _ in range(20):
            observation, reward, terminated, truncated, info = env.step(action)
            violations += int(info["cost"])
            poses.append(info["q"])
    travel = np.linalg.norm(np.diff(poses, axis=0), axis=1).sum()
    print(f"safety_filter={safety_filter}, travel: {travel:.2f} rad, violations: {violations}")
    env.close()
