"""A fixed camera on PyBullet's software renderer, which needs no display."""

from functools import cached_property
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.sim.client import Client, bullet


def camera_axes(yaw: float, pitch: float) -> Array:
    """Return as rows the directions to the right, up, and towards a camera. The angles are in degrees."""
    view = bullet.computeViewMatrixFromYawPitchRoll((0, 0, 0), 1, yaw, pitch, 0, 2)
    return np.reshape(view, (4, 4))[:3, :3].T


class Camera:
    """Looks at a target from a distance.

    Args:
        angles: Its yaw and pitch, in degrees.
        size: Half the picture's height at the target, in metres.
        shape: The picture's width and height, in pixels.
    """

    def __init__(
        self, target: Array, angles: tuple[float, float], distance: float, size: float, shape: tuple[int, int]
    ) -> None:
        self.axes, self._shape = camera_axes(*angles), shape
        self._eye, self._focal_length = target + distance * self.axes[2], shape[1] / 2 * distance / size
        self._middle = np.array([shape[0] / 2, shape[1] / 2 - 1])  # the renderer samples each pixel's lower left corner
        self._near, self._far = distance / 20, distance * 20
        field_of_view = 2 * np.degrees(np.arctan(size / distance))
        self._view = bullet.computeViewMatrixFromYawPitchRoll(target, distance, *angles, 0, 2)
        self._projection = bullet.computeProjectionMatrixFOV(field_of_view, shape[0] / shape[1], self._near, self._far)

    def take(self, client: Client, **lighting: Any) -> tuple[Array, Array]:
        """Return the (H, W, 3) colours, and each pixel's depth in metres."""
        width, height = self._shape
        colors, buffer = client.getCameraImage(
            width, height, self._view, self._projection, renderer=bullet.ER_TINY_RENDERER,
            flags=bullet.ER_NO_SEGMENTATION_MASK, **lighting,
        )[2:4]  # fmt: skip
        depths = self._far * self._near / (self._far - (self._far - self._near) * np.reshape(buffer, (height, width)))
        return np.asarray(colors, dtype=np.uint8).reshape(height, width, 4)[:, :, :3], depths

    def depths(self, points: Array) -> Array:
        return (self._eye - points) @ self.axes[2]

    def to_pixels(self, points: Array) -> Array:
        """Return the column and the row at which each point is seen."""
        across = (points - self._eye) @ self.axes[:2].T * [1, -1]
        return self._middle + self._focal_length * across / self.depths(points)[..., None]

    @cached_property
    def _rays(self) -> Array:
        pixels = np.stack(np.meshgrid(*map(np.arange, self._shape)), axis=-1)
        return (pixels - self._middle) * [1, -1] / self._focal_length @ self.axes[:2] - self.axes[2]

    def to_points(self, depths: Array) -> Array:
        """Return the point that each pixel shows."""
        return self._eye + depths[..., None] * self._rays
