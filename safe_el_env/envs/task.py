"""The reaching task: safe starts, reachable goals, and what the policy observes."""

import math
from functools import cached_property

import numpy as np
from gymnasium import spaces

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.control.filter import VelocityFilter
from safe_el_env.control.plan import Plan
from safe_el_env.covers.blocking import blocking_report
from safe_el_env.envs.ticks import fill_observation

_LEGS, _STEPS_A_LEG, _TRIES = 3, 120, 5000
_OVERSHOOT = 0.5  # how far past a joint stop an observation can tell


class Reach:
    """Reach a tip position or a configuration, as the scene's [task] says.

    Starts and goals come from the scene's default law, whichever law the episode then runs with.
    """

    def __init__(self, plan: Plan, max_joint_speed: float) -> None:
        self._plan, self._robot, self._task = plan, plan.robot, plan.scene.task
        self._kinematics, self.by_tip = plan.covers.kinematics, self._task.space == "tip"
        self._center, reach = self._kinematics.reach
        self._unit = reach / 4 if self.by_tip else 1.0
        self._endless = np.isinf(self._robot.lower).any()
        low, high = self._robot.span()
        n, ones = len(low), np.ones(len(low))
        # Three joints may be given a raster, whose margins are wide.
        self._room = np.diag(np.minimum(0.2 if n == 3 else 0.05, (high - low) / 20))
        here = (np.full(3, -reach), np.full(3, reach)) if self.by_tip else (low - _OVERSHOOT, high + _OVERSHOOT)
        bound = np.r_[ones, ones, ones * max_joint_speed, ones * plan.parameters.command_limit]
        self.observation_space = spaces.Box(
            np.r_[low - _OVERSHOOT, -bound, here[0], here[0] - here[1]].astype(np.float32),
            np.r_[high + _OVERSHOOT, bound, here[1], here[1] - here[0]].astype(np.float32),
        )
        self.aim(np.zeros(n))

    def aim(self, goal: Array) -> None:
        """Set the goal, as a configuration."""
        self.goal, self.goal_tip = goal, self._kinematics.tip(goal)
        self._seen_goal = self.goal_tip - self._center if self.by_tip else self._robot.difference(goal, 0 * goal)

    def error(self, q: Array) -> Array:
        """Return the way from q to the goal, in the task's space."""
        if self.by_tip:
            return self.goal_tip - self._kinematics.tip(q)
        return self._robot.difference(self.goal, q) if self._endless else self.goal - q

    def score(self, before: Array, after: Array) -> tuple[float, bool]:
        """Return the reward for a change of error, and whether the goal is reached."""
        distance = math.hypot(*after.tolist())
        reached = distance <= self._task.tolerance
        return (math.hypot(*before.tolist()) - distance) / self._unit + reached, reached

    def observe(self, q: Array, qd: Array, command: Array, error: Array) -> Array:
        space, wrapped = self.observation_space, self._robot.difference(q, 0 * q) if self._endless else q
        observation = np.empty(len(space.low), dtype=np.float32)
        fill_observation(wrapped, qd, command, self._seen_goal, error, space.low, space.high, observation)
        return observation

    @cached_property
    def _filter(self) -> VelocityFilter:
        return VelocityFilter._from_plan(self._plan)

    def _is_roomy(self, q: Array, share: float = 1.0) -> bool:
        """Return whether q is admitted, and stays so if any joint moves by `share` of its room."""
        nearby, robot = np.vstack([q, q + share * self._room, q - share * self._room]), self._robot
        if self._filter.balls is not None:
            return all(self._filter(each, 0 * q).gap > 0 for each in nearby)
        if not ((robot.lower < nearby) & (nearby < robot.upper)).all():
            return False
        # Most draws that fail do so at q itself, which is far quicker to measure than all its neighbours.
        return all(self._plan.covers.gaps(qs, 1e-9).min() > 0 for qs in (nearby[:1], nearby[1:]))

    def draw_start(self, rng: np.random.Generator) -> Array:
        if self._task.start is not None:
            return self._task.start.copy()
        for attempt in range(_TRIES):
            q = self._robot.sample(rng, 1)[0]
            if self._is_roomy(q, 1.0 if attempt < _TRIES / 2 else 0.1):
                return q
        scene = self._plan.scene
        causes = "".join(f"\n  {line}" for line in blocking_report(scene, self._plan.parts))
        raise SceneError(
            f"{scene.path}: found no collision-free start in {_TRIES} tries; move the robot or the obstacles, "
            f"check floor and scale, or give start under [task]. The pairs that block most:{causes}"
        )

    def _wander(self, rng: np.random.Generator, q: Array) -> list[Array]:
        """Follow the filter's velocities towards a few random configurations, and return the path."""
        p = self._plan.parameters
        dt = min(0.9 / max(p.outer_slope, p.knee_speed / p.knee_gap), 0.06 / p.command_limit)
        path = [q]
        for target in self._robot.sample(rng, _LEGS):
            for _ in range(_STEPS_A_LEG):
                way = (target - q) / dt
                velocity = self._filter(q, way * min(1, p.command_limit / (math.hypot(*way) + 1e-12))).velocity
                if math.hypot(*velocity) < 0.1 * p.command_limit:
                    break
                q = q + dt * velocity
                path.append(q)
        return path

    def draw_goal(self, rng: np.random.Generator, start: Array) -> None:
        """Aim at a roomy point on a path from `start` that the filter allows, so that it can be reached."""
        if self._task.goal is not None:
            return self.aim(self._task.goal.copy())
        for _ in range(10):
            for q in self._wander(rng, start)[::-4]:
                if self._is_roomy(q):
                    self.aim(q)
                    if math.hypot(*self.error(start)) > 2 * self._task.tolerance:
                        return None
        return self.aim(self.draw_start(rng))  # the start is boxed in: a safe goal, if not a reachable one
