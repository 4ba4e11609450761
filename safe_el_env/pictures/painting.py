"""Triangles into pixels, with a depth buffer; and then the floor, its grid, and the shadows.

PyBullet's software renderer takes milliseconds for the smallest picture, and needs a world of its own with the visuals.

In a camera's frame, a pixel's ray (x, y, 1) meets a triangle ABC if its products with B x C, C x A and A x B have the
sign of A.(B x C). The depth is that over their sum. So a triangle that reaches behind the camera needs no cutting.
"""

import math
from typing import Any, NamedTuple

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import Vec, add, clamp, cross, dot, norm, rotate, store, sub, times, unrotate, vec

AMBIENT, DIFFUSE, LIGHT = 0.6, 0.45, (0.228, -0.608, -0.760)  # the last is towards the lamp, in the camera's frame
FLOOR_COLOR = (0.92, 0.92, 0.9)
SHADOW, LINE = 0.25, 0.16  # the shares of the light that they take
LEVEL = 0.99  # the cosine of the steepest slope that takes a shadow
# A mesh of one colour, which moves with a `frame`. It has the ranges `vertices` and `faces` of all. One that
# `is_ghost` is only painted over what lies behind it, by its `opacity`, and has no depth. Where a solid hides it, it
# is painted by its `hidden_opacity`.
PROP = record_type(
    frame="i8", vertices=("i8", 2), faces=("i8", 2), color=("f8", 3), opacity="f8", hidden_opacity="f8", is_ghost="?"
)


class Meshes(NamedTuple):
    """`poses` has the 4x4 pose of each frame, and whether it `is_shown`. `seen` is room for the vertices."""

    props: Array
    vertices: Array
    faces: Array
    poses: Array
    is_shown: Array
    seen: Array


class Canvas(NamedTuple):
    """What a camera at a `pose` sees between the depths `near` and `far`. `lens` holds those two and the focal length.

    Attributes:
        depths: Infinite where it sees nothing.
        is_level: Whether a pixel shows a surface that faces upwards.
    """

    pose: Array
    lens: Array
    colors: Array
    depths: Array
    is_level: Array


@inlined
def _rotation(pose: Array) -> tuple[Vec, Vec, Vec]:
    return vec(pose[0]), vec(pose[1]), vec(pose[2])


@inlined
def _origin(pose: Array) -> Vec:
    return pose[0, 3], pose[1, 3], pose[2, 3]


@inlined
def _ray(canvas: Canvas, column: float, row: float) -> Vec:
    height, width = canvas.depths.shape
    return (column - (width - 1) / 2) / canvas.lens[2], (row - (height - 1) / 2) / canvas.lens[2], 1.0


@inlined
def _paint(canvas: Canvas, row: int, column: int, color: Vec, opacity: float) -> None:
    for k in range(3):
        canvas.colors[row, column, k] = int(opacity * color[k] + (1 - opacity) * canvas.colors[row, column, k] + 0.5)


@inlined
def _lit(color: Vec, normal: Vec) -> Vec:
    light = 255 * (AMBIENT + DIFFUSE * max(dot(normal, LIGHT), 0.0))
    return min(light * color[0], 255.0), min(light * color[1], 255.0), min(light * color[2], 255.0)


@inlined
def _box(canvas: Canvas, corners: tuple[Vec, Vec, Vec]) -> tuple[int, int, int, int]:
    """Return the ranges of the columns and the rows that the part of a triangle beyond `near` can cover."""
    (height, width), near, focal = canvas.depths.shape, canvas.lens[0], canvas.lens[2]
    left, right, top, bottom = math.inf, -math.inf, math.inf, -math.inf
    for k in range(3):
        a, b = corners[k], corners[(k + 1) % 3]
        if a[2] >= near:
            x, y = a[0] / a[2], a[1] / a[2]
            left, right, top, bottom = min(left, x), max(right, x), min(top, y), max(bottom, y)
        if (a[2] < near) != (b[2] < near):
            x, y, _ = times(add(a, times(sub(b, a), (near - a[2]) / (b[2] - a[2]))), 1 / near)
            left, right, top, bottom = min(left, x), max(right, x), min(top, y), max(bottom, y)
    across, down = (width - 1) / 2, (height - 1) / 2
    return (
        math.ceil(clamp(focal * left + across, 0.0, width)), math.floor(clamp(focal * right + across + 1, 0.0, width)),
        math.ceil(clamp(focal * top + down, 0.0, height)), math.floor(clamp(focal * bottom + down + 1, 0.0, height)),
    )  # fmt: skip


@inlined
def _draw_triangle(canvas: Canvas, prop: Any, a: Vec, b: Vec, c: Vec) -> None:
    left, right, top, bottom = _box(canvas, (a, b, c))
    volume = dot(a, cross(b, c))
    if left >= right or top >= bottom or volume == 0 or (prop.is_ghost and volume > 0):
        return
    share = 1 / volume
    first, second, third = times(cross(b, c), share), times(cross(c, a), share), times(cross(a, b), share)
    away = add(add(first, second), third)
    normal = times(away, -1 / norm(away))
    color, is_level = _lit(vec(prop.color), normal), dot(vec(canvas.pose[2]), normal) > LEVEL
    for row in range(top, bottom):
        for column in range(left, right):
            ray = _ray(canvas, column, row)
            if min(dot(ray, first), dot(ray, second), dot(ray, third)) < -1e-12:
                continue
            depth = 1 / dot(ray, away)
            if canvas.lens[0] <= depth < min(canvas.depths[row, column], canvas.lens[1]):
                _paint(canvas, row, column, color, prop.opacity)
                if not prop.is_ghost:
                    canvas.depths[row, column], canvas.is_level[row, column] = depth, is_level
            elif prop.hidden_opacity and depth >= canvas.lens[0]:
                _paint(canvas, row, column, color, prop.hidden_opacity)


@entry
def draw(meshes: Meshes, canvas: Canvas, ghosts: bool) -> None:
    """Add the solid props to a canvas, or else the ghosts."""
    turn, eye, seen = _rotation(canvas.pose), _origin(canvas.pose), meshes.seen
    for prop in meshes.props:
        if prop.is_ghost != ghosts or not meshes.is_shown[prop.frame]:
            continue
        rotation, shift = _rotation(meshes.poses[prop.frame]), sub(_origin(meshes.poses[prop.frame]), eye)
        for i in range(prop.vertices[0], prop.vertices[1]):
            store(seen[i], unrotate(turn, add(shift, rotate(rotation, vec(meshes.vertices[i])))))
        for i in range(prop.faces[0], prop.faces[1]):
            face = meshes.faces[i]
            _draw_triangle(canvas, prop, vec(seen[face[0]]), vec(seen[face[1]]), vec(seen[face[2]]))


@inlined
def _grid_cover(canvas: Canvas, way: Vec, depth: float, spacing: float) -> float:
    """Return how much of a pixel of the floor the lines cover, given its ray in the world. Crowded lines fade."""
    pose, cover = canvas.pose, 0.0
    for axis in range(2):
        slope, place = way[axis] / way[2], pose[axis, 3] + depth * way[axis]
        across, down = pose[axis, 0] - slope * pose[2, 0], pose[axis, 1] - slope * pose[2, 1]
        pixel = max(depth / canvas.lens[2] * math.sqrt(across**2 + down**2), 1e-12)
        away = abs(place - spacing * math.floor(place / spacing + 0.5))
        cover = max(cover, clamp(1 - away / pixel, 0.0, 1.0) * clamp(spacing / pixel / 8 - 0.3, 0.0, 1.0))
    return cover


@entry
def clear(canvas: Canvas, spacing: float) -> None:
    """Begin a picture with the floor, whose grid has a `spacing`. With 0 there is no floor."""
    (height, width), turn, eye = canvas.depths.shape, _rotation(canvas.pose), _origin(canvas.pose)
    color = _lit(FLOOR_COLOR, turn[2])
    for row in range(height):
        for column in range(width):
            way = rotate(turn, _ray(canvas, column, row))
            depth = -eye[2] / way[2] if spacing > 0 and eye[2] > 0 > way[2] else math.inf
            is_floor = canvas.is_level[row, column] = depth < canvas.lens[1]
            canvas.depths[row, column] = depth if is_floor else math.inf
            shown = (
                times(color, 1 - LINE * _grid_cover(canvas, way, depth, spacing)) if is_floor else (255.0, 255.0, 255.0)
            )
            _paint(canvas, row, column, shown, 1.0)


@inlined
def _shadow_cover(sun: Canvas, point: Vec) -> float:
    """Blend the four nearest of the sun's pixels, so that edges are soft."""
    x, y, depth = unrotate(_rotation(sun.pose), sub(point, _origin(sun.pose)))
    side, focal, cover = len(sun.depths), sun.lens[2], 0.0
    column, row = focal * x / depth + (side - 1) / 2, focal * y / depth + (side - 1) / 2
    if not (depth > 0 and 0 <= column < side - 1 and 0 <= row < side - 1):
        return 0.0
    for j in range(int(row), int(row) + 2):
        for i in range(int(column), int(column) + 2):
            is_behind = sun.depths[j, i] < depth * (1 - 1.5 / focal)  # or a surface would shade itself
            cover += is_behind * (1 - abs(column - i)) * (1 - abs(row - j))
    return cover


@entry
def shade(canvas: Canvas, sun: Canvas) -> None:
    """Darken the level surfaces that the sun does not see. That shows how high things are."""
    (height, width), turn, eye = canvas.depths.shape, _rotation(canvas.pose), _origin(canvas.pose)
    for row in range(height):
        for column in range(width):
            if canvas.is_level[row, column]:
                point = add(eye, times(rotate(turn, _ray(canvas, column, row)), canvas.depths[row, column]))
                _paint(canvas, row, column, (0.0, 0.0, 0.0), SHADOW * _shadow_cover(sun, point))
