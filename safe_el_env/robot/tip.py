"""From a velocity of the tip to one of the joints, and back."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, kernel
from safe_el_env.base.vectors import accumulate, add, cross, factor_definite, fill, inner, substitute, vec
from safe_el_env.robot.kinematics import Kinematics, place_bodies, world_point

DAMPING = 0.04  # of the reach: a direction in which the tip moves less than this for a radian is given up
TURN_LENGTH = 0.25  # of the reach: the distance that weighs as much as a radian of the tip's turning
CENTRING = 1.0  # how fast spare joints leave their limits, beside the speed that the command needs


class Tip(NamedTuple):
    """The tip, with working memory. A row of `jacobian` gives a linear velocity, or an angular one times `length`.

    `middle` and `half_range` are those of each joint's limits. The latter is infinite for a joint
    that has none, or does not carry the tip.
    """

    joints: Array
    frames: Array
    body: int
    point: Array
    rotation: Array
    damping: float
    length: float
    middle: Array
    half_range: Array
    jacobian: Array
    gram: Array
    shortfall: Array


def new_tip(kinematics: Kinematics) -> Tip:
    robot, reach = kinematics.robot, kinematics.reach[1]
    n, (low, high) = len(robot.joint_names), robot.span()
    carries = np.isin(np.arange(n), [robot.bodies[body].source for body in robot.chain(robot.tip_body)])
    joints, carries = kinematics.joints.copy(), carries & robot.arm_joints()
    for joint in joints[1:]:  # a tip's velocity never works the gripper, so a tip on a finger is taken at mid travel
        if joint.source in robot.gripper:
            joint.offset, joint.ratio = joint.offset + joint.ratio * (low + high)[joint.source] / 2, 0.0
    return Tip(
        joints, kinematics.new_frames(), robot.tip_body, np.array(robot.tip_point), robot.tip_rotation,
        DAMPING * reach,
        TURN_LENGTH * reach, (low + high) / 2, np.where(carries, (robot.upper - robot.lower) / 2, np.inf),
        np.zeros((6, n)), np.zeros((6, 6)), np.zeros(6),
    )  # fmt: skip


@kernel
def fill_jacobian(tip: Tip, q: Array) -> None:
    place_bodies(tip.joints, q, tip.frames)
    point, body = world_point(tip.frames[tip.body], vec(tip.point)), tip.body
    for row in range(6):
        fill(tip.jacobian[row], 0.0)
    while body > 0:
        joint, frame = tip.joints[body], tip.frames[body]
        linear = add(vec(frame.sweep), cross(vec(frame.spin), point))
        for axis in range(3):
            tip.jacobian[axis, joint.source] += joint.ratio * linear[axis]
            tip.jacobian[3 + axis, joint.source] += joint.ratio * frame.spin[axis] * tip.length
        body = joint.parent


@kernel
def factor_gram(tip: Tip, rows: int, damping: float) -> None:
    """Factor J J^T + damping^2 I, for the first rows of the Jacobian."""
    for i in range(rows):
        for k in range(i + 1):
            tip.gram[i, k] = inner(tip.jacobian[i], tip.jacobian[k]) + damping**2 * (i == k)
    factor_definite(tip.gram, rows)


@kernel
def close_shortfall(tip: Tip, wanted: Array, v: Array) -> None:
    """v += J^T (J J^T + damping^2 I)^-1 (wanted - J v), after `factor_gram`."""
    rows, jacobian = len(wanted), tip.jacobian
    for i in range(rows):
        tip.shortfall[i] = wanted[i] * (1.0 if i < 3 else tip.length) - inner(jacobian[i], v)
    substitute(tip.gram, tip.shortfall[:rows])
    for i in range(rows):
        accumulate(v, jacobian[i], tip.shortfall[i])


@kernel
def joint_velocity(tip: Tip, q: Array, wanted: Array, centring: float, v: Array) -> None:
    """Write joint velocities that give the tip a linear velocity, or a linear and an angular one, in the world frame.

    Damped least squares is bounded and smooth at a singularity. Taking it three times over leaves
    almost no error elsewhere. It starts from a move away from the joint limits, of which only what
    the tip does not feel remains. That move is in proportion to the command and to `centring`, so rest stays rest.
    """
    fill_jacobian(tip, q)
    squared = 0.0
    for i in range(len(wanted)):
        squared += (wanted[i] * (1.0 if i < 3 else tip.length)) ** 2
    pace = centring * CENTRING * math.sqrt(squared) * TURN_LENGTH / tip.length
    for j in range(len(v)):
        v[j] = -pace * ((q[j] - tip.middle[j]) / tip.half_range[j]) ** 3
    factor_gram(tip, len(wanted), tip.damping)
    for _ in range(3):
        close_shortfall(tip, wanted, v)


@entry
def tip_velocity(tip: Tip, q: Array, v: Array, out: Array) -> None:
    """Write the tip's linear velocity, and if `out` has room its angular one, for joint velocities v."""
    fill_jacobian(tip, q)
    for i in range(len(out)):
        out[i] = inner(tip.jacobian[i], v) / (1.0 if i < 3 else tip.length)
