"""The reaching task: safe starts, reachable goals, and the reward."""

import math
from functools import cached_property

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.control.setup import Setup
from safe_el_env.covers.blocking import blocking_report
from safe_el_env.envs.filter_paths import FilterPaths
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.wander import Wanderer

_LAYOUTS = 30  # how often the obstacles are placed anew, if they leave no room for a start or a given goal


class Reach:
    """Reach a tip position or a configuration, as the scene's [task] says. No law has a say in starts and goals.

    Attributes:
        goal: The goal's configuration.
        goal_tip: Its tip's position.
        seen_goal: The goal as it is observed.
    """

    def __init__(self, setup: Setup, scenery: Scenery) -> None:
        self._setup, self._robot, self._task, self._scenery = setup, setup.robot, setup.scene.task, scenery
        self._kinematics, self.by_tip, self.tolerance = (
            setup.kinematics,
            self._task.space == "tip",
            self._task.tolerance,
        )
        self._center, reach = self._kinematics.reach
        self._unit = reach / 4 if self.by_tip else 1.0
        self._endless = np.isinf(self._robot.lower).any()
        self.aim(np.zeros(len(self._robot.joint_names)))
        if self._task.start is None or self._task.goal is None:
            self._sampler.has_room(self.goal)  # so that no episode waits for covers or kernels

    def aim(self, goal: Array) -> None:
        """Set the goal, as a configuration."""
        self.goal, self.goal_tip = goal, self._kinematics.tip(goal)
        self.seen_goal = self.goal_tip - self._center if self.by_tip else self._robot.difference(goal, 0 * goal)

    def error(self, q: Array) -> Array:
        """Return the way from q to the goal, in the task's space."""
        if self.by_tip:
            return self.goal_tip - self._kinematics.tip(q)
        return self._robot.difference(self.goal, q) if self._endless else self.goal - q

    def score(self, before: Array, after: Array) -> tuple[float, bool]:
        """Return the reward for a change of error, and whether the goal is reached."""
        distance = math.hypot(*after.tolist())
        reached = distance <= self.tolerance
        return (math.hypot(*before.tolist()) - distance) / self._unit + reached, reached

    @cached_property
    def _sampler(self) -> Wanderer | FilterPaths:
        return Wanderer(self._setup) if self._setup.is_tight else FilterPaths(self._setup)

    def _is_far(self, q: Array) -> bool:
        return math.hypot(*self.error(q)) > 2 * self.tolerance

    def _draw_start(self, rng: np.random.Generator) -> Array:
        for _ in range(3 if self._scenery.is_random else 1):
            if (start := self._sampler.draw(rng)) is not None:
                return start
            self._scenery.draw(rng)
        scene = self._setup.scene
        causes = "".join(f"\n  {line}" for line in blocking_report(scene, self._setup.parts))
        raise SceneError(
            f"{scene.path}: found no collision-free start; move the robot or the obstacles, check floor and scale, "
            f"or give start under [task]. The pairs that block most:{causes}"
        )

    def _draw_goal(self, rng: np.random.Generator, start: Array) -> None:
        for q in self._sampler.ends(rng, start):
            self.aim(q)
            if self._is_far(start):
                return
        self.aim(self._draw_start(rng))  # the start is boxed in: a safe goal, if not a reachable one

    def begin(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        """Place the obstacles, and draw what is not given. Aim at the goal, and return the start."""
        task = self._task
        start, goal = task.start if start is None else start, task.goal if goal is None else goal
        if listed := goal is None and bool(task.goals):
            goal = task.goals[rng.integers(len(task.goals))]
        for _ in range(_LAYOUTS):
            self._scenery.draw(rng)
            if not self._scenery.is_random or all(q is None or self._sampler.has_room(q) for q in (start, goal)):
                break
        if goal is None:
            start = self._draw_start(rng) if start is None else start.copy()
            self._draw_goal(rng, start)
            return start
        self.aim(goal.copy())
        if start is None and listed:
            start = next(filter(self._is_far, self._sampler.ends(rng, goal, to_a_start=True)), None)
        return self._draw_start(rng) if start is None else start.copy()
