"""Learn PickPlace-v0 behind the shield by imitating the expert, and test it on new seeds. It needs the sb3 extra.

The method is DAgger: the expert plays the first round, and then the learner plays while the expert says what it would
have done. The learner sees the observations alone. It is saved as a PPO model, which `safe-el evaluate` loads.

Usage: python benchmarks/imitate.py [EPISODES], where EPISODES is the number in each round. It exits 1 below 70% of
success, or on any violation.
"""

import copy
import sys
import time

import gymnasium as gym
import numpy as np
import torch
from common import OUT, PICK_PLACE, show
from stable_baselines3 import PPO

from safe_el_env import evaluate
from safe_el_env.base.arrays import Array
from safe_el_env.base.files import atomic
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.picking import ExpertPicker
from safe_el_env.training.ppo import FIRST_TEST_SEED

ROUNDS, UPDATES, BATCH, TEST_EPISODES = 6, 5000, 256, 200
NOISE = 0.1  # on the expert's own actions, so that its round also shows how to recover
LEAST_SPREAD = 0.02  # an observation that varies less is not magnified any further
LESSON_STEPS = 160  # after which a lesson ends, as a learner that is stuck shows nothing new
# The speeds of the joints, of their command and of the cube. A learner that sees them only goes on as it was going.
SPEEDS = np.r_[21:35, -13:-7]


class Learner:
    """A network that takes standardized observations, without their speeds."""

    def __init__(self, env: gym.Env[Array, Array], observations: Array) -> None:
        layers = {"net_arch": {"pi": [256] * 3, "vf": [64]}, "activation_fn": torch.nn.SiLU}
        self._model = PPO("MlpPolicy", env, seed=0, device="cpu", policy_kwargs=layers)
        self._network = torch.nn.Sequential(self._model.policy.mlp_extractor.policy_net, self._model.policy.action_net)
        self._mean = torch.tensor(observations.mean(axis=0))
        self._spread = torch.tensor(observations.std(axis=0).clip(LEAST_SPREAD))
        self._spread[SPEEDS] = torch.inf

    def __call__(self, observation: Array) -> Array:
        with torch.no_grad():
            return self._network((torch.tensor(observation) - self._mean) / self._spread).numpy().clip(-1, 1)

    def fit(self, observations: Array, actions: Array) -> None:
        inputs, wanted = (torch.tensor(observations) - self._mean) / self._spread, torch.tensor(actions).float()
        optimizer = torch.optim.AdamW(self._network.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=UPDATES)
        for rows in torch.randint(len(inputs), (UPDATES, BATCH)):
            optimizer.zero_grad()
            torch.nn.functional.smooth_l1_loss(self._network(inputs[rows]), wanted[rows], beta=0.02).backward()
            optimizer.step()
            schedule.step()

    def save(self, path: str) -> None:
        """Fold the standardizing into the first layer, so that the model takes observations as they come."""
        first = self._network[0][0]
        before = copy.deepcopy(first.state_dict())
        with torch.no_grad():
            first.weight /= self._spread
            first.bias -= first.weight @ self._mean
        with atomic(path) as draft:
            self._model.save(draft)
        first.load_state_dict(before)


class Lessons:
    """Every observation so far, with what the expert would have done."""

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        self._env, self.observations, self.actions, self.violating_steps = env, list[Array](), list[Array](), 0

    def play(self, seed: int, learner: Learner | None) -> bool:
        """Add an episode, and return whether it succeeded."""
        observation, info = self._env.reset(seed=seed)
        expert, rng = ExpertPicker(arm_of(self._env)), np.random.default_rng(seed)
        for _ in range(LESSON_STEPS):
            advice = expert(observation)
            self.observations.append(observation)
            self.actions.append(advice)
            action = learner(observation) if learner else advice + rng.normal(0, NOISE, len(advice))
            observation, _, terminated, truncated, info = self._env.step(action)
            self.violating_steps += int(info["cost"])
            if terminated or truncated:
                break
        return bool(info["is_success"])


def main(episodes: int) -> int:
    torch.set_num_threads(1)
    start, env, learner = time.process_time(), gym.make(PICK_PLACE), None
    lessons = Lessons(env)
    for number in range(ROUNDS):
        successes = sum(lessons.play(number * episodes + k, learner) for k in range(episodes))
        print(f"round {number}: {successes} of {episodes} succeeded", file=sys.stderr, flush=True)
        learner = learner or Learner(env, np.array(lessons.observations))
        learner.fit(np.array(lessons.observations), np.array(lessons.actions))
    assert learner is not None
    OUT.mkdir(parents=True, exist_ok=True)
    learner.save(path := str(OUT / "pick_place.zip"))
    minutes = (time.process_time() - start) / 60
    learnt, blind = (
        evaluate(PICK_PLACE, policy, ["smooth+shield"], episodes=TEST_EPISODES, seed=FIRST_TEST_SEED)["runs"][0]
        for policy in (path, "goal")
    )
    title = f"{len(lessons.actions):,} steps, {lessons.violating_steps} violating, in {minutes:.1f} minutes on one core"
    rows = [[x, f"{y['success_rate']:.1%}", y["violating_episodes"]] for x, y in (("learnt", learnt), ("goal", blind))]
    show(title, [["policy", "success", "violating episodes"], *rows])
    return int(learnt["success_rate"] < 0.7 or lessons.violating_steps + learnt["violating_episodes"] > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 80))
