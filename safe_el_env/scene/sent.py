"""Obstacles that are sent from Python, as dicts with a scene file's keys. A tracker sends the same ones many times."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from safe_el_env.base.errors import SceneError
from safe_el_env.scene.model import Obstacle, Scene
from safe_el_env.scene.obstacles import KEYS, read_obstacle
from safe_el_env.scene.poses import POSE_KEYS, plain_pose, read_pose
from safe_el_env.scene.table import Table, as_in_toml


def _placed(obstacle: Obstacle, placing: dict[str, Any], number: int) -> Obstacle:
    pose = plain_pose(placing)
    return obstacle.at(read_pose(Table(placing, f"obstacle {number}", None)) if pose is None else pose)


class SentObstacles:
    """Reads lists of obstacles. Of a primitive that was in the last list too, only the pose is read again."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._last: dict[tuple[int, str], Obstacle] = {}  # by their number, and all their values but the pose

    def _read_whole(self, values: dict[str, Any], number: int, notes: list[str]) -> Obstacle:
        """A mesh is sought from the working directory, and then from the scene."""
        table, mesh = Table(values, f"obstacle {number}", KEYS), values.get("mesh")
        base = Path.cwd() if isinstance(mesh, str) and os.path.isfile(mesh) else self._scene.path.parent
        return read_obstacle(table, number, base, self._scene.package_dirs, notes)

    def read(self, entries: Iterable[Mapping[str, Any]], notes: list[str]) -> list[Obstacle]:
        if isinstance(entries, Mapping | str) or not isinstance(entries, Iterable):
            raise SceneError(f'the obstacles must be a list of dicts, such as [{{"sphere": 0.1}}], not {entries!r}')
        obstacles, known = [], {}
        for number, entry in enumerate(entries, 1):
            if not (type(entry) is dict or isinstance(entry, Mapping)):
                raise SceneError(f"obstacle {number} must be a table of keys and values, not {entry!r}")
            values = {key: as_in_toml(value) for key, value in entry.items()}
            placing = {key: values.pop(key) for key in POSE_KEYS if key in values}
            if "mesh" in values or "path" in values:  # a file may change, and a path gives a position
                obstacles.append(self._read_whole(values | placing, number, notes))
                continue
            key, noted = (number, repr(values)), len(notes)  # as text, since True equals 1 but is no number
            obstacle = self._last.get(key) or self._read_whole(values | placing, number, notes)
            obstacles.append(_placed(obstacle, placing, number))
            if len(notes) == noted:
                known[key] = obstacle
        self._last = known
        return obstacles
