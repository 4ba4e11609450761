"""Tasks with a goal for the tip or the joints, and the one that a scene states: safe starts, and reachable goals."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.calls import skip
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import length, store, sub, vec, wrap
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.task import SceneTask
from safe_el_env.envs.tasks.view import ArmView
from safe_el_env.laws.setup import Setup
from safe_el_env.robot.kinematics import place_bodies, world_point
from safe_el_env.scene.file import add_note
from safe_el_env.sim.physics import Physics

OVERSHOOT = 0.5  # how far past a joint stop an observation can tell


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
def write_way(goal: Goal, q: Array, out: Array) -> None:
    if goal.body >= 0:
        place_bodies(goal.joints, q, goal.frames)
        store(out, sub(vec(goal.target), world_point(goal.frames[goal.body], vec(goal.point))))
        return
    for j in range(len(q)):
        out[j] = wrap(goal.target[j] - q[j]) if goal.is_endless[j] else goal.target[j] - q[j]


@entry
def _score(goal: Goal, q: Array) -> tuple[float, bool]:
    before = length(goal.way)
    write_way(goal, q, goal.way)
    distance = length(goal.way)
    reached = distance <= goal.tolerance
    return (before - distance) / goal.unit + reached, reached


class GoalTask(SceneTask):
    """Its `step` is compiled. The reward is the progress towards the goal, and 1 more on reaching it."""

    goal: Array

    def __init__(self, setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> None:
        super().__init__(setup, scenery, physics, arm)
        self._robot, self._kinematics, self._task = setup.robot, setup.kinematics, setup.scene.task
        self.by_tip, self.tolerance = self._task.space == "tip", self._task.tolerance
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
        self.write_error = bind(write_way, (self._goal,), low, low)
        self.score = bind(_score, (self._goal,), low)  # type: ignore[method-assign]
        self.write_observed = skip  # type: ignore[method-assign, assignment]
        self.aim(0 * low)

    def aim(self, goal: Array) -> None:
        """Set the goal, as a configuration."""
        self.goal, self.goal_tip = goal, self._kinematics.tip(goal)
        self._goal.target[:] = self.goal_tip if self.by_tip else goal
        self.seen_goal[:] = self.goal_tip - self._center if self.by_tip else self._robot.difference(goal, 0 * goal)

    def error(self, q: Array) -> Array:
        """Return the way from q to the goal, in the task's space."""
        self.write_error(np.array(q, dtype=float), error := np.empty(len(self.seen_goal)))
        return error

    def goal_configuration(self) -> Array:
        return self.goal

    def reset(self, arm: ArmView, rng: np.random.Generator) -> None:
        self.write_error(arm.q, self._goal.way)

    def step(self, arm: ArmView) -> tuple[float, bool]:
        return self.score(arm.q)


class Reach(GoalTask):
    """Reach a tip position or a configuration, as the scene's [task] says."""

    def __init__(self, setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> None:
        super().__init__(setup, scenery, physics, arm)
        if self._task.start is None or self._task.goal is None:
            self._sampler.has_room(self.goal)  # so that no episode waits for covers or kernels

    def _is_far(self, q: Array) -> bool:
        return math.hypot(*self.error(q)) > 2 * self.tolerance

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
        task = self._task
        start, goal = task.start if start is None else start, task.goal if goal is None else goal
        if listed := goal is None and bool(task.goals):
            goal = task.goals[rng.integers(len(task.goals))]
        self._make_room(rng, start, goal)
        if goal is None:
            start = self._draw_start(rng) if start is None else start.copy()
            self._draw_goal(rng, start)
            return start
        self.aim(goal.copy())
        if start is None and listed:
            start = next(filter(self._is_far, self._sampler.ends(rng, goal, to_a_start=True)), None)
            return self._draw_unjoined(rng) if start is None else start
        return self._draw_start(rng) if start is None else start.copy()
