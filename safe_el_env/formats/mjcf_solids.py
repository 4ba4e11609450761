"""The single geoms of an MJCF's links: their names, which of them collide, and how far apart they are."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.mjcf_geoms import colliding_geoms, geom_kind
from safe_el_env.formats.mjcf_model import Model, library, name_of
from safe_el_env.formats.shapes import Color

FARTHEST = 10.0  # m; a greater distance is not measured
NUDGE = np.array([7e-6, 11e-6, 17e-6])  # m, in a direction that no face of a model is likely to hold


class Geom(NamedTuple):
    """MuJoCo pushes other geoms off from its `margin`. It lies within `radius` of its centre."""

    number: int
    name: str
    color: Color
    margin: float
    radius: float


def _read_geom(model: Model, geom: int) -> Geom:
    material = model.geom_matid[geom]
    red, green, blue, _ = (model.mat_rgba[material] if material >= 0 else model.geom_rgba[geom]).tolist()
    margin, radius = max(float(model.geom_margin[geom]), 0.0), float(model.geom_rbound[geom])
    return Geom(geom, name_of(model, "geom", geom), (red, green, blue, 1.0), margin, radius)


class Solids:
    """`geoms` has those of each solid link, in the order of its shapes."""

    def __init__(self, model: Model, geoms: list[int]) -> None:
        self._model, self._data = model, library().MjData(model)
        self._collide, self._rows = colliding_geoms(model, geoms, geoms), {geom: k for k, geom in enumerate(geoms)}
        self._joints = {name_of(model, "joint", joint): address for joint, address in enumerate(model.jnt_qposadr)}
        self.geoms: dict[str, list[Geom]] = {}
        for geom in geoms:
            body = name_of(model, "body", model.geom_bodyid[geom])
            self.geoms.setdefault(body, []).append(_read_geom(model, geom))

    def collide(self, a: Geom, b: Geom) -> bool:
        """Return whether MuJoCo tests two geoms against each other."""
        return bool(self._collide[self._rows[a.number], self._rows[b.number]])

    def place(self, positions: Mapping[str, float]) -> None:
        for joint, position in positions.items():
            self._data.qpos[self._joints[joint]] = position
        library().mj_kinematics(self._model, self._data)

    def gaps(self, geoms: Sequence[Geom], other: Geom) -> Array:
        """Return the distance of each of some geoms from another, as they were placed. An overlap is negative."""
        return np.array([self._gap(geom, other) for geom in geoms])

    def _distance(self, a: Geom, b: Geom) -> float:
        return float(library().mj_geomDistance(self._model, self._data, a.number, b.number, FARTHEST, None))

    def _box_separation(self, a: Geom, b: Geom) -> float:
        """Return how far two boxes are apart along the best separating axis. If they overlap, that is exact."""
        both = [a.number, b.number]
        sides = self._data.geom_xmat[both].reshape(2, 3, 3).transpose(0, 2, 1)
        axes = np.vstack([*sides, np.cross(sides[0][:, None], sides[1]).reshape(-1, 3)])
        lengths = np.linalg.norm(axes, axis=1)
        axes = axes[lengths > 1e-6] / lengths[lengths > 1e-6, None]
        reach = np.abs(axes @ sides.reshape(6, 3).T) @ self._model.geom_size[both].ravel()
        offset = self._data.geom_xpos[a.number] - self._data.geom_xpos[b.number]
        return float((np.abs(axes @ offset) - reach).max())

    def _gap(self, a: Geom, b: Geom) -> float:
        """MuJoCo 3.3 misses some overlaps of boxes, and takes faces that are flush for a deep overlap."""
        are_boxes = geom_kind(self._model, a.number) == geom_kind(self._model, b.number) == "box"
        if are_boxes and (separation := self._box_separation(a, b)) <= 0:
            return separation
        gap = self._distance(a, b)
        if gap < 0:
            center = self._data.geom_xpos[a.number].copy()
            for nudge in (NUDGE, -NUDGE):
                self._data.geom_xpos[a.number] = center + nudge
                gap = max(gap, self._distance(a, b))
            self._data.geom_xpos[a.number] = center
        return gap
