"""A link's solid: the union of its convex hulls."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import threaded_entry
from safe_el_env.base.vectors import dot, vec
from safe_el_env.formats.geometry import hull_planes, shape_mesh
from safe_el_env.formats.shapes import Mesh
from safe_el_env.scene.model import Link


@threaded_entry
def _lower_to_hulls(
    planes: Array, starts: Array, points: Array, distances: Array, nearest: Array, hints: Array
) -> None:
    """`hints` has for each hull the plane that last ruled it out, which often does so for the next point too."""
    for i in range(len(points)):
        p = vec(points[i])
        for hull in range(len(starts) - 1):
            furthest = dot(vec(planes[hints[hull]]), p) + planes[hints[hull], 3]
            for k in range(starts[hull], starts[hull + 1] if furthest < distances[i] else 0):
                furthest = max(furthest, dot(vec(planes[k]), p) + planes[k, 3])
                if furthest >= distances[i]:
                    hints[hull] = k
                    break
            if furthest < distances[i]:
                distances[i], nearest[i] = furthest, hull


def nearest_points(first: Array, second: Array) -> tuple[Array, Array]:
    """Return a point of the hull of each of two sets of points, which are as near to each other as any."""
    from scipy.optimize import nnls  # slow to import

    center, in_first = second.mean(axis=0), np.arange(len(first) + len(second)) < len(first)
    offsets = np.vstack([first - center, center - second]).T
    heavy = 1.0 if len(second) == 1 else 1e3  # with one point, shares that sum to less than 1 are merely scaled
    system = np.vstack([offsets, heavy * in_first, heavy * ~in_first])
    shares = nnls(system, np.r_[0 * center, heavy, heavy], maxiter=10_000)[0]
    return np.average(first, 0, shares[in_first]), np.average(second, 0, shares[~in_first])


def tetrahedra(hull: Mesh) -> Array:
    """Return tetrahedra that make up a hull exactly."""
    return np.insert(hull.vertices[hull.faces], 0, hull.vertices.mean(axis=0), axis=1)


class Hulls:
    """The hulls of a link in its body's frame, with points about `spacing` apart on their outside."""

    def __init__(self, link: Link, spacing: float) -> None:
        self.meshes = [shape_mesh(shape) for shape in link.shapes]
        rng = np.random.default_rng(0)
        # Shuffled planes tell sooner that a point is outside.
        self.planes = [rng.permutation(hull_planes(mesh.vertices)) for mesh in self.meshes]
        self._all_planes = np.vstack(self.planes)
        self._starts = np.cumsum([0, *map(len, self.planes)])
        self.surface, self.normals, self.spacing = self._sample(rng, spacing)

    def distances(self, points: Array, cutoff: float = np.inf) -> tuple[Array, Array]:
        """Return each point's distance, up to `cutoff`, and its nearest hull.

        It is the distance to a face's plane: negative and exact inside a hull, a lower bound outside.
        """
        distances, nearest = np.full(len(points), cutoff), np.zeros(len(points), dtype=np.int64)
        hints = self._starts[:-1].copy()
        _lower_to_hulls(self._all_planes, self._starts, np.ascontiguousarray(points), distances, nearest, hints)
        return distances, nearest

    def _sample(self, rng: np.random.Generator, spacing: float) -> tuple[Array, Array, float]:
        corners = np.vstack([mesh.vertices[mesh.faces] for mesh in self.meshes])
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = np.linalg.norm(normals, axis=1) / 2
        spacing = max(spacing, float(areas.sum() / 3000) ** 0.5)
        rims = np.linalg.norm(corners - corners[:, [1, 2, 0]], axis=2).max(axis=1)
        # Corners come first and edges next, so that they are the ones kept in each voxel.
        counts = [np.full(len(corners), 3), np.ceil(4 * rims / spacing), np.ceil(4 * areas / spacing**2)]
        faces = [np.repeat(np.arange(len(corners)), count.astype(int)) for count in counts]
        on_edges = rng.permuted(np.insert(rng.dirichlet((1, 1), len(faces[1])), 0, 0, axis=1), axis=1)
        weights = [np.tile(np.eye(3), (len(corners), 1)), on_edges, rng.dirichlet((1, 1, 1), len(faces[2]))]
        face = np.concatenate(faces)
        points = np.einsum("nk,nkj->nj", np.vstack(weights), corners[face])
        normals = normals[face] / (2 * areas[face, None] + 1e-300)
        if len(self.meshes) > 1:  # drop the walls between hulls
            exposed = self.distances(points + normals * spacing / 3, 0.0)[0] >= 0
            points, normals = points[exposed], normals[exposed]
        kept = np.unique(np.floor(points / spacing) @ [1.0, 2**14, 2**28], return_index=True)[1]
        return points[kept], normals[kept], spacing
