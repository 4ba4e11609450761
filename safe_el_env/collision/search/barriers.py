"""A short list of the nearby barriers, with their gradients, for laws that are written in Python.

A search ends at pairs of nodes that are too far apart to matter, or are leaves: its front. The distance to a convex
node lies above its tangent plane in every pose, so each of those pairs keeps its plane. After a small move, nearly
all of them are ruled out again by a few multiplications, and the search goes on only below the others.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, add, dot, fill, rotate, store, times, vec
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search.geometry import (
    ONE_CENTER,
    Geometry,
    center_in_b,
    engulfed_gap,
    leaf_gradient,
    node_gap,
    place,
    push_children,
)
from safe_el_env.robot.kinematics import relative_pose

ROUNDING = 1e-9  # m; nodes this much beyond the least gap are searched too, so that rounding decides no tie
MOMENT = 1e-4  # s; the step of differences in time, whose rounding is then under 1e-7 m/s^2
LONGEST, MOST_IN_ALL = 4096, 2**19  # entries of one front, and of all; a front that does not fit is not kept
LIFETIME, GROWTH = 96, 1.5  # a front only grows, so it begins anew after so many searches, or at so many times its size

# Two nodes. With a's centre at x in b's frame, every gap below them is at least offset + away.x.
ENTRY = record_type(a="i4", b="i4", center=("f8", 3), away=("f8", 3), offset="f8")
# A front has `length` entries, and had `first_length` after the first of its `searches`. The nearest leaves that
# were last found are `a` and `b`, or else 0.
HEAD = record_type(length="i8", first_length="i8", searches="i8", a="i8", b="i8")
SPLITS = 2  # each link is cut in halves this many times, and each part has its own nearest barrier


class Fronts(NamedTuple):
    """A head and a row of entries for each pair. A row's last entry takes those that do not fit, and is never read."""

    heads: Array
    entries: Array


