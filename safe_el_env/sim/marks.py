"""The lamp, and the marks of contacts, of what holds the arm back and of a detour: over a picture, or in the window."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from safe_el_env.base.arrays import Array
from safe_el_env.formats.shapes import Color
from safe_el_env.sim.client import Client, bullet

IDLE, ACTING, VIOLATING = (0.55, 0.57, 0.6, 1), (1, 0.75, 0, 1), (0.9, 0.05, 0.05, 1)
WAY = (0.1, 0.45, 0.95, 1)
MOST_CONTACTS, BEADS = 4, 24  # the window shows a way as so many beads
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
    """

    lamp: Color = IDLE
    contacts: Array = np.zeros((0, 3))
    hold: Array | None = None
    way: Array = np.zeros((0, 3))


def _bytes(color: Color) -> tuple[int, ...]:
    return tuple(round(255 * share) for share in color[:3])


def _box(center: Array, radius: float) -> list[float]:
    return [*(center - radius), *(center + radius)]


def draw_marks(picture: Array, marks: Marks, to_pixels: Callable[[Array], Array]) -> Array:
    """Return a picture with the marks on top. In the scene they would be hidden by the solids that they lie between."""
    image = Image.fromarray(picture)
    pen = ImageDraw.Draw(image)
    pen.ellipse(_box(_LAMP_AT, _LAMP), _bytes(marks.lamp))
    for color, extra in ((_EDGE, 1), (_bytes(WAY), 0)) if len(marks.way) else ():
        pen.line(to_pixels(marks.way).ravel().tolist(), color, _STROKE + 2 * extra, joint="curve")
    if marks.hold is not None:
        ends = to_pixels(marks.hold)
        for color, extra in ((_EDGE, 1), (_bytes(ACTING), 0)):
            pen.line(ends.ravel().tolist(), color, _STROKE + 2 * extra)
            for end in ends:
                pen.ellipse(_box(end, _DOT + extra), color)
    for point in to_pixels(marks.contacts[:MOST_CONTACTS]):
        pen.ellipse(_box(point, _RING + 1), outline="white", width=_STROKE + 2)  # so that it shows on red things
        pen.ellipse(_box(point, _RING), outline=_bytes(VIOLATING), width=_STROKE)
        pen.ellipse(_box(point, _DOT - 1), _bytes(VIOLATING))
    return np.array(image)


class WindowMarks:
    """Shows the marks as things in the scene, since the user turns the window's camera.

    Args:
        size: Half the height of the first view, in metres.
        lamp_at: Where the lamp hangs.
    """

    def __init__(self, client: Client, size: float, lamp_at: Array) -> None:
        self._client, self._nowhere = client, np.array([0.0, 0.0, -1e4 * size])
        self._contacts = [self._ball(0.06 * size, VIOLATING) for _ in range(MOST_CONTACTS)]
        self._ends = [self._ball(0.015 * size, ACTING) for _ in range(2)]
        self._beads = [self._ball(0.012 * size, WAY) for _ in range(BEADS)]
        self._lamp = self._ball(0.06 * size, IDLE)
        self._put([self._lamp], lamp_at[None])
        self._line, self._shown = client.addUserDebugLine(self._nowhere, self._nowhere), Marks()

    def _ball(self, radius: float, color: Color) -> int:
        look = self._client.createVisualShape(bullet.GEOM_SPHERE, radius=radius, rgbaColor=color)
        return int(self._client.createMultiBody(0, -1, look, self._nowhere))

    def _put(self, balls: list[int], points: Array) -> None:
        for k, ball in enumerate(balls):
            position = points[k] if k < len(points) else self._nowhere
            self._client.resetBasePositionAndOrientation(ball, position, (0, 0, 0, 1))

    def show(self, marks: Marks) -> None:
        """Change only what must be changed, since a change can wait for the window's next frame."""
        before, self._shown = self._shown, marks
        if marks.lamp != before.lamp:
            self._client.changeVisualShape(self._lamp, -1, rgbaColor=marks.lamp)
        if len(marks.contacts) or len(before.contacts):
            self._put(self._contacts, marks.contacts)
        if len(marks.way) or len(before.way):
            self._put(self._beads, marks.way[:: -(len(marks.way) // BEADS + 1)])
        if marks.hold is not None or before.hold is not None:
            ends = np.tile(self._nowhere, (2, 1)) if marks.hold is None else marks.hold
            self._put(self._ends, ends)
            self._line = self._client.addUserDebugLine(*ends, ACTING[:3], 2 * _STROKE, replaceItemUniqueId=self._line)
