"""Forward kinematics, in the world frame."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_el_env.base import vectors
from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, add, compose, cross, dot, mat, rotate, store, sub, times, turn, vec, wrap
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.scene.model import Body, Robot

JOINT = record_type(
    parent="i8", source="i8", prismatic="i8", wraps="i8", ratio="f8", offset="f8", rotation=("f8", (3, 3)),
    position=("f8", 3), axis=("f8", 3),
)  # fmt: skip
# At unit joint speed, a point p of the body moves at sweep + spin x p. In all, it moves at
# velocity + omega x p.
FRAME = record_type(
    rotation=("f8", (3, 3)), origin=("f8", 3), spin=("f8", 3), sweep=("f8", 3), omega=("f8", 3), velocity=("f8", 3)
)


@entry
def place_bodies(joints: Array, q: Array, frames: Array) -> None:
    """Fill in each body's pose, spin and sweep. The joint whose `source` is j reads q[j]."""
    for i in range(1, len(joints)):
        joint, frame = joints[i], frames[i]
        above = frames[joint.parent]
        rotation = compose(mat(above.rotation), mat(joint.rotation))
        origin = add(vec(above.origin), rotate(mat(above.rotation), vec(joint.position)))
        axis = rotate(rotation, vec(joint.axis))
        angle = wrap(q[joint.source]) if joint.wraps else q[joint.source]
        position = joint.ratio * angle + joint.offset
        if joint.prismatic:
            origin = add(origin, times(axis, position))
            spin, sweep = vectors.ZERO, axis
        else:
            rotation = compose(rotation, turn(vec(joint.axis), position))
            spin, sweep = axis, cross(origin, axis)
        store(frame.rotation[0], rotation[0])
        store(frame.rotation[1], rotation[1])
        store(frame.rotation[2], rotation[2])
        store(frame.origin, origin)
        store(frame.spin, spin)
        store(frame.sweep, sweep)


@kernel
def move_bodies(joints: Array, v: Array, frames: Array) -> None:
    """Fill in each body's omega and velocity, for joint velocities v."""
    for i in range(1, len(joints)):
        joint, frame = joints[i], frames[i]
        above, rate = frames[joint.parent], joint.ratio * v[joint.source]
        store(frame.omega, add(vec(above.omega), times(vec(frame.spin), rate)))
        store(frame.velocity, add(vec(above.velocity), times(vec(frame.sweep), rate)))


@inlined
def world_point(frame: Any, point: Vec) -> Vec:
    return add(vec(frame.origin), rotate(mat(frame.rotation), point))


@inlined
def local_point(frame: Any, point: Vec) -> Vec:
    return vectors.unrotate(mat(frame.rotation), sub(point, vec(frame.origin)))


@inlined
def relative_pose(first: Any, second: Any) -> tuple[Mat, Vec]:
    """Return the rotation and shift that take points of the first frame into the second."""
    into = vectors.transpose(mat(second.rotation))
    return compose(into, mat(first.rotation)), rotate(into, sub(vec(first.origin), vec(second.origin)))


@entry
def _place_point(joints: Array, frames: Array, body: int, point: Array, q: Array) -> Vec:
    place_bodies(joints, q, frames)
    return world_point(frames[body], vec(point))


@kernel
def add_gradient(joints: Array, frames: Array, body: int, point: Vec, direction: Vec, row: Array) -> None:
    """Add to `row` how fast a point of `body` moves along `direction`, for each unit joint speed."""
    moment = cross(point, direction)
    while body > 0:
        joint, frame = joints[body], frames[body]
        row[joint.source] += joint.ratio * (dot(direction, vec(frame.sweep)) + dot(moment, vec(frame.spin)))
        body = joint.parent


def each_joint_free(robot: Robot) -> Robot:
    """Return the robot with every moving joint active, as the physics has it: there, a follower can be pushed aside."""
    moving = robot.bodies[1:]
    ends = np.sort(robot.expand(np.array([robot.lower, robot.upper])), axis=0)
    own = np.array([[body.lower, body.upper] for body in moving]).T
    follows = np.array([body.joint not in robot.joint_names for body in moving])
    lower, upper = np.where(follows & np.isfinite(own), own, ends)
    return replace(
        robot,
        joint_names=[body.joint for body in moving],
        lower=lower,
        upper=upper,
        max_velocity=np.array([body.max_velocity for body in moving]),
        bodies=[robot.bodies[0], *(replace(b, source=i, ratio=1.0, offset=0.0) for i, b in enumerate(moving))],
    )


