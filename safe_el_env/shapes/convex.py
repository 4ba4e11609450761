"""The distance between two convex solids, by the method of Gilbert, Johnson and Keerthi."""

import math

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import ZERO, Mat, Vec, add, cross, dot, norm, rotate, sub, times, unrotate, vec
from safe_el_env.shapes.triangles import from_triangle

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
def lower_bound(first: Array, second: Array, rotation: Mat, shift: Vec, guess: Vec, enough: float) -> float:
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
