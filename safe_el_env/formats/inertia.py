"""Masses and inertia tensors: estimated, repaired and combined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.formats.shapes import Shape

DENSITY = 1000.0


class Inertial(NamedTuple):
    """A mass, its centre, and the inertia tensor about that centre."""

    mass: float
    com: Array
    tensor: Array

    def placed(self, pose: Array) -> "Inertial":
        return Inertial(self.mass, transform(pose, self.com), pose[:3, :3] @ self.tensor @ pose[:3, :3].T)


NOTHING = Inertial(0.0, np.zeros(3), np.zeros((3, 3)))


def small_ball(mass: float, com: Array) -> Inertial:
    """Return a solid ball of 3 cm radius, for a mass whose shape is not known."""
    return Inertial(mass, com, 0.4 * mass * 0.03**2 * np.eye(3))


def combine(parts: Sequence[Inertial]) -> Inertial:
    """Return the inertial of parts that move as one."""
    mass = sum(part.mass for part in parts)
    if mass == 0:
        return NOTHING
    com = np.sum([part.mass * part.com for part in parts], axis=0) / mass
    tensor = np.zeros((3, 3))
    for part in parts:
        arm = part.com - com
        tensor += part.tensor + part.mass * (arm @ arm * np.eye(3) - np.outer(arm, arm))
    return Inertial(mass, com, tensor)


def estimate(shapes: Sequence[Shape]) -> Inertial:
    """Return the inertial of the shapes as uniform solids."""
    import trimesh

    solids = [trimesh.triangles.mass_properties(m.vertices[m.faces], density=DENSITY) for m in map(shape_mesh, shapes)]
    return combine([Inertial(float(s["mass"]), s["center_mass"], s["inertia"]) for s in solids])


def repair(stated: Inertial, shapes: Sequence[Shape]) -> Inertial | None:
    """Return a physically possible inertial of the same mass, or None if `stated` is one already."""
    moments, axes = np.linalg.eigh(stated.tensor)
    if moments[0] > 0 and moments[0] + moments[1] >= moments[2] * (1 - 1e-6):
        return None
    if moments[0] > 0:
        moments[:2] += (moments[2] - moments[0] - moments[1]) / 2
        return stated._replace(tensor=axes @ np.diag(moments) @ axes.T)
    guess = estimate(shapes) if shapes else small_ball(stated.mass, stated.com)
    return stated._replace(tensor=guess.tensor * stated.mass / guess.mass)
