"""The one watch on the proof's assumption, that the robot stays within the margin of the setpoints."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, add, assign, clamp, dot, norm, rotate, sub, vec
from safe_el_env.collision.search.geometry import Geometry, most_change, nearest, place
from safe_el_env.formats.geometry import transform
from safe_el_env.proof.guard import Guard
from safe_el_env.robot.kinematics import place_bodies, relative_pose
from safe_el_env.scene.model import Robot

LEAST_LEVER = 0.05  # m; a joint that moves the arm less than this for a radian is watched as if it moved it this much
ROUNDING = 1e-6
WITHIN, TOO_FAR = -1, -2  # else `stray` returns the index of a pair that has met
# How much care the comparison takes. It is the host's choice, and errs towards a stray if it takes less.
#   ROUGH    no pair's spheres may have moved by over the margin, going by a bound for each link
#   EXACT    the same, going by each sphere; an arm that a contact holds back needs all of its margin
#   PATIENT  two links that have moved further against each other, but each by less, have strayed only once they meet
ROUGH, EXACT, PATIENT = range(3)


class Comparison(NamedTuple):
    """What a measured pose is compared with, and working memory.

    Attributes:
        margin: The shield's, and `self_margin` that between two links.
        watched: 1 for each joint, but 0 for the gripper's.
        bodies: How many bodies are real. Any others are those of close pairs.
        path: A ring of the setpoints of the recent ticks. `newest` has the row of the last.
    """

    geometry: Geometry
    care: int
    margin: float
    self_margin: float
    watched: Array
    bodies: int
    path: Array
    newest: Array
    error: Array


@inlined
def _joints_are_near(comparison: Comparison, q: Array, measured: Array) -> bool:
    near = True
    for j in range(len(q)):
        comparison.error[j] = (measured[j] - q[j]) * comparison.watched[j]
        near &= LEAST_LEVER * abs(comparison.error[j]) <= comparison.margin + 1e-7
    return near


@inlined
def _place_both(geometry: Geometry, q: Array, measured: Array) -> None:
    place_bodies(geometry.joints, q, geometry.frames)
    place_bodies(geometry.joints, measured, geometry.other_frames)


@inlined
def _displacement(geometry: Geometry, body: int, other: int) -> tuple[Mat, Vec, float]:
    """A point x of a body moves by shift + change x in another's frame. Return those, and a bound on the turn."""
    rotation, shift = relative_pose(geometry.frames[body], geometry.frames[other])
    turned, shifted = relative_pose(geometry.other_frames[body], geometry.other_frames[other])
    change = sub(turned[0], rotation[0]), sub(turned[1], rotation[1]), sub(turned[2], rotation[2])
    turn = math.sqrt((dot(change[0], change[0]) + dot(change[1], change[1]) + dot(change[2], change[2])) / 2)
    return change, sub(shifted, shift), turn


@kernel
def _moves_further(comparison: Comparison, pair: Any, other: int, limit: float) -> bool:
    """Return whether any sphere of a pair's link moves further than a limit, in the frame of the other body."""
    geometry, stack, top = comparison.geometry, comparison.geometry.stack, 1
    (change, shift, turn), stack[0] = _displacement(geometry, pair.body_a, other), pair.a
    while top:
        top -= 1
        node = geometry.nodes[stack[top]]
        if norm(add(shift, rotate(change, vec(node.center)))) + turn * node.spread > limit + ROUNDING:
            if comparison.care == ROUGH or not node.left:
                return True
            stack[top], stack[top + 1] = node.left, node.right
            top += 2
    return False


@kernel
def furthest_stray(comparison: Comparison, q: Array, measured: Array) -> float:
    """Bound how far, in metres, any point of the links' covers is from where q puts it."""
    geometry, furthest = comparison.geometry, 0.0
    _place_both(geometry, q, measured)
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        for body, root in ((pair.body_a, pair.a), (pair.body_b * pair.is_self, pair.b)):
            if 0 < body < comparison.bodies:
                (change, shift, turn), node = _displacement(geometry, body, 0), geometry.nodes[root]
                furthest = max(furthest, norm(add(shift, rotate(change, vec(node.center)))) + turn * node.radius)
    return furthest


@kernel
def is_deeper(geometry: Geometry, pair: Any, q: Array, measured: Array, allowed: float) -> bool:
    """Return whether a pair's covers overlap at the measured pose, by `allowed` more than they do at q."""
    place(geometry, q)
    deepest = min(nearest(geometry, pair, -pair.margin, -math.inf)[0], -pair.margin) - allowed
    place(geometry, measured)
    is_deep = nearest(geometry, pair, deepest, deepest)[0] < deepest
    place(geometry, q)
    return is_deep


