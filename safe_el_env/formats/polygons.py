"""Polygons to triangles. Mesh libraries fan them, which fills the hollows of a concave one."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import mapbox_earcut
import numpy as np

from safe_el_env.base.arrays import Array

Triangle = tuple[int, int, int]


def fan(corners: Sequence[int]) -> list[Triangle]:
    return [(corners[0], b, c) for b, c in itertools.pairwise(corners[1:])]


def _fan_normals(points: Array) -> Array:
    spokes = points[..., 1:, :] - points[..., :1, :]
    return np.cross(spokes[..., :-1, :], spokes[..., 1:, :])


def folded_fans(vertices: Array, polygons: Sequence[Sequence[int]]) -> set[int]:
    """Return the polygons whose fan has a triangle that faces backwards. Any other fan covers its polygon exactly."""
    by_size, folded = defaultdict(list), set()
    for index, polygon in enumerate(polygons):
        if len(polygon) > 3:
            by_size[len(polygon)].append(index)
    for indices in by_size.values():
        normals = _fan_normals(vertices[np.array([polygons[index] for index in indices])])
        facing = np.einsum("pti,pi->pt", normals, normals.sum(axis=1))
        # The tolerance lets pass corners that are in line but for a file's rounding.
        folded.update(np.array(indices)[facing.min(axis=1) < -1e-5 * facing.sum(axis=1)].tolist())
    return folded


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _area(ring: Array) -> float:
    return float(_cross(ring, np.roll(ring, -1, axis=0)).sum()) / 2


def _split_sides(flat: Array, triangles: list[Triangle]) -> list[Triangle]:
    """Split triangles at corners that lie on their sides. Earcut skips those, which would open the mesh."""
    done = []
    while triangles:
        a, b, c = triangle = triangles.pop()
        for start, end, apex in ((a, b, c), (b, c, a), (c, a, b)):
            side, offsets = flat[end] - flat[start], flat - flat[start]
            along, away, slack = offsets @ side, np.abs(_cross(side, offsets)), 1e-9 * (side @ side)
            on_side = np.flatnonzero((away <= slack) & (along > slack) & (along < side @ side - slack)).tolist()
            if on_side and away[apex] > slack:
                triangles += [(start, on_side[0], apex), (on_side[0], end, apex)]
                break
        else:
            done.append(triangle)
    return done


def cut(rings: Sequence[Array], notes: list[str]) -> list[Triangle]:
    """Return the triangles of an outline and its holes, as indices into all their points in order.

    A polygon that is not planar is cut as it is seen along its mean normal.
    """
    points, ends = np.vstack(rings), np.cumsum([len(ring) for ring in rings], dtype=np.uint32)
    normal = _fan_normals(rings[0]).sum(axis=0)
    axis = int(np.abs(normal).argmax())
    across = np.cross(normal, np.eye(3)[(axis + 1) % 3])
    flat = (points - points[0]) @ np.column_stack([across * np.linalg.norm(normal), np.cross(normal, across)])
    flat /= np.abs(flat).max() or 1.0
    found = mapbox_earcut.triangulate_float64(flat, ends).reshape(-1, 3).tolist()
    triangles = [(a, b, c) if _area(flat[[a, b, c]]) >= 0 else (a, c, b) for a, b, c in found]
    outline, *holes = (abs(_area(ring)) for ring in np.split(flat, ends[:-1]))
    covered = sum(_area(flat[list(triangle)]) for triangle in triangles)
    if not triangles or abs(covered - outline + sum(holes)) > 1e-6 * outline:
        notes.append("has a face that crosses itself, which is filled from its first corner; export it as triangles")
        return fan(range(len(rings[0])))
    complete = len(triangles) == len(points) - 2 + 2 * len(holes)
    return triangles if complete else _split_sides(flat, triangles)


def triangulate(vertices: Array, polygons: Sequence[Sequence[int]], notes: list[str]) -> list[list[Triangle]]:
    """Return the triangles of each polygon: its fan, wherever that is right."""
    triangles = [fan(polygon) for polygon in polygons]
    for index in folded_fans(vertices, polygons):
        corners = list(polygons[index])
        triangles[index] = [(corners[a], corners[b], corners[c]) for a, b, c in cut([vertices[corners]], notes)]
    return triangles
