"""The numbers and poses in a URDF's elements, and the slips among them."""

import difflib
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats.geometry import make_pose

# The attributes of each element that is read, by its parent.
_KNOWN: dict[str, dict[str, tuple[str, ...]]] = {
    "joint": {
        "origin": (), "parent": (), "child": (), "axis": ("xyz",), "dynamics": ("damping", "friction"),
        "limit": ("lower", "upper", "effort", "velocity"), "mimic": ("joint", "multiplier", "offset"),
        "safety_controller": ("soft_lower_limit", "soft_upper_limit"),
    },
    "link": {"inertial": (), "visual": (), "collision": ()},
    "collision": {"origin": (), "geometry": ()},
    "geometry": {"mesh": ("filename", "scale")},
    "inertial": {"origin": (), "mass": (), "inertia": ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")},
}  # fmt: skip


def read_numbers(element: Element | None, key: str, where: str, default: Sequence[float] | int) -> Array:
    """Read an attribute. `default` is its values if it is optional, and their count if not."""
    count = default if isinstance(default, int) else len(default)
    text = "" if element is None else element.get(key, "")
    if not text.strip() and not isinstance(default, int):
        return np.array(default, dtype=float)
    try:
        values = np.array([float(word) for word in text.replace(", ", " ").split()])
    except ValueError:
        values = np.zeros(0)
    if key == "scale" and len(values) == 1:
        values = np.repeat(values, 3)
    unbounded = key in ("lower", "upper", "effort", "velocity")
    if len(values) != count or np.isnan(values).any() or (np.isinf(values).any() and not unbounded):
        raise SceneError(f"{where}: {key}={text!r} must be {count} finite number(s), such as 0.5")
    return values


def read_number(element: Element | None, key: str, where: str, default: float = 0.0) -> float:
    return float(read_numbers(element, key, where, [default])[0])


def read_origin(element: Element, where: str) -> Array:
    origin = element.find("origin")
    for key in origin.attrib if origin is not None else ():
        if key not in ("xyz", "rpy"):
            raise SceneError(f"{where}: <origin>: {unknown('attribute', key, ('xyz', 'rpy'))}")
    return make_pose(read_numbers(origin, "xyz", where, (0, 0, 0)), read_numbers(origin, "rpy", where, (0, 0, 0)))


def slips(element: Element) -> Iterator[str]:
    """Yield what is skipped below an element, though it seems meant to be read. Vendors' own additions pass."""
    known = _KNOWN.get(element.tag, {})
    for child in element:
        if child.tag not in known:
            if ":" not in child.tag and difflib.get_close_matches(child.tag.lower(), known, cutoff=0.75):
                yield unknown("element", child.tag, known)
            continue
        if child.tag not in ("visual", "collision", "geometry", "mesh") and child is not element.find(child.tag):
            yield f"extra <{child.tag}>; only the first counts"
        for key in child.attrib:
            if key not in known[child.tag] and difflib.get_close_matches(key.lower(), known[child.tag], cutoff=0.75):
                yield unknown("attribute", key, known[child.tag])
        yield from slips(child)