@entry
def stray(comparison: Comparison, q: Array, measured: Array) -> int:
    """Return TOO_FAR if a link is over the margin from where q puts it, or else a pair that has met, or WITHIN."""
    if not _joints_are_near(comparison, q, measured):
        return TOO_FAR
    geometry, margin, placed, met = comparison.geometry, comparison.margin, False, WITHIN
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        limit = pair.margin if comparison.care == PATIENT else max(pair.margin, margin)
        if most_change(geometry, k, comparison.error) <= limit + ROUNDING:
            continue
        if not placed:
            _place_both(geometry, q, measured)
        placed, has_spheres, other = True, pair.body_a < comparison.bodies, pair.body_b if pair.is_self else 0
        if not _moves_further(comparison, pair, other, limit):
            continue
        if comparison.care != PATIENT or (has_spheres and _moves_further(comparison, pair, 0 * other, margin)):
            return TOO_FAR
        # The spheres of a cramped pair overlap a little before its solids touch.
        is_cramped = pair.margin < (min(comparison.self_margin, margin) if pair.is_self else margin)
        allowed = min(abs(pair.standout), margin) if has_spheres and is_cramped else 0.0
        met = k if not pair.touches and is_deeper(geometry, pair, q, measured, allowed) else met
    return met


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
def _is_on_path(comparison: Comparison, weights: Array, stride: int, found: Array, measured: Array) -> bool:
    """A robot may follow the straight lines between the setpoints that it is sent, or the ticks between them."""
    path, newest = comparison.path, comparison.newest[0]
    if stray(comparison, path[newest], measured) == WITHIN:
        return True
    for every in (stride, 1):
        _nearest_on_path(path, newest, every, weights, measured, found)
        if stray(comparison, found, measured) == WITHIN:
            return True
    row = 0  # the nearest setpoint in joint space need not be the one from which the links are least far
    while row < len(path) and stray(comparison, path[row], measured) != WITHIN:
        row += 1
    return row < len(path)


@entry
def _is_clear(geometry: Geometry, q: Array, measured: Array) -> bool:
    """Return whether no covers overlap at the measured pose, unless they do as deeply at q."""
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if pair.max_speed == 0 and is_deeper(geometry, pair, q, measured, 0.0):
            return False
    return True


@inlined
def remember(comparison: Comparison, positions: Array) -> None:
    """Put the setpoints of a step's ticks into the ring."""
    for tick in range(len(positions)):
        comparison.newest[0] = (comparison.newest[0] + 1) % len(comparison.path)
        assign(comparison.path[comparison.newest[0]], positions[tick], 1.0)


