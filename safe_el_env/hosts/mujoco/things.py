"""What is around the arms of a MuJoCo model, as the shield's world is told of it: fixed, avoided and carried things."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.base.files import digest
from safe_el_env.collision.build.carried import CarriedCover, Load
from safe_el_env.collision.build.obstacles import ObstacleTree, grown
from safe_el_env.collision.build.parts import Parts
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.nodes import NODE, bounds_of, build_tree
from safe_el_env.formats.geometry import join, shape_mesh, transform
from safe_el_env.formats.mjcf_geoms import contact_margins, felt_shape, geom_content, geom_kind, solid_geoms
from safe_el_env.formats.mjcf_model import Model, body_pose, name_of
from safe_el_env.formats.shapes import Shape
from safe_el_env.hosts.mujoco.anatomy import Anatomy, is_rigidly_fixed
from safe_el_env.hosts.mujoco.landing import new_landing
from safe_el_env.hosts.mujoco.links import Links
from safe_el_env.hosts.mujoco.pieces import SLAB, geom_tree
from safe_el_env.scene.model import Obstacle
from safe_el_env.shield.step import Stepper

DRIFT = 0.2  # of the margin; how far a loose or carried body may move before the guard is told
MOST_SWAY = 0.02  # m by which the cover of a load may be grown
STOP_LOOKS = 25  # it is grown by what the load would slip in this many looks, which is about the time of a stop
CALM_LOOKS = 50  # after this many with no more slip, it is grown by half as much
SIZE_STEP = 0.002  # m; the sizes of a carried primitive are rounded up to this, so that similar things share covers
SMALL = 0.04  # m^2; a carried primitive with no more surface gets the fewest spheres, which are then cached


class Shelf:
    """Keeps covers by their content, for as long as each reading of the model asks for them again."""

    def __init__(self) -> None:
        self._before: dict[str, Any] = {}
        self._now: dict[str, Any] = {}

    def turn_over(self) -> None:
        self._before, self._now = self._now, {}

    def get(self, key: str, make: Callable[[], Any]) -> Any:
        if key not in self._now:
            self._now[key] = self._before[key] if key in self._before else make()
        return self._now[key]


class _Held(NamedTuple):
    """`seen` is its pose in the frame of the link when the cover was placed. `offset` and `reach` are `_load`'s.

    The cover is grown by `sway`, since a load that has moved in the hand will do so again. `age` counts looks.
    """

    link: int
    seen: Array
    offset: Array
    reach: float
    cover: CarriedCover
    sway: float
    age: int = 0


def _travel(before: Array, after: Array, reach: float) -> float:
    """Bound how far a point within `reach` of a frame's origin moves between two poses."""
    change = after - before
    return math.hypot(*change[:3, 3]) + reach * math.sqrt((change[:3, :3] ** 2).sum() / 2)


