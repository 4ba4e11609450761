"""Where the cameras that every scene has are put."""

import math
from collections.abc import Collection

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.pictures.camera import camera_axes
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.cameras import looking
from safe_el_env.scene.model import Mount, Robot, Scene

WIDTH, HEIGHT, FIELD_OF_VIEW = 480, 368, 30.0
WRIST_FIELD_OF_VIEW = 75.0
# In reaches: how far the wrist's camera is behind the tip and beside the hand, and how far beyond the tip it looks.
BEHIND, BESIDE, AHEAD = 0.1, 0.02, 0.08


def grid_spacing(size: float) -> float:
    """Return a round length that puts about a dozen squares up a picture, given half its height."""
    lengths = np.outer(10.0 ** np.arange(-4, 3), [1, 2, 5]).ravel()
    return float(lengths[np.abs(np.log(6 * lengths / size)).argmin()])


def _work_spot(scene: Scene) -> Array | None:
    """Return the point midway between the objects and their target, if the task is to place one."""
    if not scene.task.placing:
        return None
    return (np.mean([each.shape.pose[:3, 3] for each in scene.objects], axis=0) + scene.task.placing.target) / 2


def _poses_to_show(scene: Scene, kinematics: Kinematics) -> Array:
    """Return poses from all over, or those with the tip near the work. Objects would be specks in the whole reach."""
    rng, spot = np.random.default_rng(0), _work_spot(scene)
    if spot is None:
        return scene.robot.sample(rng, 100)
    return np.array(sorted(scene.robot.sample(rng, 2000), key=lambda q: math.dist(kinematics.tip(q), spot))[:20])


def _outline(scene: Scene, kinematics: Kinematics) -> Array:
    """Return points that the picture must hold: the arm in many poses, and the obstacles around it."""
    robot, (center, reach) = scene.robot, kinematics.reach
    poses = [kinematics.poses(q) for q in _poses_to_show(scene, kinematics)]
    hulls = [(link.body, shape_mesh(shape).vertices[::5]) for link in robot.links for shape in link.shapes]
    parts = [transform(pose[body], points) for pose in poses for body, points in hulls]
    things = *scene.obstacles, *scene.objects
    parts += [shape_mesh(each.shape).vertices.clip(center - 3 * reach, center + 3 * reach) for each in things]
    parts += [scene.task.placing.target] if scene.task.placing else []
    parts += [each.path for each in scene.obstacles if each.path is not None]
    return np.vstack(parts).clip([-np.inf, -np.inf, 0.0 if scene.floor else -np.inf])


def _viewpoint(scene: Scene, kinematics: Kinematics) -> tuple[float, float]:
    """Return the yaw and pitch in degrees: along the axes of a planar arm, facing an arm's work, or from a corner."""
    spins = kinematics.frames(np.zeros(len(scene.robot.joint_names)))["spin"][1 : len(scene.robot.bodies)]
    if not np.allclose(np.abs(spins @ spins[0]), 1):
        if (spot := _work_spot(scene)) is None:
            return -35.0, -24.0
        x, y, _ = spot - kinematics.reach[0]
        return math.degrees(math.atan2(x, -y)) - 20, -24.0
    if abs(spins[0, 2]) > 0.7:
        return 0.0, -70.0
    return (np.degrees(np.arctan2(spins[0, 0], -spins[0, 1])) + 90) % 180 - 90 - 8, -10.0


class Framing:
    """A view of the whole scene.

    Attributes:
        angles: Its yaw and pitch in degrees, and `axes` the directions to the right, up, and towards the camera.
        size: Half the height of the usual picture at the `target`, in metres.
    """

    def __init__(self, scene: Scene) -> None:
        kinematics, self._own = Kinematics(scene.robot), [x for x in scene.cameras if x.name == "front"]
        points, self.angles = _outline(scene, kinematics), _viewpoint(scene, kinematics)
        self.target, self.axes = (points.min(axis=0) + points.max(axis=0)) / 2, camera_axes(*self.angles)
        self._points = self.axes @ (points - self.target).T
        self.size = self.distance(WIDTH / HEIGHT) * math.tan(math.radians(FIELD_OF_VIEW / 2))

    def distance(self, aspect: float) -> float:
        """Return how far off a camera shows it all, if its pictures are so much wider than high."""
        (right, up, near), slope = self._points, math.tan(math.radians(FIELD_OF_VIEW / 2))
        return 1.05 * float((near + np.maximum(abs(right) / aspect, abs(up)) / slope).max())

    def front(self, aspect: float) -> Mount:
        """Return the scene's own camera of that name, or else one that has this view."""
        if self._own:
            return self._own[0]
        eye = self.target + self.distance(aspect) * self.axes[2]
        return Mount("front", 0, looking(eye, self.target, self.axes[1]), FIELD_OF_VIEW)


def _points_of(robot: Robot, poses: Array, bodies: Collection[int]) -> Array:
    shapes = [(link.body, shape) for link in robot.links if link.body in bodies for shape in link.shapes]
    return np.vstack([np.zeros((1, 3)), *(transform(poses[body], shape_mesh(x).vertices) for body, x in shapes)])


def _outwards(robot: Robot, body: int, tip: Array, away: Array, reach: float) -> Array:
    """Return the way from the hand's joint to the tip, or else along that joint's axis. It must lead `away`."""
    if np.linalg.norm(tip) > 0.02 * reach and tip @ away > 0:
        return tip / np.linalg.norm(tip)
    return math.copysign(1.0, robot.bodies[body].axis @ away) * robot.bodies[body].axis


def wrist_mount(scene: Scene) -> Mount:
    """Return a camera beside the hand's narrowest side, which looks past the tip."""
    robot, kinematics = scene.robot, Kinematics(scene.robot)
    body, reach = robot.finger_base(robot.tip_body) or len(robot.bodies) - 1, kinematics.reach[1]
    poses = kinematics.poses(np.mean(robot.span(), axis=0))
    in_body = np.linalg.inv(poses[body]) @ poses
    points, parent = _points_of(robot, in_body, robot.branch(body)), robot.bodies[body].parent
    tip = transform(in_body[robot.tip_body], robot.tip_point) if robot.tip_body else 2 * points.mean(axis=0)
    ahead = _outwards(robot, body, tip, points.mean(axis=0) - _points_of(robot, in_body, [parent]).mean(axis=0), reach)
    first = np.cross(ahead, np.eye(3)[np.abs(ahead).round(6).argmin()])
    angles = np.radians(np.arange(0, 360, 15))[:, None]
    sides = (np.cos(angles) * first + np.sin(angles) * np.cross(ahead, first)) / np.linalg.norm(first)
    extents, along = ((points - tip) @ sides.T).max(axis=0).round(4), (points - tip) @ ahead
    side, front = sides[extents.argmin()], max(along.max(), 0.0)
    behind = min(BEHIND * reach, front - along.min())  # further back, the wrist would be in its way
    eye = tip + (front - behind) * ahead + (extents.min() + BESIDE * reach) * side
    target = tip + (front + (AHEAD + BEHIND) * reach - behind) * ahead
    return Mount("wrist", body, looking(eye, target, side), WRIST_FIELD_OF_VIEW)
