"""Poses as users give them: a position with angles or a quaternion, or a matrix."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from safe_el_env.base.arrays import Array, joint_vector
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import make_pose
from safe_el_env.scene.table import Table

TURNS = ("rpy", "quat_xyzw", "quat_wxyz")
ROUNDING = 0.02  # a quaternion or matrix that was written with two decimals may be this far off


def quaternion_rotation(key: str, value: Any) -> Array:
    """Return the rotation matrix of the quaternion that was given as "quat_xyzw" or "quat_wxyz"."""
    quaternion = joint_vector(value, 4, key)
    if abs(np.linalg.norm(quaternion) - 1) > ROUNDING:
        raise ValueError(f"{key} must have length 1, not {np.linalg.norm(quaternion):.3g}")
    return Rotation.from_quat(quaternion if key == "quat_xyzw" else np.roll(quaternion, -1)).as_matrix()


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
    values = dict(zip(("pose", "position", *TURNS), (pose, position, rpy, quat_xyzw, quat_wxyz)))
    check_one_way(given := [key for key, value in values.items() if value is not None])
    if pose is None:
        return joint_vector(position, 3, "position"), quaternion_rotation(given[-1], values[given[-1]]).flatten()
    matrix = rigid_pose(pose, "pose")
    return matrix[:3, 3].copy(), matrix[:3, :3].flatten()


def read_pose(table: Table) -> Array:
    given = [key for key in ("pose", "position", *TURNS) if key in table.values]
    pose = make_pose(table.vector("position", 3, (0, 0, 0)), table.vector("rpy", 3, (0, 0, 0)))
    quaternions = {key: table.vector(key, 4) for key in given if key.startswith("quat")}
    try:
        check_one_way(given)
        for key, quaternion in quaternions.items():
            pose[:3, :3] = quaternion_rotation(key, quaternion)
        return rigid_pose(table.values["pose"], "pose") if "pose" in given else pose
    except ValueError as error:
        raise SceneError(f"{table.where}: {error}") from None
