"""The command shaper, which makes of any command one that is bounded in size and rate, as the paper assumes."""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import accumulate, assign, shorten


class Ramp(NamedTuple):
    """The shaped command v_c, the velocity that it heads for, and the most that it may change in a tick."""

    shaped: Array
    wanted: Array
    most: float


@entry
def _advance(ramp: Ramp, out: Array) -> None:
    assign(out, ramp.wanted, 1.0)
    accumulate(out, ramp.shaped, -1.0)
    shorten(out, ramp.most)
    accumulate(ramp.shaped, out, 1.0)
    assign(out, ramp.shaped, 1.0)


@entry
def _aim(ramp: Ramp, limit: float, share: Array) -> None:
    assign(ramp.wanted, share, 1.0)
    shorten(ramp.wanted, 1.0)
    assign(ramp.wanted, ramp.wanted, limit)


class Shaper:
    """Ramps v_c towards the latest command, with |v_c| <= `limit` and |dv_c/dt| <= `rate`.

    Attributes:
        aim: Takes a new command, as a share of the limit.
        advance: Moves v_c on by a tick, and writes it to its argument.
    """

    def __init__(self, joints: int, limit: float, rate: float, dt: float) -> None:
        self._ramp = Ramp(np.zeros(joints), np.zeros(joints), rate * dt)
        self.aim = bind(_aim, (self._ramp, limit), np.zeros(joints))
        self.advance = bind(_advance, (self._ramp,), np.zeros(joints))

    def reset(self) -> None:
        self._ramp.shaped[:] = self._ramp.wanted[:] = 0.0
