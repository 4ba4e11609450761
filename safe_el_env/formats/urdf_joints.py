"""A URDF's joints, checked one by one. Repairs go into `notes`."""

import contextlib
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats.urdf_values import read_number, read_numbers, read_origin

_LEAST_LIMIT, _GREATEST_LIMIT = 1e-9, 1e15  # exporters write 0, -1, 1e16 or the largest float for no limit
_ENDLESS = 1e3  # a wider range of positions is no limit
_JOINT_KINDS = ("revolute", "continuous", "prismatic", "fixed")


@dataclass(frozen=True, eq=False)
class UrdfJoint:
    """A joint. Limits that are not stated are infinite, and the effort NaN."""

    name: str
    kind: str
    parent: str
    child: str
    origin: Array
    axis: Array
    lower: float = -math.inf
    upper: float = math.inf
    velocity: float = math.inf
    effort: float = math.nan
    damping: float = 0.0
    friction: float = 0.0
    mimic: tuple[str, float, float] | None = None
    acceleration: float = math.inf  # no URDF states these two
    jerk: float = math.inf


def _stated(limit: Element | None, key: str, where: str, otherwise: float) -> float:
    """Read a velocity or effort limit."""
    value = read_number(limit, key, where)
    return value if _LEAST_LIMIT < value < _GREATEST_LIMIT else otherwise


def _end(element: Element, tag: str, links: Collection[str], where: str) -> str:
    end = element.find(tag)
    name = "" if end is None else end.get("link", "").strip()
    if name not in links:
        raise SceneError(f"{where}: <{tag}>: {unknown('link', name, links)}")
    return name


def read_joint(element: Element, name: str, links: Collection[str], path: Path, notes: list[str]) -> UrdfJoint:
    where = f"{path}: joint {name!r}"
    kind = element.get("type", "").strip().lower()
    if kind in ("floating", "planar"):
        raise SceneError(f'{where} is {kind}; only fixed-base arms are supported, so make it type="fixed"')
    if kind not in _JOINT_KINDS:
        raise SceneError(f"{where}: {unknown('joint type', kind, _JOINT_KINDS)}")
    common = (name, kind, _end(element, "parent", links, where), _end(element, "child", links, where))
    if kind == "fixed":
        return UrdfJoint(*common, read_origin(element, where), np.zeros(3))
    axis = read_numbers(element.find("axis"), "xyz", where, (1, 0, 0))
    if not axis.any():
        raise SceneError(f"{where}: the axis is zero; give it a direction")
    limit, tag = element.find("limit"), element.find("mimic")
    mimic = None
    if tag is not None:
        mimic = (
            tag.get("joint", "").strip(),
            read_number(tag, "multiplier", where, 1),
            read_number(tag, "offset", where),
        )
    damping = read_number(element.find("dynamics"), "damping", where)
    if damping < 0:
        notes.append(f"{where} has a negative damping; 0 is used")
    return UrdfJoint(
        *common,
        read_origin(element, where),
        axis / np.linalg.norm(axis),
        *_range(limit, kind, where, notes, follows=mimic is not None),
        velocity=_stated(limit, "velocity", where, math.inf),
        effort=_stated(limit, "effort", where, math.nan),
        damping=max(damping, 0.0),
        friction=_friction(element, where, notes),
        mimic=mimic,
    )


def _friction(joint: Element, where: str, notes: list[str]) -> float:
    with contextlib.suppress(SceneError):  # format 1 does not use it, so it is no reason to refuse a robot
        if 0 <= (friction := read_number(joint.find("dynamics"), "friction", where)) < math.inf:
            return friction
    notes.append(f"{where} has a friction that is no number from 0 up; 0 is used")
    return 0.0


def _soft_range(joint: UrdfJoint, controller: Element, path: Path, notes: list[str]) -> tuple[float, float]:
    """Return the part of a joint's range that is within its soft limits."""
    where = f"{path}: joint {joint.name!r}"
    lower = read_number(controller, "soft_lower_limit", where, -math.inf)
    upper = read_number(controller, "soft_upper_limit", where, math.inf)
    if lower == upper == 0 or joint.lower == joint.upper:
        return joint.lower, joint.upper
    low, high = max(lower, joint.lower), min(upper, joint.upper)
    if low >= high:
        notes.append(f"{where}: the soft limits [{lower:g}, {upper:g}] leave no room, so they are ignored")
    return (low, high) if 0 < high - low < _ENDLESS else (joint.lower, joint.upper)


def read_soft_limits(
    root: Element, joints: dict[str, UrdfJoint], keep_to_them: bool, path: Path, notes: list[str]
) -> None:
    """Narrow each of `joints` to its <safety_controller>, or else note that this is not done."""
    ignored = []
    for joint, element in zip(list(joints.values()), root.findall("joint")):
        controller = element.find("safety_controller")
        if controller is None or joint.kind in ("fixed", "continuous"):
            continue
        if keep_to_them:
            lower, upper = _soft_range(joint, controller, path, notes)
            joints[joint.name] = replace(joint, lower=lower, upper=upper)
            continue
        try:
            if _soft_range(joint, controller, path, notes) != (joint.lower, joint.upper):
                ignored.append(joint.name)
        except SceneError:  # what is not used is no reason to refuse a robot
            ignored.append(joint.name)
    if ignored:
        notes.append(
            f"{path}: the soft limits (<safety_controller>) of {', '.join(ignored)} are ignored; "
            "a scene with format = 2 keeps to them"
        )


def _range(limit: Element | None, kind: str, where: str, notes: list[str], follows: bool) -> tuple[float, float]:
    if kind == "continuous":
        return -math.inf, math.inf
    lower, upper = read_number(limit, "lower", where), read_number(limit, "upper", where)
    if lower > upper:
        raise SceneError(f"{where}: lower={lower} is above upper={upper}; swap them")
    if (lower or upper) and upper - lower < _ENDLESS:
        return lower, upper
    if follows:
        return -math.inf, math.inf
    if kind == "prismatic":
        notes.append(f"{where} states no travel; -0.5 to 0.5 m is used")
        return -0.5, 0.5
    notes.append(f"{where} states no position limits; it is treated as continuous")
    return -math.inf, math.inf
