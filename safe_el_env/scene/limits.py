"""The limits of the active joints, which must hold for their followers too."""

import math
from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.description import Description
from safe_el_env.scene.model import Body

_NO_ROOM = 1e-9  # what rounding leaves of two ranges that only meet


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
