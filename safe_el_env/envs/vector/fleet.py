"""Environments that are all alike, and their step in one compiled call."""

import io
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import is_compiled
from safe_el_env.collision.nodes import NODE
from safe_el_env.envs.arm import ArmEnv, Info, arm_of
from safe_el_env.envs.safety_filter import OwnFilter
from safe_el_env.envs.tasks.task import SceneTask, Task
from safe_el_env.envs.ticks import SUMMARY, Report, add_filter_info, arm_info
from safe_el_env.envs.vector.threads import Batch
from safe_el_env.envs.wrappers import wrappers_of
from safe_el_env.scene.model import Scene
from safe_el_env.shapes.solids import Solids
from safe_el_env.sim.physics import Physics

Env = gym.Env[Array, Array]
# The wrappers that `gym.make` adds, whose work a fleet does itself.
_KNOWN = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker, OwnFilter)


def can_join_a_fleet(env: Env) -> bool:
    """Return whether a step in free flight needs no Python, but for a task's."""
    arm = env.unwrapped
    if not (isinstance(arm, ArmEnv) and arm.plant.flight and not arm.render_mode):
        return False
    return is_compiled(arm.stepping.begin) and all(type(each) in _KNOWN for each in wrappers_of(env))


def _is_users_task(value: Any) -> bool:
    return isinstance(value, Task) and not isinstance(value, SceneTask)


def copier(env: Env) -> Callable[[], Env]:
    """Return a function that copies an environment for a fleet.

    The copies share what no step of theirs changes: the scene, its meshes and the covers' trees. They share PyBullet
    too, which takes more memory than all the rest, since each hands over its own state whenever it needs that.
    A user's task is made anew for each.
    """
    shared, stream = list[Any](), io.BytesIO()

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            is_local = isinstance(value, type) and issubclass(value, Task)  # which may be in no module
            is_tree = isinstance(value, np.ndarray) and value.dtype == NODE
            if not (is_tree or is_local or isinstance(value, Physics | Scene | Solids) or _is_users_task(value)):
                return None
            shared.append(value)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return type(shared[index])() if _is_users_task(shared[index]) else shared[index]

    Writer(stream).dump(env)
    return lambda: Reader(io.BytesIO(stream.getvalue())).load()


def checked_actions(actions: Any, envs: list[Env]) -> Array:
    """Return one action for each environment, or raise `ValueError` before any of them moves.

    Those of a user's wrappers are left to them.
    """
    is_ours = all(type(each) in _KNOWN for each in wrappers_of(envs[0]))
    return arm_of(envs[0]).checked_actions(actions, len(envs), "environment") if is_ours else actions


class Steps(NamedTuple):
    """What `step` returns for single environments, with a row for each. `info` lacks the model errors."""

    observations: Array
    rewards: Array
    terminated: Array
    truncated: Array
    info: Info


class Fleet:
    """Steps environments that `can_join_a_fleet`, as their own `step` would."""

    def __init__(self, envs: list[Env], threads: int) -> None:
        self.arms, wrappers = [arm_of(env) for env in envs], wrappers_of(envs[0])
        limits = [x._max_episode_steps for x in wrappers if isinstance(x, gym.wrappers.TimeLimit)]
        self._most_steps = min(limits, default=np.inf)
        self._choice = next((x.choice for x in wrappers if isinstance(x, OwnFilter)), None)
        self._steppings = [arm.stepping for arm in self.arms]
        self._begin = Batch([each.begin for each in self._steppings], threads)
        self._summaries = [arm.summary.view(np.uint8) for arm in self.arms]
        names = "observation", "mean_velocity", "q", "qd", "applied"
        self._rows = [[getattr(each, name) for each in self._steppings] for name in names]

    def _take_steps(self, actions: Array, chosen: Array) -> None:
        arms = [self.arms[i] for i in chosen.tolist()]
        self.arms[0].require_open()
        if [arm.stepping for arm in self.arms] != self._steppings:
            raise RuntimeError("an arm of this vector has been given another filter; give make_vec the law instead")
        if not all(arm.has_begun for arm in arms):
            raise gym.error.ResetNeeded("call reset before step")
        for arm in arms:
            arm.has_begun = False  # in case of Ctrl-C
            if arm.plant.is_random:
                arm.plant.begin_step(arm.np_random)
        for arm, flown in zip(arms, self._begin(chosen, actions).tolist()):
            if flown < arm.substeps:
                arm.stepping.finish_in_pybullet(flown)
            arm.stepping.conclude()
            arm.has_begun = True

    def step(self, actions: Array, chosen: Array) -> Steps:
        """Step the environments at some indices, with `checked_actions`. The rows of the others are out of date."""
        self._take_steps(actions, chosen)
        first, summaries = self.arms[0], np.concatenate(self._summaries).view(SUMMARY)
        observations, mean_velocities, q, qd, applied = map(np.array, self._rows)
        report = Report._make([mean_velocities, *(summaries[name].copy() for name in Report._fields[1:])])
        info, rewards = arm_info(report, q, qd), summaries["reward"].copy()
        if first.most_clearance:
            info["clearance"] = report.clearance
        if self._choice:
            add_filter_info(info, report, actions, applied, self._choice)
            rewards -= first.correction_penalty * report.correction
        terminated = summaries["is_success"] | (first.terminate_on_violation & (summaries["cost"] > 0))
        return Steps(observations, rewards, terminated, summaries["steps"] >= self._most_steps, info)


class WithFleet:
    """Comes before a library's vector environment among a class's bases, and gives it a `_fleet` if it can have one."""

    envs: list[Env]

    def __init__(self, envs: list[Env], threads: int) -> None:
        super().__init__([lambda env=env: env for env in envs])  # type: ignore[call-arg]
        self._threads = threads
        _ = self._fleet  # so that no step waits for a kernel

    @cached_property
    def _fleet(self) -> Fleet | None:
        return Fleet(self.envs, self._threads) if can_join_a_fleet(self.envs[0]) else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_fleet"}
