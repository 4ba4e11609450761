"""The shield's state: its setpoint, and its mode. A `Guard` owns it, and only this folder's code changes it."""

from typing import NamedTuple

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined
from safe_el_env.drives.bounds import Bounds

# In every mode but the first, the setpoint brakes. A mode gives way to a later one, and else ends only as it says here.
#   FOLLOWING   it takes each proposal from which a stop is clear
#   STOPPING    something has appeared inside a margin; until the setpoint is at rest
#   ENGULFED    a link is inside a mesh; until that has gone
#   LOST        an assumption broke; until a reset
#   UNSTARTED   it is not known where the robot is; until a reset
FOLLOWING, STOPPING, ENGULFED, LOST, UNSTARTED = range(5)
# `paused_for` is a number of ticks for which it brakes in any mode. `ticks` counts those since the reset.
STATUS = record_type(mode="i8", paused_for="i8", ticks="i8")


class State(NamedTuple):
    """The setpoint (q, v), one record of `STATUS`, the limits and the length of a tick, with working memory."""

    q: Array
    v: Array
    status: Array
    bounds: Bounds
    dt: float
    tried: Array
    move: Array


@inlined
def must_brake(state: State) -> bool:
    return state.status[0].mode != FOLLOWING or state.status[0].paused_for > 0


@inlined
def pause(state: State) -> None:
    """Make the next tick brake."""
    state.status[0].paused_for = 1


@inlined
def set_engulfed(state: State, engulfed: bool) -> None:
    status = state.status[0]
    if engulfed:
        status.mode = max(status.mode, ENGULFED)
    elif status.mode == ENGULFED:
        status.mode = FOLLOWING


@inlined
def count_tick(state: State, at_rest: bool) -> None:
    status = state.status[0]
    status.ticks += 1
    status.paused_for = max(status.paused_for - 1, 0)
    if at_rest and status.mode == STOPPING:
        status.mode = FOLLOWING