class Things:
    """Tells a stepper's world of the things, as they stand in some data whose positions MuJoCo has worked out.

    A mocap body, or an avoided one that can move, is loose: it is taken to be fixed where it was last seen.

    Attributes:
        landing: The hands and their loads against the fixed things, which the guard leaves out.
        bodies: The body that each thing's name stands for.
    """

    def __init__(
        self,
        model: Model,
        solved: Any,
        anatomy: Anatomy,
        links: Links,
        only_avoid: bool,
        stepper: Stepper,
        shelf: Shelf,
    ) -> None:
        self._model, self._anatomy, self._links, self._world, self._shelf = model, anatomy, links, stepper.world, shelf
        self._arm, self._drift = stepper.guard.parts.arm, DRIFT * stepper.guard.margins.margin
        self._is_only_avoid, stands = only_avoid, is_rigidly_fixed(model)
        self._hand = [link.name for link in links.solids if link.body in anatomy.hand_bodies]
        guarded = anatomy.avoided if only_avoid else [*anatomy.fixed, *anatomy.avoided]
        self._standing = solid_geoms(model, [body for body in guarded if stands[body]])
        self._loose = {body: geoms for body in guarded if not stands[body] and (geoms := solid_geoms(model, [body]))}
        self.bodies = {f"\0geom {geom}": int(model.geom_bodyid[geom]) for geom in self._standing}
        self.bodies |= {f"\0body {body}": body for body in self._loose}
        self._fixed = {name for name, body in self.bodies.items() if body not in anatomy.avoided}
        self._untested = self._untested_pairs()
        self.hands = Checker(Parts(self._arm, [], (), floor=False).covers().only([]))
        self.landing, self._carried, self._read = new_landing(self.hands), dict[int, _Held](), ""
        self.read(solved)

    def _untested_pairs(self) -> set[frozenset[str]]:
        """Return the links and fixed things that MuJoCo lets pass through each other, or that are built to touch."""
        groups = dict(zip(self.bodies, [*([geom] for geom in self._standing), *self._loose.values()]))
        geoms = [geom for name in self._fixed for geom in groups[name]]
        columns, meet = {geom: k for k, geom in enumerate(geoms)}, self._links.meet(self._model, self._anatomy, geoms)
        return {
            frozenset((link.name, name))
            for link, row in zip(self._links.solids, meet.tolist())
            for name in self._fixed
            if not any(row[columns[geom]] for geom in groups[name])
        }

    def _tree(
        self, geom: int, body_pose: Array, margin: float, center: Array, radius: float
    ) -> tuple[str, ObstacleTree]:
        is_endless = geom_kind(self._model, geom) in ("plane", "hfield")
        key = digest(geom_content(self._model, geom), body_pose, margin, (center, radius) if is_endless else None)
        return key, self._shelf.get(key, lambda: geom_tree(self._model, geom, body_pose, margin, (center, radius)))

    def read(self, solved: Any) -> None:
        """Read the shapes and the places anew, after an edit of the model."""
        model, (center, radius), margins = self._model, self._arm.kinematics.reach, contact_margins(self._model)
        self._shelf.turn_over()
        trees, keys, self._reaches = [], [], dict[int, float]()
        for geom in self._standing:  # a load reaches further than the arm
            key, tree = self._tree(geom, body_pose(solved, model.geom_bodyid[geom]), margins[geom], center, 2 * radius)
            trees.append(tree._replace(name=f"\0geom {geom}"))
            keys.append(key)
        for body, geoms in self._loose.items():
            near = transform(np.linalg.inv(body_pose(solved, body)), center[None])[0].round(-1)
            parts = dict(self._tree(geom, np.eye(4), margins[geom], near, SLAB) for geom in geoms)
            nodes = build_tree(concatenate([each.nodes[each.nodes["left"] == 0] for each in parts.values()], NODE))
            self._reaches[body] = float(np.linalg.norm(np.abs(bounds_of([nodes])).reshape(2, 3).max(axis=0)))
            trees.append(ObstacleTree(f"\0body {body}", nodes, pose=body_pose(solved, body)))
            keys += parts
        if digest(keys) != self._read:
            self._read, self._trees = digest(keys), {each.name: each for each in trees}
            may_touch = {frozenset((link, name)) for link in self._hand for name in self._fixed}
            self._world.set_things(trees, self._untested | may_touch)
            self._prepare_landing()
        stale = [body for body, held in self._carried.items() if self._load(body)[0] is not held.cover.load]
        self._carried |= {body: self._carried[body]._replace(link=-1) for body in stale}

    def _prepare_landing(self) -> None:
        fixed = [each._replace(solid=None) for name, each in self._trees.items() if name in self._fixed]
        loads = [each.cover for each in self._carried.values() if each.link in self._anatomy.hand_bodies]
        landers = {*self._hand, *(each.name for each in loads)}
        covers = Parts(self._arm, fixed, self._untested, floor=False, carried=loads).covers(with_harmless=True)
        covers.pairs["holds"] = True  # a hand that is there already may leave at any speed
        pairs = zip(covers.names, covers.pairs["is_self"])
        self.hands.take(covers.only([k for k, ((a, _), is_self) in enumerate(pairs) if a in landers and not is_self]))

    def _load(self, body: int) -> tuple[Load, Array, float]:
        """Return a body's cover, the pose of that in the body's frame, and how far it reaches."""
        name, margins = f"\0body {body}", contact_margins(self._model)
        shapes = [felt_shape(self._model, geom, margins[geom]) for geom in solid_geoms(self._model, [body])]
        whole = shapes[0] if len(shapes) == 1 else Shape("mesh", np.eye(4), mesh=join(list(map(shape_mesh, shapes))))
        sizes = tuple(SIZE_STEP * math.ceil(size / SIZE_STEP - 1e-9) for size in whole.size)
        shape = replace(whole, pose=np.eye(4), size=sizes)
        is_thorough = shape.mesh is None and ConvexHull(shape_mesh(shape).vertices).area <= SMALL
        load = self._shelf.get(digest(name, shape.content()), lambda: Load(Obstacle(name, shape, ()), is_thorough))
        return load, whole.pose, float(np.linalg.norm(shape_mesh(whole).vertices, axis=1).max())

    def _may_touch(self, held: _Held) -> list[str]:
        """Return the names of all that a load is not kept from."""
        welds, solids = self._model.body_weldid, self._links.solids
        links = [x.name for x in solids if self._is_only_avoid or welds[x.body] == held.link or x.name in self._hand]
        return [*links, *self._fixed, *(each.cover.name for each in self._carried.values())]

    def _carry(self, data: Any, holders: dict[int, int]) -> None:
        """Tell the world if anything has been picked up, has slipped or has been let go."""
        before, self._carried, kinematics = self._carried, {}, self._arm.kinematics
        for body, link in holders.items():
            if body not in before and not solid_geoms(self._model, [body]):
                continue
            seen, old = np.linalg.solve(body_pose(data, link), body_pose(data, body)), before.get(body)
            old, sway = old if old and old.link == link else None, 0.0
            if old:
                slip = _travel(old.seen, seen, old.reach)
                if slip <= self._drift + old.sway / 2 and not (old.sway and old.age >= CALM_LOOKS):
                    self._carried[body] = old._replace(age=old.age + 1)
                    continue
                sway = min(max(slip * max(2, STOP_LOOKS / (old.age + 1)), old.sway / 2), MOST_SWAY)
                sway *= sway > self._drift / DRIFT  # less than the margin comes out of that
            holder, frame = kinematics.robot.frames[name_of(self._model, "body", link)]
            load, offset, reach = (old.cover.load, old.offset, old.reach) if old else self._load(body)
            cover = load.on(holder, frame @ seen @ offset, kinematics)
            self._carried[body] = _Held(link, seen, offset, reach, replace(cover, tree=grown(cover.tree, sway)), sway)
            self.bodies[f"\0body {body}"] = body
        if before.keys() != self._carried.keys() or any(before[x].cover is not self._carried[x].cover for x in before):
            loads = self._carried.values()
            allowed = {frozenset((each.cover.name, name)) for each in loads for name in self._may_touch(each)}
            self._world.set_loads([each.cover for each in loads], allowed)
            self._prepare_landing()

    def look(self, data: Any, holders: dict[int, int]) -> None:
        """Tell the world of what has moved. `holders` gives the link that holds each carried body."""
        has_fixed_moved = False
        for body, reach in self._reaches.items():
            tree, pose = self._trees[f"\0body {body}"], body_pose(data, body)
            if tree.pose is not None and _travel(tree.pose, pose, reach) > self._drift:
                self._trees[tree.name] = tree._replace(pose=pose)
                self._world.put(tree.name, pose)
                has_fixed_moved |= tree.name in self._fixed
        if has_fixed_moved:
            self._prepare_landing()
        if holders or self._carried:
            self._carry(data, holders)
