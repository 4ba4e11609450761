"""The record of a step's ticks, and the compiled work on it. NumPy would cost more than the physics."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import accumulate, assign, inner
from safe_el_env.laws.choice import Choice

ROUNDING = 1e-9
TICK_COUNTS = ("infeasible_ticks", "braking_ticks", "lost_ticks")


class Ticks(NamedTuple):
    """The last step, with a row for each tick. The next step overwrites it.

    Attributes:
        command: The shaped command v_c.
        velocity: What the inner loop was given: v*, or v_c without a filter.
        q: The true positions at the tick's end.
        qd: The true velocities at the tick's end.
        torque: The torque at every moving joint.
    """

    command: Array
    velocity: Array
    q: Array
    qd: Array
    torque: Array


def new_ticks(count: int, active: int, moving: int) -> Ticks:
    command, velocity, q, qd = (np.zeros((count, active)) for _ in range(4))
    return Ticks(command, velocity, q, qd, np.zeros((count, moving)))


class Report(NamedTuple):
    """What happened in one step of the arm. docs/environments.md defines the keys of `info` that have these names."""

    mean_velocity: Array
    is_first: bool = False
    is_success: bool = False
    cost: float = 0.0
    cost_collision: float = 0.0
    cost_joint_limit: float = 0.0
    cost_speed: float = 0.0
    cost_at_fault: float = 0.0
    gap: float = math.inf
    infeasible_ticks: int = 0
    braking_ticks: int = 0
    lost_ticks: int = 0
    intervened: bool = False
    correction: float = 0.0
    tracking_error: float = 0.0
    peak_speed: float = 0.0
    peak_torque: float = 0.0
    clearance: float = math.inf
    detour: bool = False
    blocked: bool = False
    stray: float = 0.0  # only a `ShieldedEnv` measures it


# A step as its kernels leave it: the `Report` from `is_first` on, its reward, and the `steps` of the episode so far.
_KINDS = {bool: "?", int: "i8", float: "f8"}
SUMMARY = record_type(**{name: _KINDS[type(x)] for name, x in Report._field_defaults.items()}, reward="f8", steps="i8")


def arm_info(report: Report, q: Array, qd: Array) -> dict[str, Any]:
    """Return the `info` of every arm. Given arrays with a row for each of several arms, it returns such arrays."""
    return {
        "q": q, "qd": qd, "is_success": report.is_success, "cost": report.cost,
        "cost_collision": report.cost_collision, "cost_joint_limit": report.cost_joint_limit,
        "cost_speed": report.cost_speed, "cost_at_fault": report.cost_at_fault,
    }  # fmt: skip


def add_filter_info(info: dict[str, Any], report: Report, action: Array, applied: Array, choice: Choice) -> None:
    """Likewise add what a filter did with an action."""
    info["intervened"], info["correction"], info["applied_action"] = report.intervened, report.correction, applied
    if isinstance(report.intervened, bool):  # which is far quicker
        info["filtered_action"] = applied.clip(-1.0, 1.0) if report.intervened else action.copy()
    else:
        info["filtered_action"] = np.where(report.intervened[:, None], applied.clip(-1.0, 1.0), action)
    info["gap"], info["tracking_error"] = report.gap, report.tracking_error
    info["infeasible"], info["infeasible_ticks"] = report.infeasible_ticks > 0, report.infeasible_ticks
    if choice.detour:
        info["detour"], info["blocked"] = report.detour, report.blocked
    if choice.shield:
        info["braking"], info["braking_ticks"] = report.braking_ticks > 0, report.braking_ticks
        info["lost"], info["lost_ticks"] = report.lost_ticks > 0, report.lost_ticks


def merged(reports: Sequence[Report]) -> Report:
    """Return one report for several steps. A field that is not named here takes its greatest value."""
    columns = dict(zip(Report._fields, zip(*reports)))
    rules: dict[str, Any] = {"gap": min, "clearance": min, "correction": _mean, "mean_velocity": _mean}
    rules |= dict.fromkeys(TICK_COUNTS, sum)
    return Report(**{name: rules.get(name, max)(column) for name, column in columns.items()})


def _mean(values: Sequence[Any]) -> Any:
    return sum(values) / len(values)


@inlined
def _distance(a: Array, b: Array) -> float:
    squared = 0.0
    for j in range(len(a)):
        squared += (a[j] - b[j]) ** 2
    return math.sqrt(squared)


@entry
def record_step(
    ticks: Ticks, path: Array, active: Array, max_torque: Array, summaries: Array, mean_velocity: Array
) -> None:
    """Copy the active joints' states out of `path`, and average v*. Write the summary from `intervened` on."""
    count = len(ticks.q)
    corrections = largest = tracking_error = peak_speed = peak_torque = 0.0
    assign(mean_velocity, ticks.velocity[0], 0.0)
    for t in range(count):
        for j in range(len(active)):
            ticks.q[t, j], ticks.qd[t, j] = path[t + 1, 0, active[j]], path[t + 1, 1, active[j]]
        for j in range(len(max_torque)):
            peak_torque = max(peak_torque, abs(ticks.torque[t, j]) / max_torque[j])
        accumulate(mean_velocity, ticks.velocity[t], 1 / count)
        correction = _distance(ticks.velocity[t], ticks.command[t])
        corrections, largest = corrections + correction, max(largest, correction)
        tracking_error = max(tracking_error, _distance(ticks.qd[t], ticks.velocity[t]))
        peak_speed = max(peak_speed, math.sqrt(inner(ticks.qd[t], ticks.qd[t])))
    summary = summaries[0]
    summary.intervened, summary.correction = largest > ROUNDING, corrections / count
    summary.tracking_error, summary.peak_speed, summary.peak_torque = tracking_error, peak_speed, peak_torque
