"""Contacts along the arm's motion, from the exact solids that the physics has.

PyBullet looks for contact only at the start of a tick. So it misses a pass through something thin,
and the state in which an episode ends. Here each pair of solids keeps a lower bound on its distance,
which falls by the most that the motion can take from it. A pair is measured again, at that very
instant of the tick, when its bound is used up.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, concatenate, record_type
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, add, compose, dot, inner, norm, rotate, sub, times, turn, unrotate, vec
from safe_el_env.formats.geometry import CORNERS, shape_mesh, transform
from safe_el_env.formats.shapes import Shape
from safe_el_env.robot.kinematics import Kinematics, each_joint_free, place_bodies, relative_pose
from safe_el_env.scene.model import FLOOR, SKIN, Scene
from safe_el_env.scene.pairs import POSES, TOUCH, TOUCHING, Pair, all_pairs, may_always_touch
from safe_el_env.shapes.box_tree import STACK
from safe_el_env.shapes.convex import Convex, furthest, lower_bound
from safe_el_env.shapes.meshes import Capsule, mesh_lower_bound
from safe_el_env.shapes.solids import Solid, Solids, build_solid, is_inside, join_solids, solid_at

FINEST = 2e-4  # m of motion between two measurements, at the least; so an overlap of 0.1 mm is never missed
FAR = 0.3  # m; a greater distance is not measured
ANY_DISTANCE = 1e3  # m
SLACK = 0.3  # a bound that is this share short of the distance is quicker to find, and serves as well
CONVEX, MESH, HALF_SPACE = range(3)

# A solid in its body's frame. A convex one has a range of vertices, and a capsule around them.
# `obstacle` is the row of the obstacles' shifts that moves it. Before that, it is turned by `yaw` about its `pivot`.
PART = record_type(
    kind="i8", body="i8", obstacle="i8", start="i8", stop="i8", disc="f8", skin="f8", ends=("f8", (2, 3)),
    radius="f8", mesh="i8", closed="i8", yaw="f8", pivot=("f8", 3),
)  # fmt: skip
# `clear` bounds the distance of two parts from below. It is 0 while they touch. An obstacle on a path `passes` through.
PAIR = record_type(a="i8", b="i8", clear="f8", passes="i8")


class Pieces(NamedTuple):
    """A scene's solids, with working memory. `levers[k, j]` bounds how fast joint j can close pair k."""

    joints: Array
    frames: Array
    parts: Array
    vertices: Array
    meshes: Solids
    pairs: Array
    levers: Array
    positions: Array
    moves: Array
    stack: Array


@inlined
def _convex(scene: Pieces, part: Any) -> Convex:
    return Convex(scene.vertices[part.start : part.stop], part.disc, part.skin)


@inlined
def _capsule(part: Any, rotation: Mat, shift: Vec) -> Capsule:
    start, end = rotate(rotation, vec(part.ends[0])), rotate(rotation, vec(part.ends[1]))
    return Capsule(add(shift, start), add(shift, end), part.radius)


@kernel
def _distance(scene: Pieces, pair: Any, moved: Vec, slack: float, far: float) -> float:
    """Bound a pair's distance from below, in the placed frames, with its second part `moved`, and up to `far`."""
    a, b = scene.parts[pair.a], scene.parts[pair.b]
    rotation, shift = relative_pose(scene.frames[a.body], scene.frames[b.body])
    shift, solid = sub(shift, moved), _convex(scene, a)
    if b.yaw != 0:
        back, pivot = turn((0.0, 0.0, 1.0), -b.yaw), vec(b.pivot)
        rotation, shift = compose(back, rotation), add(pivot, rotate(back, sub(shift, pivot)))
    around = _capsule(a, rotation, shift)
    if b.kind == HALF_SPACE:
        return shift[2] + dot(rotation[2], furthest(solid, unrotate(rotation, (0.0, 0.0, -1.0)))) - a.skin
    if b.kind == CONVEX:
        apart = sub(add(around.start, around.end), add(vec(b.ends[0]), vec(b.ends[1])))
        return lower_bound(solid, _convex(scene, b), rotation, shift, add(apart, (1e-9, 0.0, 0.0)), far, slack)[0]
    mesh = solid_at(scene.meshes, b.mesh)
    distance = mesh_lower_bound(solid, around, rotation, shift, mesh, b.skin, far, slack, scene.stack)
    # Nothing gets into a mesh without touching it, so only a pair that touched can be inside.
    if distance > 0 and b.closed and pair.clear <= 0:
        corner = add(shift, rotate(rotation, vec(solid.vertices[0])))
        return 0.0 if is_inside(mesh, corner, scene.stack) else distance
    return distance


@inlined
def _measure_within_tick(scene: Pieces, pair: Any, path: Array, shifts: Array, tick: int, share: float) -> float:
    for j in range(len(scene.positions)):
        scene.positions[j] = path[tick, 0, j] + share * (path[tick + 1, 0, j] - path[tick, 0, j])
    place_bodies(scene.joints, scene.positions, scene.frames)
    obstacle = scene.parts[pair.b].obstacle
    before, after = vec(shifts[tick, obstacle]), vec(shifts[tick + 1, obstacle])
    return max(_distance(scene, pair, add(before, times(sub(after, before), share)), SLACK, FAR), 0.0)


@inlined
def _touches_within_tick(scene: Pieces, pair: Any, path: Array, shifts: Array, tick: int, motion: float) -> bool:
    """Follow a pair that starts apart through a tick, in which it can close by `motion` at most."""
    left = motion
    while pair.clear <= left:
        left = max(left - max(pair.clear, FINEST), 0.0)
        pair.clear = _measure_within_tick(scene, pair, path, shifts, tick, 1 - left / motion)
        if pair.clear <= 0:
            return True
    pair.clear -= left
    return False


@inlined
def _touches_in_tick(scene: Pieces, path: Array, shifts: Array, began: Array, tick: int) -> bool:
    touched, moves = False, scene.moves
    for j in range(len(moves)):
        moves[j] = abs(path[tick + 1, 0, j] - path[tick, 0, j])
    for k in range(len(scene.pairs)):
        pair = scene.pairs[k]
        obstacle = scene.parts[pair.b].obstacle
        shift = sub(vec(shifts[tick + 1, obstacle]), vec(shifts[tick, obstacle]))
        motion = (norm(shift) if dot(shift, shift) > 0 else 0.0) + inner(scene.levers[k], moves)
        if pair.clear > motion:
            pair.clear -= motion
            continue
        if pair.clear > 0:
            if not _touches_within_tick(scene, pair, path, shifts, tick, motion):
                continue
            began[tick, obstacle] = True
        touched = True
        pair.clear = _measure_within_tick(scene, pair, path, shifts, tick, 1.0)
    return touched


@entry
def _follow(scene: Pieces, path: Array, shifts: Array, began: Array, room: float) -> tuple[bool, bool]:
    touched, has_room, is_placed = False, True, False
    for tick in range(len(path) - 1):
        touched |= _touches_in_tick(scene, path, shifts, began, tick)
    for k in range(len(scene.pairs)):
        pair = scene.pairs[k]
        if has_room and pair.clear < room and not pair.passes:
            if not is_placed:
                place_bodies(scene.joints, path[len(path) - 1, 0], scene.frames)
            moved, is_placed = vec(shifts[len(path) - 1, scene.parts[pair.b].obstacle]), True
            pair.clear = max(pair.clear, _distance(scene, pair, moved, SLACK, FAR)) if pair.clear > 0 else 0.0
            has_room = pair.clear >= room
    return touched, has_room


@entry
def _measure(scene: Pieces, pairs: Array, positions: Array, shifts: Array, slack: float) -> bool:
    """Measure some pairs anew. Return whether any of them touches."""
    place_bodies(scene.joints, positions, scene.frames)
    touches = False
    for k in range(len(pairs)):
        pair = pairs[k]
        pair.clear = 0.0
        pair.clear = max(_distance(scene, pair, vec(shifts[scene.parts[pair.b].obstacle]), slack, FAR), 0.0)
        touches |= pair.clear <= 0
    return touches


@entry
def _least_distance(scene: Pieces, pairs: Array, counts: Array, positions: Array, shifts: Array, limit: float) -> float:
    """Return the least distance, from 0 to a limit, of the pairs that count. Their bounds must hold, and are kept."""
    place_bodies(scene.joints, positions, scene.frames)
    for k in range(len(pairs)):
        if counts[k] and pairs[k].clear < limit:
            moved = vec(shifts[scene.parts[pairs[k].b].obstacle])
            limit = min(max(_distance(scene, pairs[k], moved, 0.0, limit), 0.0), limit)
    return limit


def _core(shape: Shape) -> tuple[Array, float, float]:
    """Return a convex shape's posed vertices, disc and skin."""
    if shape.mesh:
        return transform(shape.pose, shape.mesh.vertices), 0.0, SKIN
    if shape.kind == "box":
        return transform(shape.pose, CORNERS * shape.size / 2), 0.0, 0.0
    ends = transform(shape.pose, np.outer([-0.5, 0.5], [0, 0, sum(shape.size[1:])]))
    return (ends, shape.size[0], 0.0) if shape.kind == "cylinder" else (ends, 0.0, shape.size[0])