class Watch:
    """Compares a robot with the recent setpoints. What follows from a stray is for each host to say.

    A late robot is on their path, only further back. A servo's lag also cuts corners, which makes its pose a weighted
    mean of the setpoints. Such a pose is accepted too, however far off the path, while it is clear of everything.

    Attributes:
        comparison: What `stray` takes. A host whose robot is never late calls that with the present setpoint.
        measured: Where the robot was before the last step, if that is known.
    """

    def __init__(self, guard: Guard, robot: Robot, care: int) -> None:
        self._guard, self._robot, self._ticks, q = guard, robot, guard.state.ticks_a_step, guard.q
        self._path = np.zeros(((len(guard.state.sent) + 1) * self._ticks, len(q)))
        limits = care, guard.margins.margin, guard.margins.self_margin, 1.0 * robot.arm_joints()
        ring = self._path, np.array([self._ticks - 1])
        self.comparison: Comparison = bundled(Comparison(guard.reader, *limits, len(robot.bodies), *ring, 0 * q))
        self._weights = np.maximum(guard.covers.levers.max(axis=0, initial=0.0), LEAST_LEVER) * robot.arm_joints()
        self._endless = bool(np.isinf(robot.lower).any())
        self._finger_ranges = [(robot.joint_names[x.joint], x.joint, *x.edges[[0, x.count]]) for x in guard.state.grips]
        self.measured: Array | None = None
        self._stray = bind(stray, (self.comparison,), q, q)
        if care == PATIENT:
            self._is_on_path = bind(_is_on_path, (self.comparison, self._weights, self._ticks, 0 * q), q)
            self._is_clear = bind(_is_clear, (guard.reader,), q, q)

    @property
    def _newest(self) -> int:
        return int(self.comparison.newest[0])

    def reset(self) -> None:
        self._path[:], self.measured = self._guard.q, None

    def likely_poses(self) -> list[Array]:
        """Return where the robot was last measured, and where a step along the path from there has taken it since."""
        if self.measured is None:
            return [self._guard.sent]
        path = np.roll(self._path, -self._newest - 1, axis=0)[::-1]  # the newest first
        offsets = self._robot.difference(path[self._ticks :], self.measured) * self._weights
        row = np.linalg.norm(offsets, axis=1).argmin()
        step = path[row] - path[row + self._ticks]
        return [self.measured, self.measured + step] if step.any() else [self.measured]

    def whereabouts(self) -> Array:
        """Return where the robot is now. If it was on time when it was measured, it has since made the last step."""
        if self.measured is None:
            return self._guard.sent
        before = self._path[self._newest - self._ticks]
        step, error = self._guard.sent - before, self._robot.difference(self.measured, before)
        is_on_time = np.linalg.norm(self._weights * error) < np.linalg.norm(self._weights * step) / 2
        return self.measured + step if is_on_time else self.measured

    def may_be_elsewhere(self) -> bool:
        """Return whether the robot was not measured, and its delay lets it be away from the setpoint."""
        late = math.ceil(self._guard.state.smoothing.delay / self._guard.state.dt)
        moves = (self._path[self._newest - np.arange(late + 1)] - self._guard.sent) * self._weights
        return self.measured is None and bool(moves.any())

    def objection(self, measured: Array) -> str | None:
        """Return how the robot has strayed, or None if it has not."""
        for name, joint, low, high in self._finger_ranges:
            if not low <= measured[joint] <= high:
                return f"the gripper's {name!r} is at {measured[joint]:g}, far beyond its limits"
        if self._endless:  # the robot may report a continuous joint wrapped
            measured = self._guard.q + self._robot.difference(measured, self._guard.q)
        if self._is_on_path(measured) or self._stray(self._guard.q, measured) == WITHIN:  # that is ahead of a stream
            return None
        mean = self._nearest_mean(measured)
        if self._stray(mean, measured) == WITHIN and self._is_clear(mean, measured):
            return None
        return self._explain(measured)

    def _link_strays(self, q: Array, measured: Array) -> dict[str, float]:
        """Return how far each link's spheres are from where q puts them, with the fingers as they are measured."""
        parts, q = self._guard.parts, np.where(self._weights > 0, q, measured)
        change = parts.arm.kinematics.poses(measured) - parts.arm.kinematics.poses(q)
        moves = {x.name: transform(change[x.body], x.spheres[:, :3]) for x in (*parts.arm.links, *parts.carried)}
        return {name: float(np.linalg.norm(move, axis=1).max()) for name, move in moves.items()}

    def _explain(self, measured: Array) -> str:
        measured = measured.clip(-1e6, 1e6)
        nearest = self._path[np.linalg.norm((self._path - measured) * self._weights, axis=1).argmin()].copy()
        errors, strays = np.abs(measured - nearest) * (self._weights > 0), self._link_strays(nearest, measured)
        joint, link = int((errors * self._weights).argmax()), max(strays, key=strays.__getitem__)
        slides = any(body.prismatic for body in self._robot.bodies[1:] if body.source == joint)
        off = f"joint {self._robot.joint_names[joint]!r} is off by {errors[joint]:.3g} {'m' if slides else 'rad'}"
        what, needed = f"{link!r} by {1000 * strays[link]:.1f} mm", max(strays[link], LEAST_LEVER * errors.max())
        if (pair := self._stray(nearest, measured)) >= 0:
            (a, b), needed = self._guard.covers.names[pair], float(self._guard.covers.levers[pair] @ errors)
            return (
                f"the robot has strayed until {a!r} and {b!r} have met: {off}. "
                f"A margin of {math.ceil(1000 * needed)} mm between those two would have served"
            )
        return (
            f"the robot has strayed from the setpoints: {off}, and {what}. "
            f"A margin of {math.ceil(1000 * needed)} mm would have served"
        )

    def _nearest_mean(self, measured: Array) -> Array:
        """Return the point of the setpoints' convex hull that is nearest to the measured pose."""
        from scipy.optimize import nnls  # slow to import

        points = np.roll(self._path, -self._newest - 1, axis=0)[:: -math.ceil(len(self._path) / 200)]
        offsets = ((points - measured).clip(-1e3, 1e3) * self._weights).T
        shares = nnls(np.vstack([offsets, np.ones(len(points))]), np.r_[0 * measured, 1.0], maxiter=10_000)[0]
        return shares @ points / shares.sum()
