"""The protocol of a task, and what an environment needs beside it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, JointValues
from safe_el_env.base.calls import skip
from safe_el_env.base.errors import SceneError
from safe_el_env.collision.blocking import blocking_report
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.filter_paths import FilterPaths
from safe_el_env.envs.tasks.view import ArmView
from safe_el_env.envs.tasks.wander import Wanderer
from safe_el_env.laws.setup import Setup
from safe_el_env.sim.physics import Physics

LAYOUTS = 30  # how often the obstacles are placed anew, if they leave no room for a start or a given goal


class Task:
    """What an episode asks for. Give `gym.make` a subclass as its `task`; each environment makes one instance.

    The `arm` of each method can only be read. It has `q`, `qd`, `tip_pose`, `time`, `pose_of(name)` and `clearance(q)`.
    """

    def reset(self, arm: ArmView, rng: np.random.Generator) -> "JointValues | None":
        """Begin an episode. All is in place, with the arm at the usual start. Return another start, or None."""
        return None

    def observe(self, arm: ArmView) -> ArrayLike:
        """Return the numbers that end the observation, always as many. Here the joints are as they are measured."""
        return ()

    def step(self, arm: ArmView) -> tuple[float, bool]:
        """Return the reward for the step that has just ended, and whether the episode has succeeded, which ends it."""
        raise NotImplementedError


class SceneTask(Task):
    """A task that also places the obstacles, and may have a goal. No law has a say in starts and goals.

    An environment calls `step` and `observe` through `score` and `write_observed`, which may be compiled instead.

    Attributes:
        goal_tip: Where the goal is drawn, if there is one.
        seen_goal: The goal as it is observed. It stays the same array.
        goal_range: The least and greatest values of that.
        by_tip: Whether that is a position, and not a configuration.
        write_error: Given (q, out), writes the way from q to the goal, in the same terms.
        ends_at_goal: Whether the episode has succeeded once that is within the `tolerance`.
        upright: A pose whose orientation the hand keeps, unless the actions turn it.
        bounds: The greatest size of each value of `observe`.
        shows_scenery: Whether those tell of the obstacles, in place of the usual part of the observation.
    """

    goal_tip: Array | None = None
    upright: Array | None = None
    by_tip, ends_at_goal, shows_scenery, tolerance = True, True, False, 0.0
    seen_goal = bounds = np.zeros(0)
    goal_range = np.zeros(0), np.zeros(0)
    write_error: Any = staticmethod(skip)

    def __init__(self, setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> None:
        self._setup, self._scenery, self._physics, self._arm = setup, scenery, physics, arm

    def begin(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        """Place the obstacles, draw what is not given, and return the start. `reset` follows."""
        raise NotImplementedError

    def goal_configuration(self) -> Array:
        raise ValueError("this needs a task with a goal, and a task of your own states none")

    def score(self, q: Array) -> tuple[float, bool]:
        return self.step(self._arm)

    def write_observed(self, q: Array, qd: Array, out: Array) -> None:
        out[:] = self.observe(self._arm.as_measured(q, qd))

    @cached_property
    def _sampler(self) -> Wanderer | FilterPaths:
        return Wanderer(self._setup) if self._setup.is_tight else FilterPaths(self._setup)

    def _make_room(self, rng: np.random.Generator, *poses: Array | None) -> None:
        """Place the obstacles, so that they leave room for the poses that are given, if they can."""
        for _ in range(LAYOUTS):
            self._scenery.draw(rng)
            if not self._scenery.is_random or all(q is None or self._sampler.has_room(q) for q in poses):
                break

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
