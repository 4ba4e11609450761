"""An obstacle's tree. It does not depend on the arm, so obstacles are quick to replace."""

import functools
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, copied
from safe_el_env.base.files import cached
from safe_el_env.collision.build.patches import obstacle_pieces
from safe_el_env.collision.nodes import NODE, TRIANGLE, build_tree
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.scene.model import Obstacle
from safe_el_env.shapes import solids

# How far a mesh's pieces may stand out from it, in metres.
COARSE_TOLERANCE, TIGHT_TOLERANCE, TOUCH_TOLERANCE = 0.005, 0.002, 0.0004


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


def _mesh_pieces(obstacle: Obstacle, tolerance: float) -> Array:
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
        pieces = moved(_mesh_pieces(obstacle.at(np.eye(4)), tolerance), obstacle.shape.pose)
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
