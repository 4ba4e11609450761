"""The record of a step's ticks, and the compiled work on it. NumPy would cost more than the physics."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry
from safe_el_env.base.vectors import assign, inner
from safe_el_env.control.laws import shorten

ROUNDING = 1e-9


class Ticks(NamedTuple):
    """The last step, with a row for each tick. The next step overwrites it.

    Attributes:
        command: The shaped command v_c.
        velocity: What the inner loop was given: v*, or v_c without a filter.
        q: The true positions at the tick's end.
        qd: The true velocities at the tick's end.
        torque: The torque at every moving joint.
    """

    command: Array
    velocity: Array
    q: Array
    qd: Array
    torque: Array


def new_ticks(count: int, active: int, moving: int) -> Ticks:
    command, velocity, q, qd = np.zeros((4, count, active))
    return Ticks(command, velocity, q, qd, np.zeros((count, moving)))


@entry
def shape_commands(action: Array, limit: float, most: float, commands: Array, velocities: Array) -> None:
    """Ramp from the last command towards the action's, by at most `most` a tick. Overwrites the action."""
    shorten(action, 1.0)
    for t in range(len(commands)):
        last, change = commands[t - 1], velocities[t]
        for j in range(len(action)):
            change[j] = limit * action[j] - last[j]
        shorten(change, most)
        for j in range(len(action)):
            commands[t, j] = last[j] + change[j]
        assign(velocities[t], commands[t], 1.0)


@entry
def record_states(
    states: Array, active: Array, limits: Array, max_speed: float, q: Array, qd: Array
) -> tuple[bool, bool]:
    """Copy out the active joints' states. Return whether any broke a position limit, and any a speed limit.

    `limits` has the lower, upper and velocity limits as rows.
    """
    within = slow = True
    for t in range(len(states)):
        for j in range(len(active)):
            q[t, j], qd[t, j] = states[t, 0, active[j]], states[t, 1, active[j]]
            within &= limits[0, j] - ROUNDING <= q[t, j] <= limits[1, j] + ROUNDING
            slow &= abs(qd[t, j]) <= limits[2, j]
        slow &= inner(qd[t], qd[t]) <= max_speed**2
    return not within, not slow


@entry
def distances(a: Array, b: Array) -> tuple[float, float]:
    """Return the mean and the greatest distance between the rows of a and of b."""
    total = greatest = 0.0
    for t in range(len(a)):
        squared = 0.0
        for j in range(a.shape[1]):
            squared += (a[t, j] - b[t, j]) ** 2
        total, greatest = total + math.sqrt(squared), max(greatest, math.sqrt(squared))
    return total / len(a), greatest


@entry
def fill_observation(
    q: Array, qd: Array, command: Array, goal: Array, error: Array, low: Array, high: Array, out: Array
) -> None:
    n, m = len(q), len(goal)
    for j in range(n):
        out[j], out[n + j], out[2 * n + j] = q[j], math.cos(q[j]), math.sin(q[j])
        out[3 * n + j], out[4 * n + j] = qd[j], command[j]
    for j in range(m):
        out[5 * n + j], out[5 * n + m + j] = goal[j], error[j]
    for j in range(len(out)):
        out[j] = min(max(out[j], low[j]), high[j])
