"""What a shield knows of the world as it changes: obstacles, free objects, a point cloud, and what the arm carries."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.base.files import digest
from safe_el_env.base.jit import bind
from safe_el_env.collision.build.carried import CarriedCover, Load
from safe_el_env.collision.build.obstacles import ObstacleTree, obstacle_tree
from safe_el_env.collision.build.parts import note_protrusions
from safe_el_env.collision.nodes import PLANE, make_nodes
from safe_el_env.collision.search.points import Placed
from safe_el_env.formats.geometry import make_pose
from safe_el_env.proof.cloud import Cloud, Frame
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.record import bounds_of
from safe_el_env.proof.sighting import Mover, outline, sight
from safe_el_env.scene.carried import gripping_pairs, holder_frame, link_frame
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Link, Obstacle, Scene
from safe_el_env.scene.obstacles import check_names
from safe_el_env.scene.sent import SentObstacles

_IN_THE_WORLD, _FLOOR = np.eye(4), make_nodes(PLANE)
_NOT_GIVEN = np.zeros(0)


class _Carried(NamedTuple):
    """An obstacle whose pose is in the frame of its cover's body."""

    obstacle: Obstacle
    cover: CarriedCover
    gripping: set[frozenset[str]]


class World:
    """Changes a guard's parts. A bad argument raises `ValueError`, and changes nothing.

    Args:
        scene: Its held obstacles are not among its robot's links, so that they can be put down.
        dt: The time between two steps of the shield.
    """

    def __init__(self, scene: Scene, guard: Guard, dt: float) -> None:
        self._scene, self._guard, self._dt = scene, guard, dt
        self._obstacles = {each.name: each for each in (*scene.obstacles, *scene.objects)}
        self._trees = {each.name: each for each in guard.parts.obstacles}
        self._trees |= {each.name: obstacle_tree(each, tight=True) for each in scene.objects}
        self._loads = {each.name: Load(each) for each in scene.objects}  # they are picked up again and again
        self._carried = {each.name: self._held(each) for each in scene.held}
        self._movers: dict[str, Callable[..., bool]] = {}
        self._unnamed: set[str] = set()  # their numbers are not those of the scene file's obstacles
        self._meshes: dict[str, ObstacleTree] = {}  # the last call's, by their content
        self._sent = SentObstacles(scene)
        self._cloud: Cloud | None = None
        self._cloud_is_stale, self._cloud_bounds = False, np.zeros((0, 6))
        if scene.held or scene.objects:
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
        obstacles = [*self._trees.values(), *(self._cloud.trees if self._cloud else [])]
        new = replace(old, obstacles=obstacles, carried=[x.cover for x in carried], ignored=ignored)
        rows = {each.name: row for row, each in enumerate(old.loose) if each.name not in placed_anew}
        for row, each in enumerate(new.loose):
            if each.name in rows:
                new.poses[row], new.sightings[row] = old.poses[rows[each.name]], old.sightings[rows[each.name]]
        self._guard.replace_parts(new)
        self._movers = {}
        note_protrusions(self._scene, new)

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
        limits = obstacle.max_speed, obstacle.uncertainty, self._dt
        mover = Mover(parts.poses, parts.sightings, row, outline(obstacle.shape), *limits)
        self._movers[name] = bind(sight, (mover,), *[_NOT_GIVEN] * 3, 0.0, False)
        return self._movers[name]

    def move(self, name: str, position: Array, turned: Array | None, velocity: Array | None, age: float) -> bool:
        """Return whether the obstacle has kept to its `max_speed`. Until the first tick, it may be put anywhere."""
        if name in self._loads:
            self._shift_object(name, position, turned)
            return True
        turned, velocity = _NOT_GIVEN if turned is None else turned, _NOT_GIVEN if velocity is None else velocity
        return (self._movers.get(name) or self._mover(name))(
            position, turned, velocity, age, not self._guard.has_ticked
        )

    def _shift_object(self, name: str, position: Array, turned: Array | None) -> None:
        """A free object may go anywhere, at any speed."""
        self._obstacle(name)
        parts = self._guard.parts
        row = [each.name for each in parts.loose].index(name)
        parts.poses["origin"][row] = position
        if turned is not None:
            parts.poses["rotation"][row] = make_pose(rpy=turned)[:3, :3] if len(turned) == 3 else turned.reshape(3, 3)
        self._guard.look_afresh()

    def _trees_of(self, obstacles: list[Obstacle]) -> tuple[dict[str, ObstacleTree], dict[str, ObstacleTree]]:
        """Return the trees by name, and the meshes' by content. A mesh that is sent again as it was keeps its tree."""
        trees, meshes = {}, {}
        for each in obstacles:
            key = each.shape.mesh and digest(
                each.name, each.shape.content(), each.hollow, each.max_speed, each.uncertainty, each.touch
            )
            trees[each.name] = self._meshes.get(key or "") or obstacle_tree(each, tight=True, keep=False)
            if key:
                meshes[key] = trees[each.name]
        return trees, meshes

    def set_obstacles(self, entries: Iterable[Mapping[str, Any]]) -> None:
        notes: list[str] = []
        obstacles = self._sent.read(entries, notes)
        held = [each for each in obstacles if each.held_by]
        free = [x if x.spread is None else replace(x, spread=None) for x in obstacles if not x.held_by]
        taken = [*(link.name for link in self._scene.robot.links), *self._carried.keys() - {x.name for x in held}]
        check_names(obstacles, [*taken, *self._loads], "set_obstacles")
        carried = {each.name: self._held(each) for each in held}
        trees, self._meshes = self._trees_of(free)  # the last thing that can refuse the call
        self._carried |= carried
        still_carried = self._carried.keys() - {each.name for each in held}
        self._unnamed = (self._unnamed & still_carried) | {each.name for each in obstacles if not each.is_named}
        objects = {name: each for name, each in self._obstacles.items() if each.mass}
        self._obstacles = {each.name: each for each in free} | objects
        self._trees = trees | {name: self._trees[name] for name in objects}
        self._share_out_points()
        self._rebuild(placed_anew=trees)
        for note in notes:
            add_note(self._scene, note)

    def _placed(self, name: str) -> Placed:
        tree = self._trees[name]
        return tree.nodes, _IN_THE_WORLD if tree.pose is None else self._pose(name)

    def _fixed_trees(self) -> list[ObstacleTree]:
        return [each for each in self._trees.values() if each.pose is None]

    def _fixed(self) -> list[Placed]:
        """Return what the points on it are left to, and remember where that is."""
        fixed = self._fixed_trees()
        self._cloud_bounds = bounds_of(fixed)
        return [(each.nodes, _IN_THE_WORLD) for each in fixed] + [(_FLOOR, _IN_THE_WORLD)] * self._scene.floor

    def _share_out_points(self) -> None:
        """If fixed obstacles have come, gone or moved, leave them their points, and take back those of the others."""
        if self._cloud is None:
            return
        now, before = bounds_of(self._fixed_trees()), self._cloud_bounds
        if now.shape != before.shape or np.abs(now - before).max(initial=0.0) > self._guard.margins.margin:
            self._cloud = replace(self._cloud, fixed=self._fixed())

    def forget_hidden_points(self) -> None:
        """Let the next frame replace the whole cloud."""
        self._cloud_is_stale = True

    def set_points(self, frame: Frame, q: Array | None) -> int:
        """Take a frame that was seen with the arm at q. Return how many of its rows were dropped."""
        parts, arm = self._guard.parts, list[Placed]()
        if q is not None:
            poses = parts.arm.kinematics.poses(q)
            arm = [(link.tree, poses[link.body]) for link in (*parts.arm.links, *parts.carried)]
        moving, last = [self._placed(each.name) for each in parts.loose], None if self._cloud_is_stale else self._cloud
        self._cloud, self._cloud_is_stale = Cloud.of(frame, arm, moving, self._fixed(), last), False
        self._rebuild()
        return len(frame.points) - len(self._cloud.kept)

    def _carry(self, obstacle: Obstacle, body: int, pose: Array) -> _Carried:
        cover = (self._loads.get(obstacle.name) or Load(obstacle)).on(body, pose, self._guard.parts.arm.kinematics)
        gripping = gripping_pairs(self._scene.robot, Link(obstacle.name, body, [], [])) - self._scene.check_pairs
        return _Carried(obstacle.at(pose), cover, gripping)

    def _held(self, obstacle: Obstacle) -> _Carried:
        body, frame = holder_frame(self._scene.robot, obstacle, f"{obstacle.name}: held_by")
        return self._carry(obstacle, body, frame @ obstacle.shape.pose)

    def attach(self, name: str, link: str, q: Array) -> None:
        """Carry an obstacle, which the robot takes hold of at q."""
        obstacle, (body, _) = self._obstacle(name), link_frame(self._scene.robot, link, "attach")
        body = self._scene.robot.finger_base(body)  # a gripped thing stays put as the fingers close
        if not body:
            raise SceneError(f"attach: no active joint moves {link!r}, so it cannot carry {name!r}")
        holder = self._guard.parts.arm.kinematics.poses(q)[body]
        self._carried[name] = self._carry(obstacle, body, np.linalg.solve(holder, self._pose(name)))
        self._cloud = self._cloud and self._cloud.without(self._placed(name))
        del self._obstacles[name], self._trees[name]
        self._rebuild()

    def _carried_named(self, name: str) -> _Carried:
        if not isinstance(name, str) or name not in self._carried:
            raise ValueError(unknown("carried object", name, self._carried))
        return self._carried[name]

    def slip(self, name: str, pose: Array) -> None:
        """Give a carried object a new pose in the frame of the body that holds it."""
        carried = self._carried_named(name)
        cover = carried.cover.load.on(carried.cover.body, pose, self._guard.parts.arm.kinematics)
        self._carried[name] = carried._replace(obstacle=carried.obstacle.at(pose), cover=cover)
        self._rebuild()

    def detach(self, name: str, q: Array) -> None:
        """Leave a carried object where the robot holds it at q."""
        obstacle, cover, _ = self._carried_named(name)
        holder = self._guard.parts.arm.kinematics.poses(q)[cover.body]
        self._obstacles[name] = put_down = replace(obstacle.at(holder @ obstacle.shape.pose), held_by="", spread=None)
        self._trees[name] = obstacle_tree(put_down, tight=True, keep=False)
        del self._carried[name]
        self._rebuild()
