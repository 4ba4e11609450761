"""Everything that the controller derives from a scene, each part made when first needed."""

from functools import cached_property

from safe_el_env.balls import raster
from safe_el_env.balls.balls import Balls
from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import unknown
from safe_el_env.control.parameters import Parameters
from safe_el_env.control.settings import LAWS, RESHAPING
from safe_el_env.control.tuning import tune
from safe_el_env.covers.build import Parts, left_out, scene_parts
from safe_el_env.covers.covers import Covers
from safe_el_env.robot.dynamics import Dynamics
from safe_el_env.scene.model import Scene
from safe_el_env.scene.pairs import Pair


def check_law(law: str) -> str:
    if law not in LAWS:
        raise ValueError(unknown("law", law, LAWS))
    return law


class Plan:
    """A scene with its model, parameters and barriers."""

    def __init__(self, scene: Scene, parameters: Parameters | None = None) -> None:
        if not isinstance(parameters, Parameters | None):
            raise TypeError(f"parameters must be a Parameters, not {parameters!r}")
        self.scene, self.robot = scene, scene.robot
        self.dynamics = Dynamics(scene.robot)
        self.tuning = tune(scene, self.dynamics, parameters)
        self.parameters = self.tuning.parameters
        small = raster.cell_count(self.robot, self.parameters.cell) <= raster.MAX_CELLS
        self.default_law = "nearby" if len(self.robot.joint_names) <= 2 and small else "smooth"

    @cached_property
    def parts(self) -> Parts:
        return scene_parts(self.scene, tight=False)

    @cached_property
    def covers(self) -> Covers:
        return self.parts.covers()

    @property
    def spheres(self) -> list[Array]:
        """Each link's cover, as rows (x, y, z, radius) in its body's frame."""
        return [link.spheres for link in self.parts.arm.links]

    @property
    def left_out(self) -> dict[Pair, str]:
        return left_out(self.scene, self.parts.arm)

    @cached_property
    def balls(self) -> Balls:
        raster.check_raster_fits(self.scene, self.parameters.cell)
        return raster.rasterize(self.scene, self.covers, self.parameters.cell, self.parameters.ball_margin)

    def choose_law(self, law: str | None) -> str:
        """Return `law` or the default, or refuse at once a law that cannot work here."""
        if law in RESHAPING:
            raster.check_raster_fits(self.scene, self.parameters.cell)
        return self.default_law if law is None else check_law(law)

    def barriers(self, law: str) -> Balls | Covers:
        """Return what a law acts on. Where the default law has balls, all have, so that they compare."""
        return self.balls if law in RESHAPING or self.default_law in RESHAPING else self.covers
