"""Starts and goals in format 1. They are joined by a path that the scene's default law allows."""

import math
from collections.abc import Iterator

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.laws.setup import Setup
from safe_el_env.paper.filter import VelocityFilter

_LEGS, _STEPS_A_LEG, _TRIES = 3, 120, 5000


class FilterPaths:
    """Draws configurations that have room."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._robot, self._filter = setup, setup.robot, VelocityFilter.from_setup(setup)
        low, high = self._robot.span()
        # Three joints may be given a raster, whose margins are wide.
        self._room = np.diag(np.minimum(0.2 if len(low) == 3 else 0.05, (high - low) / 20))

    def has_room(self, q: Array, share: float = 1.0) -> bool:
        """Return whether q is admitted, and stays so if any joint moves by `share` of its room."""
        nearby, robot = np.vstack([q, q + share * self._room, q - share * self._room]), self._robot
        if self._filter.balls is not None:
            return all(self._filter(each, 0 * q).gap > 0 for each in nearby)
        if not ((robot.lower < nearby) & (nearby < robot.upper)).all():
            return False
        # Most draws that fail do so at q itself, which is far quicker to measure than all its neighbours.
        return all(self._setup.covers.gaps(qs, 1e-9).min() > 0 for qs in (nearby[:1], nearby[1:]))

    def draw(self, rng: np.random.Generator) -> Array | None:
        """Return a random configuration, with less room if none is found with all, or else None."""
        for attempt in range(_TRIES):
            q = self._robot.sample(rng, 1)[0]
            if self.has_room(q, 1.0 if attempt < _TRIES / 2 else 0.1):
                return q
        return None

    def _wander(self, rng: np.random.Generator, q: Array) -> list[Array]:
        """Follow the filter's velocities towards a few random configurations, and return the path."""
        p = self._setup.parameters
        dt = min(0.9 / max(p.outer_slope, p.knee_speed / p.knee_gap), 0.06 / p.command_limit)
        path = [q]
        for target in self._robot.sample(rng, _LEGS):
            for _ in range(_STEPS_A_LEG):
                way = (target - q) / dt
                velocity = self._filter(q, way * min(1, p.command_limit / (math.hypot(*way) + 1e-12))).velocity
                if math.hypot(*velocity) < 0.1 * p.command_limit:
                    break
                q = q + dt * velocity
                path.append(q)
        return path

    def ends(self, rng: np.random.Generator, q: Array, to_a_start: bool = False) -> Iterator[Array]:
        """Yield some configurations that can be reached from q."""
        for _ in range(10):
            yield from filter(self.has_room, self._wander(rng, q)[::-4])
