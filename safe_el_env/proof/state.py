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
# `refusals` counts the velocities that were refused for anything but a limit, which only the reported status needs.
STATUS = record_type(mode="i8", paused_for="i8", ticks="i8", refusals="i8")


class State(NamedTuple):
    """The setpoint (q, v), with working memory.

    Attributes:
        before: Where it was at the start of its latest step, which has `ticks_a_step` ticks of `dt`.
        status: One record of `STATUS`.
        limits: What it never exceeds.
        bounds: Those a little within them, which proposals are brought within.
    """

    q: Array
    v: Array
    before: Array
    status: Array
    limits: Bounds
    bounds: Bounds
    ticks_a_step: int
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
def count_ticks(state: State, ticks: int, at_rest: bool) -> None:
    status = state.status[0]
    status.ticks += ticks
    status.paused_for = max(status.paused_for - ticks, 0)
    if at_rest and status.mode == STOPPING:
        status.mode = FOLLOWING
