"""The watch on the proof's assumption, that the robot stays within the margin of the setpoints."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import add, clamp, dot, norm, rotate, shorten, sub, vec
from safe_el_env.covers.search import Geometry, most_change, nearest, place
from safe_el_env.proof.guard import Guard, Motion
from safe_el_env.robot.kinematics import place_bodies, relative_pose
from safe_el_env.scene.model import Robot

LEAST_LEVER = 0.05  # m; a joint that moves the arm less than this for a radian is watched as if it moved it this much
MEMORY = 0.5  # s; a robot may be this far behind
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


@entry
def _is_near_and_clear(geometry: Geometry, comparison: Comparison, q: Array, measured: Array) -> bool:
    if not is_within_margin(geometry, comparison, q, measured):
        return False
    place(geometry, measured)
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        touching = -pair.margin - pair.depth
        if (
            pair.max_speed == 0
            and nearest(geometry.nodes, geometry.frames, pair, touching, touching, geometry.stack)[0] < touching
        ):
            return False
    return True


class PathWatch:
    """Compares a robot with the recent setpoints. A late robot is on their path, only further back.

    A servo's lag also cuts corners, which makes its pose a weighted mean of the setpoints. Such a pose is
    accepted too, however far off the path, but only while it is itself clear of everything.
    """

    def __init__(self, guard: Guard, robot: Robot, ticks: int) -> None:
        self._guard, self._robot, self._ticks = guard, robot, ticks
        calls = math.ceil(MEMORY / (ticks * guard.dt)) + 1
        self._path, self._newest = np.zeros(((calls + 1) * ticks, len(guard.q))), ticks - 1
        self._weights = np.maximum(guard.covers.levers.max(axis=0, initial=0.0), LEAST_LEVER)
        self._comparison, self._endless = bundled(_comparison(guard)), bool(np.isinf(robot.lower).any())
        self.follow_change()

    def follow_change(self) -> None:
        """Take in the guard's surroundings."""
        q, (_, geometry, _) = self._guard.q, self._guard.bundles
        both = geometry, self._comparison
        self._is_on_path = bind(_is_on_path, (*both, self._path, self._weights, self._ticks, 0 * q), 0, q)
        self._is_near_and_clear = bind(_is_near_and_clear, both, q, q)

    def reset(self) -> None:
        self._path[:] = self._guard.q

    def add(self, positions: Array) -> None:
        """Remember the setpoints of a step's ticks."""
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
    motion: Motion, geometry: Geometry, comparison: Comparison, alarms: Array, active: Array, max_speed: float,
    before: Array, measured: Array, state: Array, reference: Array,
) -> bool:  # fmt: skip
    """The rows of `alarms` are the least and greatest position, and the greatest velocity, that raise none."""
    near, squared_speed = True, 0.0
    for j in range(len(reference)):
        before[j] = motion.q[j] - motion.dt * motion.v[j]
        measured[j], velocity = state[0, active[j]], state[1, active[j]]
        room = alarms[0, j] - motion.bounds.lower[j] if math.isfinite(alarms[0, j]) else 0.0
        near &= min(alarms[0, j], before[j] + room) <= measured[j] <= max(alarms[1, j], before[j] - room)
        near &= abs(velocity) <= alarms[2, j]
        squared_speed += velocity**2
        fastest = motion.bounds.max_velocity[j]
        reference[j] = clamp(motion.v[j] + RETURN_RATE * (before[j] - measured[j]), -fastest, fastest)
    shorten(reference, 1.005 * motion.bounds.max_speed)
    lost = not (near and squared_speed <= max_speed**2 and is_within_margin(geometry, comparison, before, measured))
    motion.flags[0].halted = lost
    return lost


class Tracker:
    """Keeps our own torque loop on the setpoint, and halts the setpoint while the arm is off it.

    The arm is off if it leaves the margin, or uses up most of the room between the setpoint's limits and its own.

    Attributes:
        track: Given (state, out) after a tick of the guard, writes the velocity for the inner loop. Returns
            whether the arm is off.
    """

    def __init__(self, guard: Guard, robot: Robot, active: Array, max_speed: float) -> None:
        bounds, n = guard.bounds, len(active)
        ours = np.array([bounds.lower, bounds.upper, bounds.max_velocity])
        alarms = 0.3 * ours + 0.7 * np.array([robot.lower, robot.upper, robot.max_velocity])
        too_fast = 0.3 * bounds.max_speed + 0.7 * max_speed
        leading = guard.motion, guard.geometry, _comparison(guard), alarms, active, too_fast, np.zeros(n), np.zeros(n)
        self.track = bind(_track, leading, np.zeros((2, n)), np.zeros(n))
