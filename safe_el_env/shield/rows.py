"""The stream at the robot's rate, as the user gets it."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind
from safe_el_env.proof.smoothing import time_to_rest, write_rows
from safe_el_env.proof.state import State


class Rows:
    def __init__(self, state: State) -> None:
        self._state, self._time_to_rest = state, bind(time_to_rest, (state,))
        self._write = bind(write_rows, (state,), 0, state.smoothing.rows)

    def of_the_step(self) -> Array:
        smoothing = self._state.smoothing
        return smoothing.rows[: smoothing.clock.item()[1]].copy()

    def to_rest(self) -> Array:
        """The last three rows are alike, so that no difference of them is left."""
        smoothing = self._state.smoothing
        rows = np.empty((math.ceil(self._time_to_rest() / smoothing.period) + 3, len(smoothing.sent)))
        self._write(0, rows)
        return rows
