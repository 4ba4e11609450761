"""Poses from which a gripper takes an object from above."""

import itertools

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.errors import SceneError
from safe_el_env.base.jit import bind
from safe_el_env.collision.build.fingers import opens_upwards
from safe_el_env.formats.geometry import shape_mesh, transform, turn
from safe_el_env.formats.shapes import Shape
from safe_el_env.laws.setup import Setup
from safe_el_env.robot.tip import new_tip
from safe_el_env.robot.tip_pose import solve_pose, write_tip_pose

HOVER = 0.15  # of the reach: how far above the object an episode starts
SEEDS, STATIONS = 40, 6  # configurations from which a start is sought, and poses tried on the way to the target
NEAR, ALIGNED = 0.005, 0.3  # m and rad by which an arm of few joints may miss a pose
ENOUGH_ROOM = 0.6  # rad from every limit


class Follower:
    """Finds configurations that put the tip at poses."""

    def __init__(self, setup: Setup) -> None:
        tip, self._robot, q = bundled(new_tip(setup.kinematics)), setup.robot, setup.robot.lower
        self._solve = bind(solve_pose, (tip,), q, np.eye(4), q, q, q)
        self._write_pose = bind(write_tip_pose, (tip,), q, np.eye(4))

    def pose(self, q: Array) -> Array:
        self._write_pose(q, pose := np.eye(4))
        return pose

    def through(self, q: Array, rotation: Array, points: Array) -> Array | None:
        """Return a configuration for each point, each found from the one before, or None if any is out of reach."""
        wanted, path = np.eye(4), np.empty((len(points), len(q)))
        wanted[:3, :3] = rotation
        for point, found in zip(points, path):
            wanted[:3, 3] = point
            if not self._solve(q, wanted, np.empty(6), np.empty(len(q)), found):
                miss = np.abs(self.pose(found) - wanted)
                if miss[:3, 3].max() > NEAR or miss[:3, :3].max() > ALIGNED:
                    return None
            q = found
        return path if ((self._robot.lower <= path) & (path <= self._robot.upper)).all() else None


def _opened(setup: Setup, q: Array) -> Array:
    robot, q = setup.robot, q.copy()
    for joint in robot.gripper:
        share = 0.98 if opens_upwards(robot, joint) else 0.02
        q[joint] = robot.lower[joint] + share * (robot.upper[joint] - robot.lower[joint])
    return q


def _hand_axes(setup: Setup, follower: Follower) -> Array:
    """Return as columns, in the tip's frame: where the fingers point, where one closes to, and a third axis."""
    robot, middle = setup.robot, np.mean(setup.robot.span(), axis=0)
    fingers = [link for link in robot.links if robot.is_finger(link.body)]
    at_tip = np.linalg.inv(follower.pose(middle))
    half_shut, opened = (at_tip @ setup.kinematics.poses(q) for q in (middle, _opened(setup, middle)))
    centers = [np.vstack([shape_mesh(shape).vertices for shape in link.shapes]).mean(axis=0) for link in fingers]
    closing = transform(half_shut[fingers[0].body], centers[0]) - transform(opened[fingers[0].body], centers[0])
    pointing = -half_shut[robot.finger_base(fingers[0].body)][:3, 3]
    axes, signs = np.linalg.qr(np.column_stack([pointing, closing]))
    axes = axes * np.sign(np.diag(signs))
    return np.column_stack([axes, np.cross(*axes.T)])


def _merit(setup: Setup, path: Array) -> float:
    """Prefer room to the joints' limits, and then an elbow that is high."""
    robot = setup.robot
    room = np.minimum(path - robot.lower, robot.upper - path)[:, robot.arm_joints()].min()
    height = setup.kinematics.poses(path[0])[1:, 2, 3].mean() / setup.kinematics.reach[1]
    return float(min(room, ENOUGH_ROOM) + 5 * height)


def _ways_across(shape: Shape) -> Array:
    """Return the level directions, along an object's own sides, in which it is narrowest."""
    heading = np.arctan2(shape.pose[1, 0], shape.pose[0, 0])
    ways = np.array([turn((0, 0, 1), heading + quarter * np.pi / 2)[:, 0] for quarter in range(4)])
    widths = np.ptp(shape_mesh(shape).vertices @ ways.T, axis=0)
    return ways[widths < widths.min() + NEAR]


def start_above(setup: Setup, shape: Shape, target: Array) -> tuple[Array, Array]:
    """Return the scene's start, or else one with the open hand above an object. Also return the tip's pose."""
    follower, robot, stated = Follower(setup), setup.robot, setup.scene.task.start
    if stated is not None:
        return stated, follower.pose(stated)
    position, above = shape.pose[:3, 3], np.array([0, 0, HOVER * setup.kinematics.reach[1]])
    points = np.vstack([position + above, np.linspace(position, target, STATIONS)])
    hand, own_pairs, paths = _hand_axes(setup, follower), setup.covers.self_pairs(), []
    for across, seed in zip(itertools.cycle(_ways_across(shape)), robot.sample(np.random.default_rng(0), 4 * SEEDS)):
        down = np.column_stack([(0, 0, -1), across, np.cross((0, 0, -1), across)])
        path = follower.through(_opened(setup, seed), down @ hand.T, points)
        if path is not None and own_pairs.gaps(path, 1e-9).min() > 0:
            paths.append(path)
    if not paths:
        raise SceneError(
            f"{setup.scene.path}: found no way for the hand to point down at both the object and its target; move "
            "them nearer, check that tip lies between the fingers, or give start under [task]"
        )
    start = max(paths, key=lambda path: _merit(setup, path))[0]
    return start, follower.pose(start)
