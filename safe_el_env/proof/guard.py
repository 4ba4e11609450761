"""The shield's setpoint, which takes a proposed velocity only if a stop from it is known to be clear."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, clamp, inner, is_finite, shorten
from safe_el_env.covers.build import GROUP, Parts
from safe_el_env.covers.search import (
    Geometry,
    about_nearest,
    engulfed_gap,
    forget,
    most_change,
    nearest,
    place,
)
from safe_el_env.drives.bounds import Bounds
from safe_el_env.proof.margins import Margins
from safe_el_env.proof.stop import Sweep, clear_share, new_sweep, stands_still

SLACK = 1e-4  # m; how much deeper a pair that starts inside its margin may go, so that it can move along
DETAIL = 4.0  # of the search for the gap that is reported, which nothing relies on
TAKEN, CHANGED, BRAKED = range(3)
# Any of these but `unchecked` makes the setpoint brake.
#   halted     it was told to
#   intruded   something has appeared inside a margin, and the setpoint has not rested since
#   engulfed   a link is inside a mesh
#   unchecked  the surroundings have changed since the last stop was proved
FLAGS = record_type(halted="?", intruded="?", engulfed="?", unchecked="?")


class Motion(NamedTuple):
    """The setpoint (q, v) and its limits, with working memory."""

    q: Array
    v: Array
    flags: Array
    bounds: Bounds
    dt: float
    tried: Array
    move: Array


@inlined
def _limit(motion: Motion, proposed: Array, tried: Array) -> None:
    """Bring a velocity within the speed limits, and then within a dt of the last. Being convex, both hold."""
    bounds = motion.bounds
    for j in range(len(tried)):
        tried[j] = clamp(proposed[j], -bounds.max_velocity[j], bounds.max_velocity[j])
    shorten(tried, bounds.max_speed)
    change = 0.0
    for j in range(len(tried)):
        change += (tried[j] - motion.v[j]) ** 2
    share = bounds.max_acceleration * motion.dt / max(math.sqrt(change), 1e-300)
    if share < 1:
        for j in range(len(tried)):
            tried[j] = motion.v[j] + share * (tried[j] - motion.v[j])


@inlined
def _keeps_position_limits(bounds: Bounds, q: Array, move: Array) -> bool:
    keeps = True
    for j in range(len(q)):
        keeps &= min(bounds.lower[j], q[j]) <= q[j] + move[j] <= max(bounds.upper[j], q[j])
    return keeps


@inlined
def _can_stop(motion: Motion, geometry: Geometry, sweep: Sweep, v: Array) -> bool:
    """A tick at v, and then ticks that are each slower by a dt, go along a segment."""
    speed, slowing = math.sqrt(inner(v, v)), motion.bounds.max_acceleration * motion.dt
    if speed == 0:
        return True
    ticks = math.ceil(speed / slowing)
    duration = ticks * motion.dt
    assign(motion.move, v, duration * (1 - (ticks - 1) * slowing / (2 * speed)))
    if not _keeps_position_limits(motion.bounds, motion.q, motion.move):
        return False
    return clear_share(geometry, sweep, motion.q, motion.move, duration) == 1


@kernel
def _settle(motion: Motion, geometry: Geometry, sweep: Sweep) -> None:
    """Renew each pair's depth. It grows only by what was not checked.

    It shrinks as the pair comes out, to twice what is left, since the way out may have bumps.
    """
    flags, placed, any_moves = motion.flags[0], False, False
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        moves = pair.max_speed > 0
        any_moves |= moves
        if moves and not stands_still(sweep.sightings[pair.body_b - len(geometry.joints)]):
            pair.depth = 0.0
        elif pair.depth > 0 or moves or flags.unchecked:
            if not placed:
                place(geometry, motion.q)
            gap, placed = nearest(geometry.nodes, geometry.frames, pair, 0.0, -math.inf, geometry.stack)[0], True
            deeper = gap < -pair.depth - 1e-9
            flags.intruded |= deeper
            pair.depth = SLACK - gap if deeper else 0.0 if gap >= 0 else min(pair.depth, SLACK - 2 * gap)
    if len(geometry.probes) and (flags.unchecked or flags.engulfed or any_moves):
        place(geometry, motion.q)
        flags.engulfed = engulfed_gap(geometry) < 0


@inlined
def must_brake(motion: Motion) -> bool:
    flags = motion.flags[0]
    return flags.halted or flags.intruded or flags.engulfed


@kernel
def accepts(motion: Motion, geometry: Geometry, sweep: Sweep, proposed: Array) -> bool:
    """Bring a velocity within the limits, as `motion.tried`. Return whether the setpoint may take that."""
    if must_brake(motion) or not is_finite(proposed):
        return False
    _limit(motion, proposed, motion.tried)
    return _can_stop(motion, geometry, sweep, motion.tried)


@kernel
def take_tick(motion: Motion, geometry: Geometry, sweep: Sweep, accepted: bool, command: Array, v: Array) -> int:
    """Move the setpoint on by a tick, at the velocity that was accepted or else braking. Write that to v."""
    flags, tried, outcome = motion.flags[0], motion.tried, BRAKED
    if accepted:
        assign(v, command, 1.0)
        accumulate(v, tried, -1.0)
        outcome, flags.unchecked = CHANGED if inner(v, v) > 1e-18 else TAKEN, False
    else:
        speed = math.sqrt(inner(motion.v, motion.v))
        slower = max(speed - motion.bounds.max_acceleration * motion.dt, 0.0)
        assign(tried, motion.v, slower / speed if slower else 0.0)
        flags.intruded &= slower > 0
    assign(v, tried, 1.0)
    assign(motion.v, tried, 1.0)
    accumulate(motion.q, tried, motion.dt)
    for k in range(len(geometry.pairs)):
        moves = geometry.pairs[k].max_speed > 0
        geometry.clear[k] -= math.inf if moves else most_change(geometry, k, tried) * motion.dt
    for k in range(len(sweep.sightings)):
        sweep.sightings[k].age += motion.dt
    _settle(motion, geometry, sweep)
    return outcome


@entry
def _advance(motion: Motion, geometry: Geometry, sweep: Sweep, command: Array, v: Array) -> int:
    return take_tick(motion, geometry, sweep, accepts(motion, geometry, sweep, v), command, v)


@entry
def _look_again(motion: Motion, geometry: Geometry, sweep: Sweep) -> None:
    forget(geometry)
    motion.flags[0].unchecked, motion.flags[0].engulfed = True, False
    _settle(motion, geometry, sweep)


@entry
def _least_gap(motion: Motion, geometry: Geometry, sweep: Sweep) -> float:
    least = math.inf
    for j in range(len(motion.q)):
        least = min(least, motion.q[j] - motion.bounds.lower[j], motion.bounds.upper[j] - motion.q[j])
    place(geometry, motion.q)
    for k in range(len(geometry.pairs)):
        if geometry.clear[k] < least:
            pair = geometry.pairs[k]
            gap = about_nearest(geometry.nodes, geometry.frames, pair, least, -math.inf, DETAIL, geometry.stack)[0]
            least = min(least, gap)
    return min(least, engulfed_gap(geometry)) if motion.flags[0].engulfed else least


@entry
def _is_straight_way_clear(motion: Motion, geometry: Geometry, sweep: Sweep, end: Array, duration: float) -> bool:
    assign(motion.move, end, 1.0)
    accumulate(motion.move, motion.q, -1.0)
    return clear_share(geometry, sweep, motion.q, motion.move, duration) == 1


class Guard:
    """Keeps a setpoint, in ticks of `dt`, on segments that are proved clear.

    Attributes:
        q: The setpoint's position.
        v: Its velocity in the last tick.
        bundles: Its motion, geometry and sweep as kernels take them. Sharing them keeps a change of scene quick.
        advance: Given (command, proposed velocity), takes a tick. Overwrites the second with the velocity
            that it took, and returns what became of the command: TAKEN, CHANGED or BRAKED.
        gap: Returns the setpoint's least gap, roughly if that is positive.
        is_straight_way_clear: Given (end, duration), checks the straight line from the setpoint.
    """

    advance: Callable[[Array, Array], int]
    gap: Callable[[], float]
    is_straight_way_clear: Callable[[Array, float], bool]

    def __init__(self, parts: Parts, margins: Margins, bounds: Bounds, dt: float) -> None:
        n = len(bounds.lower)
        self.q, self.v, self.flags = np.zeros(n), np.zeros(n), np.zeros(1, dtype=FLAGS)
        self.margins, self.bounds, self.dt = margins, bounds, dt
        self.motion = Motion(self.q, self.v, self.flags, bounds, dt, np.zeros(n), np.zeros(n))
        self._take(parts)

    def _take(self, parts: Parts) -> None:
        self.parts = parts
        self.covers = self.margins.apply(parts.covers(with_harmless=True))
        self.geometry, self.sweep = self.covers.geometry(), new_sweep(self.covers, parts.sightings, self.dt)
        self.bundles = leading = bundled(self.motion), bundled(self.geometry), bundled(self.sweep)
        self.advance, self.gap = bind(_advance, leading, self.q, self.q), bind(_least_gap, leading)
        self.is_straight_way_clear = bind(_is_straight_way_clear, leading, self.q, self.dt)
        self._look_again = bind(_look_again, leading)

    def replace_parts(self, parts: Parts) -> None:
        """Change the surroundings. If something is now deeper in a margin than before, the setpoint brakes."""
        depths = dict(zip(map(_slot, self.covers.names), self.covers.pairs["depth"].tolist()))
        self._take(parts)
        self.covers.pairs["depth"] = [depths.get(_slot(names), 0.0) for names in self.covers.names]
        self._look_again()

    def reset(self, q: Array) -> None:
        """Put the setpoint at rest at q. Whatever is inside a margin there may stay that deep."""
        self.q[:], self.v[:], self.sweep.ends[:], self.covers.pairs["depth"] = q, 0.0, q, 0.0
        self.parts.sightings["age"] = self.parts.sightings["overdraft"] = 0.0
        self._look_again()
        self.flags["halted"] = self.flags["intruded"] = False

    def memory(self) -> list[Array]:
        """Return every array that a tick changes, as bytes."""
        state = self.q, self.v, self.flags, self.covers.pairs, self.parts.sightings
        known = self.geometry.clear, self.geometry.clear_ahead, self.sweep.ends
        return [array.view(np.uint8) for array in (*state, *known)]


def _slot(names: tuple[str, str]) -> tuple[str, str]:
    """Name a pair alike before and after a change, whichever obstacles its tree then holds."""
    return names[0], "" if names[1].startswith(GROUP) else names[1]
