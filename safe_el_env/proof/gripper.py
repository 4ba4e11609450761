"""The gripper's part of the setpoint. "Grippers" in docs/proof.md has the argument.

The arm's check covers each finger in every slice of its range in which it may really be. The gripper's setpoint
enters a slice only if that is proved clear, in the present scene. A slice in which a finger was merely measured does
not count, or noise would lead the setpoint into an obstacle, slice by slice.
"""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import NO, NOUGHT, YES
from safe_el_env.collision.build.fingers import opens_upwards, overtravel
from safe_el_env.collision.search import geometry as searches
from safe_el_env.collision.search.geometry import Geometry, cover_slices, next_below, slice_at
from safe_el_env.proof.state import GRIP, State, must_brake
from safe_el_env.proof.tick import is_chord_clear, is_stop_clear, look_afresh
from safe_el_env.scene.model import Robot

MEMORY = 0.5  # s; a robot may be this far behind, beside its stated delay
ROUNDING = 1e-12


def new_grips(robot: Robot, fingers: Array) -> Array:
    """Return a `GRIP` for each joint of the gripper. One that moves no solid has a single slice."""
    grips, more = np.zeros(len(robot.gripper), dtype=GRIP), overtravel(robot)
    for grip, joint in zip(grips, robot.gripper):
        grip.joint, grip.count, grip.opens_upwards = joint, 1, opens_upwards(robot, joint)
        grip.edges[:2] = robot.lower[joint] - more[joint], robot.upper[joint] + more[joint]
        for finger in fingers[fingers["joint"] == joint]:
            grip.count, grip.edges = finger.count, finger.edges
        grip.covered = 0, grip.count - 1
    return grips


@inlined
def _cover(state: State, grip: Any, first: int, last: int) -> None:
    grip.covered[0], grip.covered[1] = first, last
    cover_slices(state.geometry.pairs, state.geometry.fingers, grip.joint, first, last, NO)
    searches.forget(state.geometry)


@inlined
def _meet_objects_in(state: State, grip: Any, where: int) -> None:
    """Against free objects, take the fingers to be in one slice. They may close on those."""
    grip.meeting = where
    cover_slices(state.geometry.pairs, state.geometry.fingers, grip.joint, where, where, YES)


@inlined
def _publish(state: State) -> None:
    state.status[0].edition += 1
    look_afresh(state)


@entry
def begin_anew(state: State, is_reset: bool) -> None:
    """Forget all that was proved, after a change of the scene. After a reset, the fingers are at the setpoint too."""
    for k in range(len(state.grips)):
        grip = state.grips[k]
        grip.next = state.q[grip.joint]
        here = grip.proved[0] = grip.proved[1] = slice_at(grip, grip.next)
        for row in range(len(state.sent) if is_reset else 0):
            state.sent[row, k] = grip.next
        _cover(state, grip, here if is_reset else grip.covered[0], here if is_reset else grip.covered[1])
        _meet_objects_in(state, grip, here if is_reset else grip.meeting)
    _publish(state)


@kernel
def _comes_no_nearer(geometry: Geometry, grip: Any, pair: Any, side: int, beside: int, new: int) -> bool:
    """Compare each sphere of a new slice that is inside the margin with itself in the slice beside that."""
    nodes, runs = geometry.nodes, geometry.fingers[pair.fingers[side]].runs
    root, back = NOUGHT + runs[new, new], runs[new, new] - runs[beside, beside]  # slices have their nodes in one order
    top = searches.begin_search(geometry, pair.a if side else root, root if side else pair.b)
    lets_go = grip.lets_go and (new > beside) == grip.opens_upwards and grip.covered[0] <= new <= grip.covered[1]
    gap, i, j, top = next_below(geometry, pair, 0.0, top)
    while gap < 0:
        i, j = i - back * (1 - side), j - back * side
        before = searches.node_gap(pair, nodes[i], nodes[j], searches.center_in_b(geometry, pair, i))[0]
        if gap < before - ROUNDING and not (lets_go and grip.let_go[0] <= j < grip.let_go[1]):
            return False
        gap, i, j, top = next_below(geometry, pair, 0.0, top)
    return True


