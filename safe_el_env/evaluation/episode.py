"""One episode, and what is measured in it."""

import collections
import contextlib
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import digest
from safe_el_env.envs.arm import COSTS, arm_of
from safe_el_env.envs.ticks import TICK_COUNTS
from safe_el_env.envs.wrappers import SafetyStatistics
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.loading import policy_factory
from safe_el_env.evaluation.motion import Motion
from safe_el_env.evaluation.policies import Policy
from safe_el_env.evaluation.sources import Env
from safe_el_env.laws.choice import BARE

Row = dict[str, Any]
TIME_BINS = 100  # filter times are counted in bins of 1%


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that a user's policy may draw from, and then put them back."""
    python, numpy = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


class Runner:
    """Plays episodes of a job under one law."""

    def __init__(self, job: Job, env: Env, law: str) -> None:
        self.env, self.arm, self._law = SafetyStatistics(env), arm_of(env), law
        self._make_policy = policy_factory(job.policy, job.folder, job.statistics, env)
        self._motion = Motion(self.arm)
        self._times: list[int] = []
        if law != BARE:
            self.arm.wrap_filter(self._timed)

    def _timed(self, solve: Callable[..., Any]) -> Callable[..., Any]:
        times, clock = self._times, time.perf_counter_ns

        def timed(*arguments: Any) -> Any:
            start = clock()
            result = solve(*arguments)
            times.append(clock() - start)
            return result

        return timed

    def play(self, seed: int, watch: Callable[[], None] = lambda: None) -> Row:
        """Return an episode's row. `watch` is called after each step. A failure of user code goes under "error"."""
        observation, _ = self.env.reset(seed=seed)
        self._motion.measure_clearances()
        self._times.clear()
        row: Row = {"law": self._law, "seed": seed, "return": 0.0, "error": ""}
        done = False
        actions: list[Array] = []
        policy: Policy | None = None
        with _seeded(seed):
            while not done:
                try:
                    policy = policy or self._make_policy(seed)
                    action = policy(observation)
                    observation, reward, terminated, truncated, _ = self.env.step(action)
                except (Exception, SystemExit) as error:
                    row["error"] = f"{type(error).__name__}: {error}"
                    break
                done = terminated or truncated
                actions.append(np.asarray(action, dtype=float).copy())
                row["return"] += reward
                watch()
        row |= self.env.statistics() | self._motion.figures()
        row |= {key: int(row[key]) for key in ("steps", "success", *TICK_COUNTS, "cost", *COSTS)}
        row |= self.arm.plant.errors._asdict()
        row["trace"] = digest(actions, self._motion.velocities)  # all that the policy and the law decided
        bins = np.round(TIME_BINS * np.log(np.maximum(self._times, 1))).astype(int).tolist()
        return row | {"times": sorted(collections.Counter(bins).items())}