class Kinematics:
    """The poses of a robot's bodies."""

    def __init__(self, robot: Robot) -> None:
        self.robot = robot
        endless = np.isinf(robot.lower)
        # Only a virtual body of `close_pairs` slides with an endless joint.
        drives = [
            (b.parent, b.source, b.prismatic, b.prismatic and endless[b.source], b.ratio, b.offset)
            for b in robot.bodies
        ]
        places = [(b.origin[:3, :3], b.origin[:3, 3], b.axis) for b in robot.bodies]
        self.joints = np.array([drive + place for drive, place in zip(drives, places)], dtype=JOINT)

    def new_frames(self, spare: int = 0) -> Array:
        """Return scratch frames for the kernels."""
        frames = np.zeros(len(self.joints) + spare, dtype=FRAME)
        frames["rotation"][0] = np.eye(3)
        return frames

    def frames(self, q: Array) -> Array:
        frames = self.new_frames()
        place_bodies(self.joints, np.array(q, dtype=float), frames)
        return frames

    def poses(self, q: Array) -> Array:
        """Return each body's 4x4 pose."""
        frames = self.frames(q)
        poses = np.tile(np.eye(4), (len(frames), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = frames["rotation"], frames["origin"]
        return poses

    @cached_property
    def _place_tip(self) -> Callable[[Array], Vec]:
        leading = self.joints, self.new_frames(), self.robot.tip_body, self.robot.tip_point
        return bind(_place_point, leading, np.zeros(1))

    def tip(self, q: Array) -> Array:
        return np.array(self._place_tip(np.array(q, dtype=float)))

    def jacobian(self, frames: Array, body: int, points: Array) -> Array:
        """Return d(point)/dq, of shape (points, 3, joints), for world points that move with `body`."""
        result = np.zeros((len(points), 3, len(self.robot.joint_names)))
        for i in self.robot.chain(body):
            moved = frames["sweep"][i] + np.cross(frames["spin"][i], points)
            result[:, :, self.robot.bodies[i].source] += self.robot.bodies[i].ratio * moved
        return result

    def levers(self, body: int, points: Array, relative_to: int = 0) -> Array:
        """Bound how far `points` of a body can move for a unit move of each joint, in any pose.

        Joints that also carry `relative_to` do not count.
        """
        robot = self.robot
        levers = np.zeros(len(robot.joint_names))
        slack = 0.0  # what the joints further out add to the distance of `points` from an axis
        for i in reversed([i for i in robot.chain(body) if i not in robot.chain(relative_to)]):
            joint = robot.bodies[i]
            lever = np.linalg.norm(np.cross(points, joint.axis), axis=1).max() + slack
            levers[joint.source] += abs(joint.ratio) * (1.0 if joint.prismatic else lever)
            slack += np.linalg.norm(points, axis=1).max() + self._travel(joint)
            points = joint.origin[None, :3, 3]
        return levers

    @cached_property
    def reach(self) -> tuple[Array, float]:
        """The centre and radius of a ball that holds the links and the tip in every pose."""
        robot = self.robot
        center = robot.bodies[1].origin[:3, 3]
        outlines = [(link.body, shape_mesh(shape).vertices) for link in robot.links for shape in link.shapes]
        radius = 0.0
        for body, points in [*outlines, (robot.tip_body, robot.tip_point[None])]:
            joints = [robot.bodies[i] for i in robot.chain(body)]
            offsets = [joint.origin[:3, 3] - (center if joint.parent == 0 else 0) for joint in joints]
            length = sum(map(np.linalg.norm, offsets)) + sum(map(self._travel, joints))
            radius = max(radius, float(length + np.linalg.norm(points - (0 if body else center), axis=1).max()))
        return center, radius

    def _travel(self, joint: Body) -> float:
        ends = np.array([self.robot.lower[joint.source], self.robot.upper[joint.source]])
        return float(np.abs(joint.ratio * ends + joint.offset).max()) if joint.prismatic else 0.0
