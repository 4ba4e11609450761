"""What the policy observes. docs/environments.md has the layout."""

import math

import numpy as np
from gymnasium import spaces

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import fill, inner, store, times
from safe_el_env.collision.search.geometry import Geometry, leaf_gradient, most_change, nearest, place
from safe_el_env.envs.objects import Objects
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.pick_place import PickPlace
from safe_el_env.envs.tasks.reach import OVERSHOOT, Reach
from safe_el_env.laws.setup import Setup
from safe_el_env.sim.physics import MAX_JOINT_SPEED

SENSING = 0.12  # of the reach: how far a body feels what is near it
_NOTHING = np.zeros(0)


@entry
def _sense(geometry: Geometry, within: float, last: Array, q: Array, out: Array) -> None:
    """Write for each moving body the direction away from the nearest obstacle: 0 long at `within`, 1 at touch.

    The pairs' known gaps date from the pose `last`. They spare searches, and change no result.
    """
    nodes, pairs, clear = geometry.nodes, geometry.pairs, geometry.clear
    for j in range(len(q)):
        last[j] -= q[j]
    for k in range(len(pairs)):
        is_loose = pairs[k].body_b >= len(geometry.joints)
        clear[k] = -math.inf if is_loose else clear[k] - most_change(geometry, k, last)
    place(geometry, q)
    fill(out, 0.0)
    for body in range(1, len(out) // 3 + 1):
        least = within
        for k in range(len(pairs)):
            if pairs[k].body_a != body or clear[k] >= least:
                continue
            clear[k], a, b = nearest(geometry, pairs[k], least, -math.inf)
            if clear[k] < least:
                least, away = leaf_gradient(geometry.joints, geometry.frames, pairs[k], nodes[a], nodes[b], last)
                store(out[3 * body - 3 :], times(away, 1 - max(least, 0.0) / within))
    for j in range(len(q)):
        last[j] = q[j]


@entry
def _fill(
    low: Array, high: Array, tolerance: float, q: Array, qd: Array, command: Array, goal: Array, error: Array,
    sensed: Array, scenery: Array, out: Array,
) -> None:  # fmt: skip
    n, m = len(q), len(goal)
    for j in range(n):
        out[j], out[n + j], out[2 * n + j] = q[j], math.cos(q[j]), math.sin(q[j])
        out[3 * n + j], out[4 * n + j] = qd[j], command[j]
    for j in range(m):
        out[5 * n + j], out[5 * n + m + j] = goal[j], error[j]
    if len(sensed):
        distance = max(math.sqrt(inner(error, error)), tolerance)
        for j in range(m):
            out[5 * n + 2 * m + j] = error[j] / distance
        for j in range(len(sensed)):
            out[5 * n + 3 * m + j] = sensed[j]
    for j in range(len(scenery)):
        out[len(out) - len(scenery) + j] = scenery[j]
    for j in range(len(out)):
        out[j] = min(max(out[j], low[j]), high[j])


class Observer:
    """Puts observations together.

    `about_the_goal` is the part that depends on the goal. It begins with the goal, and then the way to it.
    """

    def __init__(self, setup: Setup, task: Reach | PickPlace, scenery: Scenery, objects: Objects | None) -> None:
        self._robot, self._task, self._scenery, self._objects = setup.robot, task, scenery, objects
        (low, high), reach = setup.robot.span(), setup.kinematics.reach[1]
        n, ones, senses = len(low), np.ones(len(low)), setup.scene.format >= 2
        self._endless = np.isinf(setup.robot.lower).any()
        here, things = task.goal_range, np.r_[scenery.bounds, objects.bounds if objects else [], task.bounds]
        self._sensed = np.zeros(3 * (len(setup.robot.bodies) - 1) * senses)
        motion = np.r_[ones, ones, ones * MAX_JOINT_SPEED, ones * setup.parameters.command_limit]
        rest = np.r_[here[1] - here[0], np.ones(len(here[0]) * senses + len(self._sensed)), things]
        self.space = spaces.Box(
            np.r_[low - OVERSHOOT, -motion, here[0], -rest].astype(np.float32),
            np.r_[high + OVERSHOOT, motion, here[1], rest].astype(np.float32),
        )
        self.about_the_goal = slice(5 * n, 5 * n + (2 + senses) * len(here[0]))
        self._fill = bind(_fill, (self.space.low, self.space.high, task.tolerance), *[ones] * 7, self.space.low)
        self._sense = None
        if senses:  # not the arm itself, which q tells of, and whose wrist would hide all else
            around = setup.covers.only(np.flatnonzero(setup.covers.pairs["is_self"] == 0))
            self._sense = bind(_sense, (around.geometry(), SENSING * reach, 0 * ones), ones, ones)

    def observe(self, q: Array, qd: Array, command: Array, error: Array) -> Array:
        if self._sense:
            self._sense(q, self._sensed)
        wrapped = self._robot.difference(q, 0 * q) if self._endless else q
        scenery = self._scenery.observe() if self._scenery.is_random else _NOTHING
        if self._objects:
            scenery = np.concatenate([scenery, self._objects.observe(), self._task.observe(q)])
        observation = np.empty(len(self.space.low), dtype=np.float32)
        self._fill(wrapped, qd, command, self._task.seen_goal, error, self._sensed, scenery, observation)
        return observation
