"""The nearest point of a segment or a triangle."""

from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import Vec, clamp, cross, dot, sub, times


@inlined
def from_segment(p: Vec, a: Vec, b: Vec) -> Vec:
    edge, offset = sub(b, a), sub(p, a)
    return sub(offset, times(edge, clamp(dot(offset, edge) / (dot(edge, edge) + 1e-300), 0.0, 1.0)))


@kernel
def from_triangle(p: Vec, a: Vec, b: Vec, c: Vec) -> Vec:
    """Return the offset of p from the nearest point of a triangle, which may be degenerate."""
    normal = cross(sub(b, a), sub(c, a))
    if (
        dot(normal, normal) > 1e-24
        and dot(cross(sub(b, a), sub(p, a)), normal) >= 0
        and dot(cross(sub(c, b), sub(p, b)), normal) >= 0
        and dot(cross(sub(a, c), sub(p, c)), normal) >= 0
    ):
        return times(normal, dot(sub(p, a), normal) / dot(normal, normal))
    best, second, third = from_segment(p, a, b), from_segment(p, b, c), from_segment(p, c, a)
    best = second if dot(second, second) < dot(best, best) else best
    return third if dot(third, third) < dot(best, best) else best
