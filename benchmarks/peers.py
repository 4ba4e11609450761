"""Our steps a second beside panda-gym's and EnvPool's, in one run, on two cores. Run it on an idle machine.

Each gets uniform random actions, held for ten steps, and its resets count.
"""

import time
from collections.abc import Callable
from typing import Any

import envpool
import gymnasium as gym
import numpy as np
import panda_gym  # noqa: F401
from common import SIX_DOF_V1, show

from safe_el_env import make_vec
from safe_el_env.sim.client import quiet

ARMS, CORES, HOLD, SECONDS, ROUNDS = 64, 2, 10, 4.0, 3


def single(name: str) -> Any:
    return gym.make_vec(name, 1, "sync")


def in_processes(name: str) -> Any:
    return gym.make_vec(name, CORES, "async", {"context": "spawn"})


def pool(name: str) -> Any:
    return envpool.make(name, env_type="gymnasium", num_envs=ARMS, num_threads=CORES)


# How each is made, how many environments that gives, and the seconds that a step simulates.
CASES: dict[str, tuple[Callable[[], Any], int, float]] = {
    "`SixDof-v1`, one environment": (lambda: single(SIX_DOF_V1), 1, 0.05),
    "`SixDof-v1`, 64 in `make_vec`": (lambda: make_vec(SIX_DOF_V1, ARMS, CORES), ARMS, 0.05),
    "panda-gym's `PandaReach-v3`, one environment": (lambda: single("PandaReach-v3"), 1, 0.04),
    "the same, in two processes": (lambda: in_processes("panda_gym:PandaReach-v3"), CORES, 0.04),
    "EnvPool's `Pusher-v4`, 64 on two threads": (lambda: pool("Pusher-v4"), ARMS, 0.05),
    "EnvPool's `Reacher-v4`, 64 on two threads": (lambda: pool("Reacher-v4"), ARMS, 0.02),
}


def rate(envs: Any, count: int, rng: np.random.Generator) -> float:
    space, steps, start = envs.action_space, 0, time.perf_counter()
    envs.reset()
    while time.perf_counter() - start < SECONDS:
        actions = rng.uniform(space.low, space.high, (count, space.shape[-1])).astype(space.dtype)
        for _ in range(HOLD):
            envs.step(actions)
        steps += HOLD * count
    return steps / (time.perf_counter() - start)


if __name__ == "__main__":
    with quiet():
        made, rng = [(make(), count) for make, count, _ in CASES.values()], np.random.default_rng(0)
    rates = np.median([[rate(envs, count, rng) for envs, count in made] for _ in range(ROUNDS)], axis=0)
    rows = [[what, f"{x:,.0f}", f"{x * dt:,.0f}"] for (what, (*_, dt)), x in zip(CASES.items(), rates)]
    show("Beside other environments", [["what", "steps a second", "simulated seconds a second"], *rows])
    for envs, _ in made:
        envs.close()
