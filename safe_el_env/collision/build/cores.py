"""A link's core, which stands for it against things that it may touch. "Touch" in docs/proof.md has the argument.

The core of a convex shape is a convex set within it, from which no point of the shape is further than `DEPTH`. So
while the core keeps clear of something, the shape is at most that deep in it, and cannot pass through it. The core's
spheres lie below the shape's surface, which can therefore make true contact.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import HalfspaceIntersection

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import cached
from safe_el_env.collision.build.hulls import Hulls, nearest_points
from safe_el_env.collision.build.quick_spheres import quick_cover, quick_tree
from safe_el_env.collision.build.spheres import MARGIN, cover, shrunk
from safe_el_env.collision.nodes import NODE, SPHERE, build_tree, make_nodes
from safe_el_env.formats.geometry import convex_hull, hull_planes, shape_mesh
from safe_el_env.formats.shapes import Shape
from safe_el_env.scene.model import SKIN, Link

CORE = "\0core"  # a core is named as its link, with this at the end
DEPTH = 0.005  # m; how far a setpoint may go beyond the surface of something that it may touch
INSET = 0.9  # of the depth: how far the core's faces lie within those of a thick shape
THIN_INSET = 0.75  # the same for a thin shape, as a share of each face's distance from its middle
# Of the core's depth, its spheres take this many metres, but at most this share. The rest is room to press.
TOLERANCE, LOOSEST = 0.0009, 0.75
SEAM, STRUT = 0.001, 0.0005  # m; shapes that are nearer than the first are joined by spheres with the second radius


class Core(NamedTuple):
    """A tree of spheres, and the most by which they reach beyond the link's surface, which is usually nothing."""

    tree: Array
    protrusion: float


def _centroid(corners: Array) -> Array:
    hull, apex = convex_hull(corners), corners.mean(axis=0)
    edges = hull.vertices[hull.faces] - apex
    return apex + np.average(edges.sum(axis=1) / 4, axis=0, weights=np.abs(np.linalg.det(edges)))


def core_corners(shape: Shape) -> Array:
    """Return points whose hull is the core of a convex shape."""
    corners, depth = shape_mesh(shape).vertices, DEPTH - SKIN * (shape.mesh is not None)
    planes, middle = hull_planes(corners), _centroid(corners)
    insets = np.minimum(INSET * depth, -THIN_INSET * (planes[:, :3] @ middle + planes[:, 3]))
    moved_in = np.column_stack([planes[:, :3], planes[:, 3] + insets])
    inner = convex_hull(HalfspaceIntersection(moved_in, middle, qhull_options="QJ").intersections).vertices
    spikes = []  # a sharp corner is far from the inner faces, so the core reaches out towards it
    for corner in corners:
        way = nearest_points(inner, corner[None])[0] - corner
        if (length := np.linalg.norm(way)) > depth:
            spikes.append(corner + way * depth / length)
    return np.vstack([inner, *spikes])


def _hulls_of(shape: Shape, spacing: float) -> Hulls:
    return Hulls(Link("", 0, [shape], []), spacing)


def _finest(shape: Shape, corners: Array) -> float:
    """Return how far spheres may stand out from a shape's core everywhere."""
    planes = hull_planes(shape_mesh(shape).vertices)
    return min(TOLERANCE, -LOOSEST * float((corners @ planes[:, :3].T + planes[:, 3]).max()))


def _spheres(shape: Shape, corners: Array) -> Array:
    """Return spheres that enclose a shape's core, and stay below its surface if the budget allows."""
    solid = _hulls_of(shape, DEPTH)
    finest = min(TOLERANCE, -LOOSEST * solid.distances(corners)[0].max())

    def fit(core: Hulls, centers: Array, tolerances: Array) -> Array:
        in_core, in_solid = -core.distances(centers)[0], -solid.distances(centers)[0]
        allowed = np.minimum(TOLERANCE, LOOSEST * (in_solid - in_core))
        allowed = np.maximum(allowed, tolerances[0])  # which `cover` raises when its budget runs out
        return np.column_stack([centers, in_core + (1 - MARGIN) * allowed, allowed])

    core = _hulls_of(Shape("mesh", np.eye(4), mesh=convex_hull(corners)), finest)
    return cover(core, np.full(len(core.surface), finest), fit)


def _struts(shapes: list[Array], cores: list[Array]) -> Array:
    """Return spheres that join the cores of shapes that meet, so that nothing can slip through the seam."""
    centers = [np.zeros((0, 3))]
    for (a, core_a), (b, core_b) in itertools.combinations(zip(shapes, cores), 2):
        may_meet = (a.min(axis=0) <= b.max(axis=0) + SEAM).all() and (b.min(axis=0) <= a.max(axis=0) + SEAM).all()
        if may_meet and np.linalg.norm(np.subtract(*nearest_points(a, b))) <= SEAM:
            start, end = nearest_points(core_a, core_b)
            centers.append(np.linspace(start, end, int(np.linalg.norm(end - start) / (1.5 * STRUT)) + 2))
    return np.insert(np.vstack(centers), 3, STRUT, axis=1)


def _build(link: Link) -> dict[str, Array]:
    solid, cores = Hulls(link, DEPTH), [core_corners(shape) for shape in link.shapes]
    own = np.vstack([_spheres(shape, corners) for shape, corners in zip(link.shapes, cores)])
    rows = np.vstack([own, _struts([mesh.vertices for mesh in solid.meshes], cores)])
    tree = shrunk(build_tree(make_nodes(SPHERE, len(rows), center=rows[:, :3], radius=rows[:, 3])))
    return {"tree": tree, "protrusion": np.array(max((solid.distances(own[:, :3])[0] + own[:, 3]).max(), 0.0))}


def link_core(link: Link) -> Core:
    stored = cached("core", [shape.content() for shape in link.shapes], lambda: _build(link))
    return Core(stored["tree"].view(NODE), float(stored["protrusion"]))


def quick_core(link: Link) -> Array:
    """Return the tree of a core that takes milliseconds to make, and has more spheres."""
    cores = [core_corners(shape) for shape in link.shapes]
    own = [quick_cover([convex_hull(core)], _finest(shape, core)) for shape, core in zip(link.shapes, cores)]
    return quick_tree(np.vstack([*own, _struts([shape_mesh(shape).vertices for shape in link.shapes], cores)]))
