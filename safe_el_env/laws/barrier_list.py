"""The barriers that a law in Python is given: those of the covers or the balls, and then the joints' limits."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search.barriers import NearbyBarriers
from safe_el_env.laws.constraints import ROWS_A_JOINT, add_limit_barriers
from safe_el_env.paper.balls import Balls, ball_barriers


class BarrierList:
    """Lists barriers. Every call has arrays of its own, so several threads may use it at once.

    Args:
        source: Balls, or covers in which every obstacle has its own pairs.
    """

    def __init__(self, source: Balls | Covers, limits: Array) -> None:
        self._source = source if isinstance(source, Balls) else NearbyBarriers(source)
        examples = np.zeros(1), 1.0, np.zeros(1), np.zeros((1, 1)), 0
        self._add_limits = bind(add_limit_barriers, (limits,), *examples)

    def __call__(self, q: Array, within: float) -> tuple[Array, Array]:
        """Return the gaps that are below `within`, and d gap / dq."""
        source, n = self._source, len(q)
        if isinstance(source, Balls):
            found = ball_barriers(source, q, within)
            count = len(found[0])
            gaps, gradients = np.empty(count + ROWS_A_JOINT * n), np.empty((count + ROWS_A_JOINT * n, n))
            gaps[:count], gradients[:count] = found
        else:
            gaps, gradients = np.empty(source.most + ROWS_A_JOINT * n), np.empty((source.most + ROWS_A_JOINT * n, n))
            count = source.write(q, within, gaps, gradients)
        count = self._add_limits(q, within, gaps, gradients, count)
        return gaps[:count], gradients[:count]
