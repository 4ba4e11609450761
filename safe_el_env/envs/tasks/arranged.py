"""What `Reach1` to `Track3` share: things that are chosen and placed for each episode, and how they are observed."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, concatenate, record_type
from safe_el_env.base.errors import SceneError
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import Vec, fill, mat, rotate, store, sub, times, vec
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.nodes import CYLINDER, NODE, SPHERE, separation
from safe_el_env.envs.scenery import Placement, Scenery
from safe_el_env.envs.tasks.grasp import Follower
from safe_el_env.envs.tasks.reach import Goal, GoalTask
from safe_el_env.envs.tasks.view import ArmView
from safe_el_env.envs.tasks.wander import WARNING
from safe_el_env.laws.setup import Setup
from safe_el_env.robot.kinematics import local_point, place_bodies, world_point
from safe_el_env.sim.physics import Physics

MOST_THINGS, SLOT = 5, 17  # in an episode, and the numbers that tell of each
ROOM, BEYOND_MARGIN = 0.025, 0.01  # m; a start and a route keep the first, or the margin and the second
NEAREST = 0.4  # m; nothing stands nearer to the base's axis, so the arm can always draw in
TRIES = 2000
# The way from the tip to a thing's surface, and how long that is.
WAY = record_type(way=("f8", 3), distance="f8")


class Things(NamedTuple):
    """For each of the scene's obstacles: its one piece, its frame, and whether it is in the episode."""

    pieces: Array
    poses: Array
    is_present: Array
    ways: Array


@inlined
def _describe(piece: Any, pose: Any, way: Vec, tip: Vec, out: Array) -> None:
    out[0] = 1.0
    store(out[1:], way)
    store(out[4:], sub(vec(pose.origin), tip))
    store(out[7:], (piece.half[0] + piece.radius, piece.half[1] + piece.radius, piece.half[2] + piece.radius))
    out[10], out[11] = pose.rotation[0, 0], pose.rotation[1, 0]
    out[12], out[13] = piece.kind == CYLINDER, piece.kind == SPHERE
    store(out[14:], vec(pose.velocity))


@entry
def _observe(things: Things, goal: Goal, center: Array, velocity: Array, q: Array, qd: Array, out: Array) -> None:
    place_bodies(goal.joints, q, goal.frames)
    tip, ways = world_point(goal.frames[goal.body], vec(goal.point)), things.ways
    fill(out, 0.0)
    store(out, sub(tip, vec(center)))
    store(out[3:], vec(velocity))
    for k in range(len(ways)):
        distance, away = separation(things.pieces[k], local_point(things.poses[k], tip))
        ways[k].distance = distance - things.pieces[k].radius if things.is_present[k] else math.inf
        store(ways[k].way, times(rotate(mat(things.poses[k].rotation), away), things.pieces[k].radius - distance))
    for slot in range(MOST_THINGS):
        nearest = 0
        for k in range(len(ways)):
            nearest = k if ways[k].distance < ways[nearest].distance else nearest
        if ways[nearest].distance < math.inf:
            way, ways[nearest].distance = vec(ways[nearest].way), math.inf
            _describe(things.pieces[nearest], things.poses[nearest], way, tip, out[6 + SLOT * slot :])


def point_at(bearing: float, radius: float, height: float) -> Array:
    """Return a point by its direction and distance from the base's axis."""
    return np.array([radius * math.cos(bearing), radius * math.sin(bearing), height])


