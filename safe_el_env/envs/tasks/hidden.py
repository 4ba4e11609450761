"""`Reach1` to `Reach3`: the goal is behind, under or between things, and a route to it is proved clear."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.scenery import Placement
from safe_el_env.envs.tasks.arranged import Arranged, point_at

ROUND, FLAT, ROOFS = ("pillar", "drum", "ball"), ("wall", "board", "crate", "chest"), ("shelf", "canopy")
DRAWN_IN, OVERHEAD = 0.29, 0.56  # m; the tip's distance from the base's axis on one route, and its height on the other
LEG = 0.12  # m of the tip's way between two configurations of a route
GIVING_UP = 200  # tries after which a given start or goal is taken without room


class Level(NamedTuple):
    """The start and the goal are some radians `apart`, at some `distances` from the base's axis.

    One of the `screens` stands before the goal, with its top within `tops`. Its outer end `leans` towards the goal,
    which keeps a hand from sliding round the inner one. With some chance there is also a thing `beyond` the goal, and
    a `roof` over it. Up to two more things stand anywhere.
    """

    apart: tuple[float, float]
    distances: tuple[float, float]
    screens: tuple[str, ...]
    tops: tuple[float, float]
    leans: tuple[float, float]
    beyond: float
    roof: float


def _polar(point: Array) -> Array:
    return np.array([math.atan2(point[1], point[0]), math.hypot(*point[:2]), point[2]])


def _route(corners: list[Array]) -> list[Array]:
    """Return points along arcs and lines through some corners, which are given by bearing, radius and height."""
    points = []
    for a, b in itertools.pairwise(corners):
        legs = math.ceil(math.hypot((b[0] - a[0]) * max(a[1], b[1]), *(b - a)[1:]) / LEG)
        points += [point_at(*(a + (b - a) * (k + 1) / legs)) for k in range(legs)]
    return points


class Hidden(Arranged):
    """The reward is that of any reaching task."""

    needs = (*ROUND, *FLAT, *ROOFS)
    level: Level

    def _draw_things(self, rng: np.random.Generator, start: Array, goal: Array) -> list[Placement]:
        level, (bearing, radius, height), side = self.level, goal, math.copysign(1.0, goal[0] - start[0])

        def stand(
            names: tuple[str, ...], at: float, tops: tuple[float, float], leans: tuple[float, float]
        ) -> Placement:
            name, distance = names[rng.integers(len(names))], rng.uniform(0.5, 0.6)
            return self._standing(name, at, distance, rng.uniform(*tops), side * rng.uniform(*leans))

        things = [
            stand(level.screens, start[0] + (bearing - start[0]) * rng.uniform(0.5, 0.7), level.tops, level.leans)
        ]
        if rng.random() < level.beyond:
            beyond = stand((*ROUND, *FLAT), bearing + side * rng.uniform(0.3, 0.55), level.tops, (-0.3, 0.3))
            things += [beyond] * (beyond.row != things[0].row)
        if rng.random() < level.roof:
            top = height + rng.uniform(0.38, 0.46)
            things.append(self._standing(ROOFS[rng.integers(2)], bearing, radius + 0.04, top, rng.uniform(-0.3, 0.3)))
        for _ in range(rng.integers(3)):
            other = stand((*ROUND, *FLAT), rng.uniform(-2.2, 2.2), (0.15, 0.6), (-0.3, 0.3))
            things += [other] * self._is_apart(other, things)
        return things

    def _has_route(self, q: Array, start: Array, goal: Array) -> bool:
        """Return whether the tip can draw in and come out again at the goal, or else go over everything."""
        for axis, value in ((1, DRAWN_IN), (2, OVERHEAD)):
            leaving, arriving = start.copy(), goal.copy()
            leaving[axis] = arriving[axis] = value
            path = self._configurations(_route([start, leaving, arriving, goal]), q)
            if path is not None and all(self._checker.is_clear(a, b) for a, b in itertools.pairwise([q, *path])):
                return True
        return False

    def _draw_ends(self, rng: np.random.Generator) -> tuple[Array, Array]:
        middle, turn = rng.uniform(-0.4, 0.4), rng.uniform(*self.level.apart) * (1 if rng.random() < 0.5 else -1)
        start = point_at(middle - turn / 2, rng.uniform(*self.level.distances), rng.uniform(0.1, 0.45))
        return start, point_at(middle + turn / 2, rng.uniform(*self.level.distances), rng.uniform(0.08, 0.2))

    def begin(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        """A given start or goal gets room if it can, and no route is proved for it."""
        is_given = start is not None or goal is not None
        for attempt, _ in enumerate(self._tries()):
            if (drawn := self._configurations(self._draw_ends(rng))) is None:
                continue
            ends = drawn[0] if start is None else start, drawn[1] if goal is None else goal
            places = [_polar(self._kinematics.tip(q)) for q in ends]
            self._scenery.arrange(self._draw_things(rng, *places))
            must_fit = [q for q, given in zip(ends, (start, goal)) if given is None or attempt < GIVING_UP]
            if all(map(self._has_room, must_fit)) and (is_given or self._has_route(ends[0], *places)):
                break
        self.aim(ends[1].copy())
        return ends[0].copy()


class Reach1(Hidden):
    level = Level(
        (1.0, 1.6), (0.55, 0.74), (*ROUND, "crate", "board"), tops=(0.12, 0.3), leans=(-0.3, 0.3), beyond=0.2, roof=0.2
    )


class Reach2(Hidden):
    level = Level((1.0, 1.5), (0.58, 0.74), FLAT, tops=(0.24, 0.44), leans=(0.0, 0.4), beyond=0.4, roof=0.0)


class Reach3(Hidden):
    level = Level(
        (0.9, 1.2), (0.68, 0.76), ("wall", "board", "chest"), tops=(0.45, 0.65), leans=(0.1, 0.4), beyond=0.6, roof=0.7
    )
