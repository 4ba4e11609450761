"""`make_vec`."""

import contextlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from safe_el_env.base.arrays import whole_number
from safe_el_env.base.cores import usable_cores
from safe_el_env.base.errors import missing_extra, unknown
from safe_el_env.envs.arm import arm_of
from safe_el_env.envs.vector.fleet import Env, can_join_a_fleet, copier
from safe_el_env.envs.vector.for_gymnasium import ArmVectorEnv

APIS = ("gymnasium", "sb3")


def _vector_class(api: str) -> Any:
    if api not in APIS:
        raise ValueError(unknown("api", api, APIS))
    if api == "gymnasium":
        return ArmVectorEnv
    try:
        from safe_el_env.envs.vector.for_sb3 import ArmVecEnv
    except ImportError:
        raise ValueError(missing_extra('api="sb3"', "sb3")) from None
    return ArmVecEnv


def vector_of(make_one: Callable[[], Env], num_envs: int, threads: int | None, api: str) -> Any:
    count, vector_class = whole_number(num_envs, "num_envs"), _vector_class(api)
    threads = usable_cores() if threads is None else whole_number(threads, "threads")
    with contextlib.ExitStack() as until_made:
        envs = [until_made.enter_context(make_one())]
        arm_of(envs[0])
        another = copier(envs[0]) if can_join_a_fleet(envs[0]) else make_one
        envs += [until_made.enter_context(another()) for _ in range(count - 1)]
        vector = vector_class(envs, threads)
        until_made.pop_all()
    return vector


def make_vec(id: str, num_envs: int = 1, threads: int | None = None, api: str = "gymnasium", **options: Any) -> Any:
    """Make many environments that step together. Their results are those of single ones, with any number of threads.

    Args:
        id: A SafeEL id, as `gym.make` takes it.
        threads: How many step the arms. By default there is one for each core that the process may use.
        api: "gymnasium" for a `VectorEnv`, or "sb3" for Stable-Baselines3's `VecEnv`.
        options: Those of `gym.make`. docs/environments.md lists the ones with which the arms step one by one.
    """
    return vector_of(lambda: gym.make(id, **{"disable_env_checker": True} | options), num_envs, threads, api)
