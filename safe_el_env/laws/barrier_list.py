"""The barriers that a law in Python is given: those of the covers, and then the joints' limits."""

from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind
from safe_el_env.laws.constraints import ROWS_A_JOINT, add_limit_barriers


class BarrierList:
    """Lists barriers. Every call has arrays of its own, so several threads may use it at once.

    Args:
        source: It has `most` and `write`, as `NearbyBarriers` does.
    """

    def __init__(self, source: Any, limits: Array) -> None:
        examples = np.zeros(1), 1.0, np.zeros(1), np.zeros((1, 1)), 0
        self._source, self._add_limits = source, bind(add_limit_barriers, (limits,), *examples)

    def __call__(self, q: Array, within: float) -> tuple[Array, Array]:
        """Return the gaps that are below `within`, and d gap / dq."""
        most = self._source.most + ROWS_A_JOINT * len(q)
        gaps, gradients = np.empty(most), np.empty((most, len(q)))
        count = self._add_limits(q, within, gaps, gradients, self._source.write(q, within, gaps, gradients))
        return gaps[:count], gradients[:count]
