"""The distance between two convex solids, by the method of Gilbert, Johnson and Keerthi."""

import math
from typing import NamedTuple

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import ZERO, Mat, Vec, add, cross, dot, norm, rotate, sub, times, unrotate, vec
from safe_el_env.shapes.solids import from_triangle

PRECISION = 5e-5


class Convex(NamedTuple):
    """The hull of some vertices, grown by `skin`. With a `disc` radius, it is the cylinder between two vertices."""

    vertices: Array
    disc: float
    skin: float


@inlined
def furthest(solid: Convex, direction: Vec) -> Vec:
    """Return the point of a solid, without its skin, that lies furthest along `direction`."""
    vertices, best, most = solid.vertices, 0, -math.inf
    for i in range(len(vertices)):
        height = dot(vec(vertices[i]), direction)
        if height > most:
            best, most = i, height
    if solid.disc == 0:
        return vec(vertices[best])
    axis = sub(vec(vertices[1]), vec(vertices[0]))
    outward = cross(axis, cross(direction, axis))
    return add(vec(vertices[best]), times(outward, solid.disc / (norm(outward) + 1e-300)))


@kernel
def lower_bound(
    first: Convex, second: Convex, rotation: Mat, shift: Vec, guess: Vec, enough: float, slack: float
) -> tuple[float, Vec]:
    """Bound the distance of two solids from below. It is not positive if they overlap.

    `rotation` and `shift` take the first into the frame of the second, and `guess` points roughly from
    the second to the first. Any direction gives a valid bound. The search ends once the bound is `enough`,
    or the distance is known to be at most 1 + `slack` times it.

    With the bound comes the direction from the second solid to the first.
    """
    skins = first.skin + second.skin
    bound, nearest, apart = 0.0, guess, guess
    a = b = c = ZERO
    for step in range(40):
        ours = furthest(first, unrotate(rotation, times(nearest, -1.0)))
        w = sub(add(shift, rotate(rotation, ours)), furthest(second, nearest))
        if dot(nearest, w) / norm(nearest) > bound:
            bound, apart = dot(nearest, w) / norm(nearest), nearest
        if bound - skins >= enough or (step and norm(nearest) - bound < PRECISION + slack * max(bound - skins, 0.0)):
            break
        if step == 0:
            a = b = c = w
        volumes = (dot(w, cross(a, b)), dot(w, cross(b, c)), dot(w, cross(c, a)), -dot(a, cross(b, c)))
        rounding = 1e-14 * max(dot(w, w), dot(a, a), dot(b, b), dot(c, c)) ** 1.5  # a flat one has only this
        if min(volumes) > rounding or max(volumes) < -rounding:  # the origin is inside the tetrahedron
            break
        least, kept = math.inf, (a, b)
        for edge in ((a, b), (a, c), (b, c)):
            offset = from_triangle(ZERO, w, edge[0], edge[1])
            if norm(offset) < least:
                least, kept, nearest = norm(offset), edge, times(offset, -1.0)
        a, b, c = w, kept[0], kept[1]
        if least < PRECISION:
            break
    return bound - skins, times(apart, 1 / norm(apart))
