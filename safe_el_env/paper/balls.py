"""Joint-space balls: the paper's obstacles."""

import functools
import math
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, wrapped
from safe_el_env.base.errors import SceneError
from safe_el_env.base.files import read_arrays, write_arrays
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import assign, inner
from safe_el_env.shapes.box_tree import build_box_tree

FORMAT = 1


def _spread(value: ArrayLike, count: int, name: str) -> Array:
    array = np.array(value, dtype=float)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number or {count}, not of shape {array.shape}")
    return np.broadcast_to(array, count)


class Balls:
    """Balls that the joints must stay out of. Ball i has the gap h_i = |centers[i] - q| - margins[i].

    Args:
        centers: An (N, n) array. N may be 0.
        margin: The radius d_s, one for all or one for each ball.
        periodic: Which joints wrap at 2 pi, one flag for all or one for each joint.
    """

    def __init__(self, centers: ArrayLike, margin: ArrayLike, periodic: ArrayLike = False) -> None:
        self.centers = np.array(centers, dtype=float)
        if self.centers.ndim != 2 or self.centers.shape[1] == 0:
            raise ValueError(f"centers must have shape (balls, joints), not {self.centers.shape}")
        self.centers.flags.writeable = False
        self.margins = _spread(margin, len(self.centers), "margin")
        self.periodic = _spread(periodic, self.centers.shape[1], "periodic") != 0
        if not np.isfinite(self.centers).all():
            raise ValueError("centers must be finite")
        if not ((self.margins > 0) & np.isfinite(self.margins)).all():
            raise ValueError("margin must be finite and above zero")

    def __len__(self) -> int:
        return len(self.centers)

    def save(self, path: str | Path) -> None:
        """Write an `.npz` file, atomically."""
        arrays = {"centers": self.centers, "margins": self.margins, "periodic": self.periodic}
        write_arrays(path, {"format": FORMAT, **arrays})

    @classmethod
    def load(cls, path: str | Path) -> "Balls":
        """Read a file of `save` or `safe-el rasterize`, or any `.npz` with `centers` and `margins`."""
        try:
            arrays = read_arrays(path)
            if arrays.get("format", FORMAT) == FORMAT:
                return cls(arrays["centers"], arrays["margins"], arrays.get("periodic", False))
        except Exception as error:  # a damaged archive can raise nearly anything
            raise SceneError(f"{path}: not an .npz of centers and margins ({error}); write it again") from None
        raise SceneError(f"{path}: has format {arrays['format']}, not {FORMAT}; upgrade safe-el-env")

    def offsets(self, q: Array) -> Array:
        return wrapped(self.centers - q, self.periodic)

    def every_barrier(self, q: Array, command: Array) -> tuple[Array, Array]:
        """Return the direction and gap of every ball, in plain NumPy."""
        offsets = self.offsets(q)
        distances = np.linalg.norm(offsets, axis=1)
        offsets[distances == 0] = -command if command.any() else np.eye(len(q))[0]
        return offsets / np.linalg.norm(offsets, axis=1, keepdims=True), distances - self.margins

    @functools.cached_property
    def tree(self) -> tuple[Array, Array, Array]:
        """The table of (centre, margin) rows, its tree's boxes, and where the leaves start."""
        table = np.column_stack([wrapped(self.centers, self.periodic), self.margins])
        for j in np.flatnonzero(self.periodic):  # queries are wrapped, so one image of each ball suffices
            images = table.copy()
            images[:, j] -= np.copysign(2 * np.pi, table[:, j])
            table = np.vstack([table, images])
        order, boxes, starts = build_box_tree(table, table, leaf_size=8)
        return np.ascontiguousarray(table[order]), boxes, starts


@inlined
def _least_gap(boxes: Array, node: int, q: Array) -> float:
    total = 0.0
    for j in range(len(q)):
        total += max(boxes[node, 0, j] - q[j], q[j] - boxes[node, 1, j], 0.0) ** 2
    return math.sqrt(total) - boxes[node, 1, len(q)]


@kernel
def gather(
    table: Array, boxes: Array, starts: Array, q: Array, command: Array, horizon: float, least: float,
    directions: Array, gaps: Array, stack: Array,
) -> tuple[int, float]:  # fmt: skip
    """List the balls whose gap is at most `horizon`. Return their number, and `least` lowered to the least gap."""
    n, first_leaf = len(q), len(starts) - 2
    count, top = 0, 1
    stack[0, 0], stack[0, 1] = 0, -math.inf
    while top:
        top -= 1
        node, bound = int(stack[top, 0]), stack[top, 1]
        reach = max(horizon, least)
        while node < first_leaf and bound <= reach:
            node, other = 2 * node + 1, 2 * node + 2
            bound, further = _least_gap(boxes, node, q), _least_gap(boxes, other, q)
            if further < bound:
                node, other, bound, further = other, node, further, bound
            stack[top, 0], stack[top, 1] = other, further
            top += further <= reach
        if bound > reach:
            continue
        for i in range(starts[node - first_leaf], starts[node - first_leaf + 1]):
            squared = 0.0
            for j in range(n):
                squared += (table[i, j] - q[j]) ** 2
            if squared > (reach + table[i, n]) ** 2:
                continue
            distance = math.sqrt(squared)
            gaps[count] = distance - table[i, n]
            least = min(least, gaps[count])
            if gaps[count] > horizon:
                continue
            for j in range(n):
                directions[count, j] = (table[i, j] - q[j]) / distance if distance else 1.0 * (j == 0)
            if distance == 0 and inner(command, command) > 0:  # at a centre every way is out: take the command's
                assign(directions[count], command, -1 / math.sqrt(inner(command, command)))
            count += 1
    return count, least


class BallBarriers:
    """What `NearbyBarriers` is for covers."""

    def __init__(self, balls: Balls) -> None:
        self._balls, self.most = balls, len(balls)

    def write(self, q: Array, within: float, gaps: Array, gradients: Array) -> int:
        offsets = -self._balls.offsets(q)
        distances = np.linalg.norm(offsets, axis=1)
        near = np.flatnonzero(distances - self._balls.margins < within)
        gaps[: len(near)] = (distances - self._balls.margins)[near]
        gradients[: len(near)] = offsets[near] / (distances[near, None] + 1e-300)
        return len(near)
