"""What can be seen of an environment: snapshots of it, its frames, and its window."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.ticks import Report
from safe_el_env.pictures.marks import ACTING, IDLE, VIOLATING, Marks
from safe_el_env.pictures.stage import Snapshot, Stage
from safe_el_env.pictures.studio import Studio
from safe_el_env.scene.model import Mount
from safe_el_env.shield.holding import find_hold
from safe_el_env.sim.physics import NEAR

if TYPE_CHECKING:
    from safe_el_env.envs.arm import ArmEnv

POINTS_A_LEG = 4  # of a detour, as it is drawn


class Rendering(NamedTuple):
    """`gym.make`'s render_mode, render_size, marks and show_covers."""

    mode: str | None
    size: tuple[int, int]
    marks: bool
    covers: bool


def marks_of(arm: "ArmEnv", report: Report) -> Marks:
    """Return those of the step that has just ended."""
    marks, shield = Marks(VIOLATING if report.cost else ACTING if report.intervened else IDLE), arm.cascade.shield
    if report.cost_collision:
        marks = marks._replace(contacts=arm.physics.contact_points(arm.judge.within(NEAR)))
    is_held = shield and report.intervened and not report.lost_ticks
    if shield and is_held and (hold := find_hold(shield.guard, arm.ticks.command[-1], arm.ticks.velocity[-1])):
        marks = marks._replace(hold=hold.line, held_by=hold.names)
    if shield and shield.detours and len(corners := shield.detours.way()):
        way = np.linspace(np.vstack([arm.ticks.q[-1], corners[:-1]]), corners, POINTS_A_LEG, axis=1)
        marks = marks._replace(way=np.array([arm.setup.kinematics.tip(q) for q in np.concatenate(way)]))
    return marks


class Sights:
    """It reads no visual mesh until a picture is wanted, and a copy reads them anew.

    Attributes:
        marks: Those of the last step, if the environment renders them.
    """

    def __init__(self, arm: "ArmEnv", rendering: Rendering) -> None:
        self._arm, self.rendering, self.marks = arm, rendering, Marks()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("stage", "studio", "front")}

    @cached_property
    def stage(self) -> Stage:
        return Stage(self._arm.setup.scene)

    @cached_property
    def studio(self) -> Studio:
        covers = self.stage.covers(self._arm.setup.spheres) if self.rendering.covers else ()
        return Studio(self.stage, self.rendering.size, covers)

    @cached_property
    def front(self) -> Mount:
        return self.stage.framing.front(self.rendering.size[0] / self.rendering.size[1])

    def snapshot(self, marks: Marks | None = None) -> Snapshot:
        arm, scene = self._arm, self._arm.setup.scene
        things = [arm.scenery.pose_of(k) for k in range(len(scene.obstacles))]
        things += [arm.plant.physics.objects.pose(k) for k in range(len(scene.objects))]
        found = self.stage.snapshot(arm.plant.path[-1, 0], things, arm.scenery.is_present, arm.task.goal_tip)
        return found._replace(marks=marks)

    def frame(self) -> Array:
        return self.studio.picture(
            self.snapshot(self.marks if self.rendering.marks else None), self.front, shadows=True
        )
