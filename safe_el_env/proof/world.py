"""The one door through which a guard learns of the world: obstacles, their poses, a point cloud, and loads."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import unknown
from safe_el_env.base.files import digest
from safe_el_env.base.jit import bind
from safe_el_env.collision.build.carried import CarriedCover, Load
from safe_el_env.collision.build.obstacles import ObstacleTree, obstacle_tree
from safe_el_env.collision.build.parts import Parts, note_protrusions
from safe_el_env.collision.nodes import bounds_of
from safe_el_env.collision.search.points import Placed
from safe_el_env.formats.geometry import make_pose
from safe_el_env.proof import sighting
from safe_el_env.proof.cloud import Cloud, Frame
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.record import FLOOR, MOVERS, Record, is_version, placed
from safe_el_env.proof.sighting import KEEPS, NEAR, NOISE, Mover, outline, pose_matrix
from safe_el_env.scene.carried import gripping_pairs, holder_frame
from safe_el_env.scene.model import Link, Obstacle, Scene
from safe_el_env.scene.obstacles import check_names

SAME_START = 0.05  # rad or m; a reset that moves no joint further than this goes on in the same surroundings
NOT_GIVEN, AT_REST = np.zeros(0), np.zeros(3)
Pairs = Collection[frozenset[str]]


class _Carried(NamedTuple):
    """A load's cover, the pairs in which it may touch, and the obstacle that it will be again if it is put down."""

    cover: CarriedCover
    gripping: Pairs
    obstacle: Obstacle | None


def _listing(obstacle: Obstacle | None, pose: Array) -> str:
    """Return what tells one sighting from another: the shape and its pose, but not the name."""
    assert obstacle is not None
    return digest(obstacle.at(pose.round(9) + 0.0).shape.content())


def _take_over(new: Parts, row: int, old: Parts, old_row: int | None) -> None:
    if old_row is not None:
        new.poses[row], new.sightings[row] = old.poses[old_row], old.sightings[old_row]


