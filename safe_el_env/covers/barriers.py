"""A short list of the nearby barriers, with their gradients, for laws that are written in Python."""

import math
from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.covers.covers import Covers
from safe_el_env.covers.search import Geometry, engulfed_gap, leaf_gradient, nearest, place

SPLITS = 2  # each link is cut in halves this many times, and each part has its own nearest barrier


@entry
def _list(
    geometry: Geometry, ends: Array, leaves: Array, q: Array, within: float, gaps: Array, gradients: Array
) -> int:
    """List each pair's nearest barrier, and those of its other parts that are within half the range.

    The parts of pair k are those of `geometry.pairs` up to `ends[k]`.
    """
    nodes, frames, count, start = geometry.nodes, geometry.frames, 0, 0
    place(geometry, q)
    for end in ends:
        best, cutoff = start, within
        for k in range(start, end):
            gap, leaves[k, 0], leaves[k, 1] = nearest(
                nodes, frames, geometry.pairs[k], cutoff, -math.inf, geometry.stack
            )
            geometry.clear[k] = gap if gap < cutoff else math.inf
            best = k if geometry.clear[k] < geometry.clear[best] else best
            cutoff = max(min(cutoff, gap), within / 2)
        for k in range(start, end):
            if geometry.clear[k] < (within if k == best else within / 2):
                a, b = nodes[leaves[k, 0]], nodes[leaves[k, 1]]
                gaps[count] = leaf_gradient(geometry.joints, frames, geometry.pairs[k], a, b, gradients[count])[0]
                count += 1
        start = end
    gaps[count] = engulfed_gap(geometry)  # the last row of gradients is zero, and no direction is known
    if gaps[count] < 0:
        for j in range(len(q)):
            gradients[count, j] = 0.0
        count += 1
    return count


def _parts_of(nodes: Array, root: int, splits: int) -> list[int]:
    node = nodes[root]
    if not (splits and node["left"]):
        return [root]
    return _parts_of(nodes, node["left"], splits - 1) + _parts_of(nodes, node["right"], splits - 1)


class NearbyBarriers:
    """Lists barriers of covers in which every obstacle has its own pairs.

    A link that lies along a surface is near it at both ends, and one barrier would let it rock from end
    to end. So a few more are listed for it.
    """

    def __init__(self, covers: Covers) -> None:
        parts = [_parts_of(covers.nodes, root, SPLITS) for root in covers.pairs["a"].tolist()]
        split = covers.only([k for k, roots in enumerate(parts) for _ in roots])
        split.pairs["a"] = [root for roots in parts for root in roots]
        count, n = split.levers.shape
        self._rows = count + 1
        ends, leaves = np.cumsum([len(roots) for roots in parts], dtype=np.int64), np.zeros((count, 2), dtype=np.int64)
        geometry = replace(split, probes=covers.probes).geometry()
        self._list = bind(_list, (geometry, ends, leaves), np.zeros(n), 1.0, np.zeros(1), np.zeros((1, n)))

    def __call__(self, q: Array, within: float) -> tuple[Array, Array]:
        """Return the gaps, in metres, and d gap / dq."""
        # The kernel holds the GIL, so threads can share its scratch, but not what is read after it returns.
        gaps, gradients = np.zeros(self._rows), np.zeros((self._rows, len(q)))
        count = self._list(q, within, gaps, gradients)
        return gaps[:count], gradients[:count]
