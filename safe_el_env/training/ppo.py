"""One run of PPO, with every violation on the way counted."""

import math
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from safe_el_env.base.errors import SceneWarning, missing_extra
from safe_el_env.base.files import atomic
from safe_el_env.envs.vector.make import make_vec
from safe_el_env.evaluation.job import make_arguments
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
    """Follows a run. A row of `episodes` is the steps and the violating steps so far, and the episode's success."""

    def __init__(self, run: Run, price: Price) -> None:
        self._run, self._price, self._start = run, price, time.monotonic()
        self.steps = self.violating_steps = self._violating_before = 0
        self.episodes: list[tuple[int, int, bool]] = []

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    def share_done(self) -> float:
        return max(self.steps / self._run.steps, self.seconds / self._run.seconds)

    def __call__(self, variables: dict[str, Any], _: dict[str, Any]) -> bool:
        for info, done in zip(variables["infos"], variables["dones"]):
            self.steps += 1
            self.violating_steps += int(info["cost"])
            if done:
                self.episodes.append((self.steps, self.violating_steps, bool(info["is_success"])))
        if self.steps % ROLLOUT == 0:
            self._price.update((self.violating_steps - self._violating_before) / ROLLOUT)
            self._violating_before = self.violating_steps
        return self.share_done() < 1


def require_stable_baselines() -> None:
    try:
        import stable_baselines3  # noqa: F401
    except ImportError:
        raise ValueError(missing_extra("training", "sb3")) from None


def _environments(run: Run, threads: int) -> Any:
    method = METHODS[run.method]
    arguments = make_arguments(run.scene, method.law, correction_penalty=method.correction_penalty, **run.options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SceneWarning)  # the caller has had them
        return make_vec(num_envs=ENVIRONMENTS, threads=threads, api="sb3", **arguments)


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
    envs = VecNormalize(Priced(_environments(run, threads), price), gamma=gamma)
    model = PPO(
        "MlpPolicy", envs, n_steps=ROLLOUT // ENVIRONMENTS, batch_size=256, n_epochs=6, gamma=gamma, gae_lambda=0.85,
        learning_rate=lambda _: 1e-3 * max(1 - log.share_done(), 0.03), seed=ENVIRONMENTS * run.seed, device="cpu",
        policy_kwargs={"net_arch": [128, 128], "log_std_init": -0.7},
    )  # fmt: skip
    model.learn(run.steps + ROLLOUT, callback=log)  # type: ignore[arg-type]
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
    }
