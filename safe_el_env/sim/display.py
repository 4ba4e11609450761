"""What a person sees of a world: the camera, the markers, and the window's sliders."""

import time
from collections.abc import Sequence

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.formats.shapes import Color
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import Scene
from safe_el_env.sim.client import Client, bullet
from safe_el_env.sim.marks import IDLE, Marks, WindowMarks, draw_marks

WIDTH, HEIGHT, FIELD_OF_VIEW = 480, 368, 30.0
GOAL = (0.1, 0.75, 0.25, 1)


def _outline(scene: Scene, kinematics: Kinematics) -> Array:
    """Return points that the picture must hold: the arm in many poses, and the obstacles around it."""
    robot, (center, reach) = scene.robot, kinematics.reach
    poses = [kinematics.poses(q) for q in robot.sample(np.random.default_rng(0), 100)]
    hulls = [(link.body, shape_mesh(shape).vertices[::5]) for link in robot.links for shape in link.shapes]
    parts = [transform(pose[body], points) for pose in poses for body, points in hulls]
    parts += [shape_mesh(each.shape).vertices.clip(center - 3 * reach, center + 3 * reach) for each in scene.obstacles]
    parts += [each.path for each in scene.obstacles if each.path is not None]
    return np.vstack(parts).clip([-np.inf, -np.inf, 0.0 if scene.floor else -np.inf])


def _viewpoint(scene: Scene, kinematics: Kinematics) -> tuple[float, float]:
    """Return the yaw and pitch in degrees: along the axes of a planar arm, else from above one corner."""
    spins = kinematics.frames(np.zeros(len(scene.robot.joint_names)))["spin"][1 : len(scene.robot.bodies)]
    if not np.allclose(np.abs(spins @ spins[0]), 1):
        return -35.0, -24.0
    if abs(spins[0, 2]) > 0.7:
        return 0.0, -70.0
    return (np.degrees(np.arctan2(spins[0, 0], -spins[0, 1])) + 90) % 180 - 90 - 8, -10.0


class Display:
    """Frames a scene, and shows the goal and a step's `Marks`."""

    def __init__(self, client: Client, scene: Scene, window: bool) -> None:
        self._client, self._due, kinematics = client, 0.0, Kinematics(scene.robot)
        points = _outline(scene, kinematics)
        yaw, pitch = _viewpoint(scene, kinematics)
        self.target = (points.min(axis=0) + points.max(axis=0)) / 2
        turned = bullet.computeViewMatrixFromYawPitchRoll(self.target, 1, yaw, pitch, 0, 2)
        self.axes = np.reshape(turned, (4, 4))[:3, :3].T  # right, up, and towards the camera
        right, up, near = self.axes @ (points - self.target).T
        slope = np.tan(np.radians(FIELD_OF_VIEW / 2))
        self.distance = 1.05 * float((near + np.maximum(abs(right) * HEIGHT / WIDTH, abs(up)) / slope).max())
        self.size = self.distance * slope  # half the picture's height, at the target
        self._view = bullet.computeViewMatrixFromYawPitchRoll(self.target, self.distance, yaw, pitch, 0, 2)
        self._projection = bullet.computeProjectionMatrixFOV(
            FIELD_OF_VIEW, WIDTH / HEIGHT, self.distance / 20, self.distance * 20
        )
        self._angles = yaw, pitch
        self.look_at(self.target, 2.0 * self.size)
        for preview in ("RGB_BUFFER", "DEPTH_BUFFER", "SEGMENTATION_MARK"):
            client.configureDebugVisualizer(getattr(bullet, f"COV_ENABLE_{preview}_PREVIEW"), 0)
        client.configureDebugVisualizer(bullet.COV_ENABLE_MOUSE_PICKING, 0)
        client.configureDebugVisualizer(bullet.COV_ENABLE_GUI, 0)
        self._goal, self._lamp = self.marker(0.035, GOAL), self.marker(0.06, IDLE)
        self.move(self._lamp, self.target + self.size * np.array([-1.15, 0.86, 0]) @ self.axes)
        self._marks, self._window_marks = Marks(), WindowMarks(client, self.size) if window else None

    def look_at(self, target: Array, distance: float) -> None:
        """Aim the window's camera."""
        self._client.resetDebugVisualizerCamera(distance, *self._angles, target)

    def marker(self, radius: float, color: Color) -> int:
        """Add a sphere that nothing collides with. `radius` is a share of the picture's half height."""
        look = self._client.createVisualShape(bullet.GEOM_SPHERE, radius=radius * self.size, rgbaColor=color)
        return self._client.createMultiBody(0, -1, look)

    def move(self, marker: int, position: Array) -> None:
        self._client.resetBasePositionAndOrientation(marker, position, (0, 0, 0, 1))

    def show(self, goal: Array, marks: Marks) -> None:
        self._marks = marks
        self.move(self._goal, goal)
        self._client.changeVisualShape(self._lamp, -1, rgbaColor=marks.lamp)
        if self._window_marks:
            self._window_marks.show(marks)

    def to_pixels(self, points: Array) -> Array:
        """Return the column and the row at which `frame` shows each of some points."""
        seen = (points - self.target) @ self.axes.T
        scale = HEIGHT / 2 * self.distance / (self.size * (self.distance - seen[:, 2:]))
        return np.array([WIDTH, HEIGHT]) / 2 + scale * seen[:, :2] * [1, -1]

    def frame(self) -> Array:
        """Return an (H, W, 3) uint8 picture. It needs no display."""
        pixels = self._client.getCameraImage(
            WIDTH, HEIGHT, self._view, self._projection, lightDirection=np.array([0.3, 0.8, 1]) @ self.axes * 10,
            lightAmbientCoeff=0.6, lightDiffuseCoeff=0.45, lightSpecularCoeff=0.03,
            renderer=bullet.ER_TINY_RENDERER, flags=bullet.ER_NO_SEGMENTATION_MASK,
        )[2]  # fmt: skip
        picture = np.array(pixels, dtype=np.uint8).reshape(HEIGHT, WIDTH, 4)[:, :, :3]
        return draw_marks(picture, self._marks, self.to_pixels)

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
        vertices = (centers[:, None] + radii[:, None, None] * rim).reshape(-1, 3)
        fans = 8 * np.arange(len(centers))[:, None, None] + np.array([[0, k, k + 1] for k in range(1, 7)])
        mesh = {"vertices": vertices.tolist(), "indices": fans.ravel().tolist()}
        look = self._client.createVisualShape(
            bullet.GEOM_MESH, **mesh, normals=[self.axes[2].tolist()] * len(vertices), rgbaColor=color
        )
        self._client.createMultiBody(0, -1, look)
