"""Barriers on demand: every link's cover against the obstacles, the floor and the other links."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import entry
from safe_el_env.base.vectors import store, vec
from safe_el_env.covers.search import NO_CURVE, NO_ROWS, PAIR, Rows, new_rows, new_stack, search
from safe_el_env.robot.kinematics import Kinematics, place_bodies, world_point
from safe_el_env.shapes.solids import Solids, is_inside, solid_at

# One sphere of each connected clump. A clump that crosses no surface is wholly in or out of a mesh.
PROBE = record_type(body="i8", center=("f8", 3), radius="f8", mesh="i8")
# What is known of a cell of joint space.
FREE, CENTER_FREE, CENTER_BLOCKED, BLOCKED = range(4)


@entry
def engulfed_gap(probes: Array, solids: Solids, frames: Array, stack: Array) -> float:
    """Return a negative gap if a link is inside a mesh, and infinity if none is."""
    for i in range(len(probes)):
        point = world_point(frames[probes[i].body], vec(probes[i].center))
        if is_inside(solid_at(solids, probes[i].mesh), point, stack):
            return -probes[i].radius
    return math.inf


@entry
def _measure(
    joints: Array, frames: Array, nodes: Array, pairs: Array, reaches: Array, probes: Array, solids: Solids,
    qs: Array, rows: Rows, stack: Array, states: Array, gaps: Array,
) -> None:  # fmt: skip
    """Give each q the state of its cell, within which pair k's gap changes by `reaches[k]` at most."""
    for i in range(len(qs)):
        place_bodies(joints, qs[i], frames)
        state = FREE
        for k in range(len(pairs)):
            reach = reaches[k]
            gap = search(nodes, pairs[k], joints, frames, reach, -reach, NO_CURVE, rows, NO_ROWS, NO_ROWS, stack)[0]
            gaps[i] = min(gaps[i], gap)
            if gap < reach:
                state = max(state, BLOCKED if gap < -reach else CENTER_BLOCKED if gap < 0 else CENTER_FREE)
            if state == BLOCKED:
                break
        inside = engulfed_gap(probes, solids, frames, stack) if state < CENTER_BLOCKED else math.inf
        if inside < 0:
            state, gaps[i] = BLOCKED if state == FREE else CENTER_BLOCKED, inside
        states[i] = state


@entry
def _point_gaps(
    joints: Array, frames: Array, nodes: Array, pairs: Array, points: Array, rows: Rows, stack: Array, gaps: Array
) -> None:
    for i in range(len(points)):
        store(nodes[0].center, vec(points[i]))
        gaps[i] = search(nodes, pairs[0], joints, frames, gaps[i], 0.0, NO_CURVE, rows, NO_ROWS, NO_ROWS, stack)[0]


@dataclass(frozen=True, eq=False)
class Covers:
    """A scene's trees, and the pairs of them that must stay apart.

    Attributes:
        levers: For each pair, a bound on how much a unit move of each joint changes its gap.
        spheres: For each link, rows (x, y, z, radius) in its body's frame.
        left_out: Why each pair of names has no barrier and does not count in the cost.
    """

    kinematics: Kinematics
    nodes: Array
    pairs: Array
    levers: Array
    probes: Array
    solids: Solids
    spheres: list[Array]
    left_out: dict[tuple[str, str], str]

    def _measure(self, qs: Array, reaches: Array) -> tuple[Array, Array]:
        states, gaps = np.empty(len(qs), dtype=np.int64), np.full(len(qs), np.inf)
        geometry = (self.kinematics.joints, self.kinematics.new_frames(), self.nodes, self.pairs, reaches)
        qs = np.array(qs, dtype=float, order="C")
        _measure(*geometry, self.probes, self.solids, qs, new_rows(1, 1), new_stack(), states, gaps)
        return states, gaps

    def classify(self, centers: Array, half: Array) -> Array:
        """Return what is known of the cells `centers` +- `half`. FREE is a proof."""
        return self._measure(centers, self.levers @ half)[0]

    def gaps(self, qs: Array, reach: float) -> Array:
        """Return the least gap of each configuration, in metres, clipped to +- `reach`."""
        return self._measure(qs, np.full(len(self.pairs), reach))[1].clip(-reach, reach)

    def self_pairs(self) -> "Covers":
        """Return the covers with only the pairs of two links."""
        own = self.pairs["is_self"] != 0
        return replace(self, pairs=self.pairs[own], levers=self.levers[own], probes=self.probes[:0])

    def inside_gap(self, q: Array) -> float:
        """Return a negative gap if a link is inside a mesh, and infinity if none is."""
        return engulfed_gap(self.probes, self.solids, self.kinematics.frames(q), new_stack())

    def point_gaps(self, root: int, points: Array, cutoff: float) -> Array:
        """Return the distance, up to `cutoff`, from world points to an obstacle's tree."""
        gaps, pairs = np.full(len(points), cutoff), np.array([(0, root, 0, 0, 1.0, False)], dtype=PAIR)
        joints, frames = self.kinematics.joints, self.kinematics.new_frames()
        _point_gaps(joints, frames, self.nodes, pairs, np.ascontiguousarray(points), new_rows(1, 1), new_stack(), gaps)
        return gaps

    def leaves(self, root: int) -> Iterator[int]:
        """Yield the leaves of a tree."""
        node = self.nodes[root]
        if node["left"]:
            yield from self.leaves(node["left"])
            yield from self.leaves(node["right"])
        else:
            yield int(root)
