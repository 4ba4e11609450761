"""A user's own law, written in Python."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, joint_vector
from safe_el_env.control.setup import Setup
from safe_el_env.covers.barriers import NearbyBarriers
from safe_el_env.drives.parameters import Parameters
from safe_el_env.laws.constraints import limit_barriers, make_limits
from safe_el_env.laws.settings import FEASIBLE
from safe_el_env.proof.guard import Guard

LEAST_RANGE = 0.2  # m or rad; an arm that needs further to stop is told of barriers that are further off


@dataclass(frozen=True)
class LawState:
    """What a user's law gets at each tick. The arrays are its own to keep or change.

    Attributes:
        q: The joint positions: as measured, or behind the shield the setpoint's.
        qd: The joint velocities, likewise.
        command: The shaped command.
        gaps: (m,) The nearby barriers, in metres; for a joint limit, in the joint's units.
        gradients: (m, n) d gap / dq.
        parameters: The scene's parameters.
    """

    q: Array
    qd: Array
    command: Array
    gaps: Array
    gradients: Array
    parameters: Parameters


class OwnLaw:
    """Calls a function, or an instance of a class that is made anew for each episode."""

    def __init__(self, source: Callable[..., Any], setup: Setup, guard: Guard | None) -> None:
        self._source, self._setup, self._guard = source, setup, guard
        self._call: Callable[..., Any] | None = None
        self._limits = make_limits(len(setup.robot.joint_names), setup.parameters.max_speed, setup.robot)
        if guard:
            self._limits["lower"], self._limits["upper"] = guard.bounds.lower, guard.bounds.upper
        self._within = max(LEAST_RANGE, setup.parameters.nearby_range * setup.kinematics.reach[1])
        self._follow_change()
        if guard:
            guard.listeners.append(self._follow_change)

    def reset(self) -> None:
        self._call = None

    def _follow_change(self) -> None:
        covers = self._guard.all_covers(merged=False) if self._guard else self._setup.parts.covers(merged=False)
        self._barriers = NearbyBarriers(covers)

    def propose(self, q: Array, qd: Array, command: Array, out: Array, known: float) -> tuple[int, float]:
        found = self._barriers(q, self._within), limit_barriers(self._limits, q, self._within)
        gaps, gradients = (np.concatenate(parts) for parts in zip(*found))
        least = min(known, gaps.min(initial=self._within))
        if self._call is None:
            self._call = self._source() if isinstance(self._source, type) else self._source
        result = self._call(LawState(q.copy(), qd.copy(), command.copy(), gaps, gradients, self._setup.parameters))
        out[:] = joint_vector(result, len(q), "the law's result", self._setup.robot.joint_names)
        return FEASIBLE, float(least)
