"""From collision-checked cells of joint space to balls that cover the unsafe ones.

A cell is free only if that is proved: at its centre, every gap exceeds the most that it can change
within the cell. Cells that are in doubt are split, so the work follows the boundary.
"""

import math
from collections.abc import Callable

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.progress import progress
from safe_el_env.collision.covers import BLOCKED, CENTER_BLOCKED, CENTER_FREE

_COARSEST, _BATCH = 4, 5000
Classify = Callable[[Array, Array], Array]


def _children(cells: Array) -> Array:
    joints = cells.shape[1]
    return (2 * cells[:, None] + np.array(list(np.ndindex(*[2] * joints)))).reshape(-1, joints)


def _classify(classify: Classify, cells: Array, low: Array, side: Array) -> Array:
    states = [np.zeros(0, dtype=np.int64)]
    with progress(f"rasterizing cells of {side.max():.3g}", len(cells), "cell") as bar:
        for start in range(0, len(cells), _BATCH):
            states.append(classify(low + (cells[start : start + _BATCH] + 0.5) * side, side / 2))
            bar.update(len(states[-1]))
    return np.concatenate(states)


def blocked_cells(classify: Classify, low: Array, side: Array, shape: Array, depth: int) -> Array:
    """Return a grid that is True wherever a cell is not proved free, whole or halved `depth` times."""
    blocked = np.zeros(-(-shape >> _COARSEST + 1), dtype=bool)
    doubtful = np.argwhere(~blocked)
    for level in range(_COARSEST, -1, -1):
        for axis in range(len(shape)):
            blocked = blocked.repeat(2, axis)
        cells = _children(doubtful)
        cells = cells[(cells << level < shape).all(axis=1)]
        states = _classify(classify, cells, low, side * 2**level)
        blocked[tuple(cells[states >= (BLOCKED if level else CENTER_BLOCKED)].T)] = True
        doubtful = cells[(states >= CENTER_FREE) & ~blocked[tuple(cells.T)]]
    # A cell whose centre is free may yet be proved free piece by piece.
    for level in range(1, depth + 1):
        cells = _children(doubtful)
        states = _classify(classify, cells, low, side / 2**level)
        blocked[tuple((cells[states >= (CENTER_BLOCKED if level < depth else CENTER_FREE)] >> level).T)] = True
        doubtful = cells[(states == CENTER_FREE) & ~blocked[tuple((cells >> level).T)]]
    return blocked[tuple(slice(size) for size in shape)]


def cells_to_balls(blocked: Array, side: Array, margin: float, merge: bool) -> tuple[Array, Array]:
    """Return centres, from the grid's corner, and radii of balls that hold the blocked cells.

    With `merge`, one ball holds a block of cells wherever that does not bulge out of the region.
    """
    joints, centers, sizes = blocked.ndim, [], []
    left = np.pad(blocked, [(0, -size % 2**_COARSEST) for size in blocked.shape])
    depth = np.zeros(left.shape)
    if merge:
        from scipy.ndimage import distance_transform_edt

        depth = distance_transform_edt(np.pad(left, 1))[(slice(1, -1),) * joints]
    for size in (2**level for level in range(_COARSEST, -1, -1)):
        tiled = [count for length in left.shape for count in (length // size, size)]
        bulge = size * (math.sqrt(joints) - 1) / 2 + 0.5 if size > 1 else -1.0
        whole = (left & (depth > bulge)).reshape(tiled).all(axis=tuple(range(1, 2 * joints, 2)), keepdims=True)
        left &= ~np.broadcast_to(whole, tiled).reshape(left.shape)
        centers.append((np.argwhere(whole)[:, ::2] + 0.5) * size * side)
        sizes.append(np.full(len(centers[-1]), size))
    return np.vstack(centers), np.maximum(margin, (np.concatenate(sizes) + 0.2) * np.linalg.norm(side) / 2)
