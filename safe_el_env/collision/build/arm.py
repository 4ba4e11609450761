"""The arm's own covers, and its barriers against itself and the floor. They are slow to make, and cached."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import cached
from safe_el_env.collision.build.arm_builder import ArmBuilder, hull_pair, is_detailed, pair_balls
from safe_el_env.collision.build.close_pairs import MAX_JOINTS, HullPair
from safe_el_env.collision.build.cores import CORE, link_core
from safe_el_env.collision.build.fingers import SweptFinger, sweep_finger, with_swept_fingers
from safe_el_env.collision.build.links import Barrier, LinkCover, against_world, between_links
from safe_el_env.collision.nodes import NODE, PLANE, SPHERE, Forest, build_tree, make_nodes
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import BEYOND_LIMITS, FLOOR, Body, Robot, Scene
from safe_el_env.scene.pairs import TOUCH, Pair, all_pairs


class _Source(NamedTuple):
    """What an arm's covers are assembled from: `ArmBuilder`'s arrays, and whether the fingers are to be swept."""

    scene: Scene
    arrays: dict[str, Array]
    sweeps_fingers: bool = False


@dataclass(frozen=True, eq=False)
class ArmCovers:
    """What the obstacles are added to.

    Attributes:
        kinematics: Of the arm, and of the virtual bodies of its close pairs.
        nodes: The trees of the links, the floor and the close pairs.
        roots: Where the trees of the links and the floor begin.
        by_spheres: The barriers against the floor and between links.
        by_balls: Those of the close pairs.
        harmless: The pairs that are proved unable to touch.
        touching: The pairs that always touch, and are left out.
        key: All that they depend on, for the cache.
        beyond: The joints for which they hold beyond the limits too.
        cores: Those of the hand's links, if they were asked for.
        protrusions: For each of those links whose core could not be covered finely, how far that stands out from it.
    """

    kinematics: Kinematics
    links: list[LinkCover]
    nodes: Array
    roots: dict[str, int]
    by_spheres: list[Barrier]
    by_balls: list[Barrier]
    harmless: set[Pair]
    touching: list[Pair]
    key: object
    beyond: Array
    _source: _Source
    cores: list[LinkCover] = field(default_factory=list)
    protrusions: dict[str, float] = field(default_factory=dict)
    _wider: dict[bytes, "ArmCovers"] = field(default_factory=dict)
    _exact: dict[Pair, HullPair] = field(default_factory=dict)

    @property
    def coarse_links(self) -> list[str]:
        """The links whose covers are coarser than usual, since their budget ran out."""
        return list(self._source.arrays["coarse links"].tolist())

    @property
    def coarse_pairs(self) -> list[Pair]:
        """Likewise, the close pairs."""
        return [(a, b) for a, b in self._source.arrays["coarse pairs"].tolist()]

    @cached_property
    def with_cores(self) -> "ArmCovers":
        """The same covers, with the same roots, and after them the cores of the hand."""
        robot, forest = self._source.scene.robot, Forest(self.nodes)
        cores, protrusions, hand = [], {}, robot.hand_bodies()
        for link, outer in zip(robot.links, self.links):
            if link.body in hand:
                tree, protrusions[link.name] = link_core(link)
                core = LinkCover(link.name + CORE, link.body, tree, outer.kinematics)
                cores.append(sweep_finger(core, outer.joint, outer.edges) if isinstance(outer, SweptFinger) else core)
        roots = self.roots | {core.name: forest.add(core.tree) for core in cores}
        protrusions = {name: amount for name, amount in protrusions.items() if amount}
        return replace(self, nodes=forest.nodes(), roots=roots, cores=cores, protrusions=protrusions)

    def exact(self, names: Pair) -> HullPair | None:
        """Return the solids of two links, or None if the names are not those of two."""
        robot = self._source.scene.robot
        links = {link.name: link for link in robot.links}
        if links.keys() >= set(names) and names not in self._exact:
            self._exact[names] = hull_pair(Kinematics(robot), *(links[name] for name in names))
        return self._exact.get(names)

    def clearance(self, names: Pair, q: Array) -> float:
        """Return the exact distance between two links at q, or infinity if the names are not those of two."""
        exact = self.exact(names)
        return float(exact.clearances(q[None], 1.0)[0]) - TOUCH if exact else math.inf

    def with_walls(self, walls: dict[Pair, Array]) -> "ArmCovers":
        """Return the covers with other trees in place of the balls of some close pairs."""
        forest = Forest(self.nodes)
        roots = {names: forest.add(tree) for names, tree in walls.items()}
        by_balls = [x._replace(roots=(x.roots[0], roots.get(x.names, x.roots[1]))) for x in self.by_balls]
        return replace(self, nodes=forest.nodes(), by_balls=by_balls) if walls else self

    def reaching(self, q: Array) -> "ArmCovers":
        """Return covers whose levers and balls hold at q, which may be `BEYOND_LIMITS` outside the joint limits."""
        robot = self._source.scene.robot
        beyond = ((q < robot.lower) | (q > robot.upper)) & robot.arm_joints()
        if not beyond.any():
            return self
        if beyond.tobytes() not in self._wider:
            self._wider[beyond.tobytes()] = _assemble(_widened(self._source, beyond), self.key, beyond)
        return self._wider[beyond.tobytes()]

    def can_have_balls(self, names: Pair) -> bool:
        """Return whether two links are kept apart by spheres, and have few enough joints between them for balls."""
        own = (each for each in self.by_spheres if each.names == names and each.is_self)
        return any(np.count_nonzero(each.levers) <= MAX_JOINTS for each in own)

    def for_shield(self, close: list[Pair]) -> "ArmCovers":
        """Return the covers with swept fingers, and with balls for some more pairs."""
        scene, arrays = self._source.scene, dict(self._source.arrays)
        if not (close or scene.robot.gripper):
            return self
        known = len(arrays["close"])
        arrays["close"] = np.array([*arrays["close"].tolist(), *close], dtype=str)
        for k in range(known, known + len(close)):
            _rasterize(scene.robot, arrays, k)
        return _assemble(_Source(scene, arrays, sweeps_fingers=True), self.key, self.beyond)


def _without_obstacles(scene: Scene, tight: bool) -> Scene:
    """Keep only the obstacles that shape the covers. Coarse ones are refined where a fixed obstacle is near."""
    kept = [replace(each, touch=False) for each in scene.obstacles if not (tight or each.is_loose)]
    names = {FLOOR, *(link.name for link in scene.robot.links), *(each.name for each in kept)}
    ignored, checked = ({pair for pair in pairs if pair <= names} for pairs in (scene.ignore_pairs, scene.check_pairs))
    return replace(scene, obstacles=kept, ignore_pairs=ignored, check_pairs=checked, touch_floor=False)


def _rasterize(robot: Robot, arrays: dict[str, Array], k: int) -> None:
    """Put the balls and levers of close pair k into the arrays."""
    kinematics, links = Kinematics(robot), {link.name: link for link in robot.links}
    a, b = (links[name] for name in arrays["close"][k].tolist())
    exact = hull_pair(kinematics, a, b)
    arrays[f"balls {k}"], arrays[f"levers {k}"] = pair_balls(kinematics, a, b, exact)[0], exact.levers


def _widened(source: _Source, beyond: Array) -> _Source:
    """Move some joints' limits out, and rasterize anew the close pairs that they move."""
    robot, arrays, more = source.scene.robot, dict(source.arrays), BEYOND_LIMITS * beyond
    robot = replace(robot, lower=robot.lower - more, upper=robot.upper + more)
    for k in range(len(arrays["close"])):
        if arrays[f"levers {k}"][beyond].any():
            _rasterize(robot, arrays, k)
    return source._replace(scene=replace(source.scene, robot=robot), arrays=arrays)


