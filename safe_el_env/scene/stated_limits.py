"""Limits for each joint, from MoveIt's file and the scene's own keys. Each overrides the one before, and the URDF."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from safe_el_env.base.errors import SceneError
from safe_el_env.formats.description import Description
from safe_el_env.formats.joint_limits import read_joint_limits
from safe_el_env.formats.reading import locate
from safe_el_env.scene.table import Table

_FIELDS = {
    "min_position": "lower",
    "max_position": "upper",
    "max_velocity": "velocity",
    "max_acceleration": "acceleration",
}


def _for_each_joint(table: Table, key: str, urdf: Description, moving: list[str]) -> dict[str, float]:
    """Read a table of some joints, or one number for all. That number never raises a mimic joint's own limit."""
    if not isinstance(table.values.get(key, {}), dict):
        limit, followers = table.number(key, above=0.0), {name: x for name, x in urdf.joints.items() if x.mimic}
        return {x: min(limit, getattr(followers[x], _FIELDS[key])) if x in followers else limit for x in moving}
    stated = table.table(key, moving)
    return {name: stated.number(name, above=0.0) for name in stated.values}


def apply_stated_limits(table: Table, urdf: Description, base: Path, package_dirs: list[Path]) -> None:
    """Put the limits that a scene's [robot] states into the URDF's joints."""
    moving = [name for name, joint in urdf.joints.items() if joint.kind != "fixed"]
    if "joint_limits" in table.values:
        name = table.text("joint_limits") or table.refuse("joint_limits", "the path of a joint_limits.yaml")
        path = locate(name, base, package_dirs, f"{table.where}: joint_limits")
        stated = read_joint_limits(path, urdf.notes)
        if stated.keys().isdisjoint(moving):
            raise SceneError(f"{path}: names none of the robot's joints, which are {', '.join(moving)}")
        if absent := [name for name in stated if name not in moving]:
            urdf.notes.append(f"{path}: the robot has no moving joint {', '.join(absent)}, so those limits are skipped")
        for name in (name for name in moving if name in stated):
            fields: dict[str, Any] = {_FIELDS[key]: value for key, value in stated[name].items()}
            urdf.joints[name] = joint = replace(urdf.joints[name], **fields)
            if joint.lower > joint.upper or math.isinf(joint.lower) != math.isinf(joint.upper):
                raise SceneError(f"{path}: {name} would range from {joint.lower:g} to {joint.upper:g}; state both ends")
    for name, limit in _for_each_joint(table, "max_velocity", urdf, moving).items():
        urdf.joints[name] = replace(urdf.joints[name], velocity=limit)
    for name, limit in _for_each_joint(table, "max_acceleration", urdf, moving).items():
        urdf.joints[name] = replace(urdf.joints[name], acceleration=limit)
