"""An episode as a list of moments, for whatever shows it later."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv
from safe_el_env.envs.sights import marks_of
from safe_el_env.envs.ticks import Report
from safe_el_env.evaluation.motion import FAR
from safe_el_env.pictures.stage import Snapshot

# What a step is called: by the first of these fields of its report that is not zero.
_STATUSES = {
    "cost": "violation", "lost_ticks": "lost", "detour": "detour", "blocked": "blocked", "braking_ticks": "braking",
    "intervened": "steered",
}  # fmt: skip


class Moment(NamedTuple):
    """The end of a step. `clearance` is from the obstacles and the floor, and `speed` the norm of qd."""

    snapshot: Snapshot
    time: float
    status: str
    tip: Array
    clearance: float
    speed: float


class Recorder:
    """Listens to every step of an arm. `notice` is called after each.

    Attributes:
        moments: Those of the present episode. Each reset begins another list.
    """

    def __init__(self, arm: ArmEnv, notice: Callable[[], Any] = lambda: None) -> None:
        self._arm, self._notice, self.moments = arm, notice, list[Moment]()
        self._clearance = arm.judge.contacts.clearance_along(arm.plant.path[-1, 0], arm.scenery.shifts[-1], FAR)
        arm.listeners.append(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ()  # a copy of the arm is no part of the episode

    def _moment(self, report: Report) -> Moment:
        arm, status = self._arm, next((name for field, name in _STATUSES.items() if getattr(report, field)), "free")
        time, tip = float(arm.summary["steps"][0] * arm.dt), arm.setup.kinematics.tip(arm.ticks.q[-1])
        snapshot = arm.sights.snapshot(marks_of(arm, report))
        return Moment(snapshot, time, status, tip, float(self._clearance()), math.hypot(*arm.ticks.qd[-1]))

    def clear(self) -> None:
        self.moments = [self._moment(Report(self._arm.ticks.q[-1]))]

    def append(self, report: Report) -> None:
        self.moments.append(self._moment(report))
        self._notice()
