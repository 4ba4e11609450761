"""From a scene to its covers, through the disk cache."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import cached
from safe_el_env.base.progress import progress
from safe_el_env.covers import close_pairs
from safe_el_env.covers.covers import PROBE, Covers
from safe_el_env.covers.hull_pairs import HullPair
from safe_el_env.covers.hulls import Hulls
from safe_el_env.covers.nodes import NODE, PLANE, SPHERE, Forest, make_nodes
from safe_el_env.covers.pairs import EXACT_WASTE, never_touches, room_needed
from safe_el_env.covers.patches import obstacle_pieces
from safe_el_env.covers.search import PAIR
from safe_el_env.covers.spheres import cover
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.file import add_note
from safe_el_env.scene.geometry import components, shape_mesh, transform
from safe_el_env.scene.model import FLOOR, SKIN, Body, Scene
from safe_el_env.scene.pairs import POSES, TOUCH, TOUCHING, Pair, all_pairs
from safe_el_env.shapes.solids import TRIANGLE, Solids, build_solid, join_solids

MESH_TOLERANCE = 0.005
FINEST = 0.0005


class _Barrier(NamedTuple):
    """A row of `Covers.pairs`, and its levers."""

    record: tuple[object, ...]
    levers: Array


def _arrays(barriers: list[_Barrier], joints: int) -> dict[str, Array]:
    return {
        "pairs": np.array([each.record for each in barriers], dtype=PAIR),
        "levers": np.reshape([each.levers for each in barriers], (-1, joints)),
    }


class _Builder:
    """Covers each link coarsely, judges each pair on sampled poses, and takes more care where it is tight."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.robot, self.kinematics = scene, scene.robot, Kinematics(scene.robot)
        self.links = {link.name: link for link in scene.robot.links}
        self.joints = len(scene.robot.joint_names)
        # A raster adds margins of its own, so the covers of arms that can have one are finer.
        self.tolerance = min(0.005 if self.joints <= 3 else 0.01, max(0.012 * self.kinematics.reach[1], 0.002))
        self.hulls = {name: Hulls(link, self.tolerance) for name, link in self.links.items()}
        self.tolerances = {name: np.full(len(h.surface), self.tolerance) for name, h in self.hulls.items()}
        self.forest = Forest()
        self.spheres: dict[str, Array] = {}
        self.roots = {each.name: self.forest.plant(obstacle_pieces(each, MESH_TOLERANCE)) for each in scene.obstacles}
        self.roots[FLOOR] = self.forest.plant(make_nodes(PLANE))
        self.closed = [each for each in scene.obstacles if each.shape.mesh and not each.hollow]
        self.solids = join_solids([build_solid(shape_mesh(each.shape)) for each in self.closed])
        self.left_out = {pair: why for pair, why in all_pairs(scene) if why}
        self.by_spheres = [pair for pair, why in all_pairs(scene) if not why]
        self.by_balls: list[_Barrier] = []
        self.sliders: list[tuple[int, int, float, int]] = []  # virtual bodies: parent, joint, ratio, axis
        self.jammed: list[Pair] = []
        self.qs = scene.robot.sample(np.random.default_rng(0), POSES)

    def cover_links(self, names: list[str]) -> Covers:
        """Cover some links, and return the trees so far, with no pairs."""
        with progress("covering links", len(names), "link") as bar:
            for name in names:
                found = self.spheres[name] = cover(self.hulls[name], self.tolerances[name]) + np.array([0, 0, 0, SKIN])
                self.roots[name] = self.forest.plant(
                    make_nodes(SPHERE, len(found), center=found[:, :3], radius=found[:, 3])
                )
                bar.update()
        nothing = np.zeros(0, dtype=PAIR), np.zeros(0), np.zeros(0, dtype=PROBE)
        return Covers(self.kinematics, self.forest.nodes(), *nothing, self.solids, [], {})

    def body(self, name: str) -> int:
        return self.links[name].body if name in self.links else 0

    def barrier(self, a: str, b: str) -> _Barrier:
        levers = self.kinematics.levers(self.body(a), self.spheres[a][:, :3], self.body(b))
        if b in self.links:
            levers += self.kinematics.levers(self.body(b), self.spheres[b][:, :3], self.body(a))
        lever = max(math.hypot(*levers), 0.01)
        return _Barrier((self.roots[a], self.roots[b], self.body(a), self.body(b), lever, b in self.links), levers)

    def alone(self, trees: Covers, pair: Pair) -> Covers:
        barrier = self.barrier(*pair)
        return replace(trees, pairs=np.array([barrier.record], dtype=PAIR), levers=barrier.levers[None])

    def distances(self, trees: Covers, pair: Pair, cutoff: float, sample: int) -> list[Array]:
        """Return the distance from each link's surface points to the other of the pair, in a sampled pose."""
        poses, sides = self.kinematics.poses(self.qs[sample]), []
        for name, other in (pair, pair[::-1]):
            if name in self.links:
                points = transform(
                    np.linalg.solve(poses[self.body(other)], poses[self.body(name)]), self.hulls[name].surface
                )
                is_link = other in self.links
                sides.append(
                    self.hulls[other].distances(points, cutoff)[0]
                    if is_link
                    else trees.point_gaps(self.roots[other], points, cutoff)
                )
        return sides

    def add_balls(self, exact: HullPair) -> None:
        balls, body = close_pairs.pair_balls(self.robot, exact, 0.35 * self.tolerance), 0
        if len(balls):
            for axis, joint in enumerate(np.flatnonzero(exact.levers).tolist()):
                self.sliders.append((body, joint, exact.levers[joint], axis))
                body = len(self.robot.bodies) + len(self.sliders) - 1
            roots = self.forest.plant(make_nodes(SPHERE)), self.forest.plant(balls)
            self.by_balls.append(_Barrier((*roots, body, 0, exact.levers.max(), True), exact.levers))

    def settle(self, pair: Pair, blocked: Array) -> bool:
        """Leave a pair out if it always touches, or give it balls if it is close. Return whether either was done."""
        (a, b), exact, touching = pair, None, np.zeros_like(blocked)
        if b in self.links:
            exact = HullPair(self.kinematics, self.body(a), self.hulls[a], self.body(b), self.hulls[b])
            touching[blocked] = exact.clearances(self.qs[blocked], 2 * TOUCH) <= TOUCH
        elif b == FLOOR and self.robot.bodies[self.body(a)].parent == 0 and blocked.all():  # a hub in the floor
            corners = np.vstack([mesh.vertices for mesh in self.hulls[a].meshes])
            heights = [transform(self.kinematics.poses(q)[self.body(a)], corners)[:, 2].min() for q in self.qs]
            touching = np.array(heights) <= TOUCH
        if touching.all() and frozenset(pair) not in self.scene.check_pairs:
            self.left_out[pair] = TOUCHING
            return True
        wasteful = (blocked & ~touching).sum() > EXACT_WASTE * (~touching).sum()
        if exact and wasteful and np.count_nonzero(exact.levers) <= close_pairs.MAX_JOINTS:
            self.add_balls(exact)
            self.jammed += [pair] * bool(touching.mean() > 0.95)
            return True
        return False

    def judge(self, trees: Covers) -> list[str]:
        """Settle the pairs that can be settled, and return the links that need finer covers."""
        finer, fatness = {}, 2 * (1.3 * self.tolerance + SKIN)
        for pair in list(self.by_spheres):
            gaps = self.alone(trees, pair).gaps(self.qs, fatness)
            if (gaps < 0).any() and self.settle(pair, gaps < 0):
                self.by_spheres.remove(pair)
                continue
            measure = functools.partial(self.distances, trees, pair, 2 * fatness)
            for name, room in zip(pair, room_needed(gaps, fatness, measure)):
                wanted = np.maximum(0.3 * (room - TOUCH), FINEST)
                finer[name] = self.tolerances[name] = np.minimum(self.tolerances[name], wanted)
        return list(finer)

    def merged(self, pairs: list[Pair]) -> list[Pair]:
        """Give each link one tree of all its obstacles, so that distant ones cost nothing."""
        obstacles, merged = {each.name for each in self.scene.obstacles}, []
        for link in dict.fromkeys(a for a, b in pairs if b in obstacles):
            names = [b for a, b in pairs if a == link and b in obstacles]
            group = "\0".join(["", *names])
            if group not in self.roots:
                self.roots[group] = self.forest.join([self.roots[name] for name in names])
            merged.append((link, group))
        return merged + [pair for pair in pairs if pair[1] not in obstacles]

    def rank(self, pair: Pair) -> tuple[bool, bool, int]:
        """Order pairs so that a search soon finds a small gap: the cheap floor first, and outer links first."""
        return pair[1] != FLOOR, pair[1] in self.links, -max(map(self.body, pair))

    def probes(self) -> Array:
        found = []
        for name, spheres in self.spheres.items():
            if self.body(name):
                meshes = [k for k, each in enumerate(self.closed) if (name, each.name) not in self.left_out]
                overlap = cdist(spheres[:, :3], spheres[:, :3]) < spheres[:, 3] + spheres[:, 3:]
                firsts = np.unique(components(np.argwhere(overlap), len(spheres)), return_index=True)[1]
                found += [(self.body(name), spheres[i, :3], spheres[i, 3], mesh) for i in firsts for mesh in meshes]
        return np.array(found, dtype=PROBE)

    def build(self) -> dict[str, Array]:
        trees, pairs = self.cover_links(self.judge(self.cover_links(list(self.links)))), []
        for pair in self.by_spheres:
            alone = self.alone(trees, pair)
            share = (alone.gaps(self.qs, 1e-9) < 0).mean()
            pairs += [pair] * bool(share or not never_touches(alone))
            self.jammed += [pair] * bool(share > 0.95)
        barriers = [self.barrier(*pair) for pair in sorted(self.merged(pairs), key=self.rank)] + self.by_balls
        spheres = [self.spheres[name] for name in self.links]
        return {
            "nodes": self.forest.nodes(),
            **_arrays(barriers, self.joints),
            "sliders": np.array(self.sliders),
            "probes": self.probes(),
            **self.solids._asdict(),
            "spheres": np.vstack(spheres),
            "sphere_ends": np.cumsum([len(each) for each in spheres]),
            "left_out": np.array([(*pair, why) for pair, why in self.left_out.items()], dtype=str),
            "jammed": np.array(self.jammed, dtype=str),
        }


