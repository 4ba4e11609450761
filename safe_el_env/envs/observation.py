"""What the policy observes. docs/environments.md has the layout."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from safe_el_env.base.arrays import Array
from safe_el_env.base.calls import skip
from safe_el_env.base.jit import bind, entry, join
from safe_el_env.base.vectors import fill, inner, store, times, wrap
from safe_el_env.collision.search.geometry import Geometry, leaf_gradient, most_change, nearest, place
from safe_el_env.envs.objects import Objects
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.reach import OVERSHOOT
from safe_el_env.envs.tasks.task import SceneTask
from safe_el_env.laws.setup import Setup
from safe_el_env.sim.physics import MAX_JOINT_SPEED

SENSING = 0.12  # of the reach: how far a body feels what is near it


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


class Layout(NamedTuple):
    """The parts of an observation beside the arm's state, and the bounds of the whole."""

    low: Array
    high: Array
    tolerance: float
    is_endless: Array
    goal: Array
    error: Array
    sensed: Array
    scenery: Array
    objects: Array
    of_task: Array


@entry
def _fill(layout: Layout, q: Array, qd: Array, command: Array, out: Array) -> None:
    goal, error, sensed = layout.goal, layout.error, layout.sensed
    n, m = len(q), len(goal)
    for j in range(n):
        angle = wrap(q[j]) if layout.is_endless[j] else q[j]
        out[j], out[n + j], out[2 * n + j] = angle, math.cos(angle), math.sin(angle)
        out[3 * n + j], out[4 * n + j] = qd[j], command[j]
    for j in range(m):
        out[5 * n + j], out[5 * n + m + j] = goal[j], error[j]
    if len(sensed):
        distance = max(math.sqrt(inner(error, error)), layout.tolerance)
        for j in range(m):
            out[5 * n + 2 * m + j] = error[j] / distance
        for j in range(len(sensed)):
            out[5 * n + 3 * m + j] = sensed[j]
    start = len(out) - len(layout.scenery) - len(layout.objects) - len(layout.of_task)
    for part in (layout.scenery, layout.objects, layout.of_task):
        for j in range(len(part)):
            out[start + j] = part[j]
        start += len(part)
    for j in range(len(out)):
        out[j] = min(max(out[j], layout.low[j]), layout.high[j])


class Senses(NamedTuple):
    sense: Any
    write_error: Any
    write_scenery: Any
    write_objects: Any
    write_task: Any
    fill: Any
    layout: Layout


@entry
def _observe(senses: Senses, q: Array, qd: Array, command: Array, out: Array) -> None:
    senses.sense(q, senses.layout.sensed)
    senses.write_error(q, senses.layout.error)
    senses.write_scenery(senses.layout.scenery)
    senses.write_objects(senses.layout.objects)
    senses.write_task(q, qd, senses.layout.of_task)
    senses.fill(q, qd, command, out)


class Observer:
    """Puts observations together.

    Attributes:
        observe: Given (q, qd, command, out), writes one.
        about_the_goal: The part that depends on the goal. It begins with the goal, and then the way to it.
    """

    def __init__(self, setup: Setup, task: SceneTask, scenery: Scenery, objects: Objects | None) -> None:
        (low, high), reach = setup.robot.span(), setup.kinematics.reach[1]
        n, ones, senses = len(low), np.ones(len(low)), setup.scene.format >= 2
        here, nothing = task.goal_range, np.zeros(0)
        things = nothing if task.shows_scenery else scenery.bounds, objects.bounds if objects else nothing, task.bounds
        sensed = np.zeros(3 * (len(setup.robot.bodies) - 1) * senses)
        motion = np.r_[ones, ones, ones * MAX_JOINT_SPEED, ones * setup.parameters.command_limit]
        rest = np.r_[here[1] - here[0], np.ones(len(here[0]) * senses + len(sensed)), np.concatenate(things)]
        self.space = spaces.Box(
            np.r_[low - OVERSHOOT, -motion, here[0], -rest].astype(np.float32),
            np.r_[high + OVERSHOOT, motion, here[1], rest].astype(np.float32),
        )
        self.about_the_goal = slice(5 * n, 5 * n + (2 + senses) * len(here[0]))
        layout = Layout(
            self.space.low, self.space.high, float(task.tolerance), np.isinf(setup.robot.lower), task.seen_goal,
            0 * task.seen_goal, sensed, *map(np.zeros_like, things),
        )  # fmt: skip
        sense, examples = skip, (ones, ones, ones, self.space.low)
        if senses:  # not the arm itself, which q tells of, and whose wrist would hide all else
            around = setup.covers.only(np.flatnonzero(setup.covers.pairs["is_self"] == 0))
            sense = bind(_sense, (around.geometry(), SENSING * reach, 0 * ones), ones, ones)
        write_scenery, write_objects = (
            skip if task.shows_scenery else scenery.observe,
            objects.observe if objects else skip,
        )
        fill_in = bind(_fill, (layout,), *examples)
        parts = Senses(sense, task.write_error, write_scenery, write_objects, task.write_observed, fill_in, layout)
        self.observe = join(_observe, parts, *examples)