def new_fronts(pairs: int) -> Fronts:
    length = min(LONGEST, MOST_IN_ALL // max(pairs, 1) + 2)
    return Fronts(np.zeros(pairs, dtype=HEAD), np.zeros((pairs, length), dtype=ENTRY))


@inlined
def _placed(rotation: Mat, shift: Vec, center: Array) -> Vec:
    return add(shift, rotate(rotation, vec(center)))


@inlined
def _renew_if_stale(geometry: Geometry, fronts: Fronts, k: int) -> None:
    head, root = fronts.heads[k], fronts.entries[k, 0]
    if head.length == 0 or head.length > GROWTH * head.first_length + 4 or head.searches >= LIFETIME:
        head.length, head.searches = 1, 0
        root.a, root.b, root.offset = geometry.pairs[k].a, geometry.pairs[k].b, -math.inf


@kernel
def follow_nearest(geometry: Geometry, fronts: Fronts, k: int, cutoff: float) -> float:
    """Return the gap of pair k in the placed frames, and leave its leaves in its head. Beyond `cutoff`, infinity."""
    nodes, stack, pair = geometry.nodes, geometry.stack, geometry.pairs[k]
    head, entries = fronts.heads[k], fronts.entries[k]
    rotation, shift = relative_pose(geometry.frames[pair.body_a], geometry.frames[pair.body_b])
    least, limit = math.inf, cutoff
    if head.a:
        a, b = nodes[head.a], nodes[head.b]
        limit = min(limit, node_gap(pair, a, b, _placed(rotation, shift, a.center))[0])
    _renew_if_stale(geometry, fronts, k)
    length = head.length
    for slot in range(head.length):
        entry = entries[slot]
        if entry.offset + dot(vec(entry.away), _placed(rotation, shift, entry.center)) > limit + ROUNDING:
            continue
        stack[0], stack[1], top, is_replaced = entry.a, entry.b, 2, False
        while top:
            top -= 2
            i, j = stack[top], stack[top + 1]
            a, b = nodes[i], nodes[j]
            x = _placed(rotation, shift, a.center)
            gap, distance, away = node_gap(pair, a, b, x)
            if gap <= limit + ROUNDING and (a.left or b.left):
                top = push_children(nodes, i, j, rotation, away, stack, top, False)
                continue
            if gap <= limit + ROUNDING and (gap, i, j) < (least, head.a, head.b):
                least, limit, head.a, head.b = gap, min(limit, gap), i, j
            if is_replaced:
                entry = entries[min(length, len(entries) - 1)]
                length += 1
            entry.a, entry.b, is_replaced = i, j, True
            entry.offset = gap - dot(away, x) if distance != 0 else -math.inf  # on a triangle, there is no tangent
            store(entry.center, vec(a.center))
            store(entry.away, away)
    head.first_length = head.first_length if head.searches else length
    head.length, head.searches = length if length < len(entries) else 0, head.searches + 1
    return least if least < cutoff else math.inf


@entry
def _list(
    geometry: Geometry, fronts: Fronts, ends: Array, listed: Array, q: Array, within: float, gaps: Array,
    gradients: Array,
) -> int:  # fmt: skip
    """List each pair's nearest barrier, and those of its other parts that are within half the range.

    The parts of pair k are those of `geometry.pairs` up to `ends[k]`. `listed` gets each barrier's part, and then -1.
    """
    nodes, frames, count, start = geometry.nodes, geometry.frames, 0, 0
    place(geometry, q)
    for end in ends:
        best, cutoff = start, within
        for k in range(start, end):
            geometry.clear[k] = follow_nearest(geometry, fronts, k, cutoff)
            best = k if geometry.clear[k] < geometry.clear[best] else best
            cutoff = max(min(cutoff, geometry.clear[k]), within / 2)
        for k in range(start, end):
            if geometry.clear[k] < (within if k == best else within / 2):
                a, b = nodes[fronts.heads[k].a], nodes[fronts.heads[k].b]
                gaps[count] = leaf_gradient(geometry.joints, frames, geometry.pairs[k], a, b, gradients[count])[0]
                listed[count] = k
                count += 1
        start = end
    gaps[count], listed[count] = engulfed_gap(geometry, ONE_CENTER), -1
    if gaps[count] < 0:
        fill(gradients[count], 0.0)  # no direction is known
        count += 1
    return count


@entry
def _differentiate(
    geometry: Geometry, fronts: Fronts, listed: Array, at: Array, q: Array, qd: Array, rates: Array, drifts: Array
) -> None:
    """Take central differences of the listed gaps in time, with the joints and the obstacles at their velocities."""
    for side in range(-1, 2):
        for j in range(len(q)):
            at[j] = q[j] + side * MOMENT * qd[j]
        place(geometry, at)
        for body in range(len(geometry.joints), len(geometry.frames)):
            frame = geometry.frames[body]
            store(frame.origin, add(vec(frame.origin), times(vec(frame.velocity), side * MOMENT)))
        row = 0
        while listed[row] >= 0:
            pair, head = geometry.pairs[listed[row]], fronts.heads[listed[row]]
            gap = node_gap(pair, geometry.nodes[head.a], geometry.nodes[head.b], center_in_b(geometry, pair, head.a))[0]
            if side < 0:
                rates[row] = drifts[row] = 0.0
            rates[row] += side * gap / (2 * MOMENT)
            drifts[row] += (gap if side else -2 * gap) / MOMENT**2
            row += 1


def _parts_of(nodes: Array, root: int, splits: int) -> list[int]:
    node = nodes[root]
    if not (splits and node["left"]):
        return [root]
    return _parts_of(nodes, node["left"], splits - 1) + _parts_of(nodes, node["right"], splits - 1)


class NearbyBarriers:
    """Lists barriers of covers in which every obstacle has its own pairs.

    A link that lies along a surface is near it at both ends, and one barrier would let it rock from end
    to end. So a few more are listed for it.

    Attributes:
        most: How many barriers there can be.
        write: Given (q, within, gaps, gradients), writes the gaps in metres and d gap / dq, and returns their count.
            It holds the GIL, so threads can share it.
    """

    def __init__(self, covers: Covers, splits: int = SPLITS) -> None:
        parts = [_parts_of(covers.nodes, root, splits) for root in covers.pairs["a"].tolist()]
        split = covers.only([k for k, roots in enumerate(parts) for _ in roots], with_probes=True)
        split.pairs["a"] = [root for roots in parts for root in roots]
        count, n = split.levers.shape
        ends = np.cumsum([len(roots) for roots in parts], dtype=np.int64)
        self._geometry, self._fronts, self._listed = split.geometry(), new_fronts(count), np.full(count + 1, -1)
        leading = self._geometry, self._fronts, ends, self._listed
        self.most, self.write = count + 1, bind(_list, leading, np.zeros(n), 1.0, np.zeros(1), np.zeros((1, n)))

    @cached_property
    def differentiate(self) -> Callable[[Array, Array, Array, Array], None]:
        """Given (q, qd, rates, drifts), writes two derivatives in time of the last listed gaps, at a steady qd."""
        q = np.zeros(self._geometry.levers.shape[1])
        return bind(_differentiate, (self._geometry, self._fronts, self._listed, 0 * q), q, q, q, q)
