"""The positive basis of the reshaping laws."""

import functools
import math

import numpy as np
from scipy.spatial import ConvexHull

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import spiral

MAX_DIRECTIONS = 20_000


def achieved_cosine(basis: Array) -> float:
    """Return a c0 for which the unit vectors are a positive basis, or -1 if they are none.

    Every direction passes through a facet of their hull. It is then a positive combination of that
    facet's corners, and no further from any of them than they are from each other.
    """
    if basis.shape[1] == 1:
        return 1.0 if basis.min() < 0 < basis.max() else -1.0
    hull = ConvexHull(basis)
    corners = basis[hull.simplices]
    return float(np.einsum("fik,fjk->fij", corners, corners).min()) if (hull.equations[:, -1] < 0).all() else -1.0


def _directions(joints: int, count: int) -> Array:
    if joints == 1:
        return np.array([[1.0], [-1.0]])
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)]) if joints == 2 else spiral(count)


@functools.cache
def positive_basis(joints: int, cosine: float) -> Array:
    """Return unit vectors that are verified to achieve c0 = `cosine`."""
    angle = math.acos(max(cosine, 0.1))
    count = math.ceil(2 * np.pi / angle) | 1 if joints <= 2 else math.ceil(25 / angle**2)  # odd: none are opposite
    while joints <= 3 and count <= MAX_DIRECTIONS:
        basis = _directions(joints, count)
        if achieved_cosine(basis) >= cosine:
            basis.flags.writeable = False
            return basis
        count += 2 * math.ceil(count / 50)
    raise ValueError(
        f"a positive basis for {joints} joints with c0 = {cosine} is too large: the limit is 3 joints and "
        f"{MAX_DIRECTIONS:,} directions; use the law 'smooth', which needs none"
    )
