"""The floor's grid and the shadows, which show how high things are.

The software renderer's own shadows are faint, stop 5 cm short of what casts them, and lie only near the world's origin.
Its thin lines break up. So both are put into its pictures afterwards, from their depths.
"""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.sim.camera import Camera
from safe_el_env.sim.client import Client

SHADOW, LINE = 0.25, 0.16  # the shares of the light that they take
SUN_PIXELS, SUN_PITCH, SUN_TURN = 320, -68.0, -60.0  # its picture's side; degrees, the last from the camera's yaw
LEVEL = 0.99  # the cosine of the steepest slope that takes a shadow


def grid_spacing(size: float) -> float:
    """Return a round length that puts about a dozen squares up a picture, given half its height."""
    lengths = np.outer(10.0 ** np.arange(-4, 3), [1, 2, 5]).ravel()
    return float(lengths[np.abs(np.log(6 * lengths / size)).argmin()])


def grid_strips(center: Array, size: float) -> Array:
    """Return the grid around a point for the window, as the four corners of each line."""
    spacing = grid_spacing(size)
    middle, half, width = spacing * np.round(center[:2] / spacing), 20 * spacing, spacing / 50
    outline = np.array([[-half, -width], [half, -width], [half, width], [-half, width]])
    along_x = outline + spacing * np.arange(-20, 21)[:, None, None] * [0, 1]
    corners = middle + np.vstack([along_x, along_x[:, :, ::-1] * [-1, 1]])
    return np.dstack([corners, np.full(corners.shape[:2], size / 1000)])


def _grid_cover(points: Array, right: Array, down: Array, spacing: float) -> Array:
    """Return how much of each pixel the lines cover, given the steps to its neighbours. Crowded lines fade."""
    pixel = np.maximum(np.hypot(right[:, :2], down[:, :2]), 1e-12)
    away = np.abs(points[:, :2] - spacing * np.round(points[:, :2] / spacing))
    cover = (1 - away / pixel).clip(0, 1) * (spacing / pixel / 8 - 0.3).clip(0, 1)
    return np.maximum(cover[:, 0], cover[:, 1])


class Shading:
    """Darkens the level surfaces in a camera's pictures.

    Args:
        size: Half their height at the camera's target, in metres.
        has_floor: Whether there is one to draw the grid on.
    """

    def __init__(self, target: Array, yaw: float, size: float, has_floor: bool) -> None:
        self._size, self._has_floor = size, has_floor
        self.sun = Camera(target, (yaw + SUN_TURN, SUN_PITCH), 8 * size, 1.5 * size, (SUN_PIXELS, SUN_PIXELS))

    def _shadow_cover(self, client: Client, points: Array) -> Array:
        """Blend the four nearest of the sun's pixels, so that edges are soft."""
        nearest = np.pad(self.sun.take(client)[1], 1, constant_values=np.inf)
        pixels = (self.sun.to_pixels(points) + 1).clip(0, SUN_PIXELS + 0.999)
        (columns, rows), (across, down) = pixels.astype(int).T, (pixels % 1).T
        depths = self.sun.depths(points) - 4 * self._size / SUN_PIXELS  # or a surface would shade itself
        upper, lower = (
            (1 - across) * (nearest[row, columns] < depths) + across * (nearest[row, columns + 1] < depths)
            for row in (rows, rows + 1)
        )
        return (1 - down) * upper + down * lower

    def apply(self, client: Client, colors: Array, points: Array) -> Array:
        """Return a picture with the grid and the shadows, given the point that each of its pixels shows."""
        down, right = np.gradient(points, axis=(0, 1))
        normals = np.cross(down, right)
        on_floor = (np.abs(points[..., 2]) < self._size / 500) & self._has_floor
        is_level = on_floor | (normals[..., 2] > LEVEL * np.linalg.norm(normals, axis=2))
        light = np.ones(is_level.shape)
        light[is_level] -= SHADOW * self._shadow_cover(client, points[is_level])
        spacing = grid_spacing(self._size)
        light[on_floor] *= 1 - LINE * _grid_cover(points[on_floor], right[on_floor], down[on_floor], spacing)
        return (colors * light[..., None]).round().astype(np.uint8)
