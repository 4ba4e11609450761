"""The paper's cascade, with no shield: a state and a command go in, and a velocity or a torque comes out.

command -> shaper -> v_c -> law -> v* -> inner loop -> torque
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.bundles import bundled
from safe_el_env.base.calls import skip
from safe_el_env.base.jit import bind, entry, join
from safe_el_env.base.vectors import assign, clamp
from safe_el_env.collision.covers import Covers
from safe_el_env.drives.bounds import RETURN_RATE, Bounds, finger_limits, setpoint_bounds
from safe_el_env.drives.inner_loop import InnerLoop
from safe_el_env.laws.choice import BARE, Choice
from safe_el_env.laws.own_law import OwnLaw
from safe_el_env.laws.settings import FEASIBLE
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import SETTLING, TIP_VELOCITY, Ramp, advance_ramp, aim_ramp, new_ramp, reset_ramp
from safe_el_env.paper.filter import VelocityFilter
from safe_el_env.robot.tip import new_tip

# Of a step: the least gap, and the ticks at which the law had no solution, and at which the shield braked, was lost,
# took a detour and was blocked.
COUNTS = record_type(gap="f8", infeasible="i8", braking="i8", lost="i8", detour="i8", blocked="i8")
Counts = tuple[float, int, int, int, int, int]


class OuterLoop(NamedTuple):
    """A controller's calls for one kind of command, which it reads from one array.

    Attributes:
        aim: Takes the command for the next ticks, and begins their counts.
        steer: Given (state, shaped, safe), takes a tick. It writes v_c and v*, and `reference` for the inner loop.
            It returns whether `restart` must follow, which is never so while the arm touches nothing.
        counts: Returns the fields of `COUNTS`. The shield's gap is its setpoint's.
        amend: Is given the inner loop's torques, and may replace some.
    """

    aim: Callable[[], None]
    steer: Callable[[Array, Array, Array], bool]
    restart: Callable[[], Any]
    counts: Callable[[], Counts]
    reference: Array
    amend: Callable[[Array], Any] = skip


class FilterLaw:
    """A `VelocityFilter` as a law. It has no memory."""

    def __init__(self, velocity_filter: VelocityFilter) -> None:
        self.filter, self.solve = velocity_filter, velocity_filter.solve_into

    def propose(self, q: Array, qd: Array, command: Array, out: Array, known: float) -> tuple[int, float]:
        """Write v* to `out`. Return its status, and the least gap if it finds one that is below `known`."""
        return self.solve(q, command, out, known)

    def reset(self) -> None:
        """There is nothing to forget."""


Law = FilterLaw | OwnLaw


def python_law(
    setup: Setup, choice: Choice, solver: str, shielded: tuple[Bounds, Callable[[], Covers]] | None = None
) -> Law | None:
    """Return the chosen law as Python calls it. `shielded` is that of `OwnLaw`."""
    if not isinstance(choice.law, str):
        return OwnLaw(choice.law, setup, shielded)
    return None if choice.law == BARE else FilterLaw(VelocityFilter.from_setup(setup, choice.law, solver))


def inner_loop(setup: Setup, dt: float) -> InnerLoop:
    gain, observer = setup.parameters.gain, setup.scene.observer
    return InnerLoop(setup.dynamics, setup.tuning.motors, gain, dt, observer, setup.robot.gripper)


class Shaping(NamedTuple):
    """The shaper, with working memory. `fingers` lists the joints that follow `ramp.fingers`, with their limits."""

    ramp: Ramp
    aim: Any
    advance: Any
    kind: int
    target: Array
    active: Array
    fingers: Array
    finger_limits: Array
    q: Array
    qd: Array
    reference: Array
    counts: Array


@entry
def _aim(shaping: Shaping) -> None:
    shaping.aim(shaping.kind, shaping.target, 1.0)
    shaping.counts[0].gap, shaping.counts[0].infeasible = math.inf, 0


@entry
def _shape(shaping: Shaping, state: Array, shaped: Array, safe: Array) -> bool:
    q, limits = shaping.q, shaping.finger_limits
    for j in range(len(q)):
        q[j], shaping.qd[j] = state[0, shaping.active[j]], state[1, shaping.active[j]]
    shaping.advance(q, shaped)
    for k in range(len(shaping.fingers)):  # they stop at their limits
        j = shaping.fingers[k]
        eased = clamp(shaping.ramp.fingers[j], RETURN_RATE * (limits[0, k] - q[j]), RETURN_RATE * (limits[1, k] - q[j]))
        shaped[j] = clamp(eased, -limits[2, k], limits[2, k])
    assign(safe, shaped, 1.0)
    assign(shaping.reference, shaped, 1.0)
    return False


@entry
def _take_result(shaping: Shaping, safe: Array, status: int, gap: float) -> None:
    assign(shaping.reference, safe, 1.0)
    shaping.counts[0].gap = gap
    shaping.counts[0].infeasible += status != FEASIBLE


@entry
def _counts(shaping: Shaping) -> Counts:
    counts = shaping.counts[0]
    return counts.gap, counts.infeasible, counts.braking, counts.lost, counts.detour, counts.blocked


class Filtering(NamedTuple):
    shape: Any
    law: Any
    take_result: Any
    q: Array
    known_gap: Array


@entry
def _filter(parts: Filtering, state: Array, shaped: Array, safe: Array) -> bool:
    parts.shape(state, shaped, safe)
    status, gap = parts.law(parts.q, shaped, safe, parts.known_gap[0])
    parts.take_result(safe, status, gap)
    return False


def _ask(law: OwnLaw, qd: Array, q: Array, command: Array, out: Array, known: float) -> tuple[int, float]:
    return law.propose(q, qd, command, out, known)


class Cascade:
    """A controller, in ticks of `dt`, whose law acts on the measured state. It takes a gripper for any other joint."""

    shield = None

    def __init__(self, setup: Setup, dt: float, choice: Choice, solver: str = "compiled") -> None:
        robot, p, n, self._setup = setup.robot, setup.parameters, len(setup.robot.joint_names), setup
        self.ramp = new_ramp(p, setpoint_bounds(robot, p, setup.max_acceleration, True), dt, 1, SETTLING, np.ones(n))
        self.law, self.inner = python_law(setup, choice, solver), inner_loop(setup, dt)
        self._qd, self.counts = np.zeros(n), np.zeros(1, dtype=COUNTS)
        self.filter_tick: Any = self.law.solve if isinstance(self.law, FilterLaw) else None
        if isinstance(self.law, OwnLaw):
            self.filter_tick = functools.partial(_ask, self.law, self._qd)

    def wrap_filter(self, wrapper: Callable[[Any], Any]) -> None:
        self.filter_tick = self.filter_tick and wrapper(self.filter_tick)

    def reset(self, q: Array, qd: Array | float = 0.0) -> None:
        reset_ramp(self.ramp)
        self.inner.reset()
        if self.law:
            self.law.reset()

    def outer_loop(self, kind: int, target: Array) -> OuterLoop:
        setup, q, reference, state = self._setup, 0 * self._qd, 0 * self._qd, np.zeros((2, 1))
        aim = bind(aim_ramp, (self.ramp,), kind, q, 1.0)
        advance = bind(advance_ramp, (self.ramp, new_tip(setup.kinematics)), q, q)
        fingers = np.array(setup.robot.gripper if kind == TIP_VELOCITY else (), dtype=np.int64)
        limits = np.array(finger_limits(setup.robot, tracked=True), dtype=float)
        shaping = bundled(Shaping(
            self.ramp, aim, advance, kind, target, setup.dynamics.active, fingers, limits, q, self._qd, reference,
            self.counts,
        ))  # fmt: skip
        steer = bind(_shape, (shaping,), state, q, q)
        if self.filter_tick:
            take_result = bind(_take_result, (shaping,), q, 0, 0.0)
            steer = join(_filter, Filtering(steer, self.filter_tick, take_result, q, self.counts["gap"]), state, q, q)
        return OuterLoop(bind(_aim, (shaping,)), steer, skip, bind(_counts, (shaping,)), reference)
