"""The rasterizer: balls that cover every unsafe configuration of a scene."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.base.files import cached, code_digest
from safe_el_env.collision.build.cells import blocked_cells, cells_to_balls
from safe_el_env.collision.covers import Covers
from safe_el_env.paper.balls import Balls
from safe_el_env.scene.model import Robot, Scene

MAX_JOINTS, MAX_CELLS = 3, 20_000_000
MAX_UNIFORM_BALLS = 15_000  # beyond this, larger balls fill the inside of the unsafe region


def cell_count(robot: Robot, cell: float) -> float:
    low, high = robot.span()
    return float(np.ceil((high - low) / cell).prod())


def check_raster_fits(scene: Scene, cell: float) -> None:
    """Refuse, before any work, a raster that cannot be held."""
    joints, cells = len(scene.robot.joint_names), cell_count(scene.robot, cell)
    if joints > MAX_JOINTS or cells > MAX_CELLS:
        mend = "lock some joints" if joints > MAX_JOINTS else "set a larger cell under [filter]"
        raise SceneError(
            f"{scene.path}: a raster of {joints} joints would have {cells:.1e} cells, and the limit is "
            f"{MAX_JOINTS} joints and {MAX_CELLS:.0e} cells; use the law 'smooth', which needs none, or {mend}"
        )


def rasterize(scene: Scene, covers: Covers, cell: float, margin: float) -> Balls:
    """Return balls that cover every colliding configuration, and a layer of cells beyond each limit."""
    check_raster_fits(scene, cell)
    low, high = scene.robot.span()
    periodic = np.isinf(scene.robot.lower)
    shape = np.ceil((high - low) / cell).astype(np.int64)
    side = (high - low) / shape

    def build() -> dict[str, Array]:
        shell = (~periodic).astype(int)
        blocked = blocked_cells(covers.classify, low, side, shape, depth=3 if len(shape) < 3 else 1)
        blocked = np.pad(blocked, [(s, s) for s in shell], constant_values=True)
        centers, margins = cells_to_balls(blocked, side, margin, merge=bool(blocked.sum() > MAX_UNIFORM_BALLS))
        return {"centers": centers + low - shell * side, "margins": margins}

    arrays = cached("raster", (scene.geometry_digest(), cell, margin, code_digest("paper/raster")), build)
    return Balls(arrays["centers"], arrays["margins"], periodic)
