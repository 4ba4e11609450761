"""A geom around the arms as a tree of convex pieces."""

from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.collision.build.obstacles import ObstacleTree, moved, obstacle_tree
from safe_el_env.collision.nodes import BOX, NODE, TRIANGLE, build_tree, make_nodes
from safe_el_env.formats.geometry import make_pose, transform
from safe_el_env.formats.mjcf_geoms import felt_shape, geom_kind, geom_pose, heights
from safe_el_env.formats.mjcf_model import Model
from safe_el_env.formats.shapes import Mesh, Shape
from safe_el_env.scene.model import Obstacle

SLAB = 50.0  # m; a plane is endless, and is taken for a box that reaches this far from the arms each way, and down
Reach = tuple[Array, float]  # the centre and the radius of a ball that the arms never leave


def _slab(pose: Array, margin: float, center: Array) -> Shape:
    x, y, _ = transform(np.linalg.inv(pose), center[None])[0].round(-1)
    return Shape("box", pose @ make_pose((x, y, margin - SLAB / 2)), (2 * SLAB, 2 * SLAB, SLAB))


def _terrain(model: Model, geom: int, pose: Array, margin: float, reach: Reach) -> ObstacleTree:
    """Each cell has its triangles on both diagonals, above a column. At the rim, that is as high as the cell."""
    (half_x, half_y, top, depth), field = model.hfield_size[model.geom_dataid[geom]], heights(model, geom)
    x, y = np.meshgrid(np.linspace(-half_x, half_x, field.shape[1]), np.linspace(-half_y, half_y, field.shape[0]))
    grid = np.stack([x, y, top * field], axis=-1)
    cells = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=2)
    low, high = cells.min(axis=2), cells.max(axis=2)
    center = transform(np.linalg.inv(pose), reach[0][None])[0]
    away = np.linalg.norm(center[:2] - center[:2].clip(low[..., :2], high[..., :2]), axis=-1)
    kept = away <= max(reach[1] + margin, away.min())
    high[1:-1, 1:-1, 2], low[..., 2] = low[1:-1, 1:-1, 2], -depth
    columns = make_nodes(BOX, kept.sum(), center=(low + high)[kept] / 2, half=(high - low)[kept] / 2, radius=margin)
    triangles = cells[kept][:, [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]]].reshape(-1, 3, 3)
    pieces = concatenate([columns, make_nodes(TRIANGLE, len(triangles), axes=triangles, radius=margin)], NODE)
    surface = Mesh(triangles.reshape(-1, 3), np.arange(3 * len(triangles)).reshape(-1, 3))
    source = Obstacle("", Shape("mesh", pose, mesh=surface), (), hollow=True, uncertainty=margin)
    return ObstacleTree("", build_tree(moved(pieces, pose)), source=source)


def geom_tree(model: Model, geom: int, body_pose: Array, margin: float, reach: Reach) -> ObstacleTree:
    """Return all within `margin` of a geom, for a pose of its body. Of a plane or terrain, only what is in reach."""
    kind = geom_kind(model, geom)
    if kind == "hfield":
        return _terrain(model, geom, body_pose @ geom_pose(model, geom), margin, reach)
    if kind == "plane":
        return obstacle_tree(Obstacle("", _slab(body_pose @ geom_pose(model, geom), margin, reach[0]), ()), True)
    shape = felt_shape(model, geom, 0.0)
    obstacle = Obstacle("", replace(shape, pose=body_pose @ shape.pose), (), uncertainty=margin)
    return obstacle_tree(obstacle, True, keep=False)
