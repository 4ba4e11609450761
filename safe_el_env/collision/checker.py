"""The questions that can be asked of some covers: about a pose, and about a straight move."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled, refill
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import store, sub, times
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.nodes import separation
from safe_el_env.collision.search import geometry as searches
from safe_el_env.collision.search.geometry import ONE_CENTER, Geometry, engulfed_gap, forget, least_gap, nearest, place
from safe_el_env.collision.search.segment import Sweep, clear_share, new_sweep
from safe_el_env.robot.kinematics import world_point


@entry
def gap_at(geometry: Geometry, q: Array, least: float, enough: float, more: Array) -> float:
    """Return `least_gap` at q. It is negative too if a link is inside a mesh."""
    forget(geometry)
    place(geometry, q)
    gap = least_gap(geometry, least, enough, 0.0, more)
    return gap if gap < enough else min(gap, engulfed_gap(geometry, ONE_CENTER))


@inlined
def _cover_fingers(geometry: Geometry, a: Array, b: Array) -> None:
    for k in range(len(geometry.fingers)):
        finger = geometry.fingers[k]
        ends = searches.slice_at(finger, a[finger.joint]), searches.slice_at(finger, b[finger.joint])
        for is_free in (False, True):
            searches.cover_slices(geometry.pairs, geometry.fingers, finger.joint, min(ends), max(ends), is_free)


@entry
def _clearance(geometry: Geometry, q: Array, margins: Array) -> float:
    _cover_fingers(geometry, q, q)
    return gap_at(geometry, q, math.inf, -math.inf, margins)


@entry
def _is_clear(geometry: Geometry, sweep: Sweep, a: Array, b: Array, move: Array) -> bool:
    _cover_fingers(geometry, a, b)
    return gap_at(geometry, a, 0.0, 0.0, move[:0]) >= 0 and clear_share(geometry, sweep, a, move, 0.0, 0.0) == 1


@entry
def _measure_gaps(geometry: Geometry, q: Array, cutoff: float, gaps: Array) -> None:
    place(geometry, q)
    for k in range(len(gaps)):
        gaps[k] = nearest(geometry, geometry.pairs[k], cutoff, -math.inf)[0]


@entry
def _nearest_piece(geometry: Geometry, k: int, q: Array) -> int:
    place(geometry, q)
    return nearest(geometry, geometry.pairs[k], math.inf, -math.inf)[2]


@entry
def _list_near_points(geometry: Geometry, k: int, q: Array, cutoff: float, out: Array) -> int:
    place(geometry, q)
    pair, count = geometry.pairs[k], 0
    gap, i, j, top = searches.next_below(geometry, pair, cutoff, searches.begin_search(geometry, pair.a, pair.b))
    while gap < cutoff:
        piece, x = geometry.nodes[j], searches.center_in_b(geometry, pair, i)
        distance, away = separation(piece, x)
        if count < len(out):
            store(out[count], world_point(geometry.frames[pair.body_b], sub(x, times(away, distance - piece.radius))))
        count += 1
        gap, i, j, top = searches.next_below(geometry, pair, cutoff, top)
    return count


class Checker:
    """Measures covers, with working memory of its own. `shortest_leg` and `most_ahead` are those of `Sweep`.

    `geometry` has the covers as kernels take them. Like `sweep`, it keeps its address when the covers change.
    """

    def __init__(self, covers: Covers, shortest_leg: float = 0.02, most_ahead: float = 0.012) -> None:
        self.covers, self._effort, q = covers, (shortest_leg, most_ahead), np.zeros(1)
        self.geometry: Geometry = bundled(covers.geometry())
        self.sweep: Sweep = bundled(new_sweep(covers, *self._effort))
        self._measure_gaps = bind(_measure_gaps, (self.geometry,), q, 0.0, q)
        self._list_near_points = bind(_list_near_points, (self.geometry,), 0, q, 0.0, q[None])
        self._clearance = bind(_clearance, (self.geometry,), q, q)
        self._is_clear = bind(_is_clear, (self.geometry, self.sweep), q, q, q)

    def take(self, covers: Covers) -> None:
        """Go on with other covers of the same arm."""
        self.covers = covers
        refill(self.geometry, covers.geometry())
        refill(self.sweep, new_sweep(covers, *self._effort))

    def gaps(self, q: Array, cutoff: float) -> list[float]:
        """Return each pair's gap, which is exact up to `cutoff`."""
        self._measure_gaps(q, cutoff, gaps := np.empty(len(self.covers.names)))
        return gaps.tolist()

    def nearest_piece(self, k: int, q: Array) -> int:
        """Return the leaf on the far side of pair k that has its least gap."""
        return int(bind(_nearest_piece, (self.geometry,), k, q)(k, q))

    def near_points(self, k: int, q: Array, cutoff: float = 0.0) -> Array:
        """Return the nearest point of each piece to each sphere of pair k whose gap to it is below a cutoff."""
        points = np.empty((0, 3))
        while (count := self._list_near_points(k, q, cutoff, points)) > len(points):
            points = np.empty((count, 3))
        return points

    def clearance(self, q: Array) -> float:
        """Return the least distance between two covers, with the fingers where q has them."""
        return self._clearance(q, self.covers.pairs["margin"].copy())

    def is_clear(self, a: Array, b: Array) -> bool:
        """Return whether every gap is proved to be 0 or more, all along the straight line from a to b."""
        return self._is_clear(a, b, b - a)
