"""The tip's pose, and joint positions that give it one. A pose is a 4x4 matrix, and a twist is in the world frame."""

import math

from safe_el_env.base import vectors
from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, assign, compose, dot, fill, inner, mat, norm, store, sub, times, vec
from safe_el_env.robot.kinematics import place_bodies, world_point
from safe_el_env.robot.tip import Tip, close_shortfall, factor_gram, fill_jacobian, joint_velocity

ITERATIONS, LONGEST_MOVE = 12, 1.0  # of Newton's method, and the most that one of them moves the joints
EXACT = 1e-10  # m and rad
LIGHT_DAMPING = 1e-3  # of the usual, since an exact solution is wanted


@inlined
def _placed_tip(tip: Tip) -> tuple[Mat, Vec]:
    frame = tip.frames[tip.body]
    return compose(mat(frame.rotation), mat(tip.rotation)), world_point(frame, vec(tip.point))


@entry
def write_tip_pose(tip: Tip, q: Array, pose: Array) -> None:
    """Write the upper three rows of the tip's pose."""
    place_bodies(tip.joints, q, tip.frames)
    rotation, point = _placed_tip(tip)
    for axis in range(3):
        store(pose[axis], rotation[axis])
        pose[axis, 3] = point[axis]


@inlined
def _rotation_vector(r: Mat) -> Vec:
    """Return the axis of a rotation times its angle."""
    sine = times((r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]), 0.5)
    cosine = (r[0][0] + r[1][1] + r[2][2] - 1) / 2
    axis, angle = sine, math.atan2(norm(sine), cosine)
    if cosine < 0 and norm(sine) < 1e-6:  # near half a turn, the axis is the longest row of r + 1
        for row in ((r[0][0] + 1, r[0][1], r[0][2]), (r[1][0], r[1][1] + 1, r[1][2]), (r[2][0], r[2][1], r[2][2] + 1)):
            axis = row if dot(row, row) > dot(axis, axis) else axis
    return times(axis, angle / norm(axis) if norm(axis) > 0 else 0.0)


@kernel
def twist_to(pose: Array, rotation: Mat, point: Vec, twist: Array) -> None:
    """Write the twist that leads in unit time from a rotation and a point to a pose."""
    store(twist, sub((pose[0, 3], pose[1, 3], pose[2, 3]), point))
    store(twist[3:], _rotation_vector(compose(mat(pose), vectors.transpose(rotation))))


@kernel
def error_at(tip: Tip, q: Array, pose: Array, twist: Array) -> None:
    """Write the twist from the tip at q to a pose. Leave the Jacobian at q in `tip`."""
    fill_jacobian(tip, q)
    rotation, point = _placed_tip(tip)
    twist_to(pose, rotation, point, twist)


@entry
def write_twist_to(tip: Tip, pose: Array, q: Array, twist: Array) -> None:
    error_at(tip, q, pose, twist)


@entry
def solve_pose(tip: Tip, q: Array, pose: Array, twist: Array, move: Array, out: Array) -> bool:
    """Write joint positions near q that put the tip at a pose. Return whether they do. The middle two are scratch."""
    assign(out, q, 1.0)
    for iteration in range(ITERATIONS):
        error_at(tip, out, pose, twist)
        if inner(twist, twist) < EXACT**2:
            return True
        if iteration == 0:
            joint_velocity(tip, q, twist, 1.0, move)
        else:
            fill(move, 0.0)
            factor_gram(tip, len(twist), LIGHT_DAMPING * tip.damping)
            close_shortfall(tip, twist, move)
        vectors.shorten(move, LONGEST_MOVE)
        vectors.accumulate(out, move, 1.0)
    return False
