"""Which points of a cloud count as obstacles. "Dropped points" in docs/proof.md says what is claimed of the rest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, finite_number, whole_number
from safe_el_env.collision.build.cloud import cloud_tree
from safe_el_env.collision.build.obstacles import ObstacleTree, grown
from safe_el_env.collision.build.parts import CLOUD
from safe_el_env.collision.search.points import Placed, accompanied, away_from, hidden_behind, thinned, world_points
from safe_el_env.scene.poses import rigid_pose

MAX_POINTS = 2_000_000
USUAL_PADDING = 0.01  # m; the default is the radius or the margin, up to this
LEAST_NEIGHBOURHOOD, FINEST_MEMORY = 0.02, 0.002  # m
FAR_OFF = 50.0  # m; a cloud that is mostly further away is taken to be in millimetres
_NONE = np.zeros((0, 3))


def _checked_points(cloud: Any) -> Array:
    try:
        points = np.ascontiguousarray(cloud, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("the cloud must be an array of numbers, of shape (N, 3) or (H, W, 3)") from None
    if points.shape != (0,) and (points.ndim not in (2, 3) or points.shape[-1] != 3):
        raise ValueError(f"the cloud must have shape (N, 3) or (H, W, 3), not {points.shape}")
    if points.size > 3 * MAX_POINTS:
        raise ValueError(f"the cloud has {points.size // 3:,} points, and the limit is {MAX_POINTS:,}; thin it out")
    return points.reshape(-1, 3)


def _metres(value: Any, name: str) -> float:
    if finite_number(value, name) > 1:
        raise ValueError(f"{name} is in metres, so {value} is too large")
    return float(value)


@dataclass(frozen=True, eq=False)
class Frame:
    """The checked arguments of `Shield.set_points`."""

    points: Array
    radius: float
    padding: float
    camera: Array | None
    min_neighbours: int

    @classmethod
    def checked(cls, cloud: Any, radius: Any, padding: Any, camera: Any, min_neighbours: Any, margin: float) -> "Frame":
        radius = _metres(radius, "radius")
        return cls(
            _checked_points(cloud),
            radius,
            min(max(radius, margin), USUAL_PADDING) if padding is None else _metres(padding, "padding"),
            None if camera is None else rigid_pose(camera, "camera"),
            0 if min_neighbours is None else whole_number(min_neighbours, "min_neighbours", 0),
        )

    def seems_in_millimetres(self, robot_center: Array) -> bool:
        some = self.points[:: len(self.points) // 997 + 1]
        some = some[np.isfinite(some).all(axis=1) & some.any(axis=1)].clip(-1e9, 1e9)
        if self.camera is not None:
            some = some + self.camera[:3, 3]
        return len(some) > 0 and bool(np.median(np.linalg.norm(some - robot_center, axis=1)) > FAR_OFF)


@dataclass(frozen=True, eq=False)
class Cloud:
    """A frame's points in the world, and those that it hides.

    Attributes:
        seen: The frame's points, but for those on the arm or on something that moves.
        hidden: Points of earlier frames, which the arm hid from the camera in this one.
        fixed: The obstacles to which the points on them are left.
    """

    frame: Frame
    seen: Array
    hidden: Array
    fixed: list[Placed]

    @classmethod
    def of(
        cls, frame: Frame, arm: list[Placed], moving: list[Placed], fixed: list[Placed], last: "Cloud | None"
    ) -> "Cloud":
        seen, hidden = away_from(world_points(frame.points, frame.camera), arm + moving, frame.padding), _NONE
        if frame.camera is not None and last is not None:
            hidden = hidden_behind(last.points, arm, frame.camera[:3, 3], frame.padding / 2)
            hidden = away_from(hidden, arm, frame.padding)  # the arm keeps off a real point, so these were its own
            hidden = thinned(hidden, max(frame.radius / 3, FINEST_MEMORY))
        return cls(replace(frame, points=_NONE), seen, hidden, fixed)

    def without(self, thing: Placed) -> "Cloud":
        """Return the cloud without the points on something that is taken away."""
        seen, hidden = (away_from(points, [thing], self.frame.padding) for points in (self.seen, self.hidden))
        return replace(self, seen=seen, hidden=hidden)

    @cached_property
    def kept(self) -> Array:
        """The frame's points that count."""
        frame, points = self.frame, away_from(self.seen, self.fixed, self.frame.padding)
        within = max(2 * frame.radius, LEAST_NEIGHBOURHOOD)
        return accompanied(points, within, frame.min_neighbours) if frame.min_neighbours else points

    @cached_property
    def points(self) -> Array:
        """All that count, the oldest first."""
        return np.vstack([away_from(self.hidden, self.fixed, self.frame.padding), self.kept])

    @cached_property
    def trees(self) -> list[ObstacleTree]:
        """Its tree, or none. The arm keeps the padding from it too, or could come near enough to drop its points."""
        if not len(self.points):
            return []
        fineness = max(self.frame.radius, self.frame.padding / 2)
        nodes = cloud_tree(self.points.copy(), fineness)
        return [ObstacleTree(CLOUD, grown(nodes, max(self.frame.padding - fineness, 0.0)))]
