"""A balanced tree of bounding boxes over many items, built a level at a time."""

import numpy as np

from safe_el_env.base.arrays import Array

STACK = 256  # deeper than any search of a tree in this package


def build_box_tree(low: Array, high: Array, leaf_size: int) -> tuple[Array, Array, Array]:
    """Return (order, boxes, starts) for items that span `low` to `high`.

    Node i has the children 2i + 1 and 2i + 2, and the bounds boxes[i] = (low, high). The last
    len(starts) - 1 nodes are the leaves; leaf k holds order[starts[k]:starts[k + 1]].
    """
    count = len(low)
    if count == 0:
        return np.zeros(0, dtype=np.int64), np.zeros((1, 2, low.shape[1])), np.zeros(2, dtype=np.int64)
    order, middles, levels = np.arange(count), (low + high) / 2, 0
    while count > leaf_size << levels:
        starts = np.arange(2**levels + 1) * count >> levels
        node = np.repeat(np.arange(2**levels), np.diff(starts))
        least = np.minimum.reduceat(middles, starts[:-1])
        extent = np.maximum.reduceat(middles, starts[:-1]) - least
        axis = extent.argmax(axis=1)[node]
        along = (middles[np.arange(count), axis] - least[node, axis]) / (extent[node, axis] + 1e-12)
        shuffle = np.argsort(node + along / 2)
        order, middles, levels = order[shuffle], middles[shuffle], levels + 1
    starts = np.arange(2**levels + 1) * count >> levels
    lows, highs = ([np.minimum.reduceat(low[order], starts[:-1])], [np.maximum.reduceat(high[order], starts[:-1])])
    while len(lows[0]) > 1:
        lows.insert(0, np.minimum(lows[0][::2], lows[0][1::2]))
        highs.insert(0, np.maximum(highs[0][::2], highs[0][1::2]))
    return order, np.stack([np.vstack(lows), np.vstack(highs)], axis=1), starts
