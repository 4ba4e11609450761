"""The lamp, and the marks of contacts, of what holds the arm back and of a detour."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from safe_el_env.base.arrays import Array
from safe_el_env.formats.shapes import Color

IDLE, ACTING, VIOLATING = (0.55, 0.57, 0.6, 1), (1, 0.75, 0, 1), (0.9, 0.05, 0.05, 1)
WAY = (0.1, 0.45, 0.95, 1)
MOST_CONTACTS = 4
_RING, _DOT, _STROKE, _LAMP = 10, 3, 3, 11  # pixels
_LAMP_AT = np.array([28, 25])
_EDGE = (40, 40, 40)


class Marks(NamedTuple):
    """What a step leaves to be shown.

    Attributes:
        lamp: IDLE, ACTING while the filter acts, or VIOLATING.
        contacts: Rows of points at which something touches what it must not.
        hold: The two ends of a line from a link to what the shield keeps it from, if there is one.
        way: Rows of points that the tip will pass on a detour.
        held_by: The names at the two ends of `hold`.
    """

    lamp: Color = IDLE
    contacts: Array = np.zeros((0, 3))
    hold: Array | None = None
    way: Array = np.zeros((0, 3))
    held_by: tuple[str, ...] = ()


def as_bytes(color: Color) -> tuple[int, ...]:
    return tuple(round(255 * share) for share in color[:3])


def _box(center: Array, radius: float) -> list[float]:
    return [*(center - radius), *(center + radius)]


def draw_marks(picture: Array, marks: Marks, to_pixels: Callable[[Array], Array]) -> Array:
    """Return a picture with the marks on top. In the scene they would be hidden by the solids that they lie between."""
    image = Image.fromarray(picture)
    pen = ImageDraw.Draw(image)
    pen.ellipse(_box(_LAMP_AT, _LAMP), as_bytes(marks.lamp))
    for color, extra in ((_EDGE, 1), (as_bytes(WAY), 0)) if len(marks.way) else ():
        pen.line(to_pixels(marks.way).ravel().tolist(), color, _STROKE + 2 * extra, joint="curve")
    if marks.hold is not None:
        ends = to_pixels(marks.hold)
        for color, extra in ((_EDGE, 1), (as_bytes(ACTING), 0)):
            pen.line(ends.ravel().tolist(), color, _STROKE + 2 * extra)
            for end in ends:
                pen.ellipse(_box(end, _DOT + extra), color)
    for point in to_pixels(marks.contacts[:MOST_CONTACTS]):
        pen.ellipse(_box(point, _RING + 1), outline="white", width=_STROKE + 2)  # so that it shows on red things
        pen.ellipse(_box(point, _RING), outline=as_bytes(VIOLATING), width=_STROKE)
        pen.ellipse(_box(point, _DOT - 1), as_bytes(VIOLATING))
    return np.array(image)
