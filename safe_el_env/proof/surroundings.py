"""What a shield knows of the world as it changes: the obstacles, a point cloud, and what the arm carries."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, finite_number, joint_vector
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.base.jit import bind
from safe_el_env.covers.build import CLOUD
from safe_el_env.covers.cloud import cloud_tree, near_links
from safe_el_env.covers.links import LinkCover, carried_cover
from safe_el_env.covers.obstacles import ObstacleTree, obstacle_tree
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.sighting import outline, sight
from safe_el_env.scene.carried import carried_link, gripping_pairs, link_frame
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Obstacle, Scene
from safe_el_env.scene.obstacles import check_names, obstacles_from_python

MAX_POINTS, FURTHEST_POINT = 2_000_000, 1000.0
ON_THE_ROBOT = 0.01  # m; the most that a point may be off a link's cover, and still be taken for the link
_NOT_GIVEN = np.zeros(0)


class _Carried(NamedTuple):
    """An obstacle whose pose is in the frame of its cover's body."""

    obstacle: Obstacle
    cover: LinkCover
    gripping: set[frozenset[str]]


def _checked_points(cloud: ArrayLike) -> Array:
    try:
        points = np.ascontiguousarray(cloud, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("the cloud must be an array of numbers, of shape (N, 3)") from None
    points = points.reshape(0, 3) if points.shape == (0,) else points
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"the cloud must have shape (N, 3), not {points.shape}")
    if len(points) > MAX_POINTS:
        raise ValueError(f"the cloud has {len(points):,} points, and the limit is {MAX_POINTS:,}; thin it out")
    return points


