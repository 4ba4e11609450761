"""The reaching task: safe starts, reachable goals, and the reward."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.errors import SceneError
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import length, store, sub, vec, wrap
from safe_el_env.collision.blocking import blocking_report
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.filter_paths import FilterPaths
from safe_el_env.envs.tasks.wander import Wanderer
from safe_el_env.laws.setup import Setup
from safe_el_env.robot.kinematics import place_bodies, world_point
from safe_el_env.scene.file import add_note

OVERSHOOT = 0.5  # how far past a joint stop an observation can tell
LAYOUTS = 30  # how often the obstacles are placed anew, if they leave no room for a start or a given goal


class Goal(NamedTuple):
    """A `target` for the point of a `body`, or if that is -1 for the joints. `way` leads there from the last step."""

    joints: Array
    frames: Array
    body: int
    point: Array
    is_endless: Array
    target: Array
    way: Array
    tolerance: float
    unit: float


@entry
def _write_error(goal: Goal, q: Array, out: Array) -> None:
    if goal.body >= 0:
        place_bodies(goal.joints, q, goal.frames)
        store(out, sub(vec(goal.target), world_point(goal.frames[goal.body], vec(goal.point))))
        return
    for j in range(len(q)):
        out[j] = wrap(goal.target[j] - q[j]) if goal.is_endless[j] else goal.target[j] - q[j]


@entry
def _score(goal: Goal, q: Array) -> tuple[float, bool]:
    before = length(goal.way)
    _write_error(goal, q, goal.way)
    distance = length(goal.way)
    reached = distance <= goal.tolerance
    return (before - distance) / goal.unit + reached, reached


class Reach:
    """Reach a tip position or a configuration, as the scene's [task] says. No law has a say in starts and goals.

    Attributes:
        goal: The goal's configuration.
        goal_tip: Its tip's position.
        seen_goal: The goal as it is observed. It stays the same array.
        goal_range: The least and greatest values of that.
        write_error: Given (q, out), writes the `error`.
        score: Given q, returns the reward for a step that ends there, and whether the goal is reached.
        upright: None, since the hand may turn as it likes.
        bounds: The greatest size of each value of `observe`.
    """

    upright: Array | None = None
    bounds = np.zeros(0)

    def __init__(self, setup: Setup, scenery: Scenery) -> None:
        self._setup, self._robot, self._task, self._scenery = setup, setup.robot, setup.scene.task, scenery
        self._kinematics, self.by_tip, self.tolerance = (
            setup.kinematics,
            self._task.space == "tip",
            self._task.tolerance,
        )
        self._center, reach = self._kinematics.reach
        low, high = self._robot.span()
        of_the_tip = np.full(3, -reach), np.full(3, reach)
        self.goal_range = of_the_tip if self.by_tip else (low - OVERSHOOT, high + OVERSHOOT)
        robot, self.seen_goal = self._robot, np.zeros(len(self.goal_range[0]))
        self._goal: Goal = bundled(Goal(
            self._kinematics.joints, self._kinematics.new_frames(), robot.tip_body if self.by_tip else -1,
            np.array(robot.tip_point), np.isinf(robot.lower), 0 * self.seen_goal, 0 * self.seen_goal,
            float(self.tolerance), reach / 4 if self.by_tip else 1.0,
        ))  # fmt: skip
        self.write_error, self.score = bind(_write_error, (self._goal,), low, low), bind(_score, (self._goal,), low)
        self.aim(0 * low)
        if self._task.start is None or self._task.goal is None:
            self._sampler.has_room(self.goal)  # so that no episode waits for covers or kernels

    def aim(self, goal: Array) -> None:
        """Set the goal, as a configuration."""
        self.goal, self.goal_tip = goal, self._kinematics.tip(goal)
        self._goal.target[:] = self.goal_tip if self.by_tip else goal
        self.seen_goal[:] = self.goal_tip - self._center if self.by_tip else self._robot.difference(goal, 0 * goal)

    def error(self, q: Array) -> Array:
        """Return the way from q to the goal, in the task's space."""
        self.write_error(np.array(q, dtype=float), error := np.empty(len(self.seen_goal)))
        return error

    def observe(self, q: Array) -> Array:
        """Return what else the task adds to an observation."""
        return self.bounds

    def start(self, q: Array) -> None:
        """Take note of the episode's first state, once all is in place."""
        self.write_error(q, self._goal.way)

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

    def _draw_unjoined(self, rng: np.random.Generator) -> Array:
        scene = self._setup.scene
        add_note(scene, f"{scene.path}: a start or goal is boxed in, so that episode's goal may not be reachable")
        return self._draw_start(rng)

    def _draw_goal(self, rng: np.random.Generator, start: Array) -> None:
        for q in self._sampler.ends(rng, start):
            self.aim(q)
            if self._is_far(start):
                return
        self.aim(self._draw_unjoined(rng))

    def begin(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        """Place the obstacles, and draw what is not given. Aim at the goal, and return the start."""
        task = self._task
        start, goal = task.start if start is None else start, task.goal if goal is None else goal
        if listed := goal is None and bool(task.goals):
            goal = task.goals[rng.integers(len(task.goals))]
        for _ in range(LAYOUTS):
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
            return self._draw_unjoined(rng) if start is None else start
        return self._draw_start(rng) if start is None else start.copy()
