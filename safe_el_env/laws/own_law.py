"""A user's own law, written in Python."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from safe_el_env.base.arrays import Array, joint_vector
from safe_el_env.base.jit import bind
from safe_el_env.collision.checker import gap_at
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search.barriers import SPLITS, NearbyBarriers
from safe_el_env.drives.bounds import Bounds
from safe_el_env.drives.parameters import Parameters
from safe_el_env.laws.constraints import BarrierList, least_limit_gap, make_limits
from safe_el_env.laws.settings import FEASIBLE
from safe_el_env.laws.setup import Setup

LEAST_RANGE = 0.2  # m or rad; an arm that needs further to stop is told of barriers that are further off
_NO_MORE = np.zeros(0)
_READY = frozenset(("q", "qd", "command", "parameters"))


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

    if not TYPE_CHECKING:  # a checker would take every name for a field

        def __getattr__(self, name: str) -> Any:
            hint = '; only a law under action="torque" gets that' if name in TorqueState.__annotations__ else ""
            raise AttributeError(f"a law's state has no {name!r}{hint}")


@dataclass(frozen=True)
class TorqueState(LawState):
    """What it gets if the actions are torques. Then `command` and its result are whole torques, and q is as measured.

    Attributes:
        mass: (n, n) With `bias`, the controller's model: mass @ qdd + bias = torque.
        max_torque: Each joint's limit.
        gap_rates: (m,) The gaps' derivatives in time.
        gap_drifts: (m,) Their second derivatives are gap_drifts + gradients @ qdd.
    """

    mass: Array
    bias: Array
    max_torque: Array
    gap_rates: Array
    gap_drifts: Array


class _StateWithoutBarriers(LawState):
    """A state whose barriers are not yet listed, since that costs more than all the rest of a tick.

    In their place it has a function that lists them. Any use of it but to read a field of `_READY` calls that, and
    turns it into a plain `LawState`. So it can be copied, compared, printed and replaced like one.
    """

    def __init__(self, **fields: Any) -> None:
        object.__setattr__(self, "__dict__", fields)  # a frozen class would set them one by one, far more slowly

    def __getattribute__(self, name: str) -> Any:
        if name not in _READY:
            fields = object.__getattribute__(self, "__dict__")
            if callable(search := fields["gaps"]):
                fields["gaps"], fields["gradients"] = search()
            object.__setattr__(self, "__class__", LawState)
        return object.__getattribute__(self, name)


class OwnLaw:
    """Calls a function, or an `instance` of a class that is made anew for each episode.

    Behind the shield, `shielded` has its bounds, and a function that returns its present covers.
    """

    splits = SPLITS

    def __init__(
        self, source: Callable[..., Any], setup: Setup, shielded: tuple[Bounds, Callable[[], Covers]] | None
    ) -> None:
        self.source, self._present = source, shielded and shielded[1]
        self.instance: Callable[..., Any] | None = None
        self._parameters, self._joint_names = setup.parameters, setup.robot.joint_names
        self._limits = make_limits(len(self._joint_names), setup.parameters.max_speed, setup.robot)
        self._within = float(max(LEAST_RANGE, setup.parameters.nearby_range * setup.kinematics.reach[1]))
        self._take(shielded[1]() if shielded else setup.parts.covers(merged=False))
        if shielded:
            self._limits["lower"], self._limits["upper"] = shielded[0].lower, shielded[0].upper
        else:  # a guard reports the gap itself
            self._least_gap = bind(gap_at, (self._covers.geometry(),), np.zeros(1), 1.0, 1.0, _NO_MORE)
            self._least_limit_gap = bind(least_limit_gap, (self._limits,), self._limits["lower"].copy())

    def reset(self) -> None:
        self.instance = None

    def _take(self, covers: Covers) -> None:
        self._covers, self._nearby = covers, NearbyBarriers(covers, self.splits)
        self._barriers = BarrierList(self._nearby, self._limits)

    def _list_barriers(self, q: Array) -> tuple[Array, Array]:
        if self._present and (covers := self._present()) is not self._covers:
            self._take(covers)
        return self._barriers(q, self._within)

    def _ask(self, call: Callable[..., Any], q: Array, qd: Array, command: Array) -> Any:
        search = functools.partial(self._list_barriers, q)
        state = _StateWithoutBarriers(
            q=q.copy(), qd=qd.copy(), command=command.copy(), gaps=search, gradients=search, parameters=self._parameters
        )
        kept = weakref.ref(state)
        try:
            return call(state)
        finally:
            del state
            getattr(kept(), "gaps", None)  # a state that the law keeps needs its barriers before anything moves

    def propose(self, q: Array, qd: Array, command: Array, out: Array, known: float) -> tuple[int, float]:
        if self.instance is None and isinstance(self.source, type):
            self.instance = self.source()
        result = self._ask(self.source if self.instance is None else self.instance, q, qd, command)
        out[:] = joint_vector(result, len(q), "the law's result", self._joint_names)
        if self._present:
            return FEASIBLE, known
        return FEASIBLE, self._least_gap(q, min(known, self._within, self._least_limit_gap(q)), -np.inf, _NO_MORE)


class OwnTorqueLaw(OwnLaw):
    """A law that takes and returns a torque. Its caller keeps the `model` up to date: mass, bias and torque limits."""

    splits = SPLITS + 3  # a part that is not yet the nearest may close in too fast to be stopped once it is

    def __init__(
        self, source: Callable[..., Any], setup: Setup, shielded: tuple[Bounds, Callable[[], Covers]] | None,
        model: tuple[Array, Array, Array],
    ) -> None:  # fmt: skip
        super().__init__(source, setup, shielded)
        self._model = model

    def _ask(self, call: Callable[..., Any], q: Array, qd: Array, command: Array) -> Any:
        gaps, gradients = self._list_barriers(q)
        rates, drifts, (mass, bias, limits) = gradients @ qd, np.zeros(len(gaps)), map(np.array, self._model)
        self._nearby.differentiate(q, qd, rates, drifts)  # those of the joints' limits are right already
        common = q.copy(), qd.copy(), command.copy(), gaps, gradients, self._parameters
        return call(TorqueState(*common, mass, bias, limits, rates, drifts))
