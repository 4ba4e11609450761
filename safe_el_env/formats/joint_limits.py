"""MoveIt's joint_limits.yaml."""

import math
from pathlib import Path
from typing import Any

import yaml

from safe_el_env.base.errors import SceneError
from safe_el_env.formats.reading import read_text

# Each number, with the flag that turns it off.
_FLAGS = {
    "min_position": "has_position_limits", "max_position": "has_position_limits", "max_velocity": "has_velocity_limits",
    "max_acceleration": "has_acceleration_limits", "max_deceleration": "has_deceleration_limits",
    "max_jerk": "has_jerk_limits",
}  # fmt: skip
_DEEPEST = 5  # ROS 2 puts the table below a node's name, its parameters and a namespace


class _Loader(yaml.SafeLoader):
    """Also reads the two tags for angles that ROS has."""


_Loader.add_constructor("!degrees", lambda loader, node: math.radians(float(node.value)))
_Loader.add_constructor("!radians", lambda loader, node: float(node.value))


def _holder(document: Any) -> dict[str, Any] | None:
    """Return the outermost table that has the key joint_limits."""
    tables = [document]
    for _ in range(_DEEPEST):
        tables = list({id(each): each for each in tables if isinstance(each, dict)}.values())
        if found := [each for each in tables if "joint_limits" in each]:
            return found[0]
        tables = [value for each in tables for value in each.values()]
    return None


def _number(value: Any, where: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)  # to YAML, 1e3 is text
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise SceneError(f"{where} must be a finite number, not {value!r:.60}")
    return number


def _limits_of(entry: Any, where: str) -> dict[str, float]:
    if not isinstance(entry, dict):
        raise SceneError(f"{where} must be a table of limits, such as max_velocity")
    found = {}
    for key, flag in _FLAGS.items():
        is_on = entry.get(flag, key in entry)
        if not isinstance(is_on, bool):
            raise SceneError(f"{where}: {flag} must be true or false, not {is_on!r:.60}")
        if is_on and (key in entry or key in ("max_acceleration", "max_deceleration")):
            found[key] = _number(entry.get(key), f"{where}: {key}")
    if "max_deceleration" in found:
        found["max_acceleration"] = min(abs(found.pop("max_deceleration")), found.get("max_acceleration", math.inf))
    for key in found.keys() & {"max_velocity", "max_acceleration"}:
        if found[key] <= 0:
            raise SceneError(f"{where}: {key} must be above zero, not {found[key]:g}; or set {_FLAGS[key]} to false")
    return found


def read_joint_limits(path: Path, notes: list[str]) -> dict[str, dict[str, float]]:
    """Return for each joint those of min_position, max_position, max_velocity and max_acceleration that are stated."""
    text = read_text(path).replace("\xa0", " ")
    try:
        holder = _holder(yaml.load(text, _Loader))
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise SceneError(f"{path}: not valid YAML: {error}") from None
    if holder is None or not isinstance(holder["joint_limits"], dict):
        raise SceneError(f"{path}: has no table of joints under joint_limits")
    joints = {str(name): _limits_of(entry, f"{path}: {name}") for name, entry in holder["joint_limits"].items()}
    if jerky := [name for name, limits in joints.items() if limits.pop("max_jerk", None) is not None]:
        notes.append(f"{path}: the jerk limits of {', '.join(jerky)} are not kept; acceleration may change at once")
    if any(holder.get(f"default_{kind}_scaling_factor", 1) != 1 for kind in ("velocity", "acceleration")):
        notes.append(f"{path}: its default scaling factors are for planners, and are not applied")
    return joints
