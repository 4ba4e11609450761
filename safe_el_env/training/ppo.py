"""One run of PPO, with every violation on the way counted."""

import math
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneWarning, missing_extra
from safe_el_env.base.files import atomic
from safe_el_env.envs.arm import arm_of
from safe_el_env.envs.ticks import Report, merged
from safe_el_env.envs.vector.fleet import can_join_a_fleet
from safe_el_env.envs.vector.make import vector_of
from safe_el_env.evaluation.sources import Env, make
from safe_el_env.training.methods import METHODS, Price

ENVIRONMENTS, ROLLOUT = 16, 2048
FIRST_TEST_SEED = 1_000_000  # training uses none from here on


@dataclass(frozen=True)
class Run:
    """What to train. It ends after `steps`, or sooner after `seconds`."""

    scene: str
    method: str
    seed: int
    steps: int
    options: dict[str, Any] = field(default_factory=dict)
    seconds: float = math.inf


class _Log:
    """Follows a run.

    Attributes:
        episodes: For each that has ended: the steps and the violating steps of the run so far, and its success.
        outcomes: For each too: its return before any price, its violating steps, and its share of interventions.
    """

    def __init__(self, run: Run, price: Price) -> None:
        self._run, self._price, self._start = run, price, time.monotonic()
        self.steps = self.violating_steps = self._violating_before = 0
        self.episodes: list[tuple[int, int, bool]] = []
        self.outcomes: list[tuple[float, int, float]] = []
        self._sums = np.zeros((ENVIRONMENTS, 4))

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    def share_done(self) -> float:
        return max(self.steps / self._run.steps, self.seconds / self._run.seconds)

    def note(self, rewards: Array, dones: Array, infos: list[dict[str, Any]]) -> None:
        rows = np.array([(0.0, info["cost"], info.get("intervened", False), 1.0) for info in infos])
        rows[:, 0] = rewards
        self._sums += rows
        self.steps, self.violating_steps = self.steps + len(rows), self.violating_steps + int(rows[:, 1].sum())
        for i in np.flatnonzero(dones):
            total, cost, interventions, steps = self._sums[i].tolist()
            self.episodes.append((self.steps, self.violating_steps, bool(infos[i]["is_success"])))
            self.outcomes.append((round(total, 5), int(cost), round(interventions / steps, 4)))
            self._sums[i] = 0.0
        if self.steps % ROLLOUT == 0:
            self._price.update((self.violating_steps - self._violating_before) / ROLLOUT)
            self._violating_before = self.violating_steps


def require_stable_baselines() -> None:
    try:
        import stable_baselines3  # noqa: F401
    except ImportError:
        raise ValueError(missing_extra("training", "sb3")) from None


class _Reported(gym.Wrapper[Any, Any, Any, Any]):
    """Puts what the arm did into `info`, whatever a user's wrappers have made of that."""

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        self._reports = arm_of(env).listen()

    def step(self, action: Any) -> Any:
        self._reports.clear()
        *results, info = self.env.step(action)
        report = merged(self._reports or [Report(np.zeros(0))])
        keys = "cost", "intervened", "correction", "is_success"
        return *results, info | {key: getattr(report, key) for key in keys}


def _environment(run: Run) -> Env:
    env = make(run.scene, METHODS[run.method].law, **run.options)
    return env if can_join_a_fleet(env) else _Reported(env)


def _environments(run: Run, threads: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SceneWarning)  # the caller has had them
        return vector_of(lambda: _environment(run), ENVIRONMENTS, threads, "sb3")


def train(run: Run, path: Path, threads: int = 1) -> dict[str, Any]:
    """Train, and save the model to `path` and its `VecNormalize` statistics beside it. Return the log."""
    require_stable_baselines()
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from safe_el_env.training.priced import Priced

    torch.set_num_threads(1)
    price, gamma = Price(METHODS[run.method]), 0.97
    log = _Log(run, price)
    envs = VecNormalize(Priced(_environments(run, threads), price, log.note), gamma=gamma)
    network = "MultiInputPolicy" if isinstance(envs.observation_space, gym.spaces.Dict) else "MlpPolicy"
    model = PPO(
        network, envs, n_steps=ROLLOUT // ENVIRONMENTS, batch_size=256, n_epochs=6, gamma=gamma, gae_lambda=0.85,
        learning_rate=lambda _: 1e-3 * max(1 - log.share_done(), 0.03), seed=ENVIRONMENTS * run.seed, device="cpu",
        policy_kwargs={"net_arch": [128, 128], "log_std_init": -0.7},
    )  # fmt: skip
    model.learn(run.steps + ROLLOUT, callback=lambda *_: log.share_done() < 1)  # type: ignore[arg-type]
    envs.close()
    with atomic(path.with_name(f"{path.stem}_vecnormalize.pkl")) as draft:
        envs.save(str(draft))
    with atomic(path) as draft:
        model.save(draft)
    return {
        "steps": log.steps,
        "violating_steps": log.violating_steps,
        "seconds": log.seconds,
        "episodes": log.episodes,
        "outcomes": log.outcomes,
    }
