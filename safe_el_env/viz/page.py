"""A web page, served by viser, that shows moments of an environment. Importing this imports viser.

Names from users' files go only into labels and text fields, which the page shows as text. Its nodes are numbered.
"""

import errno
import socket
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import viser
from scipy.spatial.transform import Rotation

from safe_el_env.base.arrays import Array
from safe_el_env.pictures.framing import grid_spacing
from safe_el_env.pictures.marks import ACTING, VIOLATING, WAY, as_bytes
from safe_el_env.pictures.stage import Prop, Stage
from safe_el_env.viz.moments import Moment

PLOTS = {"clearance (mm)": lambda moment: 1000 * moment.clearance, "speed (rad/s)": lambda moment: moment.speed}
SERIES: Any = {}, {"stroke": "#1a73e8"}, {"fill": "#1a73e844", "width": 0}  # the times, the values, and those so far
MOST_POINTS, REPLOTTING = 600, 0.5  # of a plot; and the seconds between two of an episode that grows
EYE = 2.0  # the first view's distance, in the framing's size


class _PrivateServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """Never open viser's public tunnel, even if a browser asks."""


def _free_port(host: str, first: int) -> int:
    """viser would wait for ever if it found none."""
    if not 0 <= first < 65536:
        raise ValueError(f"port must be from 0 to 65535, not {first}")
    for port in range(first, min(first + 100, 65536)):
        try:
            family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            socket.create_server(address[:2], family=family).close()  # type: ignore[arg-type]
            return port
        except (OSError, UnicodeError) as error:
            if getattr(error, "errno", None) != errno.EADDRINUSE:
                raise ValueError(f"cannot serve a page on {host!r}: {error}") from None
    raise ValueError(f"port {first} and those after it are taken; give another, or 0 for any")


