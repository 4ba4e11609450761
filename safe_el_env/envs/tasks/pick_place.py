"""The task of picking up an object, and putting it down at a target."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.grasp import start_above
from safe_el_env.envs.tasks.task import LAYOUTS, SceneTask
from safe_el_env.envs.tasks.view import ArmView
from safe_el_env.envs.tasks.wander import Wanderer
from safe_el_env.laws.setup import Setup
from safe_el_env.sim.physics import Physics

GRIP_BONUS = 0.5


class PickPlace(SceneTask):
    """The goal is the object's position, and 0 for not gripped. The hand keeps its orientation at the start.

    Attributes:
        index: Which of the scene's objects it is.
    """

    goal_tip: Array
    upright: Array

    def __init__(self, setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> None:
        super().__init__(setup, scenery, physics, arm)
        scene, self._kinematics = setup.scene, setup.kinematics
        assert scene.task.placing is not None
        self._placing, self._path = scene.task.placing, scene.path
        self.index = [each.name for each in scene.objects].index(self._placing.name)
        self.tolerance = scene.task.tolerance
        self._center, reach = self._kinematics.reach
        self._unit, self._sampler = reach / 4, Wanderer(setup)
        self.goal_range = np.array([-reach] * 3 + [0.0]), np.array([reach] * 3 + [1.0])
        self.bounds = np.repeat([reach, 2 * reach], 3)
        self._home, self.upright = start_above(setup, scene.objects[self.index].shape, self._placing.target)
        self.seen_goal = np.zeros(4)
        self._aim(self._placing.target)

    def _aim(self, target: Array) -> None:
        self.goal_tip, self.seen_goal[:3] = target, target - self._center

    @property
    def position(self) -> Array:
        """Where the object is."""
        return self._physics.objects.pose(self.index)[:3, 3]

    @property
    def is_gripped(self) -> bool:
        return self._physics.objects.holders[self.index] > 0

    def goal_configuration(self) -> Array:
        return self._home  # it has none of its own

    def _way(self) -> Array:
        return np.append(self.goal_tip - self.position, -float(self.is_gripped))

    def write_error(self, q: Array, out: Array) -> None:
        out[:] = self.way  # which q has no part in

    def observe(self, arm: ArmView) -> Array:
        tip = self._kinematics.tip(arm.q)
        return np.concatenate([tip - self._center, self.position - tip])

    def _progress(self, q: Array, reached: bool) -> float:
        distance = math.dist(self._kinematics.tip(q), self.position) + math.hypot(*self.way[:3])
        return GRIP_BONUS * (self.is_gripped or reached) - distance / self._unit

    def reset(self, arm: ArmView, rng: np.random.Generator) -> None:
        self.way = self._way()
        self._made = self._progress(arm.q, False)

    def step(self, arm: ArmView) -> tuple[float, bool]:
        self.way = self._way()
        reached = math.hypot(*self.way) <= self.tolerance
        before, self._made = self._made, self._progress(arm.q, reached)
        return self._made - before + reached, reached

    def begin(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        if goal is not None:
            raise ValueError("options['goal'] is a joint vector, which this task has none of; set target under [task]")
        self._aim(self._placing.target + rng.uniform(-1, 1, 3) * self._placing.spread)
        for _ in range(LAYOUTS):
            self._scenery.draw(rng)
            if self._sampler.has_room(self._home if start is None else start):
                break
        else:
            if start is None:
                raise SceneError(f"{self._path}: the start has no room; give one that has, as start under [task]")
        return (self._home if start is None else start).copy()
