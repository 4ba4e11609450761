"""What keeps our own torque loop on the setpoint, in the environments."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import clamp, shorten
from safe_el_env.collision.search.geometry import Geometry
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.state import State, pause
from safe_el_env.scene.model import Robot
from safe_el_env.shield.stray import Comparison, is_surely_within_margin, new_comparison

RETURN_RATE = 20.0  # 1/s; how fast our torque loop brings the arm back to the setpoint


@entry
def _track(
    state: State, geometry: Geometry, comparison: Comparison, alarms: Array, active: Array, max_speed: float,
    exact: bool, before: Array, measured: Array, sensed: Array, reference: Array,
) -> bool:  # fmt: skip
    """The rows of `alarms` are the least and greatest position, and the greatest velocity, that raise none."""
    near, squared_speed = True, 0.0
    for j in range(len(reference)):
        before[j] = state.q[j] - state.dt * state.v[j]
        measured[j], velocity = sensed[0, active[j]], sensed[1, active[j]]
        if not comparison.watched[j]:
            measured[j], velocity = before[j], 0.0
        room = alarms[0, j] - state.bounds.lower[j] if math.isfinite(alarms[0, j]) else 0.0
        near &= min(alarms[0, j], before[j] + room) <= measured[j] <= max(alarms[1, j], before[j] - room)
        near &= abs(velocity) <= alarms[2, j]
        squared_speed += velocity**2
        fastest = state.bounds.max_velocity[j]
        reference[j] = clamp(state.v[j] + RETURN_RATE * (before[j] - measured[j]), -fastest, fastest)
    shorten(reference, 1.005 * state.bounds.max_speed)
    near &= squared_speed <= max_speed**2
    lost = not (near and is_surely_within_margin(geometry, comparison, before, measured, exact))
    if lost:
        pause(state)
    return lost


class Tracker:
    """Keeps our own torque loop on the setpoint, and halts the setpoint while the arm is off it.

    The arm is off if it leaves the margin, or uses up most of the room between the setpoint's limits and its own.

    Args:
        exact: Whether to measure each sphere. An arm that a contact holds back needs all of its margin.

    Attributes:
        track: Given (state, out) after a tick of the guard, writes the velocity for the inner loop. Returns
            whether the arm is off.
    """

    def __init__(self, guard: Guard, robot: Robot, active: Array, max_speed: float, exact: bool) -> None:
        bounds = guard.bounds
        ours = np.array([bounds.lower, bounds.upper, bounds.max_velocity])
        alarms = 0.3 * ours + 0.7 * np.array([robot.lower, robot.upper, robot.max_velocity])
        self._guard, self._robot = guard, robot
        self._limits = alarms, active, 0.3 * bounds.max_speed + 0.7 * max_speed, exact
        self._bind()
        guard.binders.append(self._bind)

    def _bind(self) -> None:
        n, (state, geometry, _) = len(self._guard.q), self._guard.bundles
        leading = state, geometry, new_comparison(self._guard, self._robot), *self._limits, np.zeros(n), np.zeros(n)
        self.track = bind(_track, leading, np.zeros((2, n)), np.zeros(n))