class Arranged(GoalTask):
    """A task among the things of `assets/bench.toml`, with the hand pointing as it does at that scene's start.

    Attributes:
        needs: The names of the things that it chooses from.
        goal_velocity: As it is observed.
    """

    needs: Sequence[str] = ()
    shows_scenery = True

    def __init__(self, setup: Setup, scenery: Scenery, physics: Physics, arm: ArmView) -> None:
        super().__init__(setup, scenery, physics, arm)
        self._check_scene()
        scene, reach = setup.scene, setup.kinematics.reach[1]
        self._follower, self._home = Follower(setup), np.array(scene.task.start)
        self.upright, self.goal_velocity = self._follower.pose(self._home), np.zeros(3)
        self._rotation, self._home_tip = self.upright[:3, :3], self.upright[:3, 3]
        pieces = concatenate([each.nodes for each in setup.parts.loose], NODE)
        self._rows = {each.name: row for row, each in enumerate(scene.obstacles)}
        self._halves = dict(zip(self._rows, (pieces["half"] + pieces["radius"][:, None]).tolist()))
        self._boxes = {each.name for each in scene.obstacles if each.shape.kind == "box"}
        things = Things(pieces, scenery.layout.poses, scenery.is_present, np.zeros(len(pieces), dtype=WAY))
        leading, q = (things, self._goal, np.array(self._center), self.goal_velocity), self._home
        self.write_observed = bind(_observe, leading, q, q, q)  # type: ignore[method-assign]
        slot = np.repeat([1.0, 2 * reach, 1.0], [1, 6, SLOT - 7])
        self.bounds = np.r_[np.repeat([reach, 1.0], 3), np.tile(slot, MOST_THINGS)]
        self._checker = self._roomy_checker()

    def _check_scene(self) -> None:
        scene = self._setup.scene
        fit = [each.name for each in scene.obstacles if each.is_loose and not each.shape.mesh]
        is_like_ours = scene.format >= 2 and scene.task.start is not None and self.by_tip and not scene.objects
        if not (is_like_ours and len(fit) == len(scene.obstacles) and {*fit} >= {*self.needs}):
            raise SceneError(
                f"{scene.path}: the task {type(self).__name__} places the obstacles itself, so it needs a scene like "
                f"its own: format 2, a start under [task], no objects, and only primitives with a spread or a path, "
                f"among them {', '.join(self.needs)}. For any other scene, use SafeEL/Arm-v0"
            )

    def _roomy_checker(self) -> Checker:
        """A thing that moves is taken to stand, with the room that it covers while the arm gets going."""
        setup = self._setup
        covers = setup.margins.apply(setup.covers, setup.parts.arm)
        pairs = covers.pairs
        room = max(ROOM, setup.margins.margin + BEYOND_MARGIN) + WARNING * pairs["max_speed"]
        pairs["margin"], pairs["max_speed"] = np.where(pairs["is_self"], pairs["margin"], room), 0.0
        return Checker(covers, most_ahead=0.0)

    def observe(self, arm: ArmView) -> Array:
        self.write_observed(arm.q, arm.qd, observed := np.empty(len(self.bounds)))
        return observed

    def _tries(self) -> Iterator[None]:
        yield from itertools.repeat(None, TRIES)
        raise SceneError(
            f"{self._setup.scene.path}: in {TRIES} tries, {type(self).__name__} found no places for its things that "
            "leave the arm room; lower the margin, or give another start or goal"
        )

    def _configurations(self, points: Sequence[Array] | Array, q: Array | None = None) -> Array | None:
        """Return those that put the tip at some points in turn, coming from q or else from the scene's start."""
        if q is not None:
            return self._follower.through(q, self._rotation, np.array(points))
        path = self._configurations([(self._home_tip + points[0]) / 2, *points], self._home)
        return None if path is None else path[1:]

    def _has_room(self, q: Array) -> bool:
        return self._checker.is_clear(q, q)

    def _standing(self, name: str, bearing: float, radius: float, top: float, twist: float) -> Placement:
        """Place a thing with its top at a height. A box lies along its bearing, but for a twist."""
        length, _, height = self._halves[name]
        position = point_at(bearing, max(radius, NEAREST + length), top - height)
        return Placement(self._rows[name], position, bearing + twist if name in self._boxes else 0.0)

    def _is_apart(self, thing: Placement, others: Sequence[Placement]) -> bool:
        """Return whether a thing is none of the others, and stands well away from their middles."""
        return all(thing.row != x.row and math.dist(thing.position[:2], x.position[:2]) > 0.3 for x in others)
