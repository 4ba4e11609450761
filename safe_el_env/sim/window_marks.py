"""The marks and the floor's grid, as things in the PyBullet window."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.shapes import Color
from safe_el_env.pictures.framing import grid_spacing
from safe_el_env.pictures.marks import ACTING, IDLE, MOST_CONTACTS, VIOLATING, WAY, Marks
from safe_el_env.sim.client import Client, bullet

BEADS, STROKE = 24, 6  # that show a way, and the pixels across a line


def grid_strips(center: Array, size: float) -> Array:
    """Return the grid around a point for the window, as the four corners of each line."""
    spacing = grid_spacing(size)
    middle, half, width = spacing * np.round(center[:2] / spacing), 20 * spacing, spacing / 50
    outline = np.array([[-half, -width], [half, -width], [half, width], [-half, width]])
    along_x = outline + spacing * np.arange(-20, 21)[:, None, None] * [0, 1]
    corners = middle + np.vstack([along_x, along_x[:, :, ::-1] * [-1, 1]])
    return np.dstack([corners, np.full(corners.shape[:2], size / 1000)])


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
            self._line = self._client.addUserDebugLine(*ends, ACTING[:3], STROKE, replaceItemUniqueId=self._line)
