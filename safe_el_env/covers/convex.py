"""The clearance between two links' convex hulls, by the method of Gilbert, Johnson and Keerthi."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import ZERO, Mat, Vec, add, cross, dot, norm, rotate, sub, times, unrotate, vec
from safe_el_env.covers.hulls import Hulls
from safe_el_env.robot.kinematics import Kinematics, place_bodies, relative_pose
from safe_el_env.shapes.triangles import from_triangle

# A hull's range of vertices, and a sphere around them.
HULL = np.dtype([("start", "i8"), ("stop", "i8"), ("center", "f8", 3), ("radius", "f8")])
PRECISION = 5e-5


@inlined
def _furthest(vertices: Array, direction: Vec) -> Vec:
    best, most = 0, -math.inf
    for i in range(len(vertices)):
        height = dot(vec(vertices[i]), direction)
        if height > most:
            best, most = i, height
    return vec(vertices[best])


@kernel
def _lower_bound(first: Array, second: Array, rotation: Mat, shift: Vec, guess: Vec, enough: float) -> float:
    """Bound the distance of two hulls from below; 0 if they overlap. Any direction gives a valid bound."""
    bound, nearest = 0.0, guess
    a = b = c = ZERO
    for step in range(40):
        ours = _furthest(first, unrotate(rotation, times(nearest, -1.0)))
        w = sub(add(shift, rotate(rotation, ours)), _furthest(second, nearest))
        bound = max(bound, dot(nearest, w) / norm(nearest))
        if bound >= enough or (step and norm(nearest) - bound < PRECISION):
            break
        if step == 0:
            a = b = c = w
        volumes = (dot(w, cross(a, b)), dot(w, cross(b, c)), dot(w, cross(c, a)), -dot(a, cross(b, c)))
        if min(volumes) > 1e-18 or max(volumes) < -1e-18:  # the origin is inside the tetrahedron
            break
        least, kept = math.inf, (a, b)
        for edge in ((a, b), (a, c), (b, c)):
            offset = from_triangle(ZERO, w, edge[0], edge[1])
            if norm(offset) < least:
                least, kept, nearest = norm(offset), edge, times(offset, -1.0)
        a, b, c = w, kept[0], kept[1]
        if least < PRECISION:
            break
    return bound


@entry
def _clearances(
    joints: Array, frames: Array, body_a: int, body_b: int, hulls_a: Array, vertices_a: Array, hulls_b: Array,
    vertices_b: Array, qs: Array, out: Array,
) -> None:  # fmt: skip
    for i in range(len(qs)):
        place_bodies(joints, qs[i], frames)
        rotation, shift = relative_pose(frames[body_a], frames[body_b])
        for j in range(len(hulls_a)):
            for k in range(len(hulls_b)):
                a, b = hulls_a[j], hulls_b[k]
                apart = add(sub(add(shift, rotate(rotation, vec(a.center))), vec(b.center)), (1e-9, 0.0, 0.0))
                if out[i] > 0 and norm(apart) - a.radius - b.radius < out[i]:
                    first, second = vertices_a[a.start : a.stop], vertices_b[b.start : b.stop]
                    out[i] = min(out[i], _lower_bound(first, second, rotation, shift, apart, out[i]))


def _packed(hulls: Hulls) -> tuple[Array, Array]:
    parts, start, records = [mesh.vertices for mesh in hulls.meshes], 0, []
    for points in parts:
        center = (points.min(axis=0) + points.max(axis=0)) / 2
        records.append((start, start + len(points), center, np.linalg.norm(points - center, axis=1).max()))
        start += len(points)
    return np.array(records, dtype=HULL), np.ascontiguousarray(np.vstack(parts))


class HullPair:
    """Two links.

    Attributes:
        levers: A bound on how much a unit move of each joint changes their clearance.
    """

    def __init__(self, kinematics: Kinematics, body_a: int, a: Hulls, body_b: int, b: Hulls) -> None:
        first, second = _packed(a), _packed(b)
        self.levers = kinematics.levers(body_a, first[1], body_b) + kinematics.levers(body_b, second[1], body_a)
        self._arguments = (kinematics.joints, kinematics.new_frames(), body_a, body_b, *first, *second)

    def clearances(self, qs: Array, cutoff: float) -> Array:
        """Return a tight lower bound on the clearance in each configuration, from 0 up to `cutoff`."""
        out = np.full(len(qs), cutoff)
        _clearances(*self._arguments, np.ascontiguousarray(qs), out)
        return out
