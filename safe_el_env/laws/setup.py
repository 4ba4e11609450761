"""Everything that the controller derives from a scene, each part made when first needed."""

import math
from functools import cached_property

import numpy as np

from safe_el_env.base.arrays import Array, finite_number
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.collision.build.margins import DEFAULT_MARGIN, Margins
from safe_el_env.collision.build.parts import Parts, left_out, scene_parts
from safe_el_env.collision.covers import Covers
from safe_el_env.drives.parameters import Parameters
from safe_el_env.drives.tuning import Tuning, derive, from_own_limits, own_acceleration, top_speed, tune
from safe_el_env.laws.settings import LAWS, RESHAPING
from safe_el_env.robot.dynamics import Dynamics
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.model import Scene
from safe_el_env.scene.pairs import Pair

# Of the acceleration that the motors give, what the shield may use. An arm that is heavier than its model needs
# the rest to follow a stop, and its servo to correct an error.
SHIELD_SHARE = 0.75
MAX_JOINTS, MAX_CELLS = 3, 20_000_000  # of a raster


def check_law(law: str) -> str:
    if law not in LAWS:
        raise ValueError(unknown("law", law, LAWS))
    return law


class Setup:
    """A scene with its model, parameters and barriers.

    Args:
        parameters: Used in place of the derived ones.
        max_acceleration: What the parameters are derived for, in place of what the motors give.
        margin: The shield's, and `self_margin` that between the arm's own links if it is another.
        has_motors: Whether the model's motors drive the arm. If not, stated limits need not fit them, and the
            covers may be fitted in a hurry: only our environments must keep theirs, which they observe.

    Attributes:
        max_acceleration: The shield's bound.
        is_tight: Whether every law has the shield's tight covers.
    """

    def __init__(
        self, scene: Scene, parameters: Parameters | None = None, max_acceleration: float | None = None,
        margin: float = DEFAULT_MARGIN, has_motors: bool = True, self_margin: float | None = None,
    ) -> None:  # fmt: skip
        if not isinstance(parameters, Parameters | None):
            raise TypeError(f"parameters must be a Parameters, not {parameters!r}")
        self.scene, self.robot, self._given, self._margin = scene, scene.robot, parameters, margin
        self._may_hurry, self._self_margin = not has_motors, margin if self_margin is None else self_margin
        self.kinematics, self.dynamics = Kinematics(scene.robot), Dynamics(scene.robot)
        if self.robot.has_own_accelerations:
            stated = math.inf if max_acceleration is None else finite_number(max_acceleration, "max_acceleration")
            self.max_acceleration = min(own_acceleration(self.robot), stated)
            self.parameters = self.tuning.parameters if has_motors else from_own_limits(scene, self.max_acceleration)
        elif max_acceleration is None:
            self.parameters = p = self.tuning.parameters
            asked = max(p.command_rate, p.outer_slope * p.command_limit, p.knee_speed**2 / p.knee_gap)
            self.max_acceleration = max(min(SHIELD_SHARE * self.tuning.acceleration, asked / 0.6), p.command_rate)
        else:
            self.max_acceleration = finite_number(max_acceleration, "max_acceleration")
            self.parameters = derive(scene, top_speed(scene), self.max_acceleration)
        self.is_tight = scene.format >= 2 or scene.changes
        self._cells = float(np.ceil(np.ptp(self.robot.span(), axis=0) / self.parameters.cell).prod())
        small = len(self.robot.joint_names) <= 2 and self._cells <= MAX_CELLS
        self.default_law = "nearby" if small and not self.is_tight else "smooth"

    @cached_property
    def tuning(self) -> Tuning:
        return tune(self.scene, self.dynamics, self._given)

    @cached_property
    def tight_parts(self) -> Parts:
        """The shield's, in a scene of any format."""
        return scene_parts(self.scene, tight=True, may_hurry=self._may_hurry)

    @cached_property
    def margins(self) -> Margins:
        return Margins(self.scene, self.tight_parts, self._margin, self._self_margin)

    @cached_property
    def parts(self) -> Parts:
        return self.tight_parts if self.is_tight else scene_parts(self.scene, tight=False)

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

    def check_raster_works(self) -> None:
        if self.scene.changes:
            raise SceneError(
                f"{self.scene.path}: a raster cannot follow obstacles that move or are placed anew; "
                "use the law 'smooth', which needs none"
            )
        if (joints := len(self.robot.joint_names)) > MAX_JOINTS or self._cells > MAX_CELLS:
            mend = "lock some joints" if joints > MAX_JOINTS else "set a larger cell under [filter]"
            raise SceneError(
                f"{self.scene.path}: a raster of {joints} joints would have {self._cells:.1e} cells, and the limit is "
                f"{MAX_JOINTS} joints and {MAX_CELLS:.0e} cells; use the law 'smooth', which needs none, or {mend}"
            )

    def choose_law(self, law: str | None) -> str:
        """Return `law` or the default, or refuse at once a law that cannot work here."""
        if law in RESHAPING:
            self.check_raster_works()
        return self.default_law if law is None else check_law(law)
