"""The joints' limits: those that the scene and MoveIt's file state, and those that followers put on their leaders."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.description import Description
from safe_el_env.formats.joint_limits import read_joint_limits
from safe_el_env.formats.reading import locate
from safe_el_env.scene.model import Body, Robot
from safe_el_env.scene.table import Table

_FIELDS = {
    "min_position": "lower",
    "max_position": "upper",
    "max_velocity": "velocity",
    "max_acceleration": "acceleration",
    "max_jerk": "jerk",
}
_NO_ROOM = 1e-9  # what rounding leaves of two ranges that only meet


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
        stated = read_joint_limits(path, {name: math.isinf(urdf.joints[name].lower) for name in moving}, urdf.notes)
        if stated.keys().isdisjoint(moving):
            raise SceneError(f"{path}: names none of the robot's joints, which are {', '.join(moving)}")
        if absent := [name for name in stated if name not in moving]:
            urdf.notes.append(f"{path}: the robot has no moving joint {', '.join(absent)}, so those limits are skipped")
        for name in (name for name in moving if name in stated):
            fields: dict[str, Any] = {_FIELDS[key]: value for key, value in stated[name].items()}
            before = urdf.joints[name]
            urdf.joints[name] = joint = replace(before, **fields)
            if max(before.lower - joint.lower, joint.upper - before.upper) > 2 * math.pi:
                urdf.notes.append(f"{path}: {name} gets a far wider range than in the URDF; positions are in radians")
            if joint.lower > joint.upper or math.isinf(joint.lower) != math.isinf(joint.upper):
                raise SceneError(f"{path}: {name} would range from {joint.lower:g} to {joint.upper:g}; state both ends")
    for key in ("max_velocity", "max_acceleration", "max_jerk"):
        for name, limit in _for_each_joint(table, key, urdf, moving).items():
            fields = {_FIELDS[key]: limit}
            urdf.joints[name] = replace(urdf.joints[name], **fields)


def limit_notes(robot: Robot, path: Path, keeps_jerk: bool) -> list[str]:
    """Tell of stated limits that do less than they seem to."""
    names, is_limited, notes = np.array(robot.joint_names), np.isfinite(robot.max_acceleration), []
    if is_limited.any() and not robot.has_own_accelerations:
        notes.append(
            f"{path}: there is no acceleration limit for {', '.join(names[robot.arm_joints() & ~is_limited])}, so "
            "the cautious bounds on the norms of velocity and acceleration slow every joint; state one"
        )
    if not keeps_jerk and len(jerky := names[np.isfinite(robot.max_jerk)]):
        notes.append(f"{path}: the jerk limits of {', '.join(jerky)} are not kept, but by a Shield with a rate")
    return notes


def _leader_range(body: Body) -> list[float]:
    """Return the positions of the active joint that put a body's joint at its limits."""
    return sorted((end - body.offset) / body.ratio for end in (body.lower, body.upper))


def drop_contradictions(urdf: Description, names: list[str], bodies: list[Body]) -> None:
    """Take the position limits from each follower that they would keep from moving at all."""
    ranges = {body.source: (body.lower, body.upper) for body in bodies if body.joint in names}
    for index, body in enumerate(bodies[1:], 1):
        (lower, upper), (low, high) = ranges[body.source], _leader_range(body)
        low, high = max(low, lower), min(high, upper)
        what = f"{urdf.path}: the limits [{body.lower:g}, {body.upper:g}] of {body.joint!r}"
        if high - low <= _NO_ROOM and body.joint not in names:
            urdf.notes.append(f"{what} leave its leader {names[body.source]!r} no room to move, so they are ignored")
            bodies[index] = replace(body, lower=-math.inf, upper=math.inf)
            continue
        if high - low < 0.1 * (upper - lower) < math.inf:
            urdf.notes.append(f"{what} leave its leader {names[body.source]!r} only [{low:g}, {high:g}]")
        ranges[body.source] = low, high


def active_limits(urdf: Description, names: list[str], bodies: list[Body]) -> Array:
    """Return rows of lower, upper and velocity limits, tight enough for the joints' followers too."""
    limits = np.array([[-math.inf], [math.inf], [math.inf]]).repeat(len(names), axis=1)
    for body in bodies[1:]:
        column, (low, high) = limits[:, body.source], _leader_range(body)
        column[:] = (max(column[0], low), min(column[1], high), min(column[2], body.max_velocity / abs(body.ratio)))
    for body in bodies[1:]:
        if np.isinf(limits[0, body.source]) and (body.prismatic or body.ratio % 1):
            raise SceneError(f"{urdf.path}: {body.joint!r} is geared to a continuous joint; give that one limits")
    for name in np.array(names)[np.isinf(limits[2])].tolist():
        urdf.notes.append(f"{urdf.path}: joint {name!r} states no velocity limit; max_speed alone bounds it")
    return limits
