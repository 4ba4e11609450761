"""An obstacle's tree of convex pieces. It does not depend on the arm, so obstacles are quick to replace.

A group of a mesh's triangles is replaced by a box that encloses it, if that box stays close to the
mesh. So the number of pieces follows the shape, not the tessellation, and a flat face has no seams
for the arm to catch on. Safety rests on the enclosure alone; closeness is only sampled.
The search for boxes has a budget. The triangles that are left when it runs out are pieces themselves.
"""

import functools
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, copied
from safe_el_env.base.files import cached
from safe_el_env.base.progress import progress
from safe_el_env.collision.nodes import BOX, CYLINDER, NODE, SPHERE, TRIANGLE, build_tree, make_nodes
from safe_el_env.formats.geometry import components, edges_of, shape_mesh, transform
from safe_el_env.formats.shapes import Mesh
from safe_el_env.scene.model import SKIN, Obstacle
from safe_el_env.shapes import solids
from safe_el_env.shapes.solids import build_solid

MAX_FITS = 20_000  # boxes to try for one mesh
ROOMY = 0.05  # m; the inside of a box is tried at points this far apart, since an arm might stand in a hollow
_ON_BOX = np.array([p for p in np.ndindex(3, 3, 3) if p != (1, 1, 1)]) - 1.0
# How far a mesh's pieces may stand out from it, in metres.
COARSE_TOLERANCE, TIGHT_TOLERANCE, TOUCH_TOLERANCE = 0.005, 0.002, 0.0004


def _fit_box(corners: Array, normals: Array) -> Array:
    """Return the smallest of a few boxes around triangles. `normals` have twice their areas as length."""
    points = corners.reshape(-1, 3)
    frames = [np.eye(3), np.linalg.eigh(np.cov(points.T))[1].T]
    largest = np.einsum("ij,ij->i", normals, normals).argmax()
    if np.linalg.norm(normals[largest]) > 1e-12:
        edges = corners[largest] - corners[largest, [1, 2, 0]]
        for edge, side in zip(edges, np.cross(normals[largest], edges)):
            frames.append(np.linalg.qr(np.column_stack([edge, side, normals[largest]]))[0].T)
    along = np.vstack(frames) @ points.T
    low, high = along.min(axis=1).reshape(-1, 3), along.max(axis=1).reshape(-1, 3)
    best = (high - low + 1e-3).prod(axis=1).argmin()
    center = (low[best] + high[best]) / 2 @ frames[best]
    return make_nodes(BOX, center=center, half=(high[best] - low[best]) / 2, axes=frames[best])


def _surface_grid(half: Array, spacing: float) -> Array:
    ticks = [np.linspace(-h, h, min(int(2 * h / spacing) + 2, 64)) for h in half]
    faces = [np.meshgrid(*(t[[0, -1]] if j == axis else t for j, t in enumerate(ticks))) for axis in range(3)]
    return np.vstack([np.stack(face, axis=-1).reshape(-1, 3) for face in faces])


def _inner_grid(half: Array) -> Array:
    ticks = [np.linspace(ROOMY - h, h - ROOMY, min(int(2 * h / ROOMY), 32) if h > ROOMY else 0) for h in half]
    return np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3)


