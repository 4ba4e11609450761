"""The paper's figures, and pictures of balls. Nothing here needs a display."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import atomic
from safe_el_env.drives.tuning import TICK
from safe_el_env.evaluation.paper import Trace
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.laws.choice import BARE
from safe_el_env.paper.balls import Balls
from safe_el_env.paper.raster import rasterize
from safe_el_env.scene.model import Robot

COLORS = {BARE: "#c8372d", "reshaped": "#1f6fb4", "nearby": "#e69f00", "standard": "#7a7a7a", "smooth": "#009e73"}
DASHES = {BARE: ":", "reshaped": "-", "nearby": "--"}


def law_colors(laws: Sequence[str]) -> dict[str, str]:
    """Give our laws their own colours, and any others spare ones."""
    spare = itertools.cycle(("#7b3fb3", "#56b4e9", "#8c564b", "#cc79a7", "#bcbd22", "#000000"))
    return {law: COLORS.get(law) or next(spare) for law in laws}


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as draft:
        figure.savefig(draft, dpi=110, bbox_inches="tight")


def _style(law: str) -> dict[str, Any]:
    return {
        "color": COLORS[law],
        "linestyle": DASHES[law],
        "linewidth": 2,
        "label": "no filter" if law == BARE else law,
    }


def draw_balls(axes: Any, centers: Array, radii: Array, robot: Robot) -> None:
    """Draw discs in the plane of the first two joints."""
    low, high = robot.span()
    if centers.shape[1] == 1:
        centers, low, high = np.column_stack([centers, 0 * centers]), np.r_[low, -0.5], np.r_[high, 0.5]
    discs = EllipseCollection(
        2 * radii, 2 * radii, 0, units="xy", offsets=centers[:, :2], offset_transform=axes.transData,
        facecolor="#d5d9df", edgecolor="#9aa3ae", linewidth=0.15,
    )  # fmt: skip
    axes.add_collection(discs)
    axes.set(xlim=(low[0] - 0.1, high[0] + 0.1), ylim=(low[1] - 0.1, high[1] + 0.1), aspect="equal")
    for label, name in zip((axes.set_xlabel, axes.set_ylabel), robot.joint_names):
        label(name, parse_math=False)


def balls_figure(balls: Balls, robot: Robot) -> Figure:
    """Draw the balls, for three joints in six slices."""
    figure = Figure(figsize=(11, 7.5) if len(robot.joint_names) == 3 else (6, 7), layout="constrained")
    figure.suptitle(f"{len(balls):,} joint-space balls; white is admitted")
    if len(robot.joint_names) < 3:
        draw_balls(figure.subplots(), balls.centers, balls.margins, robot)
        return figure
    low, high = robot.span()
    for axes, level in zip(figure.subplots(2, 3).flat, np.linspace(low[2], high[2], 8)[1:-1]):
        squared = balls.margins**2 - (balls.centers[:, 2] - level) ** 2
        draw_balls(axes, balls.centers[squared > 0], np.sqrt(squared[squared > 0]), robot)
        axes.set_title(f"{robot.joint_names[2]} = {level:.2f}", parse_math=False)
    return figure


def velocity_figure(traces: Sequence[Trace]) -> Figure:
    """Draw v* over time, for the filtered runs."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    panels = figure.subplots(3, 1, sharex=True)
    for trace in traces:
        series = np.column_stack([trace.velocity, np.linalg.norm(trace.velocity, axis=1)])
        for axes, values, name in zip(panels, series.T, ("$v^*_1$", "$v^*_2$", "$|v^*|$")):
            axes.plot(np.arange(len(values)) * TICK, values, **_style(trace.law))
            axes.set_ylabel(f"{name} (rad/s)")
    panels[2].axhline(traces[0].setup.parameters.max_speed, color="k", linewidth=1, label="speed limit")
    panels[2].set_xlabel("time (s)")
    figure.legend(*panels[2].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _silhouette(points: Array) -> Array:
    return points[ConvexHull(points[:, ::2]).vertices, ::2]


def workspace_figure(traces: Sequence[Trace]) -> Figure:
    """Draw each run's arm, seen along y, at even steps of its path."""
    figure = Figure(figsize=(4.4 * len(traces), 4.4), layout="constrained")
    for axes, trace in zip(figure.subplots(1, len(traces), sharex=True, sharey=True), traces):
        scene, kinematics, style = trace.setup.scene, trace.setup.covers.kinematics, _style(trace.law)
        hulls = [(link.body, shape_mesh(shape).vertices) for link in scene.robot.links for shape in link.shapes]
        length = np.r_[0, np.linalg.norm(np.diff(trace.q, axis=0), axis=1).cumsum()]
        for q in trace.q[np.searchsorted(length, np.linspace(0, length[-1], 14))]:
            poses = kinematics.poses(q)
            outlines = [_silhouette(transform(poses[body], points)) for body, points in hulls]
            axes.add_collection(PolyCollection(outlines, facecolor=style["color"], edgecolor="k", alpha=0.16))
        obstacles = [_silhouette(shape_mesh(each.shape).vertices) for each in scene.obstacles]
        axes.add_collection(PolyCollection(obstacles, facecolor="#333333", label="obstacle"))
        tips = np.array([kinematics.tip(q) for q in trace.q[::12]])[:, ::2]
        axes.plot(*tips.T, color="k", linewidth=1, label="tip")
        axes.plot(*tips[0], "ko", label="start")
        axes.plot(*kinematics.tip(np.asarray(scene.task.goal))[::2], "g*", markersize=13, label="target")
        axes.axhline(0, color="k", linewidth=1)
        axes.set(aspect="equal", xlabel="x (m)", title=style["label"])
    figure.axes[0].set_ylabel("z (m)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def joint_space_figure(traces: Sequence[Trace]) -> Figure:
    """Draw the balls and each run's path, whole and close up."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    setup, task = traces[-1].setup, traces[-1].setup.scene.task
    for axes in figure.subplots(1, 2):
        balls = rasterize(setup)
        draw_balls(axes, balls.centers, balls.margins, setup.robot)
        for trace in traces:
            axes.plot(*trace.q.T, **_style(trace.law))
        for points, mark, name in (
            ([task.start], "ko", "start"),
            (task.waypoints, "ks", "waypoint"),
            ([task.goal], "g*", "target"),
        ):
            axes.plot(*np.array(points).T, mark, markersize=13 if name == "target" else 6, label=name)
    low, high = traces[-1].q.min(axis=0) - 0.5, traces[-1].q.max(axis=0) + 0.5
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure
