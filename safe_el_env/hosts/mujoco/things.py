"""What is around the arms of a MuJoCo model, as the shield's world is told of it: fixed, avoided and carried things."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.base.files import digest
from safe_el_env.collision.build.carried import CarriedCover, Load
from safe_el_env.collision.build.obstacles import ObstacleTree, obstacle_tree
from safe_el_env.collision.build.parts import GROUP, Parts
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.nodes import NODE, build_tree
from safe_el_env.formats.geometry import join, make_pose, shape_mesh
from safe_el_env.formats.mjcf_geoms import colliding_bodies, geom_content, geom_kind, geom_shape, solid_geoms
from safe_el_env.formats.mjcf_model import Model, name_of, pose_of, subtree
from safe_el_env.formats.shapes import Shape
from safe_el_env.hosts.mujoco.anatomy import WHERE, Anatomy
from safe_el_env.hosts.mujoco.arms import link_bodies
from safe_el_env.hosts.mujoco.contacts import BodyPair
from safe_el_env.hosts.mujoco.landing import new_landing
from safe_el_env.scene.model import Obstacle
from safe_el_env.shield.step import Stepper

DRIFT = 0.2  # of the margin; how far an avoided or carried body may move before the guard is told
SIZE_STEP = 0.002  # m; the sizes of a carried primitive are rounded up to this, so that similar things share covers
SLAB = 50.0  # m; a plane is endless, and is taken for a box that reaches this far each way, and down


class _Held(NamedTuple):
    """`seen` is its pose in the frame of the palm when the cover was placed. `offset` and `reach` are `_load`'s."""

    palm: int
    seen: Array
    offset: Array
    reach: float
    cover: CarriedCover


def _pose(data: Any, body: int) -> Array:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = data.xmat[body].reshape(3, 3), data.xpos[body]
    return pose


def _travel(before: Array, after: Array, reach: float) -> float:
    """Bound how far a point within `reach` of a frame's origin moves between two poses."""
    change = after - before
    return math.hypot(*change[:3, 3]) + reach * math.sqrt((change[:3, :3] ** 2).sum() / 2)


def _reach(model: Model, geoms: list[int]) -> float:
    return float((np.linalg.norm(model.geom_pos[geoms], axis=1) + model.geom_rbound[geoms]).max())


def _shape(model: Model, geom: int, body_pose: Array) -> Shape:
    if geom_kind(model, geom) == "plane":
        pose = body_pose @ pose_of(model.geom_pos[geom], model.geom_quat[geom]) @ make_pose((0, 0, -SLAB / 2))
        return Shape("box", pose, (2 * SLAB, 2 * SLAB, SLAB))
    shape = geom_shape(model, geom, WHERE)
    return replace(shape, pose=body_pose @ shape.pose)


class Things:
    """Lasts from episode to episode, so that a thing which has not changed keeps its cover.

    An avoided body that can move is taken to be fixed where it was last seen.

    `landing` has the fingers against the fixed things, which the guard leaves out.
    """

    def __init__(self) -> None:
        self._known: dict[str, Any] = {}
        self._used: dict[str, Any] = {}

    def start(self, model: Model, solved: Any, anatomy: Anatomy, seated: set[BodyPair], stepper: Stepper) -> None:
        """Give a new shield the things, as they stand in some data whose positions MuJoCo has worked out."""
        self._model, self._anatomy, self._seated, self._world = model, anatomy, seated, stepper.world
        self._arm, self._drift = stepper.guard.parts.arm, DRIFT * stepper.guard.margins.margin
        self._fingers = Checker(Parts(self._arm, [], (), floor=False).covers().only([]))
        self.landing = new_landing(self._fingers)
        self._known, self._used, self._links = self._used, {}, link_bodies(model, anatomy)
        stands = (model.body_weldid == 0) & (model.body_mocapid[model.body_rootid] < 0)
        self._standing = np.array(solid_geoms(model, [x for x in (*anatomy.fixed, *anatomy.avoided) if stands[x]]), int)
        self._loose = {x: geoms for x in anatomy.avoided if not stands[x] and (geoms := solid_geoms(model, [x]))}
        self._reaches = [_reach(model, geoms) for geoms in self._loose.values()]
        self._carried: dict[int, _Held] = {}
        self._read_things(solved)

    def _kept(self, key: str, make: Any) -> Any:
        if key not in self._used:
            self._used[key] = self._known[key] if key in self._known else make()
        return self._used[key]

    def _tree(self, geom: int, body_pose: Array, touch: bool) -> ObstacleTree:
        def make() -> ObstacleTree:
            return obstacle_tree(Obstacle("", _shape(self._model, geom, body_pose), (), touch=touch), True, keep=False)

        tree: ObstacleTree = self._kept(digest(geom_content(self._model, geom), body_pose, touch), make)
        return tree._replace(name=f"\0geom {geom}")

    def _where_things_stand(self, data: Any) -> bytes:
        return bytes(data.geom_xpos[self._standing].data) + bytes(data.geom_xmat[self._standing].data)

    def _read_things(self, data: Any) -> None:
        model, self._trees = self._model, list[ObstacleTree]()
        for geom, body in zip(self._standing.tolist(), model.geom_bodyid[self._standing].tolist()):
            self._trees.append(self._tree(geom, _pose(data, body), touch=body in self._anatomy.fixed))
        for body, geoms in self._loose.items():
            parts = [self._tree(geom, np.eye(4), touch=False).nodes for geom in geoms]
            nodes = build_tree(concatenate([each[each["left"] == 0] for each in parts], NODE))
            self._trees.append(ObstacleTree(f"\0body {body}", nodes, pose=_pose(data, body)))
        self._stood, untested = self._where_things_stand(data), self._untested_pairs()
        roots = {root for palm in self._anatomy.hands for root in self._anatomy.fingers(palm)}
        fingers = [name for name, bodies in self._links.items() if bodies[0] in roots]
        fixed = [each._replace(touch=False, solid=None) for each in self._trees if each.touch]
        covers = Parts(self._arm, fixed, untested, floor=False).covers(with_harmless=True)
        covers.pairs["holds"] = True  # a finger that is there already may slide or leave at any speed
        self._fingers.take(covers.only([k for k, (a, b) in enumerate(covers.names) if a in fingers and GROUP in b]))
        self._world.set_things(self._trees, untested | {frozenset((x, each.name)) for x in fingers for each in fixed})

    def _untested_pairs(self) -> set[frozenset[str]]:
        """Return the links and fixed geoms that MuJoCo lets pass through each other."""
        model, anatomy = self._model, self._anatomy
        geoms = self._standing[np.isin(model.geom_bodyid[self._standing], anatomy.fixed)]
        collide = colliding_bodies(model)
        for pair in self._seated:
            collide[pair] = False
        is_listed, pairs = np.isin(geoms, np.r_[model.pair_geom1, model.pair_geom2]), set[frozenset[str]]()
        for name, bodies in self._links.items():
            own = solid_geoms(model, bodies)
            kinds, affinities = (np.bitwise_or.reduce(x[own]) for x in (model.geom_contype, model.geom_conaffinity))
            agree = ((model.geom_contype[geoms] & affinities) | (model.geom_conaffinity[geoms] & kinds)) != 0
            counts = collide[np.ix_(bodies, model.geom_bodyid[geoms])].any(axis=0) & (agree | is_listed)
            pairs.update(frozenset((name, f"\0geom {x}")) for x in geoms[~counts].tolist())
        return pairs

    def _load(self, data: Any, thing: int) -> tuple[Load, Array, float]:
        """Return a free body's cover, the pose of that in the body's frame, and how far it reaches."""
        model, name, origin = self._model, f"\0body {thing}", _pose(data, thing)
        geoms = solid_geoms(model, subtree(model, thing))
        poses = [np.linalg.solve(origin, _pose(data, body)).round(6) + 0.0 for body in model.geom_bodyid[geoms]]
        shapes = [_shape(model, geom, pose) for geom, pose in zip(geoms, poses)]
        whole = shapes[0] if len(shapes) == 1 else Shape("mesh", np.eye(4), mesh=join(list(map(shape_mesh, shapes))))
        sizes = tuple(SIZE_STEP * math.ceil(size / SIZE_STEP - 1e-9) for size in whole.size)
        shape = replace(whole, pose=np.eye(4), size=sizes)
        load = self._kept(digest(name, shape.content()), lambda: Load(Obstacle(name, shape, ())))
        return load, whole.pose, float(np.linalg.norm(shape_mesh(whole).vertices, axis=1).max())

    def _carry(self, data: Any, held: dict[int, int]) -> None:
        """Tell the world if anything has been picked up, has slipped or has been let go."""
        before, self._carried = self._carried, {}
        for thing, palm in held.items():
            seen, old = np.linalg.solve(_pose(data, palm), _pose(data, thing)), before.get(thing)
            if old and old.palm == palm and _travel(old.seen, seen, old.reach) <= self._drift:
                self._carried[thing] = old
                continue
            body, frame = self._arm.kinematics.robot.frames[name_of(self._model, "body", palm)]
            load, offset, reach = (old.cover.load, old.offset, old.reach) if old else self._load(data, thing)
            cover = load.on(body, frame @ seen @ offset, self._arm.kinematics)
            self._carried[thing] = _Held(palm, seen, offset, reach, cover)
        if before.keys() != held.keys() or any(before[x] is not self._carried[x] for x in held):
            covers = [each.cover for each in self._carried.values()]
            names = [name for name, bodies in self._links.items() if bodies[0] in self._anatomy.hand_bodies]
            names += [each.name for each in covers]
            self._world.set_loads(covers, {frozenset((each.name, name)) for each in covers for name in names})

    def look(self, data: Any, held: dict[int, int]) -> None:
        """Tell the world of what has changed. `held` gives the palm that holds each free body."""
        if self._where_things_stand(data) != self._stood:
            self._read_things(data)
        for row, (body, reach) in enumerate(zip(self._loose, self._reaches), len(self._standing)):
            tree, pose = self._trees[row], _pose(data, body)
            if tree.pose is not None and _travel(tree.pose, pose, reach) > self._drift:
                self._trees[row] = tree._replace(pose=pose)
                self._world.put(tree.name, pose)
        if held or self._carried:
            self._carry(data, held)