def _segment_through(vertices: Array) -> tuple[Array, float]:
    """Return the ends of a segment along some points, and their greatest distance from it."""
    axes = np.linalg.eigh(np.cov(vertices.T))[1]
    local = vertices @ axes
    middle, half = (local.max(axis=0) + local.min(axis=0)) / 2, np.ptp(local, axis=0) / 2
    reach = np.array([0, 0, max(half[2] - half[:2].max() / 2, 0)])
    radius = np.linalg.norm(local - local.clip(middle - reach, middle + reach), axis=1).max()
    return np.array([middle - reach, middle + reach]) @ axes.T, float(radius)


class Contacts:
    """Finds the contacts of a motion. Joint vectors hold the moving joints, in the order of `robot.bodies[1:]`.

    Obstacles are moved by `shifts`, which has a row for each and a last row of zeros for all else.

    Attributes:
        left_out: Why each pair of names may touch.
        follow_to_room: Given the arguments of `follow` and a distance, returns its result, and whether all that can
            push the arm is that far from it in the last state.
    """

    _parts: Pieces

    def __init__(self, scene: Scene) -> None:
        self._scene, self._kinematics = scene, Kinematics(each_joint_free(scene.robot))
        self._still = np.zeros((len(scene.obstacles) + 1, 3))
        self._build_parts()
        self._measure = bind(_measure, (self._parts,), self._parts.pairs, np.zeros(1), self._still, 0.0)
        self.left_out = {pair: why for pair, why in all_pairs(scene) if why}
        others = [pair for pair, why in all_pairs(scene) if not why]
        self.left_out |= dict.fromkeys(self._always_touching(others), TOUCHING)
        pairs = concatenate([self._pairs(pair) for pair in others if pair not in self.left_out], PAIR)
        levers = np.reshape([self._levers(pair) for pair in pairs], (-1, len(scene.robot.bodies) - 1))
        self._parts = self._parts._replace(pairs=pairs, levers=levers)
        examples = np.zeros((2, 2, 1)), np.zeros((2, 1, 3)), np.zeros((1, 1), dtype=bool)
        self.follow_to_room = bind(_follow, (self._parts,), *examples, 0.0)

    def _build_parts(self) -> None:
        scene, nothing = self._scene, len(self._scene.obstacles)
        named = [(link.name, link.body, nothing, shape) for link in scene.robot.links for shape in link.shapes]
        named += [(each.name, 0, index, each.shape) for index, each in enumerate(scene.obstacles)]
        parts, vertices, meshes = np.zeros(len(named) + 1, dtype=PART), list[Array](), list[Solid]()
        for part, (_, body, obstacle, shape) in zip(parts, named):
            part.body, part.obstacle, part.pivot = body, obstacle, shape.pose[:3, 3]
            if obstacle != nothing and shape.mesh:
                part.kind, part.mesh, part.skin = MESH, len(meshes), SKIN
                part.closed = not scene.obstacles[obstacle].hollow
                meshes.append(build_solid(shape_mesh(shape)))
                continue
            core, part.disc, part.skin = _core(shape)
            part.start = sum(map(len, vertices))
            part.stop = part.start + len(core)
            part.ends, radius = _segment_through(core)
            part.radius = radius + part.disc + part.skin
            vertices.append(core)
        parts[-1].kind, parts[-1].obstacle = HALF_SPACE, nothing
        self._names = np.array([*(name for name, *_ in named), FLOOR], dtype=object)
        self._outlines = [None if obstacle != nothing else shape_mesh(shape).vertices for *_, obstacle, shape in named]
        self._parts = Pieces(
            self._kinematics.joints, self._kinematics.new_frames(), parts, np.vstack(vertices), join_solids(meshes),
            np.zeros(0, dtype=PAIR), np.zeros((0, 0)), np.zeros(len(scene.robot.bodies) - 1),
            np.zeros(len(scene.robot.bodies) - 1), np.empty(STACK, dtype=np.int64),
        )  # fmt: skip

    def _pairs(self, names: Pair) -> Array:
        """Return the pairs of parts that a pair of names stands for."""
        passes = any(each.name == names[1] and each.path is not None for each in self._scene.obstacles)
        sides = (np.flatnonzero(self._names == name) for name in names)
        return np.array([(a, b, 0.0, passes) for a, b in itertools.product(*sides)], dtype=PAIR)

    def _levers(self, pair: Any) -> Array:
        a, b = self._parts.parts[pair.a], self._parts.parts[pair.b]
        levers = self._kinematics.levers(a.body, self._outlines[pair.a], b.body)
        if b.body:
            levers += self._kinematics.levers(b.body, self._outlines[pair.b], a.body)
        return 1.05 * levers  # a skin, or a slide that is pushed past its stop, lengthens a lever a little

    def _always_touching(self, named: list[Pair]) -> list[Pair]:
        robot = self._scene.robot
        poses, parts = robot.expand(robot.sample(np.random.default_rng(0), POSES)), self._parts.parts
        hull_skins = np.where((parts["skin"] == SKIN) & (parts["stop"] - parts["start"] > 2), SKIN, 0.0)

        def touch(pairs: Array, positions: Array) -> bool:
            self._measure(pairs, np.array(positions), self._still, 0.0)
            return bool((pairs["clear"] + hull_skins[pairs["a"]] + hull_skins[pairs["b"]] <= TOUCH).any())

        candidates = {pair: self._pairs(pair) for pair in named if may_always_touch(self._scene, pair)}
        return [pair for pair, pairs in candidates.items() if all(touch(pairs, positions) for positions in poses)]

    def turn(self, yaws: Array) -> None:
        """Turn each obstacle about the vertical through its origin. Like the shifts, `yaws` ends with a zero."""
        self._parts.parts["yaw"] = yaws[self._parts.parts["obstacle"]]

    @cached_property
    def _surround(self) -> Array:
        """Whether each pair is with an obstacle or the floor. A height that no joint changes is left out."""
        robot, others = self._scene.robot, self._parts.parts[self._parts.pairs["b"]]
        poses = robot.expand(robot.sample(np.random.default_rng(0), 20))
        heights = np.array([self.distances(positions) for positions in poses])
        is_steady = (others["kind"] == HALF_SPACE) & (np.ptp(heights, axis=0) < 1e-6)
        is_link = np.isin(self._names[self._parts.pairs["b"]], [link.name for link in robot.links])
        return ~(is_link | is_steady)

    def clearance_along(self, positions: Array, shifts: Array, limit: float) -> Callable[[], float]:
        """Return a call for the distance, up to a limit, from the obstacles and the floor.

        Whenever it is called, the two arrays must have the state to which the motion has been followed.
        """
        return bind(_least_distance, (self._parts, self._parts.pairs, self._surround, positions, shifts, limit))

    @cached_property
    def _least_distance(self) -> Callable[..., float]:
        return bind(_least_distance, (self._parts,), self._parts.pairs, self._surround, np.zeros(1), self._still, 0.0)

    def clearance(self, positions: Array, shifts: Array) -> float:
        """Return that distance in any state. It is 0 too if two links touch."""
        pairs, positions = self._parts.pairs.copy(), np.array(positions, dtype=float)
        if self._measure(pairs, positions, shifts, SLACK):
            return 0.0
        return float(self._least_distance(pairs, self._surround, positions, shifts, ANY_DISTANCE))

    def start(self, positions: Array, shifts: Array) -> bool:
        """Forget the last motion, and begin another. Return whether anything touches."""
        return self._measure(self._parts.pairs, np.array(positions, dtype=float), shifts, SLACK)

    @property
    def names(self) -> list[Pair]:
        """What each of `distances` lies between. A link of several shapes comes up several times."""
        return list(zip(self._names[self._parts.pairs["a"]], self._names[self._parts.pairs["b"]]))

    def within(self, distance: float) -> set[Pair]:
        """Return the pairs of names that the last motion has not shown to be further apart than a distance."""
        near = self._parts.pairs[self._parts.pairs["clear"] <= distance]
        return set(zip(self._names[near["a"]], self._names[near["b"]]))

    def distances(self, positions: Array, shifts: Array | None = None) -> Array:
        """Return the distance of each pair of solids, from 0 to at least FAR, and within 0.05 mm."""
        pairs = self._parts.pairs.copy()
        moved = self._still if shifts is None else np.array(shifts, dtype=float, order="C")
        self._measure(pairs, np.array(positions, dtype=float), moved, 0.0)
        return pairs["clear"]

    def follow(self, path: Array, shifts: Array, began: Array) -> bool:
        """Return whether anything touches on the way through some states, which go on from the last.

        Args:
            path: Contiguous states, each with the positions as its first row.
            shifts: The obstacles' shifts in each state.
            began: Set, for each tick and row of the shifts, if a contact with it begins.
        """
        return bool(self.follow_to_room(path, shifts, began, 0.0)[0])