def _at_any_grip(robot: Robot, balls: Array, levers: Array) -> tuple[Array, Array]:
    """Project a close pair's balls along the gripper's joints, so that they block what any position of those does."""
    kept = robot.arm_joints()[levers > 0]
    if kept.all() or not len(balls):
        return balls, levers
    leaves = balls[balls["left"] == 0]
    centers = np.pad(leaves["center"][:, np.flatnonzero(kept)], ((0, 0), (0, 3 - kept.sum())))
    distinct = np.unique(np.column_stack([centers, leaves["radius"]]), axis=0)
    projected = make_nodes(SPHERE, len(distinct), center=distinct[:, :3], radius=distinct[:, 3])
    return build_tree(projected), levers * robot.arm_joints()


def cover_arm(scene: Scene, tight: bool, may_hurry: bool = False) -> ArmCovers:
    """Return the covers of a scene's arm: the tight ones of format 2, or the coarse ones of format 1."""
    scene, robot = _without_obstacles(scene, tight), scene.robot
    may_hurry = may_hurry and any(map(is_detailed, robot.links))  # else the covers are those of the environments
    key = scene.geometry_digest(), tight and (robot.tip_body, robot.palms), may_hurry
    arrays = cached("arm", key, lambda: ArmBuilder(scene, tight, may_hurry).build())
    return _assemble(_Source(scene, arrays), key, np.zeros(len(robot.joint_names), dtype=bool))


def _assemble(source: _Source, key: object, beyond: Array) -> ArmCovers:
    scene, arrays, robot = source.scene, source.arrays, source.scene.robot
    close, harmless, touching = (list(map(tuple, arrays[name].tolist())) for name in ("close", "harmless", "touching"))
    plain, forest = Kinematics(robot), Forest()
    links = {
        link.name: LinkCover(link.name, link.body, arrays[f"link {k}"].view(NODE), plain)
        for k, link in enumerate(robot.links)
    }
    links = with_swept_fingers(robot, links) if source.sweeps_fingers else links
    roots = {name: forest.add(link.tree) for name, link in links.items()} | {FLOOR: forest.add(make_nodes(PLANE))}
    by_spheres = [
        against_world(links[a], b, roots) if b == FLOOR else between_links(links[a], links[b], roots)
        for (a, b), why in all_pairs(replace(scene, obstacles=[]))
        if not why and (a, b) not in close + touching
    ]
    bodies, by_balls = list(robot.bodies), []
    for k, pair in enumerate(close):
        balls, levers, parent = arrays[f"balls {k}"].view(NODE), arrays[f"levers {k}"], 0
        if source.sweeps_fingers:
            balls, levers = _at_any_grip(robot, balls, levers)
        if not (len(balls) and levers.any()):
            continue
        for axis, joint in enumerate(np.flatnonzero(levers).tolist()):
            bodies.append(Body(parent=parent, source=joint, ratio=levers[joint], axis=np.eye(3)[axis], prismatic=True))
            parent = len(bodies) - 1
        ends = forest.add(make_nodes(SPHERE)), forest.add(balls)
        by_balls.append(Barrier(pair, ends, (parent, 0), levers, is_self=True, lever=levers.max()))
    kinematics = Kinematics(replace(robot, bodies=bodies))
    return ArmCovers(
        kinematics, list(links.values()), forest.nodes(), roots, by_spheres, by_balls, set(harmless), touching, key,
        beyond, source,
    )  # fmt: skip
