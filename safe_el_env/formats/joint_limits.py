"""MoveIt's joint_limits.yaml."""

import difflib
import math
from collections.abc import Mapping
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
# What MoveIt, ros2_control and Universal Robots also put there.
_OTHER_KEYS = (
    "has_effort_limits", "max_effort", "angle_wraparound", "has_soft_limits", "soft_lower_limit", "soft_upper_limit",
    "k_position", "k_velocity", "min_velocity", "min_acceleration", "min_jerk", "min_effort",
)  # fmt: skip
_DEEPEST = 5  # ROS 2 puts the table below a node's name, its parameters and a namespace


class _Table(dict[Any, Any]):
    """`twice` has the keys that it states more than once, with other values. YAML would keep the last in silence.

    `own` has those that it does not take from an anchor.
    """

    twice: list[Any]
    own: list[Any]


class _Loader(yaml.SafeLoader):
    """Also reads the two tags for angles that ROS has."""


def _read_table(loader: _Loader, node: yaml.MappingNode) -> _Table:
    own = [(key, value) for key, value in node.value if not key.tag.endswith(":merge")]
    merged = [loader.construct_object(value, deep=True) for key, value in node.value if key.tag.endswith(":merge")]
    table = _Table(loader.construct_mapping(node, deep=True))
    pairs = [(loader.construct_object(key), loader.construct_object(value)) for key, value in own]
    table.own, table.twice = [key for key, _ in pairs], [key for key, value in pairs if table[key] != value]
    table.twice += ["<<"] * (len(merged) > 1) + [key for each in merged for key in getattr(each, "twice", ())]
    return table


_Loader.add_constructor("tag:yaml.org,2002:map", _read_table)
_Loader.add_constructor("!degrees", lambda loader, node: math.radians(float(node.value)))
_Loader.add_constructor("!radians", lambda loader, node: float(node.value))


def _holder(document: Any, path: Path) -> _Table | None:
    """Return the outermost table that has the key joint_limits."""
    tables = [document]
    for _ in range(_DEEPEST):
        tables = list({id(each): each for each in tables if isinstance(each, _Table)}.values())
        if found := [each for each in tables if "joint_limits" in each]:
            if any(each["joint_limits"] != found[0]["joint_limits"] for each in found):
                raise SceneError(f"{path}: has several tables of joint_limits that differ; keep one")
            return found[0]
        if twice := [key for each in tables for key in each.twice]:
            raise SceneError(f"{path}: states {twice[0]} twice")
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


def _check_keys(entry: Any, where: str, notes: list[str]) -> None:
    """Refuse what would drop a limit."""
    if not isinstance(entry, _Table):
        raise SceneError(f"{where} must be a table of limits, such as max_velocity")
    if entry.twice:
        raise SceneError(f"{where} states {entry.twice[0]} twice")
    known = [*_FLAGS, *_FLAGS.values()]
    for key in (str(key) for key in entry if key not in known and key not in _OTHER_KEYS):
        meant = difflib.get_close_matches(key.lower(), [*known, *_OTHER_KEYS], 1, cutoff=0.7)
        if meant and meant[0] in known and meant[0] not in entry.own:
            raise SceneError(f"{where}: unknown key {key!r:.60}; did you mean {meant[0]!r}?")
        notes.append(f"{where}: the unknown key {key!r:.60} is skipped")


def _limits_of(entry: Any, where: str, is_endless: bool, notes: list[str]) -> dict[str, float]:
    _check_keys(entry, where, notes)
    found = {}
    for key, flag in _FLAGS.items():
        is_on = entry.get(flag, key in entry)
        if not isinstance(is_on, bool):
            raise SceneError(f"{where}: {flag} must be true or false, not {is_on!r:.60}")
        if is_on and (key in entry or key in ("max_acceleration", "max_deceleration")):
            found[key] = _number(entry.get(key), f"{where}: {key}")
    if entry.get("has_position_limits") is False and not is_endless:
        ends = {key: _number(entry[key], f"{where}: {key}") for key in ("min_position", "max_position") if key in entry}
        if ends and ends.get("min_position", -math.inf) < ends.get("max_position", math.inf):  # else they are blanks
            found |= ends
            notes.append(f"{where}: its positions are applied, as MoveIt does, though has_position_limits is false")
    if entry.get("has_jerk_limits") is True and "max_jerk" not in entry:
        notes.append(f"{where}: has_jerk_limits is true, but there is no max_jerk")
    if entry.get("has_soft_limits") is True:
        notes.append(f"{where}: its soft limits are not kept; state them as min_position and max_position")
    if "max_deceleration" in found:
        found["max_acceleration"] = min(abs(found.pop("max_deceleration")), found.get("max_acceleration", math.inf))
    if found.get("max_jerk", 1.0) <= 0:
        notes.append(f"{where}: a max_jerk of {found.pop('max_jerk'):g} is taken for no limit")
    for key in found.keys() & {"max_velocity", "max_acceleration"}:
        if found[key] <= 0:
            raise SceneError(f"{where}: {key} must be above zero, not {found[key]:g}; or set {_FLAGS[key]} to false")
    return found


def _is_one(value: Any) -> bool:
    try:
        return float(value) == 1
    except (TypeError, ValueError, OverflowError):
        return False


def read_joint_limits(path: Path, is_endless: Mapping[str, bool], notes: list[str]) -> dict[str, dict[str, float]]:
    """Return each joint's stated limits, by MoveIt's keys. `is_endless` tells which of the robot's are continuous."""
    text = read_text(path).replace("\xa0", " ")
    try:
        document = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise SceneError(f"{path}: not valid YAML: {error}") from None
    if (holder := _holder(document, path)) is None or not isinstance(table := holder["joint_limits"], _Table):
        raise SceneError(f"{path}: has no table of joints under joint_limits")
    if twice := [*table.twice, *(key for key in holder.twice if key == "joint_limits")]:
        raise SceneError(f"{path}: lists {twice[0]} twice; put all of its limits in one place")
    if astray := [name for name in is_endless if name in holder and name not in table]:
        raise SceneError(f"{path}: {astray[0]} stands beside joint_limits; indent it")
    joints = {str(k): _limits_of(x, f"{path}: {k}", is_endless.get(str(k), False), notes) for k, x in table.items()}
    if not all(_is_one(holder.get(f"default_{kind}_scaling_factor", 1)) for kind in ("velocity", "acceleration")):
        notes.append(f"{path}: its default scaling factors are for planners, and are not applied")
    return joints
