"""The guard owns the shield's state, and the covers against which its ticks are checked."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, copied
from safe_el_env.base.bundles import bundled, refill
from safe_el_env.base.jit import bind, entry
from safe_el_env.collision.build.margins import Margins
from safe_el_env.collision.build.parts import EARLIER, GROUP, Earlier, Parts
from safe_el_env.collision.build.shift import Shifter
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search.geometry import ALL_CENTERS, Geometry, cover_slices, engulfed_gap, least_gap, place
from safe_el_env.collision.search.segment import Sweep
from safe_el_env.drives.bounds import Bounds
from safe_el_env.proof import tick
from safe_el_env.proof.gripper import MEMORY, begin_anew, new_grips
from safe_el_env.proof.state import ENGULFED, FOLLOWING, LOST, STATUS, STOPPING, UNSTARTED, Smoothing, Snapshot, State
from safe_el_env.scene.model import Robot
from safe_el_env.scene.pairs import Pair

DETAIL = 4.0  # of the search for the gap that is reported, which nothing relies on
PLANNED_LEG = 0.005  # of a planned leg; its check gives up if it gains less at a time
STOP_POSES = np.linspace(0.0, 1.0, 6)[:, None]


@entry
def _least_gap(state: State) -> float:
    least = math.inf
    for j in range(len(state.q)):
        least = min(least, state.q[j] - state.bounds.lower[j], state.bounds.upper[j] - state.q[j])
    place(state.geometry, state.q)
    least = least_gap(state.geometry, least, -math.inf, DETAIL, state.q[:0])
    return min(least, engulfed_gap(state.geometry, ALL_CENTERS)) if state.status[0].mode >= ENGULFED else least


def _own_copy(value: Any) -> Any:
    """Copy an array, or a named tuple with all its arrays."""
    if isinstance(value, tuple):
        return type(value)(*map(_own_copy, value))
    return copied(value) if isinstance(value, np.ndarray) else value


class Notes(NamedTuple):
    """A number for each pair, for whoever has borrowed the covers."""

    values: Array


class Guard:
    """Keeps a setpoint, in ticks of `dt`, on segments that are proved clear. Only its `World` changes its parts.

    The arguments after `margins` are those of `State`.

    Attributes:
        q: The setpoint's position, and `v` its velocity in the last tick. Like all the state, others only read them.
        state: What its kernels take. Like the next two, it keeps its address when the scene changes.
        reader: The same covers with other working memory, for those who only measure them.
        copy: A copy of the covers that shares no memory with them, for a law.
        gap: Returns the setpoint's least gap, roughly if that is positive.
        is_stop_clear: Returns whether braking from now on passes the check.
    """

    def __init__(
        self, robot: Robot, parts: Parts, margins: Margins, limits: Bounds, bounds: Bounds, dt: float, ticks: int,
        delay: float, smoothing: Smoothing,
    ) -> None:  # fmt: skip
        self.q, self.v, self._status = np.zeros(len(bounds.lower)), np.zeros(len(bounds.lower)), np.zeros(1, STATUS)
        self.parts, self.margins, self.earlier = replace(parts), margins, Earlier()  # with poses of its own
        self._play: Callable[[Pair], float] | None = None
        self._walls: dict[Pair, Array] = {}
        self._lent: tuple[Checker, Notes] | None = None
        self._arm, self._folded, self._status["mode"] = margins.arm, set[Pair](), UNSTARTED
        self.checker, self._shared = Checker(self._all_covers(merged=True)), dict[bool, tuple[int, Covers]]()
        self._grips = new_grips(robot, self.covers.fingers)
        self.reader, self.copy, now, start, end = map(bundled, self._views())
        sent = np.zeros((math.ceil((MEMORY + delay) / (ticks * dt)) + 1, len(self._grips)))
        self.state: State = bundled(State(
            self.q, self.v, 0 * self.q, self._status, _own_copy(limits), _own_copy(bounds), ticks, dt, delay,
            (ticks - 1) * dt, self.checker.geometry, self.checker.sweep, self._grips, sent, smoothing, now, start, end,
            0 * self.q, 0 * self.q,
        ))  # fmt: skip
        self.gap, self.is_stop_clear = bind(_least_gap, (self.state,)), bind(tick.is_stop_clear, (self.state,))
        self._forget, self._shifter, self._let_go = bind(begin_anew, (self.state,), True), Shifter(self.covers), ""
        self.look_afresh = bind(tick.look_afresh, (self.state,))

    @property
    def covers(self) -> Covers:
        return self.checker.covers

    @property
    def sent(self) -> Array:
        """The last position that the robot was given: the setpoint's, or the stream's."""
        return self.state.smoothing.sent if self.state.smoothing.period else self.q

    @property
    def places(self) -> Array:
        """Rows of all that must keep clear now: the setpoint, and the last of any stream."""
        return np.array([self.q, self.sent] if self.state.smoothing.period else [self.q])

    @property
    def mode(self) -> int:
        return int(self._status.item()[0])  # which is the quickest way for Python to read it

    @property
    def time(self) -> float:
        """The seconds of all its ticks."""
        return float(self._status[0].all_ticks * self.state.dt)

    def lose(self) -> None:
        """Brake until the next reset."""
        self._status["mode"] = max(self.mode, LOST)

    def pause(self) -> None:
        """Brake for a tick."""
        self._status["paused_for"] = 1

    def _all_covers(self, merged: bool) -> Covers:
        arm = self._arm.with_walls(self._walls) if self._walls else self._arm
        covers = self.parts.covers(merged, with_harmless=True, arm=arm, earlier=self.earlier)
        covers = self.margins.apply(covers, self._arm)
        if self._play:
            covers.pairs["margin"] += list(map(self._play, covers.names))
        covers.pairs["holds"] = covers.pairs["max_speed"] == 0
        covers.pairs["standout"][[names in self._folded for names in covers.names]] = -math.inf
        return covers

    def present_covers(self, merged: bool = False) -> Covers:
        """Return every pair that the check keeps apart, for others to measure. It is the same object until a change."""
        if self._shared.get(merged, (None,))[0] != (edition := int(self._status[0].edition)):
            self._shared[merged] = edition, (covers := self._all_covers(merged))
            for grip in self._grips:
                cover_slices(covers.pairs, covers.fingers, grip.joint, grip.covered[0], grip.covered[1], False)
                cover_slices(covers.pairs, covers.fingers, grip.joint, grip.meeting, grip.meeting, True)
        return self._shared[merged][1]

    def forget_undone_covers(self) -> None:
        """Call this when steps have been undone, since the editions that they made will be counted again."""
        self._shared = {key: each for key, each in self._shared.items() if each[0] <= self._status[0].edition}

    def _views(self) -> tuple[Geometry, Geometry, Snapshot, Snapshot, Snapshot]:
        """Return what `reader`, `copy` and the state's three snapshots are to hold."""
        reader, known = self.covers.geometry(), self.checker.geometry
        arrays = known.pairs, known.sightings, known.clear, known.clear_ahead, self.checker.sweep.ends
        now = Snapshot(self.q, self.v, self._status, *arrays)
        return reader, _own_copy(reader), now, _own_copy(now), _own_copy(now)

    def _assemble(self) -> None:
        self.checker.take(self._all_covers(merged=True))
        state, self._shifter = self.state, Shifter(self.covers)
        for bundle, view in zip((self.reader, self.copy, state.now, state.start, state.end), self._views()):
            refill(bundle, view)
        if self._lent:
            self._lent[0].take(self.covers)
            refill(self._lent[1], Notes(np.zeros(len(self.covers.pairs))))

    def lend(self) -> tuple[Geometry, Sweep, Notes]:
        """Return the covers with working memory for a planner, which only measures them. All follow the scene."""
        checker = Checker(self.covers, PLANNED_LEG, most_ahead=0.0)
        self._lent = checker, bundled(Notes(np.zeros(len(self.covers.pairs))))
        return checker.geometry, checker.sweep, self._lent[1]

    def _fixed_gaps(self, cutoff: float) -> dict[Pair, float]:
        """Return the gaps to what stands fixed now. A link's group of obstacles is one thing."""
        pairs = self.covers.pairs
        rows = zip(self.covers.names, self.checker.gaps(self.q, cutoff), pairs["max_speed"] + pairs["is_free"])
        fixed = ((a, b, gap) for (a, b), gap, moves in rows if not (moves or b == EARLIER))
        return {(a, GROUP if b.startswith(GROUP) else b): gap for a, b, gap in fixed}

    def replace_parts(self, parts: Parts) -> None:
        """Change the surroundings. If something has appeared inside a margin, the setpoint brakes to rest."""
        jitter = 2 * self.margins.margin + 1e-9  # two versions that are each off by the margin differ by this
        old, self.parts, gaps_before = self.parts, parts, self._fixed_gaps(jitter)
        if self._shifter.shift(old, parts):
            covers, first = self.covers, self.covers.trees[1]
            covers.pairs["holds"], covers.pairs["depth"] = covers.pairs["max_speed"] == 0, 0.0
            self.copy.nodes[first:].view(np.uint8)[:] = covers.nodes[first:].view(np.uint8)
        else:
            self._assemble()
        self._begin_anew(False)
        gaps = self._fixed_gaps(0.0)
        if any(gap < min(gaps_before.get(names, math.inf) - jitter, 0.0) for names, gap in gaps.items()):
            self._status["mode"] = max(self.mode, STOPPING)

    def obey(self, earlier: Earlier) -> None:
        """Keep links clear of these things of earlier scenes too."""
        ours, theirs = ({name: [*map(id, things)] for name, things in x.items()} for x in (self.earlier, earlier))
        if ours != theirs:
            self.earlier = earlier
            self._assemble()
            self._begin_anew(False)

    def widen(self, play: Callable[[Pair], float]) -> None:
        """Add to the margin of each pair of names, for an arm that is not quite the one that was covered."""
        self._play = play
        self._assemble()
        self._begin_anew(False)

    def confine(self, walls: dict[Pair, Array]) -> None:
        """Keep some close pairs within walls in their scaled joints, in place of outside their balls."""
        self._walls = walls
        self._assemble()
        self._begin_anew(False)

    def let_go_of(self, name: str) -> None:
        """Let the fingers open through a thing that is about to be put down. The name "" ends that."""
        self._let_go, self._grips["lets_go"] = name, bool(name)

    @property
    def let_go(self) -> str:
        """The name of that thing, until the fingers have opened."""
        return self._let_go if self._grips["lets_go"].any() else ""

    def _begin_anew(self, is_reset: bool) -> None:
        first = self.covers.roots.get(self.let_go, 0)
        self._grips["let_go"] = first, first + sum(len(x.nodes) for x in self.parts.obstacles if x.name == self.let_go)
        self._forget(is_reset)

    def doubtful_stop(self) -> Array | None:
        """Return some poses along the stop, and that of any stream, if it does not pass the check, and else None."""
        return None if self.is_stop_clear() else np.vstack([self.q + STOP_POSES * self.state.move, self.places[1:]])

    def reset(self, q: Array, v: Array | float, is_new_start: bool) -> None:
        """Put the setpoint at q, at rest unless it takes over from another controller."""
        self.q[:], self.v[:], self.state.before[:], status = q, v, q, self._status[0]
        status.mode, status.paused_for, status.ticks = FOLLOWING, 0, 0
        smoothing = self.state.smoothing
        smoothing.recent[:], smoothing.sent[:], smoothing.clock[0] = q, q, (smoothing.period, 0)
        self.parts.sightings["backing_out"] *= not is_new_start
        # Two links get the allowance of an overlap if their solids, and not only their covers, are inside the margin.
        rows = zip(self.covers.names, self.checker.gaps(q, 0.0), self.covers.pairs["margin"].tolist())
        folded = {names for names, gap, margin in rows if gap < 0 and self.parts.arm.clearance(names, q) < margin}
        if (arm := self.margins.arm.reaching(q)) is not self._arm or folded != self._folded:
            self._arm, self._folded = arm, folded
            self._assemble()
        self.checker.sweep.ends[:] = q
        self._begin_anew(True)
