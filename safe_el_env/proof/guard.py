"""The guard owns the shield's state, and the geometry against which its ticks are checked."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry
from safe_el_env.collision.build.fingers import SweptFinger
from safe_el_env.collision.build.margins import Margins
from safe_el_env.collision.build.parts import CLOUD, EARLIER, GROUP, Earlier, Parts
from safe_el_env.collision.build.shift import Shifter
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search.geometry import Geometry, about_nearest, engulfed_gap, nearest, place
from safe_el_env.collision.search.segment import new_sweep
from safe_el_env.drives.bounds import Bounds
from safe_el_env.proof import tick
from safe_el_env.proof.record import are_same_versions, versions_to_keep
from safe_el_env.proof.sighting import take_as_fresh
from safe_el_env.proof.state import ENGULFED, FOLLOWING, LOST, STATUS, STOPPING, UNSTARTED, State
from safe_el_env.scene.pairs import Pair

DETAIL = 4.0  # of the search for the gap that is reported, which nothing relies on
SAME_START = 0.05  # rad or m; a reset that moves no joint further than this goes on in the same surroundings
# The fields of the status as a tuple, which is the quickest way for Python to read it.
MODE, PAUSED_FOR, TICKS, REFUSALS = range(4)
ALL_SLICES = 0, -1
Checkpoint = list[Array]


@entry
def _least_gap(state: State, geometry: Geometry) -> float:
    least = math.inf
    for j in range(len(state.q)):
        least = min(least, state.q[j] - state.bounds.lower[j], state.bounds.upper[j] - state.q[j])
    place(geometry, state.q)
    for k in range(len(geometry.pairs)):
        if geometry.clear[k] < least:
            pair = geometry.pairs[k]
            gap = about_nearest(geometry.nodes, geometry.frames, pair, least, -math.inf, DETAIL, geometry.stack)[0]
            least = min(least, gap)
    return min(least, engulfed_gap(geometry)) if state.status[0].mode >= ENGULFED else least


@entry
def _measure_gaps(state: State, geometry: Geometry, cutoff: float, gaps: Array) -> None:
    place(geometry, state.q)
    for k in range(len(gaps)):
        gaps[k] = nearest(geometry.nodes, geometry.frames, geometry.pairs[k], cutoff, -math.inf, geometry.stack)[0]


class Guard:
    """Keeps a setpoint, in ticks of `dt`, on segments that are proved clear.

    Args:
        limits: What the setpoint never exceeds.
        bounds: Those a little within them, which proposals are brought within.
        ticks: How many ticks lie between two setpoints that the robot is sent.
        delay: How late the robot may be, in seconds.

    Attributes:
        q: The setpoint's position. Like all the state, others only read it.
        v: Its velocity in the last tick.
        bundles: Its state, geometry and sweep as kernels take them. Sharing them keeps a change of scene quick.
        earlier: The earlier versions of things that links still keep clear of.
        binders: What is called whenever there are new `bundles`.
        listeners: What is called after that, and whenever the geometry changes within the same bundles.
        advance: Given (command, proposed velocity), takes a tick. Overwrites the second with the velocity
            that it took, and returns what became of the command: TAKEN, CHANGED or BRAKED.
        gap: Returns the setpoint's least gap, roughly if that is positive.
        is_chord_clear: Given an end, checks the straight line from the setpoint.
    """

    advance: Callable[[Array, Array], int]
    gap: Callable[[], float]
    is_chord_clear: Callable[[Array], bool]

    def __init__(
        self, parts: Parts, margins: Margins, limits: Bounds, bounds: Bounds, dt: float, ticks: int = 1,
        delay: float = 0.0,
    ) -> None:  # fmt: skip
        n = len(bounds.lower)
        limits, bounds = (x._replace(accelerations=x.accelerations.copy()) for x in (limits, bounds))  # see measured.py
        self.q, self.v, self._status = np.zeros(n), np.zeros(n), np.array([(UNSTARTED, 0, 0, 0)], dtype=STATUS)
        self.margins, self.bounds, self.dt, self.ticks, self.delay = margins, bounds, dt, ticks, delay
        self.limits, self._before, memory = limits, np.zeros(n), np.zeros((2, n))
        self._state = bundled(State(self.q, self.v, self._before, self._status, limits, bounds, ticks, dt, *memory))
        self.parts, self.binders, self.listeners = parts, list[Callable[[], None]](), list[Callable[[], None]]()
        self._arm, self._folded = margins.arm, set[Pair]()
        # For a gripper's joint, and whether it is against free objects: the first and last slice that are covered.
        self._slices: dict[tuple[int, bool], tuple[int, int]] = {}
        self.earlier: Earlier = {}
        self._assemble()

    @property
    def is_started(self) -> bool:
        return self._status.item()[MODE] != UNSTARTED

    @property
    def is_lost(self) -> bool:
        return self._status.item()[MODE] == LOST

    @property
    def must_brake(self) -> bool:
        return self._status.item()[MODE] != FOLLOWING or self._status.item()[PAUSED_FOR] > 0

    @property
    def has_ticked(self) -> bool:
        """Whether it has taken a tick since the reset."""
        return self._status.item()[TICKS] > 0

    @property
    def refusals(self) -> int:
        """How many velocities it has refused since the reset, for anything but a limit."""
        return self._status.item()[REFUSALS]

    def lose(self) -> None:
        """Brake until the next reset."""
        self._escalate(LOST)

    def pause(self, ticks: int) -> None:
        """Brake for some ticks."""
        self._status["paused_for"] = ticks

    def _escalate(self, mode: int) -> None:
        self._status["mode"] = max(self._status[0].mode, mode)

    def all_covers(self, merged: bool) -> Covers:
        """Return every pair that the check keeps apart, with gaps that are measured from the margins."""
        covers = self.parts.covers(merged, with_harmless=True, arm=self._arm, earlier=self.earlier)
        covers = self.margins.apply(covers, self._arm)
        for finger, is_free in itertools.product(self.fingers, (False, True)):
            covers.replace_root(self.root_of(finger, ALL_SLICES), self.root_of(finger, None, is_free), is_free)
        return covers

    @property
    def fingers(self) -> list[SweptFinger]:
        """Their covers, and any cores."""
        arm = self.parts.with_needed_cores(self._arm)
        return [link for link in (*arm.links, *arm.cores) if isinstance(link, SweptFinger)]

    def root_of(self, finger: SweptFinger, slices: tuple[int, int] | None = None, is_free: bool = False) -> int:
        """Return the node that holds some slices of a finger. By default they are those that the check covers."""
        slices = slices or self._slices.get((finger.joint, is_free), ALL_SLICES)
        return self.parts.with_needed_cores(self._arm).roots[finger.name] + int(finger.runs[slices])

    def cover_slices(self, joint: int, slices: tuple[int, int], if_clear: bool = False) -> bool:
        """Check the fingers of a joint in these slices from now on. Return False, and do not, if the stop must fail."""
        before = self._slices.get((joint, False), ALL_SLICES)
        if slices != before:
            self._select(joint, slices)
            if if_clear and not self._is_stop_clear():
                self._select(joint, before)
                return False
            self._announce()
        return True

    def meet_objects_in(self, joint: int, where: int) -> None:
        """Against free objects, take the fingers of a joint to be in one slice. They may close on those."""
        if (where, where) != self._slices.get((joint, True)):
            self._select(joint, (where, where), is_free=True)
            if self.covers.pairs["is_free"].any():
                self._announce()

    def _select(self, joint: int, slices: tuple[int, int], is_free: bool = False) -> None:
        for finger in self.fingers:
            if finger.joint == joint:
                self.covers.replace_root(self.root_of(finger, None, is_free), self.root_of(finger, slices), is_free)
        self._slices[joint, is_free] = slices
        self.geometry.clear[:], self.geometry.clear_ahead[:] = -math.inf, -math.inf

    def place_fingers(self, joints: Array, positions: Array) -> None:
        """Set the gripper's part of the setpoint, on which no gap depends."""
        self.q[joints] = self._before[joints] = positions

    def _assemble(self) -> None:
        self.covers = self.all_covers(merged=True)
        self.covers.pairs["holds"] = self.covers.pairs["max_speed"] == 0
        self.covers.pairs["standout"][[names in self._folded for names in self.covers.names]] = -math.inf
        self.geometry = self.covers.geometry()
        self.sweep = new_sweep(self.covers, self.parts.sightings, self.dt, self.ticks, self.delay)
        self.bundles = leading = self._state, bundled(self.geometry), bundled(self.sweep)
        self.advance, self.gap = bind(tick.advance, leading, self.q, self.q), bind(_least_gap, leading[:2])
        self.is_chord_clear = bind(tick.is_chord_clear, leading, self.q)
        self.look_afresh, self._is_stop_clear = bind(tick.look_afresh, leading), bind(tick.is_stop_clear, leading)
        self._measure_gaps = bind(_measure_gaps, leading[:2], 0.0, self.q)
        self._shifter = Shifter(self.covers)
        for binder in self.binders:
            binder()

    def _forget_all(self) -> None:
        """Leave the check as it is when it has just been assembled: it knows no gap, and allows no overlap."""
        pairs = self.covers.pairs
        pairs["holds"], pairs["depth"] = pairs["max_speed"] == 0, 0.0
        self.geometry.clear[:], self.geometry.clear_ahead[:], self.sweep.ends[:] = -math.inf, -math.inf, 0.0

    def _announce(self) -> None:
        self.look_afresh()
        for listener in self.listeners:
            listener()

    def _gaps(self, cutoff: float) -> list[float]:
        """Return each pair's gap, which is exact up to `cutoff`."""
        gaps = np.empty(len(self.covers.names))
        self._measure_gaps(cutoff, gaps)
        return gaps.tolist()

    def _fixed_gaps(self, cutoff: float) -> dict[Pair, float]:
        """Return the gaps to what stands fixed now. A link's group of obstacles is one thing."""
        pairs = self.covers.pairs
        rows = zip(self.covers.names, self._gaps(cutoff), (pairs["max_speed"] + pairs["is_free"]).tolist())
        return {
            (a, GROUP if b.startswith(GROUP) else b): gap for (a, b), gap, moves in rows if not (moves or b == EARLIER)
        }

    def _not_outside(self, gaps: dict[Pair, float]) -> list[tuple[str, bool]]:
        """Return the keys of `Earlier` for which the setpoint and its stop are not proved outside the margins."""
        is_stop_clear = self._is_stop_clear()
        keys = (((a, b == CLOUD), gap) for (a, b), gap in gaps.items() if b in (CLOUD, GROUP))
        return [key for key, gap in keys if gap < 0 or not is_stop_clear]

    def replace_parts(self, parts: Parts) -> None:
        """Change the surroundings. If something has appeared inside a margin, the setpoint brakes to rest."""
        jitter = 2 * self.margins.margin + 1e-9  # two versions that are each off by the margin differ by this
        old, kept, gaps_before = self.parts, self.earlier, self._fixed_gaps(jitter)
        self.parts = parts
        if self._shifter.shift(old, parts):
            self._forget_all()
        else:
            self._assemble()
        gaps = self._fixed_gaps(0.0)
        if any(gap < min(gaps_before.get(names, math.inf) - jitter, 0.0) for names, gap in gaps.items()):
            self._escalate(STOPPING)
        if self.is_started:
            self.earlier = versions_to_keep(kept, old, parts, self._not_outside(gaps), self.margins.margin)
        if not are_same_versions(self.earlier, kept):
            self._assemble()
        self._announce()

    def forget_earlier_versions(self) -> None:
        """Keep only those that a link still needs."""
        needed = self._not_outside(self._fixed_gaps(0.0))
        if self.earlier.keys() - set(needed):
            self.earlier = {key: versions for key, versions in self.earlier.items() if key in needed}
            self._assemble()
            self._announce()

    def _folded_pairs(self) -> set[Pair]:
        """Return the pairs of two links whose solids, and not only their covers, are inside their margin."""
        rows = zip(self.covers.names, self._gaps(0.0), self.covers.pairs["margin"].tolist())
        return {names for names, gap, margin in rows if gap < 0 and self.parts.arm.clearance(names, self.q) < margin}

    def is_new_start(self, q: Array) -> bool:
        """Return whether a reset to q begins anew, so that nothing is to be remembered of the surroundings."""
        return bool(np.abs(q - self.q).max() > SAME_START)

    def reset(self, q: Array, v: Array | float = 0.0) -> None:
        """Put the setpoint at q, at rest unless it takes over from another controller."""
        arm = self.margins.arm.reaching(q)
        is_stale = bool(self.earlier) and self.is_new_start(q)
        self.q[:], self.v[:], self._status[0] = q, v, (FOLLOWING, 0, 0, 0)
        self._before[:] = q
        take_as_fresh(self.parts.sightings)
        folded = self._folded_pairs()
        if is_stale or arm is not self._arm or folded != self._folded:
            self._arm, self._folded, self.earlier = arm, folded, {} if is_stale else self.earlier
            self._assemble()
            self._announce()
        self.sweep.ends[:] = q
        self.look_afresh()

    def _changed_by_ticks(self) -> list[Array]:
        state = self.q, self.v, self._before, self._status, self.covers.pairs, self.parts.sightings
        known = self.geometry.clear, self.geometry.clear_ahead, self.sweep.ends
        return [array.view(np.uint8) for array in (*state, *known)]  # records are slow to copy

    def checkpoint(self) -> Checkpoint:
        """Return what `rewind` takes. It is good until the surroundings change."""
        return [array.copy() for array in self._changed_by_ticks()]

    def rewind(self, checkpoint: Checkpoint) -> None:
        for array, saved in zip(self._changed_by_ticks(), checkpoint):
            array[:] = saved