class World:
    """Changes a guard's parts, and keeps their record. A bad argument raises `ValueError`, and changes nothing.

    `dt` is the time between two steps of the shield.
    `place` is given the exact frames and velocities of the scene's loose obstacles, and takes them as seen now.
    """

    def __init__(self, scene: Scene, guard: Guard, dt: float) -> None:
        self._scene, self._guard, self._dt, self._margin = scene, guard, dt, guard.margins.margin
        self.record = Record(guard)
        self._things = {each.name: each for each in guard.parts.obstacles}
        self._things |= {each.name: obstacle_tree(each, tight=True) for each in scene.objects}
        self._objects = {x.name: Load(x, is_thorough=True) for x in scene.objects}  # they are picked up again and again
        self._ignored: Pairs = scene.ignore_pairs
        self._carried: dict[str, _Carried] = {}
        self._movers: dict[str, Callable[..., int]] = {}
        self._first_listed = {_listing(x, x.shape.pose): 0.0 for x in scene.obstacles if x.max_speed}  # and when
        self._standing_bounds: dict[str, Array] = {}  # of each movable shape, in its own frame
        self._unnamed: set[str] = set()  # their numbers are not those of the scene file's obstacles
        self._meshes: dict[str, ObstacleTree] = {}  # the last list's, by their content
        self._cloud: Cloud | None = None
        self._put_down: ObstacleTree | None = None
        self._cloud_is_stale, self._cloud_bounds = False, np.zeros((0, 6))
        self.place = bind(sighting.place_exactly, (guard.state,), guard.parts.poses)
        if scene.objects:
            self._rebuild()

    def reset(self, q: Array, v: Array | float = 0.0, is_new_start: bool = False) -> None:
        """Put the setpoint at q. A new start, as any that is far from the last pose, forgets the earlier scenes."""
        is_new_start = is_new_start or bool(np.abs(q - self._guard.q).max() > SAME_START)
        if is_new_start:
            self.record.clear(q)
            self._cloud_is_stale = True
        self._guard.reset(q, v, is_new_start)

    def _row(self, name: str) -> int:
        return self._guard.parts.loose_rows[name]

    def _thing(self, name: str) -> ObstacleTree:
        """Return a thing by its name, at its present pose."""
        if not isinstance(name, str) or name not in self._things:
            carried = isinstance(name, str) and name in self._carried
            raise ValueError(f"{name!r} is carried; detach it" if carried else unknown("obstacle", name, self._things))
        thing, poses = self._things[name], self._guard.parts.poses
        return thing if thing.pose is None else thing._replace(pose=pose_matrix(poses[self._row(name)]))

    def _rebuild(self, listed: Collection[str] = ()) -> None:
        """Give the guard the present things. The loose ones stay where they are, unless they were just `listed`."""
        old, carried = self._guard.parts, self._carried.values()
        ignored = {pair for pair in self._ignored if not pair & self._unnamed}.union(*(x.gripping for x in carried))
        obstacles = [*self._things.values(), *(self._cloud.trees if self._cloud else [])]
        new = replace(old, obstacles=obstacles, carried=[each.cover for each in carried], ignored=ignored)
        rows = {each.name: row for row, each in enumerate(old.loose) if each.max_speed or each.name not in listed}
        movers = [(k, each) for k, each in enumerate(old.loose) if listed and each.max_speed]
        known = {_listing(each.source, pose_matrix(old.poses[k])): k for k, each in movers}
        self._standing_bounds = {name: x for name, x in self._standing_bounds.items() if name in self._things}
        before, self._first_listed = self._first_listed, {} if listed else self._first_listed
        for row, each in enumerate(new.loose):
            if each.name not in listed:
                _take_over(new, row, old, rows.get(each.name))
            elif each.max_speed and each.pose is not None:
                # Only news makes a sighting younger. One that is known, under any name, is as old as it was.
                key = _listing(each.source, each.pose)
                self._first_listed[key] = before.get(key, self._guard.time)
                _take_over(new, row, old, known.get(key, rows.get(each.name)))
                if key not in known:
                    age, mover = self._guard.time - self._first_listed[key], self._mover(new, row)
                    self._see_listed(mover, each.pose, age, each.name in rows)
                    self._note_shape(each, mover)
        with self.record.changing():
            self._guard.replace_parts(new)
        self._movers = {}
        self._look_for_put_down()
        note_protrusions(self._scene, new)

    def _look_for_put_down(self) -> None:
        """The fingers may open through what was put down only while it lies there."""
        if then := self._put_down:
            now = self._thing(self._guard.let_go) if self._guard.let_go in self._things else None
            if not (now and is_version(now, then, self._margin) and is_version(then, now, self._margin)):
                self._put_down = None
                self._guard.let_go_of("")

    def _see_listed(self, mover: Mover, pose: Array, age: float, is_known: bool) -> None:
        """An old pose adds nothing to a younger one that agrees with it."""
        agrees = math.dist(pose[:3, 3], mover.poses[mover.k].origin) <= NOISE + 2 * mover.uncertainty
        if not (agrees and mover.sightings[mover.k].age < age and is_known):
            bind(sighting.see, (mover, pose[:3, 3].copy(), pose[:3, :3].flatten(), AT_REST, age, True))()

    def _note_shape(self, thing: ObstacleTree, mover: Mover) -> None:
        """A thing may move by changing its shape, as a mesh in the world's frame does. Then it has not stood still."""
        bounds = bounds_of([thing.nodes])
        if np.abs(bounds - self._standing_bounds.setdefault(thing.name, bounds)).max() > NOISE + 2 * mover.uncertainty:
            self._standing_bounds[thing.name], mover.sightings[mover.k].still_for = bounds, 0.0

    def _mover(self, parts: Parts, row: int) -> Mover:
        obstacle = parts.loose[row].source
        assert obstacle is not None
        limits = obstacle.max_speed, obstacle.uncertainty, self._dt
        return Mover(parts.poses, parts.sightings, row, outline(obstacle.shape), *limits)

    def move(self, name: str, position: Array, turned: Array | None, velocity: Array | None, age: float) -> bool:
        """Take a tracker's pose. Return whether the obstacle has kept to its `max_speed`; a free object always has."""
        turned, velocity = NOT_GIVEN if turned is None else turned, NOT_GIVEN if velocity is None else velocity
        if not (isinstance(name, str) and name in self._movers):
            if (thing := self._thing(name)).is_free:
                rotation = turned.reshape(3, 3) if len(turned) == 9 else placed(thing)[1][:3, :3]
                self.put(name, make_pose(position, turned) if len(turned) == 3 else np.c_[rotation, position])
                return True
            if not thing.max_speed:
                raise ValueError(f"{name!r} is fixed; give it a max_speed, or replace it with set_obstacles")
            leading = self._guard.state, self._mover(self._guard.parts, self._row(name))
            self._movers[name] = bind(sighting.track, leading, *[NOT_GIVEN] * 3, 0.0, False)
        track = self._movers[name]
        if self.record.has(MOVERS) or (outcome := track(position, turned, velocity, age, False)) == NEAR:
            with self.record.changing():
                outcome = track(position, turned, velocity, age, True)
        self._look_for_put_down()
        return bool(outcome == KEEPS)

    def put(self, name: str, pose: Array) -> None:
        """Give an exact pose to a loose thing that has no `max_speed`. It is taken to stand there."""
        frame = self._guard.parts.poses[self._row(name)]
        frame.rotation, frame.origin = pose[:3, :3], pose[:3, 3]
        self._guard.look_afresh()

    def set_play(self, play: Callable[[tuple[str, str]], float]) -> None:
        """Say how far the true links of each pair of names may be from where their covers have them."""
        self._guard.widen(play)

    def set_walls(self, walls: dict[tuple[str, str], Array]) -> None:
        """Give close pairs that start among their balls a way out, between walls. With none, the balls are back."""
        self._guard.confine(walls)

    def set_things(self, things: Iterable[ObstacleTree], ignored: Pairs) -> None:
        """Replace the obstacles by things that are covered already, and the pairs of names that may touch."""
        objects = {name: each for name, each in self._things.items() if each.is_free}
        listed, self._ignored = {each.name: each for each in things}, ignored
        self._things = listed | objects
        self._share_out_points()
        self._rebuild(listed)

    def set_obstacles(self, obstacles: list[Obstacle]) -> list[str]:
        """Replace the obstacles. Return the names of those among them that the arm holds, and did not before."""
        held = {each.name: each for each in obstacles if each.held_by}
        taken = [*(link.name for link in self._scene.robot.links), *self._carried.keys() - held.keys(), *self._objects]
        check_names(obstacles, [*taken, *self._scene.fixtures], "set_obstacles")
        carried, things, meshes = {name: self._held(each) for name, each in held.items()}, [], {}
        for each in (x if x.spread is None else replace(x, spread=None) for x in obstacles if not x.held_by):
            facts = each.name, each.hollow, each.max_speed, each.uncertainty, each.touch
            key = digest(facts, each.shape.content()) if each.shape.mesh else ""
            things.append((key and self._meshes.get(key)) or obstacle_tree(each, tight=True, keep=False))
            meshes[key] = things[-1]  # a mesh that is sent again as it was keeps its tree
        new_loads, still_carried = [x for x in held if self._is_new(x, carried[x].cover)], self._carried.keys() - held
        self._meshes, self._carried = meshes, self._carried | carried
        self._unnamed = (self._unnamed & still_carried) | {each.name for each in obstacles if not each.is_named}
        things += [self._things[name] for name in self._scene.fixtures if name in self._things]
        self.set_things(things, self._ignored)
        return new_loads

    def _is_new(self, name: str, cover: CarriedCover) -> bool:
        """A load that has changed by more than the margin is a new one."""
        old = self._carried[name].cover if name in self._carried else None
        change = np.ptp(bounds_of([old.tree, cover.tree]), axis=0).max() if old and old.body == cover.body else np.inf
        return bool(change > self._margin)

    def _fixed(self) -> list[Placed]:
        """Return what the points on it are left to, and remember where that is."""
        fixed = [each for each in self._things.values() if each.pose is None]
        self._cloud_bounds = bounds_of([each.nodes for each in fixed])
        return [*map(placed, fixed), *[FLOOR] * self._scene.floor]

    def _share_out_points(self) -> None:
        """If fixed obstacles have come, gone or moved, leave them their points, and take back those of the others."""
        if self._cloud is None:
            return
        now, before = bounds_of([x.nodes for x in self._things.values() if x.pose is None]), self._cloud_bounds
        if now.shape != before.shape or np.abs(now - before).max(initial=0.0) > self._margin:
            self._cloud = replace(self._cloud, fixed=self._fixed())

    def set_points(self, frame: Frame, qs: list[Array]) -> int:
        """Take a frame that was seen with the arm in any of some poses. Return how many of its rows were dropped."""
        parts = self._guard.parts
        links = *parts.arm.links, *parts.carried
        arm = [(link.tree, poses[link.body]) for poses in map(parts.arm.kinematics.poses, qs) for link in links]
        moving = [placed(self._thing(each.name)) for each in parts.loose]
        last = None if self._cloud_is_stale else self._cloud
        self._cloud, self._cloud_is_stale = Cloud.of(frame, arm, moving, self._fixed(), last), False
        self._rebuild()
        return len(frame.points) - len(self._cloud.kept)

    def _load(self, obstacle: Obstacle, body: int, pose: Array) -> _Carried:
        cover = (self._objects.get(obstacle.name) or Load(obstacle)).on(body, pose, self._guard.parts.arm.kinematics)
        gripping = gripping_pairs(self._scene.robot, Link(obstacle.name, body, [], [])) - self._scene.check_pairs
        return _Carried(cover, gripping, obstacle)

    def _held(self, obstacle: Obstacle) -> _Carried:
        body, frame = holder_frame(self._scene.robot, obstacle, f"{obstacle.name}: held_by")
        return self._load(obstacle, body, frame @ obstacle.shape.pose)

    def cover_objects(self) -> None:
        """Fit the covers with which the scene's objects will be carried, so that no `attach` waits for them."""
        for load in self._objects.values():
            _ = load.tree, load.core if self._guard.parts.touchable else None

    def hold(self, obstacles: Iterable[Obstacle]) -> None:
        """Carry obstacles that say what they are `held_by`."""
        self._carried |= {each.name: self._held(each) for each in obstacles}
        self._rebuild()

    def set_loads(self, covers: Iterable[CarriedCover], gripping: Pairs) -> None:
        """Replace the loads by some that are none of the obstacles, and that may touch in some pairs of names."""
        self._carried = {each.name: _Carried(each, gripping, None) for each in covers}
        self._rebuild()

    def attach(self, name: str, body: int, q: Array) -> None:
        """Carry an obstacle, which a body takes hold of at q."""
        thing, holder = self._thing(name), self._guard.parts.arm.kinematics.poses(q)[body]
        assert thing.source is not None
        pose = thing.source.shape.pose if thing.pose is None else thing.pose
        self._carried[name] = self._load(thing.source, body, np.linalg.solve(holder, pose))
        self._cloud = self._cloud and self._cloud.without(placed(thing))
        del self._things[name]
        self._rebuild()
        self.record.forget_thing(thing)

    def _carried_named(self, name: str) -> _Carried:
        if not isinstance(name, str) or name not in self._carried:
            raise ValueError(unknown("carried object", name, self._carried))
        return self._carried[name]

    def slip(self, name: str, pose: Array) -> None:
        """Give a carried object a new pose in the frame of the body that holds it."""
        cover = self._carried_named(name).cover
        self._carried[name] = self._carried[name]._replace(cover=cover.load.on(cover.body, pose, cover.kinematics))
        self._rebuild()

    def detach(self, name: str, q: Array) -> None:
        """Leave a carried object where the robot holds it at q."""
        cover, _, obstacle = self._carried_named(name)
        assert obstacle is not None
        put_down = replace(obstacle.at(cover.kinematics.poses(q)[cover.body] @ cover.pose), held_by="", spread=None)
        self._things[name] = self._put_down = obstacle_tree(put_down, tight=True, keep=False)
        del self._carried[name]
        self._guard.let_go_of(name)
        self._rebuild()
