"""The rasterizer: balls that cover every unsafe configuration of a scene."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import cached, code_digest
from safe_el_env.collision.build.cells import blocked_cells, cells_to_balls
from safe_el_env.laws.setup import Setup
from safe_el_env.paper.balls import Balls

MAX_UNIFORM_BALLS = 15_000  # beyond this, larger balls fill the inside of the unsafe region


def rasterize(setup: Setup) -> Balls:
    """Return balls that cover every colliding configuration, and a layer of cells beyond each limit."""
    setup.check_raster_works()
    scene, cell, margin = setup.scene, setup.parameters.cell, setup.parameters.ball_margin
    low, high = scene.robot.span()
    periodic = np.isinf(scene.robot.lower)
    shape = np.ceil((high - low) / cell).astype(np.int64)
    side = (high - low) / shape

    def build() -> dict[str, Array]:
        shell = (~periodic).astype(int)
        blocked = blocked_cells(setup.covers.classify, low, side, shape, depth=3 if len(shape) < 3 else 1)
        blocked = np.pad(blocked, [(s, s) for s in shell], constant_values=True)
        centers, margins = cells_to_balls(blocked, side, margin, merge=bool(blocked.sum() > MAX_UNIFORM_BALLS))
        return {"centers": centers + low - shell * side, "margins": margins}

    arrays = cached("raster", (scene.geometry_digest(), cell, margin, code_digest("paper/raster")), build)
    return Balls(arrays["centers"], arrays["margins"], periodic)
