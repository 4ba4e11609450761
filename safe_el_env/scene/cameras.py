"""The cameras that a scene lists."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.scene.carried import link_frame
from safe_el_env.scene.model import Mount, Robot
from safe_el_env.scene.poses import POSE_KEYS, TURNS, read_pose
from safe_el_env.scene.table import Table

KEYS = ("name", "link", "look_at", "fov", *POSE_KEYS)
STATE, DEPTH = "state", "_depth"  # an observation's other keys are this, and a camera's name with that


def looking(eye: Array, target: Array, up: Array) -> Array:
    """Return the pose of a camera that looks at a point. If that lies along `up`, the top is towards x."""
    forward = (target - eye) / np.linalg.norm(target - eye)
    right = np.cross(forward, up if np.linalg.norm(np.cross(forward, up)) > 1e-6 else (1.0, 0.0, 0.0))
    right /= np.linalg.norm(right)
    return np.vstack([np.column_stack([right, np.cross(forward, right), forward, eye]), [0.0, 0.0, 0.0, 1.0]])


def _read_camera(table: Table, robot: Robot) -> Mount:
    name, link, pose = table.text("name"), table.text("link"), read_pose(table)
    if not name or name == STATE or name.endswith(DEPTH):
        table.refuse("name", f'any text but "{STATE}" that does not end in "{DEPTH}"')
    if not 1 <= (fov := table.positive("fov") or 45.0) < 170:
        table.refuse("fov", "the degrees from the picture's top to its bottom, from 1 to under 170")
    if "look_at" in table.values:
        if clashing := [key for key in ("pose", *TURNS) if key in table.values]:
            raise SceneError(f"{table.where}: give only one of look_at and {clashing[0]}")
        if np.linalg.norm((target := table.vector("look_at", 3)) - pose[:3, 3]) < 1e-9:
            table.refuse("look_at", "another point than its position")
        pose = looking(pose[:3, 3], target, np.array([0.0, 0.0, 1.0]))
    body, frame = (0, np.eye(4)) if link is None else link_frame(robot, link, table.where)
    return Mount(name, body, frame @ pose, fov)


def read_cameras(top: Table, robot: Robot) -> tuple[Mount, ...]:
    tables = (
        Table(values, f"{top.where}: camera {number}", KEYS) for number, values in enumerate(top.items("cameras"), 1)
    )
    mounts = tuple(_read_camera(table, robot) for table in tables)
    names = [mount.name for mount in mounts]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise SceneError(f"{top.where}: two cameras are called {twice!r}")
    return mounts
