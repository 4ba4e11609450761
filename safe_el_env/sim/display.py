"""The PyBullet window: its camera, its markers and its sliders."""

import time
from collections.abc import Sequence

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.shapes import Color
from safe_el_env.pictures.camera import camera_axes
from safe_el_env.pictures.framing import Framing
from safe_el_env.pictures.marks import Marks
from safe_el_env.pictures.stage import GOAL, GOAL_RADIUS
from safe_el_env.pictures.studio import SUN_PITCH, SUN_TURN
from safe_el_env.scene.model import Scene
from safe_el_env.sim.client import Client, bullet
from safe_el_env.sim.window_marks import WindowMarks, grid_strips

GRID = (0.72, 0.72, 0.7, 1)


class Display:
    """Frames a scene in a window, and shows the goal and a step's `Marks`. It has the attributes of a `Framing`."""

    def __init__(self, client: Client, scene: Scene) -> None:
        self._client, self._due, framing = client, 0.0, Framing(scene)
        self.target, self.axes, self.size, self._angles = framing.target, framing.axes, framing.size, framing.angles
        self._goal, configure = self.marker(GOAL_RADIUS, GOAL), client.configureDebugVisualizer
        self.look_at(self.target, 2.0 * self.size)
        for preview in ("RGB_BUFFER", "DEPTH_BUFFER", "SEGMENTATION_MARK"):
            configure(getattr(bullet, f"COV_ENABLE_{preview}_PREVIEW"), 0)
        configure(bullet.COV_ENABLE_MOUSE_PICKING, 0)
        configure(bullet.COV_ENABLE_GUI, 0)
        sun = camera_axes(self._angles[0] + SUN_TURN, SUN_PITCH)[2]
        configure(bullet.COV_ENABLE_SHADOWS, 1, lightPosition=self.target + 4 * self.size * sun)
        if scene.floor:
            self._add_polygons(grid_strips(self.target, self.size), np.array([0.0, 0.0, 1.0]), GRID)
        self._marks = WindowMarks(client, self.size, self.target + self.size * np.array([-1.15, 0.86, 0]) @ self.axes)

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
        self.move(self._goal, np.array([0.0, 0.0, -1e4 * self.size]) if goal is None else goal)
        self._marks.show(marks)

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
