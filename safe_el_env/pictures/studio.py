"""Pictures of a stage's snapshots."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind
from safe_el_env.formats.geometry import join
from safe_el_env.pictures import painting
from safe_el_env.pictures.camera import Viewpoint, camera_axes, focal_length, to_pixels
from safe_el_env.pictures.framing import grid_spacing
from safe_el_env.pictures.marks import draw_marks
from safe_el_env.pictures.painting import PROP, Canvas, Meshes
from safe_el_env.pictures.stage import GOAL_RADIUS, Prop, Snapshot, Stage
from safe_el_env.scene.cameras import looking
from safe_el_env.scene.model import Mount

NEAR, FAR = 0.005, 80.0  # of the framing's size; a camera sees what lies between
LEAST_GOAL = 2.2  # pixels of its radius
SUN_PIXELS, SUN_PITCH, SUN_TURN = 400, -68.0, -60.0  # its picture's side; degrees, the last from the framing's yaw
SUN_DISTANCE, SUN_FOV = 8.0, 21.0  # in the framing's size, and degrees


def _meshes(props: Sequence[Prop], frames: int) -> Meshes:
    records, whole = np.zeros(len(props), dtype=PROP), join([prop.mesh for prop in props])
    for field in ("vertices", "faces"):
        ends = np.cumsum([0, *(len(getattr(prop.mesh, field)) for prop in props)])
        records[field] = np.column_stack([ends[:-1], ends[1:]])
    for record, prop in zip(records, props):
        record.frame, record.is_ghost, record.hidden_opacity = prop.frame, prop.is_ghost, prop.hidden_opacity
        record.color, record.opacity = prop.color[:3], prop.color[3]
    vertices, faces = np.array(whole.vertices, dtype=float, order="C"), np.array(whole.faces, dtype=np.int64, order="C")
    return Meshes(records, vertices, faces, np.zeros((frames, 4, 4)), np.zeros(frames, dtype=bool), 0 * vertices)


class Studio:
    """Takes pictures of one size, as a width and a height. `more` props are shown beside the stage's own."""

    def __init__(self, stage: Stage, size: tuple[int, int], more: Sequence[Prop] = ()) -> None:
        self._stage, self.size, self._scale = stage, size, stage.framing.size
        self._meshes, self._canvas = bundled(_meshes([*stage.props, *more], stage.frames)), self._new_canvas(size)
        self._spacing = grid_spacing(self._scale) * stage.scene.floor
        self._clear = bind(painting.clear, (self._canvas,), 0.0)
        self._draw = bind(painting.draw, (self._meshes, self._canvas), False)

    def _new_canvas(self, size: tuple[int, int]) -> Canvas:
        shape, lens = size[::-1], np.array([NEAR * self._scale, FAR * self._scale, 1.0])
        return bundled(Canvas(np.eye(4), lens, np.zeros((*shape, 3), np.uint8), np.zeros(shape), np.zeros(shape, bool)))

    @functools.cached_property
    def _sun(self) -> Canvas:
        framing, sun = self._stage.framing, self._new_canvas((SUN_PIXELS, SUN_PIXELS))
        _, up, back = camera_axes(framing.angles[0] + SUN_TURN, SUN_PITCH)
        sun.pose[:] = looking(framing.target + SUN_DISTANCE * self._scale * back, framing.target, up)
        sun.lens[2] = focal_length(SUN_FOV, SUN_PIXELS)
        return sun

    def _cast_shadows(self) -> None:
        self._sun.depths[:] = np.inf
        bind(painting.draw, (self._meshes, self._sun, False))()
        bind(painting.shade, (self._canvas, self._sun))()

    @staticmethod
    def viewpoint(snapshot: Snapshot, mount: Mount) -> Viewpoint:
        return Viewpoint(snapshot.poses[mount.body] @ mount.pose if mount.body else mount.pose.copy(), mount.fov)

    def picture(self, snapshot: Snapshot, mount: Mount, shadows: bool = False) -> Array:
        """Return (H, W, 3) bytes, with the snapshot's marks if it has any."""
        canvas, view = self._canvas, self.viewpoint(snapshot, mount)
        self._meshes.poses[:], self._meshes.is_shown[:] = snapshot.poses, snapshot.is_shown
        canvas.pose[:], canvas.lens[2] = view.pose, focal_length(view.fov, self.size[1])
        pixel = math.dist(snapshot.poses[-1, :3, 3], view.pose[:3, 3]) / canvas.lens[2]
        self._meshes.poses[-1, :3, :3] *= max(LEAST_GOAL * pixel / (GOAL_RADIUS * self._scale), 1.0)
        self._clear(self._spacing)
        self._draw(False)
        if shadows:
            self._cast_shadows()
        self._draw(True)
        if snapshot.marks is None:
            return canvas.colors.copy()
        return draw_marks(canvas.colors, snapshot.marks, functools.partial(to_pixels, view, self.size))

    def depths(self) -> Array:
        """Return those of the last picture, in metres along the camera's axis, with 0 where it sees nothing."""
        return np.where(np.isfinite(self._canvas.depths), self._canvas.depths, 0.0).astype(np.float32)
