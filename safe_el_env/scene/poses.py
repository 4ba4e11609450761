"""Poses as users give them: a position with angles or a quaternion, or a matrix."""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, joint_vector
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import make_pose
from safe_el_env.scene.table import Table

TURNS = ("rpy", "quat_xyzw", "quat_wxyz")
POSE_KEYS = ("pose", "position", *TURNS)
ROUNDING = 0.02  # a quaternion or matrix that was written with two decimals may be this far off
Rows = tuple[tuple[float, float, float], ...]
_NUMBERS = frozenset((float, int))


def _rows_of_quaternion(key: str, quaternion: list[float]) -> Rows:
    x, y, z, w = quaternion if key == "quat_xyzw" else (*quaternion[1:], quaternion[0])
    s = 2 / (x * x + y * y + z * z + w * w)
    return (
        (1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)),
        (s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)),
        (s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)),
    )


def _rows_of_angles(rpy: list[float]) -> Rows:
    (cr, cp, cy), (sr, sp, sy) = map(math.cos, rpy), map(math.sin, rpy)
    return (
        (cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
        (sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
        (-sp, cp * sr, cp * cr),
    )


def quaternion_rotation(key: str, value: Any) -> Array:
    """Return the rotation matrix of the quaternion that was given as "quat_xyzw" or "quat_wxyz"."""
    quaternion = joint_vector(value, 4, key).tolist()
    if abs(math.hypot(*quaternion) - 1) > ROUNDING:
        raise ValueError(f"{key} must have length 1, not {math.hypot(*quaternion):.3g}")
    return np.reshape(_rows_of_quaternion(key, quaternion), (3, 3))


def rigid_pose(value: Any, name: str) -> Array:
    """Return a 4x4 pose with its rounding taken out, or raise `ValueError` unless it only turns and shifts."""
    try:
        pose = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        pose = np.zeros(0)
    if pose.shape != (4, 4) or not np.isfinite(pose).all():
        raise ValueError(f"{name} must be a 4x4 matrix of finite numbers, not {value!r}")
    if np.abs(pose[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise ValueError(f"{name} must have the last row [0, 0, 0, 1], not {pose[3]}; is it transposed?")
    left, stretches, right = np.linalg.svd(pose[:3, :3])
    if np.abs(stretches - 1).max() > ROUNDING or np.linalg.det(pose[:3, :3]) < 0:
        raise ValueError(f"{name} must only turn and shift, but it stretches or mirrors")
    pose[:3, :3] = left @ right
    return pose


def check_one_way(given: list[str]) -> None:
    """Raise `ValueError` if the keys that were given state a part of a pose twice."""
    clashing = given if "pose" in given else [key for key in given if key in TURNS]
    if len(clashing) > 1:
        raise ValueError(f"give only one of {' and '.join(clashing)}")


def stated_pose(position: Any, rpy: Any, pose: Any, quat_xyzw: Any, quat_wxyz: Any) -> tuple[Array, Array | None]:
    """Return the position among some arguments, and the roll, pitch and yaw or the flat rotation, if there is any."""
    if pose is None and position is None:
        raise ValueError("give position or pose")
    if pose is None and quat_xyzw is None and quat_wxyz is None:
        return joint_vector(position, 3, "position"), None if rpy is None else joint_vector(rpy, 3, "rpy")
    values = dict(zip(POSE_KEYS, (pose, position, rpy, quat_xyzw, quat_wxyz)))
    check_one_way(given := [key for key, value in values.items() if value is not None])
    if pose is None:
        return joint_vector(position, 3, "position"), quaternion_rotation(given[-1], values[given[-1]]).flatten()
    matrix = rigid_pose(pose, "pose")
    return matrix[:3, 3].copy(), matrix[:3, :3].flatten()


def read_pose(table: Table) -> Array:
    given = [key for key in POSE_KEYS if key in table.values]
    pose = make_pose(table.vector("position", 3, (0, 0, 0)), table.vector("rpy", 3, (0, 0, 0)))
    quaternions = {key: table.vector(key, 4) for key in given if key.startswith("quat")}
    try:
        check_one_way(given)
        for key, quaternion in quaternions.items():
            pose[:3, :3] = quaternion_rotation(key, quaternion)
        return rigid_pose(table.values["pose"], "pose") if "pose" in given else pose
    except ValueError as error:
        raise SceneError(f"{table.where}: {error}") from None


def _is_plain(value: Any, size: int) -> bool:
    is_numbers = type(value) is list and len(value) == size and _NUMBERS.issuperset(map(type, value))
    return is_numbers and all(abs(number) < 1e300 for number in value)


def plain_pose(values: dict[str, Any]) -> Array | None:
    """Return what `read_pose` would for a sound position with at most one turn, far sooner. Else return None."""
    position = values.get("position")
    if len(values) > 2 or position is None or not _is_plain(position, 3):
        return None
    key, turn = next((item for item in values.items() if item[0] != "position"), ("rpy", [0.0] * 3))
    if key == "rpy" and _is_plain(turn, 3):
        first, second, third = _rows_of_angles(turn)
    elif key.startswith("quat") and _is_plain(turn, 4) and abs(math.hypot(*turn) - 1) <= ROUNDING:
        first, second, third = _rows_of_quaternion(key, turn)
    else:
        return None
    x, y, z = position
    return np.array((*first, x, *second, y, *third, z, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)
