"""A finger's cover over its whole travel, for a shield that cannot know just where the finger is.

The joint's range is cut into slices. Each has a copy of the finger's tree, fixed to the palm, and grown by the most
that the finger moves within the slice. Above them is a node for every run of slices. So the cover of any part of the
range is only another root, and the gripper's joint drops out of the arm's kinematics.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.collision.build.links import LinkCover
from safe_el_env.collision.nodes import NODE, SPHERE, make_nodes
from safe_el_env.collision.search.geometry import ALL_CENTERS, FINGER, MOST_SLICES
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import BEYOND_LIMITS, Robot

GROWTH = 0.00075  # m that a slice adds to the cover, unless that takes more than MOST_SLICES
OVERTRAVEL = 0.1  # of the range: how far beyond its limits a finger may be, up to BEYOND_LIMITS


@dataclass(frozen=True, eq=False)
class SweptFinger(LinkCover):
    """A cover whose first node holds every slice.

    Attributes:
        joint: The gripper's joint that moves it.
        edges: That joint's positions at which the slices begin, and the end of the last.
        runs: At [i, j], the node that holds slices i to j.
        growth: How far each sphere is grown.
    """

    joint: int
    edges: Array
    runs: Array
    growth: float

    def record(self, root: int) -> Array:
        """Return it as kernels take it, if its tree begins at some node."""
        found, count = np.zeros(1, dtype=FINGER), len(self.runs)
        found["joint"], found["count"] = self.joint, count
        found["edges"][0, : count + 1], found["runs"][0, :count, :count] = self.edges, root + self.runs
        return found

    @cached_property
    def clumps(self) -> Array:
        """No sphere is known to be on the real finger. The palm, which it hangs on, is tested in its place."""
        return np.zeros((0, ALL_CENTERS, 4))


def _pose_on_palm(kinematics: Kinematics, body: int, position: float) -> Array:
    robot = kinematics.robot
    poses = kinematics.poses(position * np.eye(len(robot.joint_names))[robot.bodies[body].source])
    return np.linalg.solve(poses[robot.finger_base(body)], poses[body])


def opens_upwards(robot: Robot, joint: int) -> bool:
    """Return whether the hand is more spread out at a gripper joint's upper limit than at its lower."""
    kinematics, bases = (
        Kinematics(robot),
        {robot.finger_base(i) for i, x in enumerate(robot.bodies) if x.source == joint},
    )
    hand = [link for link in robot.links if robot.finger_base(link.body) in bases]
    corners = [(link.body, np.vstack([shape_mesh(shape).vertices for shape in link.shapes])) for link in hand]

    def spread(position: float) -> float:
        poses = kinematics.poses(position * np.eye(len(robot.joint_names))[joint])
        middles = [transform(poses[body], (points.min(axis=0) + points.max(axis=0)) / 2) for body, points in corners]
        return float(np.var(middles, axis=0).sum())

    return spread(robot.upper[joint]) >= spread(robot.lower[joint])


def _run_nodes(slice_roots: Array, runs: Array) -> Array:
    """Return the nodes over two or more slices, the longest run first. Write their indices into `runs`."""
    first, last = np.array(sorted(zip(*np.triu_indices(len(runs), 1)), key=lambda run: run[0] - run[1])).T
    runs[first, last], middle = np.arange(len(first)), (first + last) // 2
    centers = (slice_roots["center"][first] + slice_roots["center"][last]) / 2
    away = np.linalg.norm(centers[:, None] - slice_roots["center"], axis=2)
    away[(np.arange(len(runs)) < first[:, None]) | (np.arange(len(runs)) > last[:, None])] = -np.inf
    radius, spread = ((away + slice_roots[name]).max(axis=1) for name in ("radius", "spread"))
    children = {"left": runs[first, middle], "right": runs[middle + 1, last]}
    return make_nodes(SPHERE, len(first), center=centers, radius=radius, spread=spread, **children)


def sweep_finger(link: LinkCover, joint: int, edges: Array) -> SweptFinger:
    """Return a finger's cover over the slices between some positions of its joint."""
    count, stride, kinematics = len(edges) - 1, len(link.tree), link.kinematics
    palm, growth = kinematics.robot.finger_base(link.body), _lever(link, joint) * (edges[1] - edges[0]) / 2
    starts, slices = count * (count - 1) // 2 + stride * np.arange(count), []
    for start, position in zip(starts, (edges[:-1] + edges[1:]) / 2):
        tree, is_inner = link.tree.copy(), link.tree["left"] != 0
        tree["center"] = transform(_pose_on_palm(kinematics, link.body, position), tree["center"])
        tree["radius"] += growth
        tree["left"] += start * is_inner
        tree["right"] += start * is_inner
        slices.append(tree)
    runs = np.diag(starts)
    tree = concatenate([_run_nodes(concatenate([each[:1] for each in slices], NODE), runs), *slices], NODE)
    return SweptFinger(link.name, palm, tree, kinematics, joint, edges, runs, growth)


def overtravel(robot: Robot) -> Array:
    """Return how far beyond its limits each joint of the gripper is covered."""
    return np.where(robot.arm_joints(), 0.0, np.minimum(OVERTRAVEL * (robot.upper - robot.lower), BEYOND_LIMITS))


def _with_overtravel(robot: Robot) -> Robot:
    return replace(robot, lower=robot.lower - overtravel(robot), upper=robot.upper + overtravel(robot))


def _lever(link: LinkCover, joint: int) -> float:
    """Bound how far a finger's spheres move on the palm for a unit move of its joint."""
    robot = _with_overtravel(link.kinematics.robot)
    return float(Kinematics(robot).levers(link.body, link.spheres[:, :3], robot.finger_base(link.body))[joint])


def with_swept_fingers(robot: Robot, links: dict[str, LinkCover]) -> dict[str, LinkCover]:
    """Return an arm's covers, with each finger's swept. The fingers of one joint have the same slices."""
    wide, swept = _with_overtravel(robot), dict(links)
    for joint in robot.gripper:
        fingers = [link for link in links.values() if robot.bodies[link.body].source == joint]
        lever = max((_lever(link, joint) for link in fingers), default=0.0)
        needed = math.ceil(lever * (wide.upper[joint] - wide.lower[joint]) / (2 * GROWTH))
        edges = np.linspace(wide.lower[joint], wide.upper[joint], min(max(needed, 2), MOST_SLICES) + 1)
        swept |= {link.name: sweep_finger(link, joint, edges) for link in fingers}
    return swept
