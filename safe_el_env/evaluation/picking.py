"""Scripts that pick and place: one goes straight, and one plans a way round the obstacles.

Given its route, each acts on the present state alone. So it starts again after a drop, and can say what it would do
in another policy's place.
"""

import itertools
import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.actions import TipVelocities
from safe_el_env.envs.arm import ArmEnv
from safe_el_env.envs.objects import extent
from safe_el_env.envs.tasks.grasp import Follower
from safe_el_env.envs.tasks.pick_place import PickPlace
from safe_el_env.scene.model import FLOOR

GAIN, SPEED = 5.0, 0.35  # 1/s and m/s
LIFT, LOOK_AHEAD = 0.08, 0.06  # m
ALIGNED, FUNNEL = 0.006, 3.0  # m off to the side at which the tip may be all the way down, and the slope beyond that
SIDESTEPS, HEIGHTS = np.arange(-0.36, 0.37, 0.02), np.arange(LIFT, 0.7, 0.08)
ROOM, SPACING = 0.01, 0.03  # m that the expert leaves beside what it carries, and between the poses that it tries


def _along(route: Array, distances: Array | float) -> Array:
    """Return the points at some distances along a line through points."""
    travelled = np.r_[0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum()]
    return np.stack([np.interp(distances, travelled, axis) for axis in route.T], axis=-1)


def _length(route: Array) -> float:
    return float(np.linalg.norm(np.diff(route, axis=0), axis=1).sum())


def _ahead(route: Array, point: Array) -> Array:
    """Return the point of a route that is a little beyond the one nearest to some point."""
    distances = np.linspace(0, _length(route), 200)
    nearest = np.linalg.norm(_along(route, distances) - point, axis=1).argmin()
    return _along(route, distances[nearest] + LOOK_AHEAD)


def _down_onto(goal: Array, point: Array) -> Array:
    """Return the way to a goal from above. It leads down only as far as the point is over it."""
    way = goal - point
    way[2] += min(max(FUNNEL * (math.hypot(*way[:2]) - ALIGNED), 0.0), LIFT)
    return way


class BlindPicker:
    """Lifts the object, and takes it straight to the target."""

    def __init__(self, arm: ArmEnv) -> None:
        assert isinstance(arm.task, PickPlace) and isinstance(arm.actions, TipVelocities)  # see `why_not_built_in`
        self._arm, self._task, self._actions = arm, arm.task, arm.actions
        self._route = self._plan()

    def _plan(self) -> Array:
        return self._detour(0.0, LIFT)

    def _detour(self, aside: float, height: float) -> Array:
        """Return a route for the object from above its place to above the target, whose middle half is aside."""
        start, end = self._task.position, self._task.goal_tip
        left = np.cross((0, 0, 1), end - start) / (math.hypot(*(end - start)[:2]) + 1e-12)
        route = start + np.outer([0, 0.2, 0.8, 1], end - start) + np.outer([0, 1, 1, 0], aside * left)
        route[:, 2] += LIFT, height, height, LIFT
        return route

    def __call__(self, observation: Array) -> Array:
        task, action = self._task, np.zeros(self._actions.size)
        position, target = task.position, task.goal_tip
        if math.dist(position[:2], target[:2]) < LOOK_AHEAD and task.is_gripped:
            way = _down_onto(target, position)
            closes = math.dist(position, target) > 1.5 * ALIGNED or way[2] < -ALIGNED / 2
        elif task.is_gripped:
            way, closes = _ahead(self._route, position) - position, True
        else:
            tip = self._arm.setup.kinematics.tip(self._arm.ticks.q[-1])
            way, closes = _down_onto(position, tip), math.dist(position, tip) < 1.5 * ALIGNED
        action[:3] = way * min(GAIN, SPEED / (math.hypot(*way) + 1e-12)) / self._actions.top_speed
        action[-1] = -1.0 if closes else 1.0
        return action.clip(-1, 1)


class ExpertPicker(BlindPicker):
    """Takes the shortest of some routes on which the whole arm has room, or else the one with the most."""

    def _plan(self) -> Array:
        setup, task, q = self._arm.setup, self._task, self._arm.ticks.q[-1]
        pairs, follower = setup.covers.pairs, Follower(setup)
        around = setup.covers.only(np.flatnonzero((pairs["is_self"] == 0) & (pairs["touches"] == 0)))
        obstacles = around.only([k for k, (_, other) in enumerate(around.names) if other != FLOOR])
        wanted, tip = ROOM + extent(setup.scene.objects[task.index]), setup.kinematics.tip(q)
        best, most = super()._plan(), -math.inf
        for route in sorted(itertools.starmap(self._detour, itertools.product(SIDESTEPS, HEIGHTS)), key=_length):
            points = np.vstack([tip, _along(route, np.arange(0, _length(route), SPACING))])
            path = follower.through(q, task.upright[:3, :3], points)
            if path is None or setup.covers.gaps(path[::4], 1e-9).min() < 0:
                continue
            if (room := obstacles.gaps(path, wanted).min()) > most:
                best, most = route, room
            if room >= wanted:
                break
        return best
