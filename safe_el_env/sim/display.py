"""What a person sees of a world: the camera, the markers, and the window's sliders."""

import math
import time
from collections.abc import Sequence

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.formats.shapes import Color
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import Scene
from safe_el_env.sim.camera import Camera, camera_axes
from safe_el_env.sim.client import Client, bullet
from safe_el_env.sim.marks import Marks, WindowMarks, draw_marks
from safe_el_env.sim.shading import Shading, grid_strips

WIDTH, HEIGHT, FIELD_OF_VIEW = 480, 368, 30.0
GOAL, GRID = (0.1, 0.75, 0.25, 1), (0.72, 0.72, 0.7, 1)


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


class Display:
    """Frames a scene, and shows the goal and a step's `Marks`."""

    def __init__(self, client: Client, scene: Scene, window: bool) -> None:
        self._client, self._due, kinematics = client, 0.0, Kinematics(scene.robot)
        points, self._angles = _outline(scene, kinematics), _viewpoint(scene, kinematics)
        self.target = (points.min(axis=0) + points.max(axis=0)) / 2
        self.axes = camera_axes(*self._angles)
        right, up, near = self.axes @ (points - self.target).T
        slope = np.tan(np.radians(FIELD_OF_VIEW / 2))
        distance = 1.05 * float((near + np.maximum(abs(right) * HEIGHT / WIDTH, abs(up)) / slope).max())
        self.size = distance * slope  # half the picture's height, at the target
        self.camera = Camera(self.target, self._angles, distance, self.size, (WIDTH, HEIGHT))
        self._shading = Shading(self.target, self._angles[0], self.size, scene.floor)
        self._goal, self._marks = self.marker(0.035, GOAL), Marks()
        self._window_marks = self._furnish_window(scene) if window else None

    def _furnish_window(self, scene: Scene) -> WindowMarks:
        configure = self._client.configureDebugVisualizer
        self.look_at(self.target, 2.0 * self.size)
        for preview in ("RGB_BUFFER", "DEPTH_BUFFER", "SEGMENTATION_MARK"):
            configure(getattr(bullet, f"COV_ENABLE_{preview}_PREVIEW"), 0)
        configure(bullet.COV_ENABLE_MOUSE_PICKING, 0)
        configure(bullet.COV_ENABLE_GUI, 0)
        configure(bullet.COV_ENABLE_SHADOWS, 1, lightPosition=self.target + 4 * self.size * self._shading.sun.axes[2])
        if scene.floor:
            self._add_polygons(grid_strips(self.target, self.size), np.array([0.0, 0.0, 1.0]), GRID)
        return WindowMarks(self._client, self.size, self.target + self.size * np.array([-1.15, 0.86, 0]) @ self.axes)

    def look_at(self, target: Array, distance: float) -> None:
        """Aim the window's camera."""
        self._client.resetDebugVisualizerCamera(distance, *self._angles, target)

    def marker(self, radius: float, color: Color) -> int:
        """Add a sphere that nothing collides with. `radius` is a share of the picture's half height."""
        look = self._client.createVisualShape(bullet.GEOM_SPHERE, radius=radius * self.size, rgbaColor=color)
        return self._client.createMultiBody(0, -1, look)

    def move(self, marker: int, position: Array) -> None:
        self._client.resetBasePositionAndOrientation(marker, position, (0, 0, 0, 1))

    def show(self, goal: Array | None, marks: Marks) -> None:
        self._marks = marks
        self.move(self._goal, np.array([0.0, 0.0, -1e4 * self.size]) if goal is None else goal)
        if self._window_marks:
            self._window_marks.show(marks)

    def frame(self) -> Array:
        """Return an (H, W, 3) uint8 picture. It needs no display."""
        colors, depths = self.camera.take(
            self._client, lightDirection=np.array([0.3, 0.8, 1]) @ self.axes * 10, lightAmbientCoeff=0.6,
            lightDiffuseCoeff=0.45, lightSpecularCoeff=0.03,
        )  # fmt: skip
        picture = self._shading.apply(self._client, colors, self.camera.to_points(depths))
        return draw_marks(picture, self._marks, self.camera.to_pixels)

    def pace(self, seconds: float) -> None:
        """Wait, so that calls come no faster than real time."""
        self._due = max(self._due + seconds, time.monotonic())
        time.sleep(max(self._due - time.monotonic(), 0.0))

    def add_sliders(self, names: Sequence[str]) -> list[int]:
        self._client.configureDebugVisualizer(bullet.COV_ENABLE_GUI, 1)  # the side panels, which hold them
        return [self._client.addUserDebugParameter(f" {name}", -1.0, 1.0, 0.0) for name in names]

    def read_sliders(self, sliders: Sequence[int]) -> Array:
        return np.array([self._client.readUserDebugParameter(slider) for slider in sliders])

    def add_discs(self, centers: Array, radii: Array, color: Color) -> None:
        """Draw discs that face the camera."""
        angles = np.arange(8) * np.pi / 4
        rim = np.column_stack([np.cos(angles), np.sin(angles)]) @ self.axes[:2]
        self._add_polygons(centers[:, None] + radii[:, None, None] * rim, self.axes[2], color)

    def _add_polygons(self, corners: Array, normal: Array, color: Color) -> None:
        """Draw convex polygons, given as a (polygons, corners, 3) array."""
        count, sides, _ = corners.shape
        fans = sides * np.arange(count)[:, None, None] + np.array([[0, k, k + 1] for k in range(1, sides - 1)])
        mesh = {"vertices": corners.reshape(-1, 3).tolist(), "indices": fans.ravel().tolist()}
        look = self._client.createVisualShape(
            bullet.GEOM_MESH, **mesh, normals=[normal.tolist()] * (count * sides), rgbaColor=color
        )
        self._client.createMultiBody(0, -1, look)
