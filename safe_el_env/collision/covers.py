"""Barriers on demand: every link's cover against the obstacles, the floor and the other links."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.base.jit import bind, entry, threaded_entry
from safe_el_env.base.vectors import store, vec
from safe_el_env.collision.search import geometry as searches
from safe_el_env.collision.search.geometry import FINGER, OVERLAP, PAIR, PROBE, SIGHTING, Geometry, nearest, place
from safe_el_env.robot.kinematics import FRAME, Kinematics
from safe_el_env.scene.pairs import Pair
from safe_el_env.shapes.box_tree import STACK
from safe_el_env.shapes.solids import Solids, join_solids

# What is known of a cell of joint space.
FREE, CENTER_FREE, CENTER_BLOCKED, BLOCKED = range(4)


@threaded_entry
def _measure(geometry: Geometry, reaches: Array, qs: Array, states: Array, gaps: Array) -> None:
    """Give each q the state of its cell, within which pair k's gap changes by `reaches[k]` at most."""
    for i in range(len(qs)):
        place(geometry, qs[i])
        state = FREE
        for k in range(len(reaches)):
            reach = reaches[k]
            gap = nearest(geometry, geometry.pairs[k], reach, -reach)[0]
            gaps[i] = min(gaps[i], gap)
            if gap < reach:
                state = max(state, BLOCKED if gap < -reach else CENTER_BLOCKED if gap < 0 else CENTER_FREE)
            if state == BLOCKED:
                break
        inside = searches.engulfed_gap(geometry, searches.ONE_CENTER) if state < CENTER_BLOCKED else np.inf
        if inside < 0:
            state, gaps[i] = BLOCKED if state == FREE else CENTER_BLOCKED, inside
        states[i] = state


@entry
def _point_gaps(geometry: Geometry, points: Array, gaps: Array) -> None:
    for i in range(len(points)):
        store(geometry.nodes[0].center, vec(points[i]))
        gaps[i] = min(gaps[i], nearest(geometry, geometry.pairs[0], gaps[i], 0.0)[0])


def new_stack() -> Array:
    return np.empty(2 * STACK, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Covers:
    """A scene's trees, and the pairs of them that must stay apart.

    Attributes:
        levers: For each pair, a bound on how much a unit move of each joint changes its gap.
        names: For each pair, the link and what it is kept from. That may be several obstacles in one tree.
        trees: Where the nodes of the arm and the floor begin, and then those of each obstacle, and their end.
        roots: The node at which each named tree begins.
        poses: The frames of the obstacles that can be moved. Each has one of the `sightings`.
        meshes: For each of the `trees`, which of the `solids` it covers, or -1.
    """

    kinematics: Kinematics
    nodes: Array
    pairs: Array
    levers: Array
    names: list[Pair]
    trees: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    roots: dict[str, int] = field(default_factory=dict)
    poses: Array = field(default_factory=lambda: np.zeros(0, dtype=FRAME))
    sightings: Array = field(default_factory=lambda: np.zeros(0, dtype=SIGHTING))
    probes: Array = field(default_factory=lambda: np.zeros(0, dtype=PROBE))
    solids: Solids = field(default_factory=lambda: join_solids([]))
    meshes: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    fingers: Array = field(default_factory=lambda: np.zeros(0, dtype=FINGER))

    def geometry(self) -> Geometry:
        """Return what kernels take, with fresh working memory."""
        frames = self.kinematics.new_frames(len(self.poses)), self.kinematics.new_frames()
        unknown = np.full(len(self.pairs), -np.inf)
        overlaps = np.zeros((len(self.pairs), searches.MOST_OVERLAPS), dtype=OVERLAP)
        by_body = self.pairs["body_b"].argsort(kind="stable")
        loose_bodies = len(self.kinematics.joints) + np.arange(len(self.poses) + 1)
        starts = self.pairs["body_b"][by_body].searchsorted(loose_bodies)
        return Geometry(
            self.kinematics.joints, self.nodes, self.trees, self.pairs, self.levers, self.poses, self.sightings,
            self.probes, self.solids, self.meshes, self.fingers, by_body, starts, overlaps, *frames, unknown,
            unknown.copy(), new_stack(), new_stack(),
        )  # fmt: skip

    def frames(self, q: Array) -> Array:
        """Return the frames that the pairs' bodies index."""
        return concatenate([self.kinematics.frames(q), self.poses], FRAME)

    def _measure(self, qs: Array, reaches: Array) -> tuple[Array, Array]:
        states, gaps = np.empty(len(qs), dtype=np.int64), np.full(len(qs), np.inf)
        bind(_measure, (self.geometry(), reaches, np.array(qs, dtype=float, order="C"), states, gaps))()
        return states, gaps

    def classify(self, centers: Array, half: Array) -> Array:
        """Return what is known of the cells `centers` +- `half`. FREE is a proof."""
        return self._measure(centers, self.levers @ half)[0]

    def gaps(self, qs: Array, reach: float) -> Array:
        """Return the least gap of each configuration, in metres, clipped to +- `reach`."""
        return self._measure(qs, np.full(len(self.pairs), reach))[1].clip(-reach, reach)

    def only(self, chosen: Array | list[int], with_probes: bool = False) -> "Covers":
        """Return the covers with only the pairs at some indices. The probes test every link for being inside a mesh."""
        names, probes = [self.names[k] for k in chosen], self.probes if with_probes else self.probes[:0]
        return replace(self, pairs=self.pairs[chosen], levers=self.levers[chosen], names=names, probes=probes)

    def self_pairs(self) -> "Covers":
        """Return the covers with only the pairs of two links."""
        return self.only(np.flatnonzero(self.pairs["is_self"]))

    def inside_gap(self, q: Array) -> float:
        """Return a negative gap if a link is inside a mesh, and infinity if none is."""
        return float(self._measure(q[None], np.zeros(0))[1][0])

    def point_gaps(self, root: int, points: Array, cutoff: float) -> Array:
        """Return the distance, up to `cutoff`, from points to a tree, in the tree's frame."""
        gaps, pairs = np.full(len(points), cutoff), np.zeros(1, dtype=PAIR)
        pairs["b"] = root
        bind(_point_gaps, (replace(self, pairs=pairs).geometry(), np.array(points, order="C"), gaps))()
        return gaps

    def thing_at(self, k: int, leaf: int) -> str:
        """Return the name of what a leaf on the far side of pair k belongs to, even if that pair has many things."""
        start = self.trees[np.searchsorted(self.trees, leaf, side="right") - 1]
        return next((name for name, root in self.roots.items() if root == start), self.names[k][1])

    def leaves(self, root: int) -> Iterator[int]:
        """Yield the leaves of a tree."""
        node = self.nodes[root]
        if node["left"]:
            yield from self.leaves(node["left"])
            yield from self.leaves(node["right"])
        else:
            yield int(root)
