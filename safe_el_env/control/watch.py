"""The watch on the proof's assumption, that the robot stays within the margin of the setpoints."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import add, clamp, dot, norm, rotate, shorten, sub, vec
from safe_el_env.covers.search import Geometry, most_change, nearest, place
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.state import State, pause
from safe_el_env.robot.kinematics import place_bodies, relative_pose
from safe_el_env.scene.model import Robot

LEAST_LEVER = 0.05  # m; a joint that moves the arm less than this for a radian is watched as if it moved it this much
MEMORY = 0.5  # s; a robot may be this far behind, beside its stated delay
RETURN_RATE = 20.0  # 1/s; how fast our torque loop brings the arm back to the setpoint


class Comparison(NamedTuple):
    """Working memory for comparing a measured pose with a setpoint. `margin` is the shield's."""

    margin: float
    frames: Array
    error: Array


@kernel
def is_within_margin(geometry: Geometry, comparison: Comparison, q: Array, measured: Array) -> bool:
    """Return whether, from q to the measured pose, no sphere of any pair moves further than the pair's margin."""
    error, theirs, placed = comparison.error, comparison.frames, False
    for j in range(len(q)):
        error[j] = measured[j] - q[j]
        if LEAST_LEVER * abs(error[j]) > comparison.margin + 1e-7:
            return False
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if most_change(geometry, k, error) <= pair.margin + 1e-6:
            continue
        if not placed:
            place_bodies(geometry.joints, q, geometry.frames)
            place_bodies(geometry.joints, measured, theirs)
        placed, other = True, pair.body_b if pair.is_self else 0
        rotation, shift = relative_pose(geometry.frames[pair.body_a], geometry.frames[other])
        turned, shifted = relative_pose(theirs[pair.body_a], theirs[other])
        change = sub(turned[0], rotation[0]), sub(turned[1], rotation[1]), sub(turned[2], rotation[2])
        turn = math.sqrt((dot(change[0], change[0]) + dot(change[1], change[1]) + dot(change[2], change[2])) / 2)
        root = geometry.nodes[pair.a]
        if norm(add(sub(shifted, shift), rotate(change, vec(root.center)))) + turn * root.spread > pair.margin + 1e-6:
            return False
    return True


def _comparison(guard: Guard) -> Comparison:
    return Comparison(guard.margins.margin, guard.covers.kinematics.new_frames(), np.zeros(len(guard.q)))