def _groups(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _by_plane(corners: Array, normals: Array) -> list[Array]:
    """Set apart each plane that has a noticeable share of the area."""
    areas = np.linalg.norm(normals, axis=1)
    units = normals / (areas[:, None] + 1e-300)
    planes = np.column_stack([units, np.einsum("ij,ij->i", units, corners[:, 0])])
    _, plane = np.unique(np.round(planes * 500) @ [1.0, 2**10, 2**20, 2**30], return_inverse=True)
    return _groups(np.where(np.bincount(plane, areas)[plane] > 0.01 * areas.sum(), plane, -1))


def _by_position(corners: Array) -> list[Array]:
    middles = corners.min(axis=1) + corners.max(axis=1)
    along = middles[:, np.ptp(middles, axis=0).argmax()]
    halves = _groups(along > (along.min() + along.max()) / 2)
    return halves if len(halves) == 2 else np.array_split(np.arange(len(corners)), 2)


def _mesh_pieces(mesh: Mesh, closed: bool, tolerance: float, may_hold_arm: bool) -> Array:
    solid = build_solid(mesh)
    corners = mesh.vertices[mesh.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    part = components(edges_of(mesh.faces), len(mesh.vertices))[mesh.faces[:, 0]]
    pieces, pending = [], [(np.arange(len(corners)), True)]
    with progress("covering a mesh", len(corners), "triangle") as bar:
        for _ in range(MAX_FITS):
            if not pending:
                break
            chosen, planes_untried = pending.pop()
            box = _fit_box(corners[chosen], normals[chosen])
            center, half, axes = box["center"][0], box["half"][0], box["axes"][0]
            fits = solid.hug(center + _ON_BOX * half @ axes, tolerance, closed) and solid.hug(
                center + _surface_grid(half, 2 * tolerance) @ axes, tolerance, closed
            )
            fits = fits and (not may_hold_arm or solid.hug(center + _inner_grid(half) @ axes, tolerance, closed))
            if fits or len(chosen) == 1:
                pieces.append(box if fits else make_nodes(TRIANGLE, axes=corners[chosen]))
                bar.update(len(chosen))
                continue
            groups = _groups(part[chosen])
            if len(groups) == 1 and planes_untried:
                groups, planes_untried = _by_plane(corners[chosen], normals[chosen]), False
            if not 1 < len(groups) <= 200:
                groups = _by_position(corners[chosen])
            pending += [(chosen[group], planes_untried) for group in groups]
    pieces += [make_nodes(TRIANGLE, len(chosen), axes=corners[chosen]) for chosen, _ in pending]
    return np.concatenate(pieces)


def obstacle_pieces(obstacle: Obstacle, tolerance: float) -> Array:
    """Return leaf nodes whose union holds a primitive, or the whole surface of a mesh."""
    shape = obstacle.shape
    center, axes = shape.pose[:3, 3], shape.pose[:3, :3].T
    if shape.kind == "sphere":
        return make_nodes(SPHERE, center=center, radius=shape.size[0])
    if shape.kind == "box":
        return make_nodes(BOX, center=center, axes=axes, half=np.divide(shape.size, 2))
    if shape.kind == "cylinder":
        return make_nodes(CYLINDER, center=center, axes=axes, half=(shape.size[0], shape.size[0], shape.size[1] / 2))
    if shape.kind == "capsule":
        return make_nodes(BOX, center=center, axes=axes, half=(0, 0, shape.size[1] / 2), radius=shape.size[0])
    pieces = _mesh_pieces(shape_mesh(shape), not obstacle.hollow, tolerance, may_hold_arm=not obstacle.mass)
    pieces["radius"] = SKIN
    return pieces


class ObstacleTree(NamedTuple):
    """A tree of convex pieces, with the solid of a closed mesh.

    A fixed obstacle is in the world's frame, and has no `pose`. A loose one is in its own. `source` is what it
    was made of, if that is one obstacle.
    """

    name: str
    nodes: Array
    solid: solids.Solid | None = None
    pose: Array | None = None
    max_speed: float = 0.0
    touch: bool = False
    is_free: bool = False
    source: Obstacle | None = None


def _cached_pieces(obstacle: Obstacle, tolerance: float) -> Array:
    key = obstacle.shape.content(), obstacle.hollow, obstacle.mass > 0, tolerance
    return cached("pieces", key, lambda: {"pieces": obstacle_pieces(obstacle, tolerance)})["pieces"].view(NODE)


def moved(pieces: Array, pose: Array) -> Array:
    """Return some leaves, or a tree of spheres, at a pose."""
    placed, flat = copied(pieces), (pieces["kind"] == TRIANGLE)[:, None, None]
    placed["center"] = transform(pose, pieces["center"])
    placed["axes"] = pieces["axes"] @ pose[:3, :3].T + flat * pose[:3, 3]
    return placed


def _mesh_tree(obstacle: Obstacle, tight: bool) -> dict[str, Array]:
    if tight:  # made in the mesh's own frame, the pieces serve any pose
        tolerance = TOUCH_TOLERANCE if obstacle.touch else TIGHT_TOLERANCE
        pieces = moved(_cached_pieces(obstacle.at(np.eye(4)), tolerance), obstacle.shape.pose)
    else:
        pieces = obstacle_pieces(obstacle, COARSE_TOLERANCE)
    return {"nodes": build_tree(pieces), **solids.build_solid(shape_mesh(obstacle.shape))._asdict()}


def grown(nodes: Array, distance: float) -> Array:
    """Return a tree whose pieces reach further out by a distance."""
    if distance:
        nodes = nodes.copy()
        nodes["radius"] += distance
    return nodes


def obstacle_tree(obstacle: Obstacle, tight: bool, keep: bool = True) -> ObstacleTree:
    """Return the tree, grown by the uncertainty. Unless it is to `keep`, a mesh's pose does not go into the cache."""
    pose = obstacle.shape.pose if obstacle.is_loose else None
    placed, solid = obstacle.at(np.eye(4)) if obstacle.is_loose else obstacle, None
    if placed.shape.mesh is None:
        nodes = obstacle_pieces(placed, 0.0)
    else:
        key = placed.shape.content(), placed.hollow, placed.touch, placed.mass > 0, tight
        build = functools.partial(_mesh_tree, placed, tight)
        arrays = cached("mesh", key, build) if keep or obstacle.is_loose else build()
        nodes = arrays["nodes"].view(NODE)
        if not obstacle.hollow:
            solid = solids.Solid(arrays["triangles"].view(solids.TRIANGLE), arrays["boxes"], arrays["starts"])
    nodes = grown(nodes, obstacle.uncertainty)
    is_free = obstacle.mass > 0
    return ObstacleTree(obstacle.name, nodes, solid, pose, obstacle.max_speed, obstacle.touch, is_free, obstacle)
