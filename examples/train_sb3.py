"""Train PPO behind the filter, and evaluate it. Needs the sb3 extra. Usage: train_sb3.py [STEPS]"""

import functools
import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from safe_el_env import evaluate

if __name__ == "__main__":
    make = functools.partial(gym.make, "safe_el_env:SafeEL/TwoLink-v0", correction_penalty=0.01)
    envs = make_vec_env(make, 2, seed=0, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"})
    model = PPO("MlpPolicy", envs, n_steps=1024, seed=0, device="cpu")
    model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000).save("ppo_two_link.zip")
    envs.close()
    (run,) = evaluate("SafeEL/TwoLink-v0", "ppo_two_link.zip", ["nearby"], episodes=20, seed=1000, workers=1)["runs"]
    print(f"success: {run['success_rate']:.0%}")
    print(f"peak speed: {run['peak_speed']:.2f} rad/s")
    print("violations:", run["violating_episodes"])
