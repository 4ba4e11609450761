"""Poses, convex hulls and mesh repair."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError

from safe_el_env.base.arrays import Array
from safe_el_env.formats.shapes import Mesh, Shape

CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
_EYE = np.eye(3)


def turn(axis: ArrayLike, angle: float) -> Array:
    """Return the rotation matrix for `angle` about a unit axis."""
    x, y, z = np.asarray(axis, dtype=float).tolist()
    skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return _EYE + math.sin(angle) * skew + (1 - math.cos(angle)) * skew @ skew


def make_pose(position: ArrayLike = (0, 0, 0), rpy: Sequence[float] | Array = (0, 0, 0)) -> Array:
    """Return the pose for URDF's roll, pitch and yaw, which turn about the fixed x, y and z."""
    pose = np.eye(4)
    if any(rpy):
        pose[:3, :3] = turn((0, 0, 1), rpy[2]) @ turn((0, 1, 0), rpy[1]) @ turn((1, 0, 0), rpy[0])
    pose[:3, 3] = position
    return pose


def roll_pitch_yaw(rotation: Array) -> tuple[float, float, float]:
    """Invert `make_pose`, to full precision at a pitch of 90 degrees too."""
    yaw = math.atan2(rotation[1, 0], rotation[0, 0])
    rest = turn((0, 0, 1), -yaw) @ rotation[:3, :3]
    return math.atan2(-rest[1, 2], rest[1, 1]), math.atan2(-rest[2, 0], rest[0, 0]), yaw


def transform(pose: Array, points: Array) -> Array:
    return points @ pose[:3, :3].T + pose[:3, 3]


def convex_hull(points: Array) -> Mesh:
    """Return the hull, with outward faces. Flat input is thickened by 0.1 mm each way."""
    try:
        hull = ConvexHull(points)
        if hull.volume < 1e-6 * hull.area:
            raise QhullError
    except QhullError:
        hull = ConvexHull((points[:, None] + 1e-4 * CORNERS).reshape(-1, 3))
    a, b, c = hull.points[hull.simplices].transpose(1, 0, 2)
    outward = np.einsum("ij,ij->i", np.cross(b - a, c - a), hull.equations[:, :3]) > 0
    used, faces = np.unique(np.where(outward[:, None], hull.simplices, hull.simplices[:, ::-1]), return_inverse=True)
    return Mesh(hull.points[used], faces.reshape(-1, 3))


def hull_planes(points: Array) -> Array:
    """Return rows (n, d) such that the hull of `points` is where every n.x + d <= 0."""
    equations = ConvexHull(points).equations
    return equations[np.unique(equations.round(9), axis=0, return_index=True)[1]]


def spiral(count: int) -> Array:
    """Return unit vectors spread evenly over the sphere, on Fibonacci's spiral."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (3 - 5**0.5) * np.arange(count)
    return np.column_stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])


def shape_mesh(shape: Shape) -> Mesh:
    """Return triangles, posed, that enclose the shape: round ones are circumscribed."""
    if shape.mesh is not None:
        return Mesh(transform(shape.pose, shape.mesh.vertices), shape.mesh.faces)
    if shape.kind == "box":
        return convex_hull(transform(shape.pose, CORNERS * shape.size / 2))
    if shape.kind == "cylinder":
        angles = np.arange(32) * np.pi / 16
        end = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) / math.cos(np.pi / 32)
    else:
        end = spiral(300)
        end /= -hull_planes(end)[:, 3].max()
    half = np.array([0, 0, sum(shape.size[1:]) / 2])
    ends = [shape.size[0] * end + half, shape.size[0] * end - half]
    return convex_hull(transform(shape.pose, np.vstack(ends)))


def join(meshes: Sequence[Mesh]) -> Mesh:
    starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    faces = [mesh.faces + start for mesh, start in zip(meshes, starts)]
    return Mesh(np.vstack([mesh.vertices for mesh in meshes]), np.vstack(faces))


def weld(mesh: Mesh) -> Mesh:
    """Merge vertices that agree to a micrometre."""
    keys = np.round(mesh.vertices * 1e6).astype(np.int64)
    order = np.lexsort(keys.T)
    first = np.r_[True, (np.diff(keys[order], axis=0) != 0).any(axis=1)]
    index = np.empty(len(keys), dtype=np.int64)
    index[order] = np.cumsum(first) - 1
    return Mesh(mesh.vertices[order[first]], index[mesh.faces])


def edges_of(faces: Array) -> Array:
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def components(edges: Array, count: int) -> Array:
    """Label `count` vertices by the connected part that they belong to."""
    graph = coo_matrix((np.ones(len(edges), dtype=bool), tuple(edges.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def edge_uses(mesh: Mesh) -> tuple[Array, Array, Array]:
    """Return the edges, how many faces have each, and how many more run along it than against it."""
    start, end = edges_of(mesh.faces).T
    start, end = start[start != end], end[start != end]
    keys = np.minimum(start, end) * len(mesh.vertices) + np.maximum(start, end)
    keys, index, uses = np.unique(keys, return_inverse=True, return_counts=True)
    return (np.column_stack(np.divmod(keys, len(mesh.vertices))), uses, np.bincount(index, np.sign(end - start)))


def close_holes(mesh: Mesh) -> tuple[Mesh, int]:
    """Cap each hole of a welded mesh with a fan of triangles. Return the mesh and the number of holes."""
    edges, uses, balance = edge_uses(mesh)
    rim = np.where(balance[:, None] > 0, edges[:, ::-1], edges)[uses % 2 == 1]
    if not len(rim):
        return mesh, 0
    _, hole = np.unique(components(rim, len(mesh.vertices))[rim[:, 0]], return_inverse=True)
    middles = mesh.vertices[rim].mean(axis=1)
    hubs = np.column_stack([np.bincount(hole, axis) for axis in middles.T]) / np.bincount(hole)[:, None]
    caps = np.column_stack([rim, len(mesh.vertices) + hole])
    return Mesh(np.vstack([mesh.vertices, hubs]), np.vstack([mesh.faces, caps])), len(hubs)
