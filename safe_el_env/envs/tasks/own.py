"""A user's own task, and the choice of an environment's."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, joint_vector, plain_number
from safe_el_env.base.callables import callable_name, import_callable
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.grasp import start_above
from safe_el_env.envs.tasks.pick_place import PickPlace
from safe_el_env.envs.tasks.reach import Reach
from safe_el_env.envs.tasks.task import SceneTask, Task
from safe_el_env.envs.tasks.view import ArmView
from safe_el_env.laws.setup import Setup
from safe_el_env.sim.physics import Physics

TaskSource = str | type[Task]


class OwnTask(SceneTask):
    """Starts as the scene's own task would, and checks all that a user's methods return.

    Attributes:
        instance: The user's.
    """

    def __init__(self, source: type[Task], setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> None:
        super().__init__(setup, scenery, physics, arm)
        self.instance, self._name, stated = source(), callable_name(source), setup.scene.task
        self._start = stated.start
        if stated.placing:
            thing = next(each for each in setup.scene.objects if each.name == stated.placing.name)
            self._start, self.upright = start_above(setup, thing.shape, stated.placing.target)

    def find_size(self, begin_episode: Callable[[], Any]) -> None:
        """Learn how many numbers are observed, from an episode that another instance begins."""
        kept, self.instance = self.instance, type(self.instance)()
        begin_episode()
        self.bounds = np.full(len(self._observed(self._arm)), np.inf)
        self.instance = kept

    def begin(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        if goal is not None:
            raise ValueError(f"options['goal'] is for the built-in tasks; {self._name} must choose its own")
        start = self._start if start is None else start
        self._make_room(rng, start)
        return self._draw_start(rng) if start is None else start.copy()

    def reset(self, arm: ArmView, rng: np.random.Generator) -> Array | None:
        if (start := self.instance.reset(arm, rng)) is None:
            return None
        robot, what = self._setup.robot, f"the start from {self._name}.reset"
        q = joint_vector(start, len(robot.joint_names), what, robot.joint_names)
        robot.check_within_limits(q, what)
        return q

    def _observed(self, arm: ArmView) -> Array:
        seen = self.instance.observe(arm)
        try:
            values = np.array(seen, dtype=float).ravel()
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if not (np.abs(values) <= np.finfo(np.float32).max).all():
            raise ValueError(f"{self._name}.observe must return an array of finite numbers, not {seen!r}")
        return values

    def observe(self, arm: ArmView) -> Array:
        if len(values := self._observed(arm)) != len(self.bounds):
            raise ValueError(f"{self._name}.observe returned {len(values)} numbers, and at first {len(self.bounds)}")
        return values

    def step(self, arm: ArmView) -> tuple[float, bool]:
        result = self.instance.step(arm)
        if isinstance(result, tuple | list) and len(result) == 2:
            reward, success = map(plain_number, result)
            if isinstance(reward, numbers.Real) and math.isfinite(reward) and isinstance(success, int):
                return float(reward), bool(success)
        raise ValueError(f"{self._name}.step must return a finite reward and True or False, not {result!r}")


def task_class(source: TaskSource | None) -> type[Task] | None:
    """Import a task that is named, and refuse what is none."""
    found: Any = import_callable(source, ".", "task") if isinstance(source, str) and ":" in source else source
    if found is not None and not (isinstance(found, type) and issubclass(found, Task)):
        hint = "; give the class itself, since each environment needs an instance" * isinstance(found, Task)
        raise ValueError(f'task must be a subclass of safe_el_env.Task, or "module:Class", not {source!r}{hint}')
    if found is not None and found.step is Task.step:
        raise ValueError(f"the task {callable_name(found)} needs a method step(self, arm)")
    return found


def new_task(source: type[Task] | None, setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> SceneTask:
    """Make a task, which by default is the one that the scene states."""
    source = source or (PickPlace if setup.scene.task.placing else Reach)
    parts = setup, scenery, physics, arm
    return source(*parts) if issubclass(source, SceneTask) else OwnTask(source, *parts)
