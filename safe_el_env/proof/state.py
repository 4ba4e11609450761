"""The shield's state: its setpoint, and its mode. A `Guard` owns it, and only this folder's code changes it."""

from typing import NamedTuple

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import assign
from safe_el_env.collision.search.geometry import MOST_OVERLAPS, MOST_SLICES, Geometry
from safe_el_env.collision.search.segment import Sweep
from safe_el_env.drives.bounds import Bounds

# In every mode but the first, the setpoint brakes. A mode gives way to a later one, and else ends only as it says here.
#   FOLLOWING   it takes each proposal from which a stop is clear
#   STOPPING    something has appeared inside a margin; until the setpoint is at rest
#   ENGULFED    a link is inside a mesh; until that has gone
#   LOST        an assumption broke; until a reset
#   UNSTARTED   it is not known where the robot is; until a reset
FOLLOWING, STOPPING, ENGULFED, LOST, UNSTARTED = range(5)
#   paused_for  is a number of ticks for which it brakes in any mode
#   ticks       counts those since the reset, and `all_ticks` those since it was made
#   is_curved   says that some tick of the present step has done other than brake
#   refusals    counts the velocities that were refused for anything but a limit, for the reported status
#   edition     counts the changes of the covers
STATUS = record_type(
    mode="i8", paused_for="i8", ticks="i8", all_ticks="i8", is_curved="i8", refusals="i8", edition="i8"
)
# A joint of the gripper, whose range has `count` slices between `edges`.
#   covered  has the first and last slice in which the check takes its fingers to be
#   proved   has those of them that its setpoint may use
#   meeting  is the slice in which they meet free objects
#   lets_go  says that they have yet to open from a thing that was put down, whose nodes are the range `let_go`
#   next     is where its setpoint will be after the present step
GRIP = record_type(
    joint="i8", count="i8", edges=("f8", MOST_SLICES + 1), opens_upwards="i8", covered=("i8", 2), proved=("i8", 2),
    meeting="i8", lets_go="i8", let_go=("i8", 2), next="f8",
)  # fmt: skip
# The stream's next row is `due` so many seconds after the latest step, which had so many `rows`.
CLOCK = record_type(due="f8", rows="i8")


class Smoothing(NamedTuple):
    """The stream at the robot's own rate: a row every `period`, or none if that is 0.

    Attributes:
        window: The seconds of the average that bounds the jerk.
        delay: How late the robot may be behind the stream.
        of_arm: 1 for each joint, but 0 for the gripper's.
        recent: The setpoints of the last steps, the newest last.
        sent: The last row.
    """

    period: float
    window: float
    delay: float
    of_arm: Array
    clock: Array
    recent: Array
    rows: Array
    sent: Array
    at: Array


class Snapshot(NamedTuple):
    """All that ticks change."""

    q: Array
    v: Array
    status: Array
    pairs: Array
    sightings: Array
    clear: Array
    clear_ahead: Array
    ends: Array


class State(NamedTuple):
    """The setpoint (q, v), what it is checked against, and working memory.

    Attributes:
        before: Where it was at the start of its latest step, which has `ticks_a_step` ticks of `dt`.
        status: One record of `STATUS`.
        limits: What it never exceeds.
        bounds: Those a little within them, which proposals are brought within.
        delay: How late the robot may be, in seconds. That includes all by which the stream is.
        spread: How much later than its ticks a step's chord may pass a point: the step's length, less a tick.
        sent: A ring of the gripper's recent setpoints, with a column for each of the `grips`.
        now: The state's own arrays. `start` and `end` have them as they were at the two ends of a step.
    """

    q: Array
    v: Array
    before: Array
    status: Array
    limits: Bounds
    bounds: Bounds
    ticks_a_step: int
    dt: float
    delay: float
    spread: float
    geometry: Geometry
    sweep: Sweep
    grips: Array
    sent: Array
    smoothing: Smoothing
    now: Snapshot
    start: Snapshot
    end: Snapshot
    tried: Array
    move: Array


@inlined
def must_brake(state: State) -> bool:
    return state.status[0].mode != FOLLOWING or state.status[0].paused_for > 0


@inlined
def pause(state: State, ticks: int) -> None:
    """Make the next ticks brake."""
    state.status[0].paused_for = ticks


@inlined
def _copy_rows(out: Array, rows: Array) -> None:
    for k in range(len(rows)):
        out[k] = rows[k]


@kernel
def copy_snapshot(out: Snapshot, snapshot: Snapshot) -> None:
    _copy_rows(out.q, snapshot.q)
    _copy_rows(out.v, snapshot.v)
    _copy_rows(out.status, snapshot.status)
    _copy_rows(out.pairs, snapshot.pairs)
    _copy_rows(out.sightings, snapshot.sightings)
    _copy_rows(out.clear, snapshot.clear)
    _copy_rows(out.clear_ahead, snapshot.clear_ahead)
    for end in range(2):
        _copy_rows(out.ends[end], snapshot.ends[end])


@inlined
def show(state: State, q: Array, v: Array, copy: Geometry) -> None:
    """Bring a law's copies of the setpoint and the geometry up to date."""
    geometry = state.geometry
    assign(q, state.q, 1.0)
    assign(v, state.v, 1.0)
    _copy_rows(copy.poses, geometry.poses)
    _copy_rows(copy.sightings, geometry.sightings)
    _copy_rows(copy.clear, geometry.clear)
    for k in range(len(geometry.pairs)):
        theirs, ours = copy.pairs[k], geometry.pairs[k]
        theirs.a, theirs.b, theirs.holds, theirs.depth = ours.a, ours.b, ours.holds, ours.depth
        for slot in range(MOST_OVERLAPS if ours.depth > 0 else 0):
            copy.overlaps[k, slot] = geometry.overlaps[k, slot]