class Page:
    """Shows episodes, which may still grow. While `follow` is ticked it shows the latest moment, and else the slider's.

    Attributes:
        url: Where it is served. If the port was taken, it has a later one.
    """

    def __init__(self, stage: Stage, covers: Sequence[Prop], host: str, port: int) -> None:
        port = _free_port(host, port)
        self._server: Any = _PrivateServer(host, port, "safe-el", verbose=False)
        self._lock = threading.RLock()
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._server.get_port()}"
        self._episodes, self._scale = dict[str, list[Moment]](), stage.framing.size
        self._plotted = -np.inf
        self._furnish(stage, covers)
        self._add_controls()

    def _furnish(self, stage: Stage, covers: Sequence[Prop]) -> None:
        scene, framing, spacing = self._server.scene, stage.framing, grid_spacing(self._scale)
        self._server.initial_camera.position = framing.target + EYE * self._scale * framing.axes[2]
        self._server.initial_camera.look_at = framing.target
        if stage.scene.floor:
            scene.add_grid("/floor", 40 * spacing, 40 * spacing, cell_size=spacing, section_size=5 * spacing)
        self._frames = [scene.add_frame(f"/frame{k}", show_axes=False) for k in range(stage.frames)]
        meshes = [
            scene.add_mesh_simple(
                f"/frame{prop.frame}/mesh{k}", prop.mesh.vertices, prop.mesh.faces, color=as_bytes(prop.color),
                opacity=prop.color[3] if prop.color[3] < 1 else None, flat_shading=True, side="double",
                cast_shadow=not prop.is_ghost, receive_shadow=False, visible=k < len(stage.props),
            )
            for k, prop in enumerate((*stage.props, *covers))
        ]  # fmt: skip
        self._covers, nothing = meshes[len(stage.props) :], np.zeros((1, 2, 3))
        self._hold, self._way = (
            scene.add_line_segments(f"/line{k}", nothing, as_bytes(color), thickness=0.012 * self._scale, visible=False)
            for k, color in enumerate((ACTING, WAY))
        )
        self._contacts = scene.add_point_cloud(
            "/contacts", nothing[0], as_bytes(VIOLATING), point_size=0.12 * self._scale, point_shape="circle",
            visible=False,
        )  # fmt: skip

    def _add_controls(self) -> None:
        gui = self._server.gui
        gui.configure_theme(show_logo=False, show_share_button=False)
        gui.main_panel.dock_right()
        self._episode = gui.add_dropdown("episode", ["-"], visible=False)
        self._follow, self._step = gui.add_checkbox("follow", True), gui.add_slider("step", 0, 1, 1, 0)
        self._texts = [gui.add_text(label, "", disabled=True) for label in ("now", "held by", "tip (m)")]
        self._show_covers = gui.add_checkbox("covers", False)
        self._plots = [
            gui.add_uplot(
                (np.zeros(1),) * 3, SERIES, title=title, scales={"x": {"time": False}}, legend={"show": False},
                aspect=2.0, order=1e6 + k,
            )
            for k, title in enumerate(PLOTS)
        ]  # fmt: skip
        self._step.on_update(self._scrub)
        self._episode.on_update(lambda _: self.refresh())
        self._follow.on_update(lambda event: self.refresh() if event.client else None)
        self._show_covers.on_update(lambda _: self.set_covers(self._show_covers.value))

    def _scrub(self, event: Any) -> None:
        if event.client:  # else the page has moved the slider itself
            with self._lock:
                if self.is_following:  # later steps may be on their way to the slider
                    self._follow.value, self._step.value = False, self._step.value
                self.refresh()

    def set_covers(self, are_shown: bool) -> None:
        if self._show_covers.value != are_shown:
            self._show_covers.value = are_shown
        for mesh in self._covers:
            mesh.visible = are_shown

    def add_sliders(self, names: Sequence[str]) -> list[Any]:
        """Return one for each name, whose `value` is from -1 to 1."""
        with self._server.gui.add_folder("command"):
            return [self._server.gui.add_slider(name, -1.0, 1.0, 0.01, 0.0) for name in names]

    def put(self, name: str, moments: list[Moment], from_the_start: bool = False, grows: bool = False) -> None:
        """Add an episode, or replace the one of that name. If it `grows`, its plots may wait for a later call."""
        with self._lock:
            self._episodes[name] = moments
            self._episode.options, self._episode.visible = list(self._episodes), len(self._episodes) > 1
            if from_the_start:
                self._follow.value, self._follow.visible, self._step.value = False, False, 0
            self.refresh(with_plots=not grows or time.monotonic() - self._plotted > REPLOTTING)

    @property
    def is_following(self) -> bool:
        return bool(self._follow.value)

    def refresh(self, with_plots: bool = True) -> None:
        with self._lock, self._server.atomic():
            if not (moments := list(self._episodes.get(self._episode.value, ()))):
                return
            index = len(moments) - 1 if self.is_following else min(self._step.value, len(moments) - 1)
            self._step.max = max(len(moments) - 1, 1)
            if self._step.value != index:
                self._step.value = index
            self._show(moments[index])
            if with_plots:
                self._plot(moments, index)

    def _show(self, moment: Moment) -> None:
        poses, is_shown, marks = moment.snapshot
        assert marks is not None
        turns = np.roll(Rotation.from_matrix(poses[:, :3, :3]).as_quat(), 1, axis=1)
        for frame, pose, turn, is_visible in zip(self._frames, poses, turns, is_shown.tolist()):
            frame.position, frame.wxyz, frame.visible = pose[:3, 3], turn, is_visible
        hold = np.zeros((0, 2, 3)) if marks.hold is None else marks.hold[None]
        way: Array = np.stack([marks.way[:-1], marks.way[1:]], axis=1)
        for node, points in ((self._hold, hold), (self._way, way), (self._contacts, marks.contacts)):
            if len(points):
                node.points = points.astype(np.float32)
            node.visible = len(points) > 0
        texts = (
            f"{moment.time:.2f} s, {moment.status}",
            " and ".join(marks.held_by),
            "{:.3f}, {:.3f}, {:.3f}".format(*moment.tip),
        )
        for field, text in zip(self._texts, texts):
            field.value = text

    def _plot(self, moments: list[Moment], index: int) -> None:
        every, self._plotted = len(moments) // MOST_POINTS + 1, time.monotonic()
        shown = np.union1d(np.arange(0, len(moments), every), [index])
        times = np.array([moments[i].time for i in shown])
        for plot, figure in zip(self._plots, PLOTS.values()):
            values = np.array([figure(moments[i]) for i in shown]).round(3)
            plot.data = times, values, np.where(shown <= index, values, 0.0)

    def close(self) -> None:
        self._server.stop()
