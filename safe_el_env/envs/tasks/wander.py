"""Starts and goals among tight covers. They are joined by straight moves that the shield's check proves clear."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import accumulate, assign, inner, shorten
from safe_el_env.collision.checker import Checker, gap_at
from safe_el_env.collision.search.geometry import Geometry, forget
from safe_el_env.collision.search.segment import Sweep, clear_share
from safe_el_env.laws.setup import Setup

ROOM, OWN_ROOM = 0.015, 0.002  # m beyond the margin at a start or goal: from the surroundings, and from the arm
WARNING = 0.5  # s; no moving obstacle can reach a start sooner
LEG, JOURNEY, LEGS = 1.5, 4.0, 40  # rad in a straight move, and in all of them; and the most that are tried
BATCH, TRIES = 16, 5000


class Walker(NamedTuple):
    """All the pairs, and those that do not move with their check."""

    geometry: Geometry
    still: Geometry
    sweep: Sweep
    at: Array
    move: Array


@entry
def _first_with_room(walker: Walker, qs: Array, less: Array) -> int:
    """`less` has the room that each pair needs, negated."""
    for i in range(len(qs)):
        if gap_at(walker.geometry, qs[i], 0.0, 0.0, less) >= 0:
            return i
    return -1


@entry
def _walk(walker: Walker, targets: Array, q: Array, less: Array) -> None:
    """Move q towards each target in turn, as far as is clear, and leave it at the last place with room."""
    at, move, travelled = walker.at, walker.move, 0.0
    assign(at, q, 1.0)
    for i in range(len(targets)):
        assign(move, targets[i], 1.0)
        accumulate(move, at, -1.0)
        shorten(move, LEG)
        forget(walker.still)
        done = clear_share(walker.still, walker.sweep, at, move, 0.0, 0.0)
        done *= 1.0 if done == 1 else 0.8
        accumulate(at, move, done)
        travelled += done * math.sqrt(inner(move, move))
        if done > 0 and gap_at(walker.geometry, at, 0.0, 0.0, less) >= 0:
            assign(q, at, 1.0)
            if travelled >= JOURNEY:
                return


class Wanderer:
    """Draws configurations that have room, in the obstacles' present places."""

    def __init__(self, setup: Setup) -> None:
        covers, robot = setup.margins.apply(setup.covers, setup.parts.arm), setup.robot
        pairs, n = covers.pairs, len(robot.joint_names)
        rooms = np.where(pairs["is_self"], OWN_ROOM, ROOM * min(setup.kinematics.reach[1], 1.0))
        self._rooms, self._pairs = rooms + WARNING * pairs["max_speed"], pairs
        still = Checker(covers.only(np.flatnonzero(pairs["max_speed"] == 0)), shortest_leg=0.08, most_ahead=0.0)
        walker = Walker(covers.geometry(), still.geometry, still.sweep, np.zeros(n), np.zeros(n))
        self._first_with_room = bind(_first_with_room, (walker,), np.zeros((2, n)), rooms)
        self._walk = bind(_walk, (walker,), np.zeros((2, n)), np.zeros(n), rooms)
        low, high = robot.span()
        inset = np.minimum(0.05, (high - low) / 20)
        self._low, self._range = low + inset, high - low - 2 * inset

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._low + self._range * rng.random((count, len(self._low)))

    def has_room(self, q: Array) -> bool:
        return self._first_with_room(q[None], -0.3 * self._rooms) == 0

    def draw(self, rng: np.random.Generator) -> Array | None:
        """Return a random configuration, with less room if none is found with all, or else None."""
        for less in (-self._rooms, -0.1 * self._rooms, self._pairs["margin"].copy()):
            for _ in range(TRIES // 3 // BATCH):
                qs = self._sample(rng, BATCH)
                if (found := self._first_with_room(qs, less)) >= 0:
                    return qs[found].copy()
        return None

    def ends(self, rng: np.random.Generator, q: Array, to_a_start: bool = False) -> Iterator[Array]:
        """Yield a few configurations that can be reached from q."""
        for share in (1.0, 1.0, 1.0, 0.1, 0.1):
            end = q.copy()
            less = np.where(to_a_start | (self._pairs["max_speed"] == 0), -share * self._rooms, np.inf)
            self._walk(self._sample(rng, LEGS), end, less)
            yield end
