"""A new pose of a movable obstacle, and the watch on the proof's assumption that it keeps to its `max_speed`."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import ZERO, Mat, Vec, add, compose, mat, norm, rotate, store, sub, times, turn, vec
from safe_el_env.formats.geometry import CORNERS, convex_hull, spiral
from safe_el_env.formats.shapes import Shape

NOISE = 0.001  # m; how far a pose may be off before that counts as motion
_BALL = spiral(60)
_RIM = np.array([(math.cos(a), math.sin(a), z) for a in np.arange(16) * math.pi / 8 for z in (-0.5, 0.5)])


def outline(shape: Shape) -> Array:
    """Return points of a shape, in its own frame, among which is about the fastest, however it turns."""
    if shape.mesh:
        return np.ascontiguousarray(convex_hull(shape.mesh.vertices).vertices)
    if shape.kind == "box":
        return CORNERS * shape.size / 2
    return _BALL * shape.size[0] if shape.kind == "sphere" else _RIM * (shape.size[0], *shape.size)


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


@entry
def sight(
    poses: Array, sightings: Array, k: int, points: Array, max_speed: float, dt: float,
    position: Array, rpy: Array, velocity: Array,
) -> bool:  # fmt: skip
    """Give obstacle k a pose. Return whether `max_speed` allows it. An empty `rpy` or `velocity` is not given.

    The distance that it has left unused carries over, up to half a call's worth, for a clock that jitters.
    """
    pose, sighting = poses[k], sightings[k]
    rotation = _rotation(vec(rpy)) if len(rpy) else mat(pose.rotation)
    shift = sub(vec(position), vec(pose.origin))
    travel = _furthest_travel(points, mat(pose.rotation), rotation, shift)
    if sighting.age > 0:
        sighting.overdraft = max(sighting.overdraft, 0.0) - max_speed * sighting.age
    sighting.overdraft += travel

    sighting.still_for += sighting.age
    if travel > NOISE or norm(sub(vec(position), vec(sighting.anchor))) > NOISE or travel > 2 * norm(shift) + 1e-5:
        sighting.still_for = 0.0
        store(sighting.anchor, vec(position))

    estimate = times(shift, 1 / sighting.age) if sighting.age > 0 else vec(pose.velocity)
    moving = vec(velocity) if len(velocity) else estimate
    store(pose.velocity, times(moving, max_speed / max(norm(moving), max_speed)))
    store(pose.origin, vec(position))
    for axis in range(3):
        store(pose.rotation[axis], rotation[axis])
    sighting.age = 0.0
    is_too_fast = len(velocity) > 0 and norm(moving) > 1.05 * max_speed
    return sighting.overdraft <= max_speed * dt / 2 + NOISE and not is_too_fast
