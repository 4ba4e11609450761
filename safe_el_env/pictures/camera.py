"""A pinhole camera. In its frame, x is to the right, y down and z forward. The first pixel's middle is at (0, 0)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, finite_number, whole_number

LARGEST = 4096  # pixels along a side


def picture_size(size: object, name: str) -> tuple[int, int]:
    """Return a width and a height, or raise `ValueError`."""
    sides = size.tolist() if isinstance(size, np.ndarray) else size
    if not (isinstance(sides, list | tuple) and len(sides) == 2):
        raise ValueError(f"{name} must be (width, height) in pixels, not {size!r}")
    width, height = (whole_number(side, f"each side of {name}") for side in sides)
    if max(width, height) > LARGEST:
        raise ValueError(f"{name} can be {LARGEST} pixels a side at most, not {size!r}")
    return width, height


def camera_axes(yaw: float, pitch: float) -> Array:
    """Return as rows the directions to the right, up, and towards a camera. The angles are PyBullet's, in degrees."""
    (cy, cp), (sy, sp) = np.cos(np.radians([yaw, pitch])), np.sin(np.radians([yaw, pitch]))
    return np.array([[cy, sy, 0.0], [sy * sp, -cy * sp, cp], [sy * cp, -cy * cp, -sp]])


def focal_length(fov: float, height: int) -> float:
    return height / 2 / math.tan(math.radians(fov / 2))


class Viewpoint(NamedTuple):
    """A camera's 4x4 `pose` in the world, and its `fov`: the degrees from a picture's top to its bottom."""

    pose: Array
    fov: float


def to_pixels(view: Viewpoint, size: tuple[int, int], points: Array) -> Array:
    """Return the column and the row at which each point is seen."""
    seen = (points - view.pose[:3, 3]) @ view.pose[:3, :3]
    return (np.array(size) - 1) / 2 + focal_length(view.fov, size[1]) * seen[..., :2] / np.maximum(seen[..., 2:], 1e-3)


def depth_to_points(depth: ArrayLike, fov: float) -> Array:
    """Return a depth image's (H, W, 3) points in its camera's frame, for `Shield.set_points` with `camera`.

    Args:
        depth: (H, W) metres along the camera's axis, with 0 where it sees nothing.
        fov: The degrees from the picture's top to its bottom.
    """
    depths = np.asarray(depth, dtype=float)
    if depths.ndim != 2:
        raise ValueError(f"depth must have the shape (height, width), not {depths.shape}")
    if not 0 < (fov := finite_number(fov, "fov")) < 180:
        raise ValueError(f"fov is in degrees, and must be above 0 and under 180, not {fov}")
    height, width = depths.shape
    rows, columns = np.mgrid[:height, :width] - (np.array([[[height]], [[width]]]) - 1) / 2
    focal = focal_length(fov, height)
    return np.dstack([columns / focal, rows / focal, np.ones(depths.shape)]) * depths[..., None]
