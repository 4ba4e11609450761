"""A link's cover, how far its spheres may stand out in metres, and the barrier between it and something else."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import cached
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.collision.build.quick_spheres import quick_cover, quick_tree
from safe_el_env.collision.build.spheres import MARGIN, cover
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.nodes import NODE, SPHERE, build_tree, make_nodes
from safe_el_env.collision.search.geometry import PAIR
from safe_el_env.formats.geometry import components
from safe_el_env.formats.shapes import Mesh
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import SKIN, Link
from safe_el_env.scene.pairs import Pair

ARM, HAND = 0.0045, 0.0018  # tight covers, on an arm of ordinary size
USUAL_REACH = 1.6  # a longer arm has coarser covers in proportion, or their spheres would be too many


def standout(tolerance: float) -> float:
    """Return about the most by which a cover of some tolerance stands out from its solid."""
    return 1.3 * tolerance + SKIN


def coarse_tolerance(kinematics: Kinematics) -> float:
    """Return the tolerance of format 1. A raster adds margins of its own, so an arm that can have one is finer."""
    most = 0.005 if len(kinematics.robot.joint_names) <= 3 else 0.01
    return min(most, max(0.012 * kinematics.reach[1], 0.002))


def tight_tolerances(kinematics: Kinematics) -> dict[str, float]:
    """Return each link's tolerance in format 2.

    It is least for the hand, and all beyond a fork near the tip, unless that is the whole of a short chain.
    """
    robot, scale = kinematics.robot, max(kinematics.reach[1] / USUAL_REACH, 1.0)
    hand = robot.branch(min([*robot.forks_near_tip(), robot.tip_body])) | robot.hand_bodies()
    hand, most = hand if len(robot.joint_names) > 3 else set(), coarse_tolerance(kinematics)
    return {link.name: min(scale * (HAND if link.body in hand else ARM), most) for link in robot.links}


def link_tree(link: Link, hulls: Hulls, tolerances: Array) -> Array:
    """Return a tree of spheres that enclose a link, and stand out from each of `hulls.surface` by its tolerance."""

    def build() -> dict[str, Array]:
        spheres = cover(hulls, tolerances)
        nodes = make_nodes(SPHERE, len(spheres), center=spheres[:, :3], radius=spheres[:, 3] + SKIN)
        return {"tree": build_tree(nodes)}

    key = [shape.content() for shape in link.shapes], hulls.spacing, tolerances
    return cached("link", key, build)["tree"].view(NODE)


def quick_link_tree(hulls: list[Mesh], tolerance: float) -> Array:
    """Return a tree that stands out no further than `link_tree`'s. It has more spheres, and is far quicker to make."""
    return quick_tree(quick_cover(hulls, (1 + MARGIN) * tolerance) + np.array([0, 0, 0, SKIN]))


@dataclass(frozen=True, eq=False)
class LinkCover:
    """The spheres of a link or a carried object, in its body's frame."""

    name: str
    body: int
    tree: Array
    kinematics: Kinematics

    @cached_property
    def spheres(self) -> Array:
        """Rows (x, y, z, radius)."""
        leaves = self.tree[self.tree["left"] == 0]
        return np.column_stack([leaves["center"], leaves["radius"]])

    @cached_property
    def clumps(self) -> Array:
        """For each connected clump, its first sphere, and those that lie furthest each way along each axis."""
        centers, radii = self.spheres[:, :3], self.spheres[:, 3:]
        labels = components(np.argwhere(cdist(centers, centers) < radii + radii.T), len(centers))
        clumps = (self.spheres[labels == label] for label in np.unique(labels))
        return np.array([x[[0, *x[:, :3].argmin(axis=0), *x[:, :3].argmax(axis=0)]] for x in clumps])

    @cached_property
    def world_levers(self) -> Array:
        return self.kinematics.levers(self.body, self.spheres[:, :3])

    def levers_against(self, other: "LinkCover") -> Array:
        ours = self.kinematics.levers(self.body, self.spheres[:, :3], other.body)
        return ours + self.kinematics.levers(other.body, other.spheres[:, :3], self.body)


class Barrier(NamedTuple):
    """A pair of trees that must stay apart: a row of each of `Covers.names`, `pairs` and `levers`."""

    names: Pair
    roots: tuple[int, int]
    bodies: tuple[int, int]
    levers: Array
    is_self: bool = False
    max_speed: float = 0.0
    lever: float = 0.0  # if it is not the norm of `levers`


def between_links(a: LinkCover, b: LinkCover, roots: dict[str, int]) -> Barrier:
    return Barrier((a.name, b.name), (roots[a.name], roots[b.name]), (a.body, b.body), a.levers_against(b), True)


def against_world(link: LinkCover, name: str, roots: dict[str, int], body: int = 0, max_speed: float = 0.0) -> Barrier:
    pair = link.name, name
    return Barrier(pair, (roots[link.name], roots[name]), (link.body, body), link.world_levers, False, max_speed)


def covers_of(kinematics: Kinematics, nodes: Array, barriers: Sequence[Barrier]) -> Covers:
    rows = [
        (*each.roots, *each.bodies, each.lever or max(math.hypot(*each.levers), 0.01), each.is_self, each.max_speed)
        for each in barriers
    ]
    pairs = np.zeros(len(rows), dtype=PAIR)
    for name, column in zip(("a", "b", "body_a", "body_b", "lever", "is_self", "max_speed"), zip(*rows)):
        pairs[name] = column
    pairs["fingers"] = -1
    levers = np.array([each.levers for each in barriers], dtype=float).reshape(-1, len(kinematics.robot.joint_names))
    return Covers(kinematics, nodes, pairs, levers, [each.names for each in barriers])