@kernel
def _can_enter(geometry: Geometry, grip: Any, beside: int, new: int) -> bool:
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        for side in range(0 if pair.is_free else 2):
            is_moved = pair.fingers[side] >= 0 and geometry.fingers[pair.fingers[side]].joint == grip.joint
            if is_moved and not _comes_no_nearer(geometry, grip, pair, side, beside, new):
                return False
    return True


@kernel
def _slices_within_reach(geometry: Geometry, grip: Any, q: Array, goal: int) -> tuple[int, int]:
    first, last = grip.proved[0], grip.proved[1]
    searches.place(geometry, q)
    while goal < first and _can_enter(geometry, grip, first, first - 1):
        first -= 1
    while goal > last and _can_enter(geometry, grip, last, last + 1):
        last += 1
    return first, last


@inlined
def _extend(state: State, grip: Any, goal: int) -> None:
    """Prove the slices on the way to a goal, as far as they come no nearer, and leave the arm's stop clear."""
    low, high = grip.covered[0], grip.covered[1]
    first, last = _slices_within_reach(state.geometry, grip, state.q, goal)
    if state.smoothing.period:  # the robot is where the stream is
        first, last = _slices_within_reach(state.geometry, grip, state.smoothing.sent, min(max(goal, first), last))
    if first < low or last > high:
        _cover(state, grip, min(first, low), max(last, high))
        if not is_stop_clear(state):
            _cover(state, grip, low, high)
            return
        _publish(state)
    elif (first < grip.proved[0] or last > grip.proved[1]) and not is_stop_clear(state):
        return  # a measurement put that slice in the cover, after the stop was proved
    grip.proved[0], grip.proved[1] = first, last


@inlined
def _follow_fingers(state: State, k: int, measured: Array) -> None:
    """A finger is between where it was measured and its recent setpoints. Unmeasured, it may not have closed."""
    geometry, grip = state.geometry, state.grips[k]
    low = high = measured[grip.joint] if len(measured) else state.sent[0, k]
    for row in range(len(state.sent)):
        low, high = min(low, state.sent[row, k]), max(high, state.sent[row, k])
    first, last = slice_at(grip, low), slice_at(grip, high)
    if not len(measured):
        first, last = (first, grip.covered[1]) if grip.opens_upwards else (grip.covered[0], last)
    grip.proved[0], grip.proved[1] = max(grip.proved[0], first), min(grip.proved[1], last)
    is_changed = first != grip.covered[0] or last != grip.covered[1]
    if is_changed:
        _cover(state, grip, first, last)
    where = slice_at(grip, measured[grip.joint]) if len(measured) else grip.covered[grip.opens_upwards]
    if where != grip.meeting:
        _meet_objects_in(state, grip, where)
        for each in range(len(geometry.pairs)):
            is_changed |= geometry.pairs[each].is_free != 0
    if is_changed:
        _publish(state)


@kernel
def allow_fingers(state: State, wanted: Array, measured: Array) -> None:
    """Decide how far towards some positions the fingers go in the next step. `measured` may be empty."""
    sightings, is_backing_out = state.geometry.sightings, False
    for row in range(len(sightings)):
        is_backing_out |= sightings[row].backing_out != 0
    for k in range(len(state.grips)):
        grip = state.grips[k]
        now = grip.next = state.q[grip.joint]
        if is_backing_out:  # from an obstacle that has come since the slices were proved
            grip.proved[0] = grip.proved[1] = slice_at(grip, now)
        _follow_fingers(state, k, measured)
        grip.lets_go &= slice_at(grip, now) != grip.covered[grip.opens_upwards]
        if wanted[k] != now and math.isfinite(wanted[k]) and not must_brake(state):
            _extend(state, grip, slice_at(grip, wanted[k]))
            low, high = grip.edges[grip.proved[0]], grip.edges[grip.proved[1] + 1]
            grip.next = min(max(wanted[k], min(low + ROUNDING, now)), max(high, now))
    if len(sightings) and not is_chord_clear(state, state.q):  # a moving obstacle could arrive within the step
        for k in range(len(state.grips)):
            state.grips[k].next = state.q[state.grips[k].joint]