def build_covers(scene: Scene) -> Covers:
    """Return a scene's covers, and note the pairs that the user should know about."""
    arrays = cached("covers", scene.geometry_digest(), lambda: _Builder(scene).build())
    left_out = {(a, b): why for a, b, why in arrays["left_out"].tolist()}
    for (link, other), why in left_out.items():
        if why == TOUCHING and other == FLOOR:
            add_note(scene, f"{scene.path}: link {link!r} touches the floor in every pose, so that contact is ignored")
    for a, b in arrays["jammed"].tolist():
        add_note(
            scene,
            f"{scene.path}: {a!r} is in or against {b!r} in nearly every pose; move one of them, "
            f'or allow the contact with ignore_pairs = [["{a}", "{b}"]] under [robot]',
        )
    sliders = [
        Body(parent=int(parent), source=int(joint), ratio=ratio, axis=np.eye(3)[int(axis)], prismatic=True)
        for parent, joint, ratio, axis in arrays["sliders"]
    ]
    return Covers(
        Kinematics(replace(scene.robot, bodies=scene.robot.bodies + sliders)),
        arrays["nodes"].view(NODE),
        arrays["pairs"].view(PAIR),
        arrays["levers"],
        arrays["probes"].view(PROBE),
        Solids(arrays["triangles"].view(TRIANGLE), arrays["boxes"], arrays["starts"], arrays["offsets"]),
        np.split(arrays["spheres"], arrays["sphere_ends"][:-1]),
        left_out,
    )
