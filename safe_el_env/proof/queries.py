"""Questions about poses and paths, which leave the guard as it is."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.collision.build.parts import EARLIER
from safe_el_env.collision.search.geometry import Geometry, engulfed_gap, forget, nearest, place
from safe_el_env.collision.search.segment import Sweep, clear_share, new_sweep
from safe_el_env.proof.guard import Guard
from safe_el_env.scene.model import Robot

SHORTEST_LEG = 2e-4  # of a path; a check that gains less at a time gives up


@entry
def _clearance(geometry: Geometry, q: Array) -> float:
    place(geometry, q)
    least = engulfed_gap(geometry)
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        gap = nearest(geometry.nodes, geometry.frames, pair, least - pair.margin, -math.inf, geometry.stack)[0]
        least = min(least, gap + pair.margin)
    return least


@entry
def _is_clear(geometry: Geometry, sweep: Sweep, start: Array, move: Array) -> bool:
    forget(geometry)
    place(geometry, start)
    for k in range(len(geometry.pairs)):  # the check would let a path out of a margin
        geometry.clear[k] = nearest(geometry.nodes, geometry.frames, geometry.pairs[k], 0.0, 0.0, geometry.stack)[0]
        if geometry.clear[k] < 0:
            return False
    return engulfed_gap(geometry) >= 0 and clear_share(geometry, sweep, start, move, 0.0, 0.0) == 1


class Queries:
    """Has its own copy of the guard's present pairs. An obstacle that moves stands where it was last seen."""

    def __init__(self, guard: Guard, robot: Robot) -> None:
        covers = guard.all_covers(merged=True)
        covers = covers.only([k for k, (_, other) in enumerate(covers.names) if other != EARLIER], with_probes=True)
        self._guard, self._robot = guard, robot
        covers.pairs["max_speed"] = 0.0
        geometry, q = covers.geometry(), np.zeros(len(guard.q))
        sweep = new_sweep(covers, guard.parts.sightings, 0.0, shortest_leg=SHORTEST_LEG, most_ahead=0.0)
        self._clearance, self._is_clear = bind(_clearance, (geometry,), q), bind(_is_clear, (geometry, sweep), q, q)
        self._covers = covers
        self._roots = {(x, free): guard.root_of(x, None, free) for x in guard.fingers for free in (False, True)}

    def _cover_fingers(self, a: Array, b: Array) -> None:
        for (finger, is_free), old in self._roots.items():
            first, last = sorted(finger.slice_at(q[finger.joint]) for q in (a, b))
            if (new := self._guard.root_of(finger, (first, last))) != old:
                self._covers.replace_root(old, new, is_free)
                self._roots[finger, is_free] = new

    def clearance(self, q: Array) -> float:
        self._cover_fingers(q, q)
        return self._clearance(q)

    def is_clear(self, a: Array, b: Array) -> bool:
        if (np.minimum(a, b) < self._robot.lower).any() or (np.maximum(a, b) > self._robot.upper).any():
            return False
        self._cover_fingers(a, b)
        return self._is_clear(a, b - a)
