"""A new pose of a movable obstacle, and the watch on the proof's assumption that it keeps to its `max_speed`."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import NO, ZERO, Mat, Vec, add, compose, mat, norm, rotate, store, sub, times, turn, vec
from safe_el_env.formats.geometry import CORNERS, convex_hull, spiral
from safe_el_env.formats.shapes import Shape
from safe_el_env.proof.inside import decide_backing_out, is_within
from safe_el_env.proof.state import State
from safe_el_env.proof.tick import look_afresh
from safe_el_env.robot.kinematics import place_bodies

NOISE = 0.001  # m; how far a pose may be off before that counts as motion, beside its uncertainty
SMOOTHING = 0.5  # s; the longest time over which a noisy or late pose's velocity is estimated
JUMPS = 3.0  # noise takes a pose at most this many times further from its rest than from the pose before
KEEPS, TOO_FAST, NEAR = range(3)
_BALL = spiral(60)
_RIM = np.array([(math.cos(a), math.sin(a), z) for a in np.arange(16) * math.pi / 8 for z in (-0.5, 0.5)])


def outline(shape: Shape) -> Array:
    """Return points of a shape, in its own frame, among which is about the fastest, however it turns."""
    if shape.mesh:
        return np.ascontiguousarray(convex_hull(shape.mesh.vertices).vertices)
    if shape.kind == "box":
        return CORNERS * shape.size / 2
    if shape.kind == "cylinder":
        return _RIM * (shape.size[0], *shape.size)
    return _BALL * shape.size[0] + np.sign(_BALL) * (0, 0, sum(shape.size[1:]) / 2)


def pose_matrix(frame: Any) -> Array:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = frame["rotation"], frame["origin"]
    return pose


@inlined
def _rotation(rpy: Vec) -> Mat:
    roll, pitch, yaw = turn((1.0, 0.0, 0.0), rpy[0]), turn((0.0, 1.0, 0.0), rpy[1]), turn((0.0, 0.0, 1.0), rpy[2])
    return compose(yaw, compose(pitch, roll))


@inlined
def _furthest_travel(points: Array, before: Mat, after: Mat, shift: Vec) -> float:
    change = sub(after[0], before[0]), sub(after[1], before[1]), sub(after[2], before[2])
    if change == (ZERO, ZERO, ZERO):
        return norm(shift)
    furthest = 0.0
    for i in range(len(points)):
        furthest = max(furthest, norm(add(shift, rotate(change, vec(points[i])))))
    return furthest


@inlined
def _travel_from(points: Array, before: Array, rotation: Mat, position: Vec) -> float:
    return _furthest_travel(points, mat(before), rotation, sub(position, vec(before[3])))


@inlined
def _store_pose(out: Array, rotation: Mat, position: Vec) -> None:
    for axis in range(3):
        store(out[axis], rotation[axis])
    store(out[3], position)


class Mover(NamedTuple):
    """The obstacle of row `k`, with the points of its `outline`. `dt` is the time between two steps."""

    poses: Array
    sightings: Array
    k: int
    points: Array
    max_speed: float
    uncertainty: float
    dt: float


@inlined
def _keeps_its_speed(mover: Mover, rotation: Mat, position: Vec, age: float, may_jump: bool) -> bool:
    """Compare a pose with the last and with the reference. Each may be off, but their errors never add up.

    Half a step's travel is allowed for a clock that jitters, and a stated age may be more than the true one.
    """
    pose, sighting, speed = mover.poses[mover.k], mover.sightings[mover.k], mover.max_speed
    allowed, reference_age = NOISE + 2 * mover.uncertainty + speed * mover.dt / 2, sighting.age + sighting.lead
    from_last = _furthest_travel(mover.points, mat(pose.rotation), rotation, sub(position, vec(pose.origin)))
    from_reference = _travel_from(mover.points, sighting.reference, rotation, position)
    keeps = from_last <= speed * max(sighting.age, age) + allowed
    keeps &= from_reference <= speed * max(reference_age, age) + allowed
    sighting.lead = reference_age - age
    if from_reference <= speed * sighting.lead or may_jump or not keeps:
        _store_pose(sighting.reference, rotation, position)
        sighting.lead = 0.0
    return keeps or may_jump


@inlined
def _estimated_velocity(mover: Mover, position: Vec, age: float) -> Vec:
    """The law gives way to it, and nothing in the proof rests on it."""
    pose, between = mover.poses[mover.k], max(mover.sightings[mover.k].age - age, 0.0)
    window = max(between, min(age + 8 * mover.uncertainty / mover.max_speed, SMOOTHING))
    surprise = sub(sub(position, vec(pose.origin)), times(vec(pose.velocity), between))
    return add(vec(pose.velocity), times(surprise, 1 / window if window > 0 else 0.0))


@inlined
def _stated_rotation(mover: Mover, turned: Array) -> Mat:
    if len(turned) == 9:
        return vec(turned), vec(turned[3:]), vec(turned[6:])
    return _rotation(vec(turned)) if len(turned) == 3 else mat(mover.poses[mover.k].rotation)


@inlined
def _set_frame(frame: Any, rotation: Mat, position: Vec) -> None:
    store(frame.origin, position)
    for axis in range(3):
        store(frame.rotation[axis], rotation[axis])


@inlined
def _note_standing(mover: Mover, rotation: Mat, position: Vec, age: float) -> None:
    """Noise jumps about, and a slow drive does not. So exact poses tell of a move, whatever the stated uncertainty."""
    pose, sighting = mover.poses[mover.k], mover.sightings[mover.k]
    jump = _furthest_travel(mover.points, mat(pose.rotation), rotation, sub(position, vec(pose.origin)))
    sighting.scatter = min(max(sighting.scatter, JUMPS * jump), 2 * mover.uncertainty)
    sighting.still_for += sighting.age - age
    if _travel_from(mover.points, sighting.rest, rotation, position) > NOISE + sighting.scatter:
        sighting.still_for, sighting.scatter = min(sighting.age - age, 0.0), 0.0  # it was elsewhere at the last one
        _store_pose(sighting.rest, rotation, position)


@entry
def see(mover: Mover, position: Array, turned: Array, velocity: Array, age: float, may_jump: bool) -> bool:
    """Give the obstacle a pose that is `age` old. Return whether `max_speed` allows it.

    `turned` has its roll, pitch and yaw, or the nine numbers of its rotation. It and `velocity` may be empty.
    """
    pose, rotation, at = mover.poses[mover.k], _stated_rotation(mover, turned), vec(position)
    keeps = _keeps_its_speed(mover, rotation, at, age, may_jump)
    _note_standing(mover, rotation, at, age)
    moving = vec(velocity) if len(velocity) else _estimated_velocity(mover, at, age)
    store(pose.velocity, times(moving, mover.max_speed / max(norm(moving), mover.max_speed)))
    _set_frame(pose, rotation, at)
    mover.sightings[mover.k].age = age
    return keeps and (may_jump or not len(velocity) or norm(moving) <= 1.05 * mover.max_speed)


@entry
def track(
    state: State, mover: Mover, position: Array, turned: Array, velocity: Array, age: float, is_recorded: bool
) -> int:
    """`see` an obstacle of a guard. Until the first tick after a reset, it may be put anywhere.

    A pose that has the arm inside its margin concerns the record. Unless it `is_recorded`, return NEAR, and do nothing.
    """
    geometry, is_first = state.geometry, state.status[0].ticks == 0
    _set_frame(geometry.frames[len(geometry.joints) + mover.k], _stated_rotation(mover, turned), vec(position))
    for of_stream in range(2 if state.smoothing.period else 1):
        place_bodies(geometry.joints, state.smoothing.sent if of_stream else state.q, geometry.frames)
        if not is_recorded and (mover.sightings[mover.k].backing_out or is_within(geometry, mover.k, 0.0)):
            return NEAR
    keeps = see(mover, position, turned, velocity, age, is_first)
    if is_first:
        look_afresh(state)
    elif mover.sightings[mover.k].backing_out:
        decide_backing_out(geometry, mover.k, math.inf, NO)  # which ends that at once if it has moved
    return KEEPS if keeps else TOO_FAST


@entry
def place_exactly(state: State, poses: Array) -> None:
    """Take the first loose obstacles' frames from a simulator, which knows them now, and knows which of them stand."""
    for k in range(len(poses)):
        sighting, state.geometry.poses[k] = state.geometry.sightings[k], poses[k]
        sighting.age, sighting.still_for = 0.0, 0.0 if norm(vec(poses[k].velocity)) else math.inf