class Surroundings:
    """Changes a guard's parts. A bad argument raises `ValueError`, and changes nothing.

    Args:
        scene: Its held obstacles are not among its robot's links, so that they can be put down.
        dt: The time between two steps of the shield.
    """

    def __init__(self, scene: Scene, guard: Guard, dt: float) -> None:
        self._scene, self._guard, self._dt = scene, guard, dt
        self._obstacles = {each.name: each for each in scene.obstacles}
        self._trees = {each.name: each for each in guard.parts.obstacles}
        self._carried = {each.name: self._held(each) for each in scene.held}
        self._movers: dict[str, Callable[..., bool]] = {}
        self._unnamed: set[str] = set()  # their numbers are not those of the scene file's obstacles
        if scene.held:
            self._rebuild()

    def _pose(self, name: str) -> Array:
        pose, names = self._obstacles[name].shape.pose.copy(), [each.name for each in self._guard.parts.loose]
        if name in names:
            frame = self._guard.parts.poses[names.index(name)]
            pose[:3, :3], pose[:3, 3] = frame["rotation"], frame["origin"]
        return pose

    def _rebuild(self, placed_anew: Iterable[str] = ()) -> None:
        old, carried = self._guard.parts, self._carried.values()
        stated = {pair for pair in self._scene.ignore_pairs if not pair & self._unnamed}
        ignored = stated.union(*(each.gripping for each in carried))
        new = replace(old, obstacles=list(self._trees.values()), carried=[x.cover for x in carried], ignored=ignored)
        rows = {each.name: row for row, each in enumerate(old.loose) if each.name not in placed_anew}
        for row, each in enumerate(new.loose):
            if each.name in rows:
                new.poses[row], new.sightings[row] = old.poses[rows[each.name]], old.sightings[rows[each.name]]
        self._guard.replace_parts(new)
        self._movers = {}

    def _obstacle(self, name: str) -> Obstacle:
        if not isinstance(name, str) or name not in self._obstacles:
            carried = isinstance(name, str) and name in self._carried
            raise ValueError(
                f"{name!r} is carried; detach it" if carried else unknown("obstacle", name, self._obstacles)
            )
        return self._obstacles[name]

    def _mover(self, name: str) -> Callable[..., bool]:
        obstacle, parts = self._obstacle(name), self._guard.parts
        if not obstacle.max_speed:
            raise ValueError(f"{name!r} is fixed; give it a max_speed, or replace it with set_obstacles")
        row = [each.name for each in parts.loose].index(name)
        leading = parts.poses, parts.sightings, row, outline(obstacle.shape), obstacle.max_speed, self._dt
        self._movers[name] = bind(sight, leading, *[_NOT_GIVEN] * 3)
        return self._movers[name]

    def move(self, name: str, position: ArrayLike, rpy: ArrayLike | None, velocity: ArrayLike | None) -> bool:
        """Return whether the obstacle has kept to its `max_speed`. Until the first tick, it may be put anywhere."""
        kept_its_speed = (self._movers.get(name) or self._mover(name))(
            joint_vector(position, 3, "position"),
            _NOT_GIVEN if rpy is None else joint_vector(rpy, 3, "rpy"),
            _NOT_GIVEN if velocity is None else joint_vector(velocity, 3, "velocity"),
        )
        if self._guard.has_ticked:
            return kept_its_speed
        self._guard.parts.sightings["overdraft"] = 0.0
        return True

    def set_obstacles(self, entries: Iterable[Mapping[str, Any]]) -> None:
        notes: list[str] = []
        obstacles = obstacles_from_python(entries, self._scene, notes)
        held, free = [x for x in obstacles if x.held_by], [replace(x, spread=None) for x in obstacles if not x.held_by]
        taken = [*(link.name for link in self._scene.robot.links), *self._carried.keys() - {x.name for x in held}]
        check_names(obstacles, taken, "set_obstacles")
        trees = {each.name: obstacle_tree(each, tight=True) for each in free}
        self._carried |= {each.name: self._held(each) for each in held}
        still_carried = self._carried.keys() - {each.name for each in held}
        self._unnamed = (self._unnamed & still_carried) | {each.name for each in obstacles if not each.is_named}
        self._obstacles = {each.name: each for each in free}
        self._trees = trees | {name: tree for name, tree in self._trees.items() if name == CLOUD}
        self._rebuild(placed_anew=trees)
        for note in notes:
            add_note(self._scene, note)

    def set_points(self, cloud: ArrayLike, radius: float, q: Array | None) -> int:
        """Return how many points were dropped: those that are no point, and those on the robot at q."""
        points, parts = _checked_points(cloud), self._guard.parts
        radius = finite_number(radius, "radius")
        if radius > 1:
            raise ValueError(f"radius is in metres, so {radius} is too large")
        padding = min(max(radius, self._guard.margins.margin), ON_THE_ROBOT)
        kept = np.einsum("ij,ij->i", points, points) <= FURTHEST_POINT**2  # NaN is not
        if q is not None:
            kept &= ~near_links(points, [*parts.arm.links, *parts.carried], parts.arm.kinematics.frames(q), padding)
        self._trees.pop(CLOUD, None)
        if kept.any():  # the arm keeps the padding from them, or it could come near enough to drop them next time
            self._trees[CLOUD] = ObstacleTree(CLOUD, cloud_tree(points.compress(kept, axis=0), max(radius, padding)))
        self._rebuild()
        return len(points) - int(np.count_nonzero(kept))

    def _carry(self, obstacle: Obstacle, body: int, pose: Array) -> _Carried:
        link = carried_link(obstacle, body, np.eye(4))
        cover = carried_cover(link, pose, self._guard.parts.arm.kinematics)
        gripping = gripping_pairs(self._scene.robot, link) - self._scene.check_pairs
        return _Carried(obstacle.at(pose), cover, gripping)

    def _held(self, obstacle: Obstacle) -> _Carried:
        body, frame = link_frame(self._scene.robot, obstacle.held_by, f"{obstacle.name}: held_by")
        return self._carry(obstacle, body, frame @ obstacle.shape.pose)

    def attach(self, name: str, link: str, q: Array) -> None:
        """Carry an obstacle, which the robot takes hold of at q."""
        obstacle, (body, _) = self._obstacle(name), link_frame(self._scene.robot, link, "attach")
        if not body:
            raise SceneError(f"attach: no active joint moves {link!r}, so it cannot carry {name!r}")
        holder = self._guard.parts.arm.kinematics.poses(q)[body]
        self._carried[name] = self._carry(obstacle, body, np.linalg.solve(holder, self._pose(name)))
        del self._obstacles[name], self._trees[name]
        self._rebuild()

    def detach(self, name: str, q: Array) -> None:
        """Leave a carried object where the robot holds it at q."""
        if not isinstance(name, str) or name not in self._carried:
            raise ValueError(unknown("carried object", name, self._carried))
        obstacle, cover, _ = self._carried[name]
        holder = self._guard.parts.arm.kinematics.poses(q)[cover.body]
        self._obstacles[name] = put_down = replace(obstacle.at(holder @ obstacle.shape.pose), held_by="", spread=None)
        self._trees[name] = obstacle_tree(put_down, tight=True)
        del self._carried[name]
        self._rebuild()
