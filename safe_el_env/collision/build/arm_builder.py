"""Making an arm's covers: spheres for each link, with more care where a pair is tight."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.cores import usable_cores
from safe_el_env.base.files import cached
from safe_el_env.base.progress import progress
from safe_el_env.collision.build import close_pairs
from safe_el_env.collision.build.close_pairs import HullPair
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.collision.build.links import (
    LinkCover,
    against_world,
    between_links,
    coarse_tolerance,
    covers_of,
    link_tree,
    quick_link_tree,
    tight_tolerances,
)
from safe_el_env.collision.build.obstacles import obstacle_tree
from safe_el_env.collision.build.pairs import EXACT_WASTE, WASTE, never_touches, room_needed, stay_level
from safe_el_env.collision.build.spheres import AFFORDABLE, DETAILED, MARGIN, excess, shrunk
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.nodes import NODE, PLANE, SPHERE, Forest, make_nodes
from safe_el_env.formats.geometry import transform
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import FLOOR, SKIN, Link, Scene
from safe_el_env.scene.pairs import POSES, TOUCH, Pair, all_pairs, may_always_touch

FINEST = 0.0005
CLOSE = 0.025  # m; among tight covers, only a pair that is usually nearer than this may get balls
LARGE = 0.02  # m between a link's surface points; finer spheres on so large a link would take minutes


def is_detailed(link: Link) -> bool:
    return sum(len(shape.mesh.faces) for shape in link.shapes if shape.mesh) > DETAILED


def hull_pair(kinematics: Kinematics, a: Link, b: Link) -> HullPair:
    return HullPair(kinematics, a.body, Hulls(a, LARGE), b.body, Hulls(b, LARGE))


def pair_balls(kinematics: Kinematics, a: Link, b: Link, exact: HullPair) -> tuple[Array, bool]:
    robot, cell = kinematics.robot, 0.35 * coarse_tolerance(kinematics)
    solids = [(link.body, [shape.content() for shape in link.shapes]) for link in (a, b)]

    def make() -> dict[str, Array]:
        tree, ran_out = close_pairs.ball_tree(robot, exact, cell)
        return {"tree": tree, "ran out": np.array(ran_out)}

    # Only the joints between the two count, so the balls serve wherever the arm is mounted.
    between, joints = sorted({*robot.chain(a.body)} ^ {*robot.chain(b.body)}), np.flatnonzero(exact.levers)
    linkage = [robot.linkage()[body] for body in between], robot.lower[joints], robot.upper[joints]
    stored = cached("balls", (linkage, solids, cell), make)
    return stored["tree"].view(NODE), bool(stored["ran out"])


class ArmBuilder:
    """Covers each link, judges each pair on sampled poses, and takes more care where it is tight.

    If it `may_hurry`, a link of many faces gets the quick fit at first.
    """

    def __init__(self, scene: Scene, tight: bool, may_hurry: bool = False) -> None:
        self.scene, self.kinematics, self.tight = scene, Kinematics(scene.robot), tight
        self.links = {link.name: link for link in scene.robot.links}
        coarse = coarse_tolerance(self.kinematics)
        self.tolerance = tight_tolerances(self.kinematics) if tight else dict.fromkeys(self.links, coarse)
        with ThreadPoolExecutor(usable_cores()) as pool:
            self.hulls = dict(zip(self.links, pool.map(Hulls, self.links.values(), self.tolerance.values())))
        self.hurried = {name for name, link in self.links.items() if may_hurry and is_detailed(link)}
        self.tolerances = {name: np.full(len(h.surface), self.tolerance[name]) for name, h in self.hulls.items()}
        self.forest, self.covers = Forest(), dict[str, LinkCover]()
        self.roots = {each.name: self.forest.add(obstacle_tree(each, tight).nodes) for each in scene.obstacles}
        self.roots[FLOOR] = self.forest.add(make_nodes(PLANE))
        self.by_spheres = [pair for pair, why in all_pairs(scene) if not why]
        self.close: dict[Pair, HullPair] = {}
        self.touching: list[Pair] = []
        self.spared: set[Pair] = set()  # these stay level, and finer spheres for them would not fit the budget
        self.excess: dict[str, float] = {}  # how much further than was asked each link's spheres stand out
        self.qs = scene.robot.sample(np.random.default_rng(0), POSES)

    def tree(self, name: str) -> Array:
        tree = link_tree(self.links[name], self.hulls[name], self.tolerances[name])
        return shrunk(tree) if self.tight else tree  # format 1 keeps the trees that it was released with

    def first_tree(self, name: str) -> Array:
        if name not in self.hurried:
            return self.tree(name)
        key = [shape.content() for shape in self.links[name].shapes], self.tolerance[name]
        stored = cached("quick", key, lambda: {"tree": quick_link_tree(self.hulls[name].meshes, self.tolerance[name])})
        return stored["tree"].view(NODE)

    def add_cover(self, name: str, tree: Array) -> None:
        """Take a link's cover. A refinement that ran out of budget can be coarser than the first, which then stays."""

        def excess_of(link: LinkCover) -> float:
            if name in self.hurried and name not in self.covers:  # it is measured from the hulls, not from samples
                standing_out = self.hulls[name].distances(link.spheres[:, :3])[0] + link.spheres[:, 3] - SKIN
                return max(round(standing_out.max() - (1 + MARGIN) * self.tolerance[name], 6), 0.0)
            return excess(self.hulls[name], self.tolerances[name], link.spheres - [0, 0, 0, SKIN])

        new = LinkCover(name, self.links[name].body, tree, self.kinematics)
        best = min(new, self.covers.get(name, new), key=excess_of)
        self.roots[name], self.excess[name], self.covers[name] = self.forest.add(best.tree), excess_of(best), best

    def body(self, name: str) -> int:
        return self.links[name].body if name in self.links else 0

    def alone(self, nodes: Array, pair: Pair) -> Covers:
        link, other = self.covers[pair[0]], self.covers.get(pair[1])
        barrier = between_links(link, other, self.roots) if other else against_world(link, pair[1], self.roots)
        return covers_of(self.kinematics, nodes, [barrier])

    def distances(self, trees: Covers, pair: Pair, cutoff: float, sample: int) -> list[Array]:
        """Return the distance from each link's surface points to the other of the pair, in a sampled pose."""
        poses, sides = self.kinematics.poses(self.qs[sample]), []
        for name, other in (pair, pair[::-1]):
            if name not in self.links:
                continue
            into_other = np.linalg.solve(poses[self.body(other)], poses[self.body(name)])
            points = transform(into_other, self.hulls[name].surface)
            if other in self.links:
                sides.append(self.hulls[other].distances(points, cutoff)[0])
            else:
                sides.append(trees.point_gaps(self.roots[other], points, cutoff))
        return sides

    def settle(self, pair: Pair, blocked: Array) -> bool:
        """Leave out a pair that always touches, or mark a close one for balls. Return whether either was done."""
        (a, b), exact, touching = pair, None, np.zeros_like(blocked)
        if b in self.links:
            exact = HullPair(self.kinematics, self.body(a), self.hulls[a], self.body(b), self.hulls[b])
            touching[blocked] = exact.clearances(self.qs[blocked], 2 * TOUCH) <= TOUCH
        elif blocked.all() and may_always_touch(self.scene, pair):
            corners = np.vstack([mesh.vertices for mesh in self.hulls[a].meshes])
            heights = [transform(self.kinematics.poses(q)[self.body(a)], corners)[:, 2].min() for q in self.qs]
            touching = np.array(heights) <= TOUCH
        if touching.all() and may_always_touch(self.scene, pair):
            self.touching.append(pair)
            return True
        wasteful = (blocked & ~touching).sum() > EXACT_WASTE * (~touching).sum()
        if not (exact and wasteful and np.count_nonzero(exact.levers) <= close_pairs.MAX_JOINTS):
            return False
        is_large = max(self.hulls[name].spacing for name in pair) > LARGE
        needs_fine_spheres = (blocked & ~touching).sum() > WASTE * (~touching).sum()
        if (
            self.tight
            and not (is_large and needs_fine_spheres)
            and np.median(exact.clearances(self.qs, 2 * CLOSE)) > CLOSE
        ):
            return False
        self.close[pair] = exact
        return True

    def judge(self) -> list[str]:
        """Settle the pairs that can be settled, and return the links that need finer covers."""
        finer, nodes = {}, self.forest.nodes()
        for pair in list(self.by_spheres):
            alone, fatness = self.alone(nodes, pair), 2 * (1.3 * max(self.tolerance.values()) + SKIN)
            fatness += sum(self.excess.get(name, 0.0) for name in pair)
            gaps = alone.gaps(self.qs, fatness)
            if (gaps < 0).any() and self.settle(pair, gaps < 0):
                self.by_spheres.remove(pair)
                continue
            measure = functools.partial(self.distances, alone, pair, 2 * fatness)
            rooms = room_needed(gaps, fatness, measure)
            wanted = {name: np.maximum(0.3 * (room - TOUCH), FINEST) for name, room in zip(pair, rooms)}
            is_costly = any(each.min() < AFFORDABLE * self.hulls[name].spacing for name, each in wanted.items())
            if is_costly and self.stays_level(pair):
                self.spared.add(pair)
                continue
            for name, each in wanted.items():
                if not self.excess[name]:  # else its budget has run out already
                    finer[name] = self.tolerances[name] = np.minimum(self.tolerances[name], each)
        return list(finer)

    def stays_level(self, pair: Pair) -> bool:
        a, b = pair
        corners = {name: [mesh.vertices for mesh in self.hulls[name].meshes] for name in pair if name in self.links}
        is_own = b in self.links or b == FLOOR
        return is_own and stay_level(self.kinematics, self.body(a), corners[a], self.body(b), corners.get(b))

    def balls(self, pair: Pair) -> tuple[Array, bool]:
        """Return a close pair's tree, and whether its budget ran out."""
        if self.stays_level(pair):
            return make_nodes(SPHERE, 0), False
        return pair_balls(self.kinematics, self.links[pair[0]], self.links[pair[1]], self.close[pair])

    def is_harmless(self, nodes: Array, pair: Pair) -> bool:
        alone = self.alone(nodes, pair)
        # Hulls are asked only where spheres do badly, so that ordinary arms keep their barriers and exact results.
        is_coarse = pair in self.spared or any(self.excess.get(name) for name in pair)
        by_hulls = is_coarse or (self.tight and np.median(alone.gaps(self.qs, CLOSE)) < CLOSE)
        return (bool(by_hulls) and self.stays_level(pair)) or never_touches(alone, self.qs)

    def build(self) -> dict[str, Array]:
        """Return the covers as arrays. "coarse links" and "coarse pairs" name those whose budget ran out."""
        coarse_pairs = []
        with ThreadPoolExecutor(usable_cores()) as pool, progress("covering the arm", len(self.links), "part") as bar:
            for name, tree in zip(self.links, pool.map(self.first_tree, self.links)):
                self.add_cover(name, tree)
                bar.update()
            finer = self.judge()
            bar.total += len(finer) + len(self.close)
            balls = pool.map(self.balls, self.close)
            for name, tree in zip(finer, pool.map(self.tree, finer)):
                self.add_cover(name, tree)
                bar.update()
            arrays = {f"link {k}": self.covers[name].tree for k, name in enumerate(self.links)}
            for k, ((tree, ran_out), (pair, exact)) in enumerate(zip(balls, self.close.items())):
                if ran_out:
                    coarse_pairs.append(pair)
                arrays[f"balls {k}"], arrays[f"levers {k}"] = tree, exact.levers
                bar.update()
            proofs = pool.map(functools.partial(self.is_harmless, self.forest.nodes()), self.by_spheres)
            harmless = list(itertools.compress(self.by_spheres, proofs))
        named = {
            "close": list(self.close),
            "harmless": harmless,
            "touching": self.touching,
            "coarse pairs": coarse_pairs,
        }
        arrays["coarse links"] = np.array([name for name, amount in self.excess.items() if amount], dtype=str)
        return arrays | {key: np.array(pairs, dtype=str) for key, pairs in named.items()}