@inlined
def _nearest_on_path(path: Array, newest: int, stride: int, weights: Array, measured: Array, out: Array) -> None:
    """Write the point nearest to `measured` of the line through every `stride`th row of a ring of setpoints."""
    least, later = math.inf, newest
    for _ in range((len(path) - 1) // stride):
        earlier = later - stride if later >= stride else later - stride + len(path)
        along = length = offset = 0.0
        for j in range(len(measured)):
            edge, to = weights[j] * (path[earlier, j] - path[later, j]), weights[j] * (measured[j] - path[later, j])
            along, length, offset = along + edge * to, length + edge * edge, offset + to * to
        share = clamp(along / (length + 1e-300), 0.0, 1.0)
        squared = offset - share * (2 * along - share * length)
        if squared < least:
            least = squared
            for j in range(len(measured)):
                out[j] = path[later, j] + share * (path[earlier, j] - path[later, j])
        later = earlier


@entry
def _is_on_path(
    geometry: Geometry, comparison: Comparison, path: Array, weights: Array, stride: int, found: Array,
    newest: int, measured: Array,
) -> bool:  # fmt: skip
    """A robot may follow the straight lines between the setpoints that it is sent, or the ticks between them."""
    if is_within_margin(geometry, comparison, path[newest], measured):
        return True
    for every in (stride, 1):
        _nearest_on_path(path, newest, every, weights, measured, found)
        if is_within_margin(geometry, comparison, found, measured):
            return True
    return False


@kernel
def _gap_at(geometry: Geometry, pair: Any, q: Array, cutoff: float) -> float:
    place(geometry, q)
    return nearest(geometry.nodes, geometry.frames, pair, cutoff, -math.inf, geometry.stack)[0]


@entry
def _is_near_and_clear(geometry: Geometry, comparison: Comparison, q: Array, measured: Array) -> bool:
    if not is_within_margin(geometry, comparison, q, measured):
        return False
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if pair.max_speed == 0:  # a setpoint that is inside a margin gives the robot that much more
            touching = min(_gap_at(geometry, pair, q, 0.0), 0.0) - pair.margin
            if _gap_at(geometry, pair, measured, touching) < touching:
                return False
    return True


class PathWatch:
    """Compares a robot with the recent setpoints. A late robot is on their path, only further back.

    A servo's lag also cuts corners, which makes its pose a weighted mean of the setpoints. Such a pose is
    accepted too, however far off the path, but only while it is itself clear of everything.
    """

    def __init__(self, guard: Guard, robot: Robot) -> None:
        self._guard, self._robot, self._ticks = guard, robot, guard.ticks
        calls = math.ceil((MEMORY + guard.delay) / (guard.ticks * guard.dt)) + 1
        self._path, self._newest = np.zeros(((calls + 1) * guard.ticks, len(guard.q))), guard.ticks - 1
        self._weights = np.maximum(guard.covers.levers.max(axis=0, initial=0.0), LEAST_LEVER)
        self._endless = bool(np.isinf(robot.lower).any())
        self._measured: Array | None = None
        self._follow_change()
        guard.listeners.append(self._follow_change)

    def _follow_change(self) -> None:
        q, (_, geometry, _) = self._guard.q, self._guard.bundles
        both = geometry, bundled(_comparison(self._guard))
        self._is_on_path = bind(_is_on_path, (*both, self._path, self._weights, self._ticks, 0 * q), 0, q)
        self._is_near_and_clear = bind(_is_near_and_clear, both, q, q)

    def reset(self) -> None:
        self._path[:], self._measured = self._guard.q, None

    def last_seen(self) -> Array:
        """Return where the robot was last measured, or else the setpoint."""
        return self._guard.q if self._measured is None else self._measured

    def whereabouts(self) -> Array:
        """Return where the robot is now. If it was on time when it was measured, it has since made the last step."""
        if self._measured is None:
            return self._guard.q
        before = self._path[self._newest - self._ticks]
        step, error = self._guard.q - before, self._robot.difference(self._measured, before)
        return self._measured + step if np.linalg.norm(error) < np.linalg.norm(step) / 2 else self._measured

    def may_be_elsewhere(self) -> bool:
        """Return whether the robot was not measured, and its delay lets it be away from the setpoint."""
        late = math.ceil(self._guard.delay / self._guard.dt)
        return self._measured is None and bool((self._path[self._newest - np.arange(late + 1)] != self._guard.q).any())

    def add(self, positions: Array, measured: Array | None) -> None:
        """Remember the setpoints of a step's ticks, and where the robot was before them."""
        self._measured = measured
        first = (self._newest + 1) % len(self._path)
        self._path[first : first + self._ticks], self._newest = positions, first + self._ticks - 1

    def accepts(self, measured: Array) -> bool:
        if self._endless:  # the robot may report a continuous joint wrapped
            measured = self._guard.q + self._robot.difference(measured, self._guard.q)
        if self._is_on_path(self._newest, measured):
            return True
        return self._is_near_and_clear(self._nearest_mean(measured), measured)

    def _nearest_mean(self, measured: Array) -> Array:
        """Return the point of the setpoints' convex hull that is nearest to the measured pose."""
        from scipy.optimize import nnls  # slow to import

        points = np.roll(self._path, -self._newest - 1, axis=0)[:: -math.ceil(len(self._path) / 200)]
        offsets = ((points - measured).clip(-1e3, 1e3) * self._weights).T
        shares = nnls(np.vstack([offsets, np.ones(len(points))]), np.r_[0 * measured, 1.0], maxiter=10_000)[0]
        return shares @ points / shares.sum()


@entry
def _track(
    state: State, geometry: Geometry, comparison: Comparison, alarms: Array, active: Array, max_speed: float,
    before: Array, measured: Array, sensed: Array, reference: Array,
) -> bool:  # fmt: skip
    """The rows of `alarms` are the least and greatest position, and the greatest velocity, that raise none."""
    near, squared_speed = True, 0.0
    for j in range(len(reference)):
        before[j] = state.q[j] - state.dt * state.v[j]
        measured[j], velocity = sensed[0, active[j]], sensed[1, active[j]]
        room = alarms[0, j] - state.bounds.lower[j] if math.isfinite(alarms[0, j]) else 0.0
        near &= min(alarms[0, j], before[j] + room) <= measured[j] <= max(alarms[1, j], before[j] - room)
        near &= abs(velocity) <= alarms[2, j]
        squared_speed += velocity**2
        fastest = state.bounds.max_velocity[j]
        reference[j] = clamp(state.v[j] + RETURN_RATE * (before[j] - measured[j]), -fastest, fastest)
    shorten(reference, 1.005 * state.bounds.max_speed)
    lost = not (near and squared_speed <= max_speed**2 and is_within_margin(geometry, comparison, before, measured))
    if lost:
        pause(state)
    return lost


class Tracker:
    """Keeps our own torque loop on the setpoint, and halts the setpoint while the arm is off it.

    The arm is off if it leaves the margin, or uses up most of the room between the setpoint's limits and its own.

    Attributes:
        track: Given (state, out) after a tick of the guard, writes the velocity for the inner loop. Returns
            whether the arm is off.
    """

    def __init__(self, guard: Guard, robot: Robot, active: Array, max_speed: float) -> None:
        bounds = guard.bounds
        ours = np.array([bounds.lower, bounds.upper, bounds.max_velocity])
        alarms = 0.3 * ours + 0.7 * np.array([robot.lower, robot.upper, robot.max_velocity])
        self._guard, self._limits = guard, (alarms, active, 0.3 * bounds.max_speed + 0.7 * max_speed)
        self._follow_change()
        guard.listeners.append(self._follow_change)

    def _follow_change(self) -> None:
        n, (state, geometry, _) = len(self._guard.q), self._guard.bundles
        leading = state, geometry, _comparison(self._guard), *self._limits, np.zeros(n), np.zeros(n)
        self.track = bind(_track, leading, np.zeros((2, n)), np.zeros(n))
