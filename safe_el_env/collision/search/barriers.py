"""A short list of the nearby barriers, with their gradients, for laws that are written in Python."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import fill
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search.fronts import Fronts, follow_nearest, new_fronts
from safe_el_env.collision.search.geometry import ONE_CENTER, Geometry, engulfed_gap, leaf_gradient, place

SPLITS = 2  # each link is cut in halves this many times, and each part has its own nearest barrier


@entry
def _list(
    geometry: Geometry, fronts: Fronts, ends: Array, q: Array, within: float, gaps: Array, gradients: Array
) -> int:
    """List each pair's nearest barrier, and those of its other parts that are within half the range.

    The parts of pair k are those of `geometry.pairs` up to `ends[k]`.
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
                count += 1
        start = end
    gaps[count] = engulfed_gap(geometry, ONE_CENTER)
    if gaps[count] < 0:
        fill(gradients[count], 0.0)  # no direction is known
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

    Attributes:
        most: How many barriers there can be.
        write: Given (q, within, gaps, gradients), writes the gaps in metres and d gap / dq, and returns their count.
            It holds the GIL, so threads can share it.
    """

    def __init__(self, covers: Covers) -> None:
        parts = [_parts_of(covers.nodes, root, SPLITS) for root in covers.pairs["a"].tolist()]
        split = covers.only([k for k, roots in enumerate(parts) for _ in roots], with_probes=True)
        split.pairs["a"] = [root for roots in parts for root in roots]
        count, n = split.levers.shape
        ends = np.cumsum([len(roots) for roots in parts], dtype=np.int64)
        leading = split.geometry(), new_fronts(count), ends
        self.most, self.write = count + 1, bind(_list, leading, np.zeros(n), 1.0, np.zeros(1), np.zeros((1, n)))
