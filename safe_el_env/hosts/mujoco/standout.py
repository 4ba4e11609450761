"""Watches for fingers that are forced out of the solids that stand for them, since MuJoCo's limits are soft."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.formats.geometry import transform
from safe_el_env.formats.mjcf_geoms import contact_margins, solid_geoms
from safe_el_env.formats.mjcf_model import Model, ancestry, body_pose, joints_of, subtree
from safe_el_env.formats.shapes import Shape
from safe_el_env.hosts.mujoco.fingers import body_corners, finger_range, swept_shapes
from safe_el_env.scene.model import Link

STILL = 1e-4  # rad or m; fingers that have moved by less are not measured again


class Standout:
    """Measures only while a joint is beyond its `finger_range`. The fingers begin at the bodies `roots`.

    Attributes:
        distance: How far a corner of a finger was outside all the swept solids of its gripper, at the last look.
        body: The body that has that corner.
    """

    def __init__(self, model: Model, roots: list[int]) -> None:
        self._model, self._roots, self.distance, self.body = model, roots, 0.0, 0
        joints = [joint for root in roots for body in subtree(model, root) for joint in joints_of(model, body)]
        ranges = {joint: ends for joint in joints if (ends := finger_range(model, joint)) != (-math.pi, math.pi)}
        self._bodies, self._ranges = model.jnt_bodyid[list(ranges)].tolist(), list(ranges.values())
        self._addresses, self._last = model.jnt_qposadr[list(ranges)], np.full(len(ranges), math.inf)

    @cached_property
    def _solids(self) -> dict[int, Hulls]:
        """The swept solids on each body that bears fingers."""
        shapes: dict[int, list[Shape]] = {}
        for root in self._roots:
            shapes.setdefault(int(self._model.body_parentid[root]), []).extend(swept_shapes(self._model, root))
        return {palm: Hulls(Link("", 0, own, []), 1.0) for palm, own in shapes.items() if own}

    @cached_property
    def _corners(self) -> dict[int, tuple[int, Array]]:
        """For each solid body of a finger, the body that bears the finger, and its own corners."""
        model, margins = self._model, contact_margins(self._model)
        palms = {body: int(model.body_parentid[root]) for root in self._roots for body in subtree(model, root)}
        return {x: (palm, body_corners(model, x, margins)) for x, palm in palms.items() if solid_geoms(model, [x])}

    def _distance_of(self, body: int, data: Any) -> float:
        palm, corners = self._corners[body]
        in_palm = np.linalg.solve(body_pose(data, palm), body_pose(data, body))
        return float(self._solids[palm].distances(transform(in_palm, corners))[0].max())

    def look(self, data: Any) -> None:
        """Measure in some data whose positions MuJoCo has worked out."""
        positions = data.qpos[self._addresses]
        joints = zip(self._bodies, positions.tolist(), self._ranges)
        forced = {body for body, q, (low, high) in joints if not low <= q <= high}
        if not forced:
            self.distance, self._last[:] = 0.0, math.inf
        elif np.abs(positions - self._last).max() > STILL:
            moved = [body for body in self._corners if forced.intersection(ancestry(self._model, body))]
            self.distance, self.body = max([(0.0, self.body), *((self._distance_of(x, data), x) for x in moved)])
            self._last = positions
