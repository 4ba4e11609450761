"""One episode, and what is measured in it."""

import collections
import contextlib
import math
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import digest
from safe_el_env.envs.arm import COSTS, ArmEnv, arm_of
from safe_el_env.envs.ticks import TICK_COUNTS
from safe_el_env.envs.wrappers import SafetyStatistics
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.loading import policy_factory
from safe_el_env.evaluation.policies import Policy
from safe_el_env.laws.choice import BARE

Row = dict[str, Any]
FAR = 0.5  # metres; greater clearances are reported as this
TIME_BINS = 100  # filter times are counted in bins of 1%
STALL_SECONDS = 1.0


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


def _motion(arm: ArmEnv, velocities: list[Array], blocked: list[bool]) -> Row:
    from_rest = np.vstack([np.zeros((2, len(arm.joint_names))), *velocities])
    changes = np.diff(from_rest, axis=0)
    edges = np.flatnonzero(np.diff([0, *blocked, 0]))
    return {
        "mean_speed": float(np.linalg.norm(from_rest, axis=1).sum()) / max(len(changes) - 1, 1),
        "chatter": float(np.linalg.norm(np.diff(changes, axis=0), axis=1).sum()) / max(len(changes) - 1, 1),
        "peak_jump": float(np.linalg.norm(changes, axis=1).max()),
        "stalls": int(((edges[1::2] - edges[::2]) * arm.dt >= STALL_SECONDS).sum()),
    }


class Runner:
    """Plays episodes of a job under one law."""

    def __init__(self, job: Job, env: gym.Env[Array, Array], law: str) -> None:
        self.env, self.arm, self._law = SafetyStatistics(env), arm_of(env), law
        self._make_policy = policy_factory(job.policy, job.folder, job.statistics, self.arm)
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
        arm, limit = self.arm, self.arm.parameters.command_limit
        observation, _ = self.env.reset(seed=seed)
        self._times.clear()
        row: Row = {"law": self._law, "seed": seed, "return": 0.0, "clearance": arm.clearance(FAR), "error": ""}
        velocities, blocked, done, lost, unwarned = [], [], False, False, False
        actions: list[Array] = []
        policy: Policy | None = None
        with _seeded(seed):
            while not done:
                try:
                    policy = policy or self._make_policy(seed)
                    action = policy(observation)
                    observation, reward, terminated, truncated, info = self.env.step(action)
                except (Exception, SystemExit) as error:
                    row["error"] = f"{type(error).__name__}: {error}"
                    break
                done = terminated or truncated
                actions.append(np.asarray(action, dtype=float).copy())
                row["return"] += reward
                lost |= info.get("lost", False)
                unwarned |= bool(info["cost"]) and not lost
                row["clearance"] = arm.clearance(row["clearance"])
                velocities.append(arm.ticks.velocity.copy())
                blocked.append(math.hypot(*arm.ticks.command[-1]) > 0.2 * limit > 10 * math.hypot(*info["qd"]))
                watch()
        row |= self.env.statistics() | _motion(arm, velocities, blocked)
        row |= {key: int(row[key]) for key in ("steps", "success", *TICK_COUNTS, "cost", *COSTS)}
        row |= arm.plant.errors._asdict()
        row["lost_first"] = int(row["cost"] > 0 and not unwarned)
        row["trace"] = digest(actions, velocities)  # all that the policy and the law decided
        bins = np.round(TIME_BINS * np.log(np.maximum(self._times, 1))).astype(int).tolist()
        return row | {"ticks": sum(map(len, velocities)), "times": sorted(collections.Counter(bins).items())}
