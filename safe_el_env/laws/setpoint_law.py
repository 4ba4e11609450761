"""`smooth` and `standard` on the shield's setpoint, compiled into one call with the shaper and the guard.

A setpoint has a past, so the law starts from the rows that held it at the last tick. The guard checks
whatever it proposes, so it may look for new rows roughly, and among only some of the pairs at each tick.
It looks everywhere before it lets the guard brake.

It also has no tracking error to allow for. In place of d_r, it keeps a reserve that grows with the speed:
room for a curved stop, and for a servo that cuts corners. So a slow arm may come right up to the margin.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.jit import bind, entry, inlined, kernel
from safe_el_env.base.vectors import NOUGHT, assign, inner, shorten
from safe_el_env.collision.search.geometry import most_change, place
from safe_el_env.collision.search.segment import Sweep
from safe_el_env.drives.bounds import acceleration_along
from safe_el_env.drives.parameters import Parameters
from safe_el_env.laws.constraints import NO_KEY, add_constraints, make_limits
from safe_el_env.laws.cover_laws import CoverLaw, is_out_of_range, new_law
from safe_el_env.laws.cover_rows import add_broken_rows, write_row
from safe_el_env.laws.row_laws import solve_rows
from safe_el_env.laws.settings import make_settings
from safe_el_env.laws.shaper import STREAM, TIP_STREAM, TIP_VELOCITY, Ramp, Shaper, advance_ramp
from safe_el_env.laws.tip_metric import Metric, factor_metric, new_metric, solve_at_tip
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.state import State, must_brake
from safe_el_env.proof.tick import BRAKED, TAKEN, accepts, take_tick
from safe_el_env.robot.kinematics import move_bodies
from safe_el_env.robot.tip import Tip, fill_jacobian
from safe_el_env.scene.model import Robot

# At speed s, every row has the reserve LINEAR s, which covers what `smooth` exceeds it by, and the tolerance.
# A pair's rows have QUADRATIC s^2 / v_max more, where s counts only the joints that move the pair.
LINEAR, QUADRATIC = 0.03, 0.1
SMOOTHING = 0.1  # s; the speed is averaged over this time, or the reserve would make it ring
PRESSING = 0.2  # s is at least this share of the command, since the excess grows with that
TOLERANCE = 0.01  # times s; a flat face has hundreds of nearly equal rows, of which this lists a few
DETAIL = 4.0  # of two nodes that spread less than this times their gap, only the nearest leaves are tried
ROUND = 1 / 40  # s in which every pair has its turn to be searched
NEW_ROWS = 4  # the most that a pair adds in a turn; with that many, its next turn is the next tick
KEPT_ROWS, MOST_ROWS, RETRIES = 192, 256, 4  # these bound a tick's time, even with an obstacle inside the arm


class WarmLaw(NamedTuple):
    """The law, with what it remembers from tick to tick.

    Attributes:
        last: Its last solution.
        speeds: The joints' recent speeds.
        waits: For each pair, the ticks until its turn.
        metric: For commands of the tip, if it `steers_at_tip`.
        near_tip: For each body, whether it is of the wrist or the hand.
    """

    law: CoverLaw
    last: Array
    speeds: Array
    waits: Array
    ticks_a_round: int
    steers_at_tip: int
    metric: Metric
    near_tip: Array


@inlined
def _set_reserves(warm: WarmLaw, state: State, sweep: Sweep) -> None:
    law, speeds = warm.law, warm.speeds
    settings, geometry = law.settings[0], law.geometry
    for j in range(len(speeds)):
        speeds[j] += (abs(state.v[j]) - speeds[j]) * state.dt / SMOOTHING
    wanted = math.sqrt(max(inner(law.command, law.command), inner(state.v, state.v)))
    speed = max(math.sqrt(inner(speeds, speeds)), PRESSING * wanted)
    settings.reserve, settings.tolerance = LINEAR * speed, TOLERANCE * speed
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        pair.reserve = QUADRATIC * (most_change(geometry, k, speeds) / pair.lever) ** 2 / settings.max_speed
        if pair.max_speed > 0:  # what the check will grow the obstacle by
            age = sweep.sightings[pair.body_b - len(geometry.joints)].age
            late = age + sweep.delay + sweep.spread + sweep.shortest_move
            pair.standoff = pair.max_speed * (late + wanted / acceleration_along(state.bounds, law.command))


@inlined
def _renew_rows(law: CoverLaw, v: Array) -> int:
    """Write anew the rows of the covers that the last solution, v, broke or came close to. Return their count."""
    settings, rows, count = law.settings[0], law.rows, NOUGHT
    for i in range(law.listed[0]):
        if count < KEPT_ROWS and rows.keys[i] != NO_KEY and inner(rows.normals[i], v) > rows.bounds[i] - 1e-9:
            write_row(settings, law.geometry, rows.keys[i], rows, count)
            count += 1
    return count


@kernel
def _solve(warm: WarmLaw, count: int, at_tip: bool) -> bool:
    law = warm.law
    if at_tip:
        return solve_at_tip(law.settings[0], warm.metric, law.rows, count, law.command, warm.last, law.scratch)
    return solve_rows(law.settings[0], law.rows, count, law.command, warm.last, law.scratch)


@kernel
def _held_by(warm: WarmLaw) -> tuple[bool, bool]:
    """Return whether any cover's row held the last solution back, and whether one of the wrist or the hand did."""
    rows, pairs, is_held, at_wrist = warm.law.rows, warm.law.geometry.pairs, False, False
    for i in range(warm.law.listed[0]):
        if rows.keys[i] != NO_KEY and inner(rows.normals[i], warm.last) > rows.bounds[i] - 1e-9:
            body = pairs[rows.keys[i] % len(pairs)].body_a
            is_held, at_wrist = True, at_wrist or (body < len(warm.near_tip) and warm.near_tip[body])
    return is_held, at_wrist


@inlined
def _measure_at_tip(ramp: Ramp, tip: Tip, warm: WarmLaw, q: Array) -> bool:
    """Return whether the change of this command is to be measured at the tip. If so, prepare for that."""
    command = ramp.command[0]
    if not (warm.steers_at_tip and command.kind in (TIP_VELOCITY, TIP_STREAM)):
        return False
    if command.kind == TIP_STREAM:  # else the shaper has just done so
        fill_jacobian(tip, q)
    factor_metric(warm.metric, tip, ramp.shaped, 6 if command.kind == TIP_STREAM else command.count, _held_by(warm)[1])
    return True


@inlined
def _share_followed(tip: Tip, command: Array, v: Array) -> float:
    """Return how much of the tip's commanded motion is left. Spare joints rest when the tip is held."""
    wanted = left = 0.0
    for row in range(6):
        wanted, left = wanted + inner(tip.jacobian[row], command) ** 2, left + inner(tip.jacobian[row], v) ** 2
    return min(math.sqrt(left / wanted), 1.0) if wanted > 0 else 1.0


@kernel
def _search(warm: WarmLaw, solved: bool, at_tip: bool) -> bool:
    """Add rows of the pairs whose turn it is, and solve again after each. Return whether the law has a solution."""
    law, v, waits = warm.law, warm.last, warm.waits
    settings, geometry, count = law.settings[0], law.geometry, law.listed[0]
    move_bodies(geometry.joints, v, geometry.frames)
    for k in range(len(waits)):
        waits[k] -= 1
        if waits[k] > 0 or count >= MOST_ROWS:
            continue
        waits[k] = warm.ticks_a_round
        if is_out_of_range(settings, geometry, k, v):
            continue
        found = add_broken_rows(settings, geometry, k, law.rows, count, count + NEW_ROWS)
        if found > count:
            waits[k] = 1 if found == count + NEW_ROWS else waits[k]
            count, solved = found, _solve(warm, found, at_tip)
            move_bodies(geometry.joints, v, geometry.frames)
    law.listed[0] = count
    return solved


@inlined
def _propose(warm: WarmLaw, state: State, sweep: Sweep, command: Array, at_tip: bool) -> bool:
    """Leave the proposal in `last`. Return whether the law had a solution."""
    law, v = warm.law, warm.last
    settings = law.settings[0]
    assign(law.command, command, 1.0)
    shorten(law.command, settings.top_speed)
    _set_reserves(warm, state, sweep)
    place(law.geometry, state.q)
    law.listed[0] = add_constraints(settings, law.limits, state.q, law.rows, _renew_rows(law, v))[0]
    return _search(warm, _solve(warm, law.listed[0], at_tip), at_tip)


@inlined
def _think_again(warm: WarmLaw, state: State, solved: bool, at_tip: bool) -> bool:
    """Search every pair exactly, a few times over."""
    law = warm.law
    settings = law.settings[0]
    place(law.geometry, state.q)
    detail, settings.detail = settings.detail, 0.0
    for _ in range(RETRIES):
        before = law.listed[0]
        for k in range(len(warm.waits)):
            warm.waits[k] = 0
        solved = _search(warm, solved, at_tip)
        if law.listed[0] == before:
            break
    settings.detail = detail
    return solved


@entry
def _take_ticks(
    ramp: Ramp, tip: Tip, warm: WarmLaw, state: State, sweep: Sweep, path: Array, shaped: Array, safe: Array
) -> tuple[int, int, int, int]:
    geometry, infeasible, changed, braked, steered = warm.law.geometry, 0, 0, 0, 0
    for tick in range(len(path)):
        advance_ramp(ramp, tip, state.q, shaped)
        at_tip = _measure_at_tip(ramp, tip, warm, state.q)
        solved = _propose(warm, state, sweep, shaped, at_tip)
        accepted = accepts(state, geometry, sweep, warm.last)
        if not (accepted or must_brake(state)):
            solved = _think_again(warm, state, solved, at_tip)
            accepted = accepts(state, geometry, sweep, warm.last)
        outcome = take_tick(state, geometry, sweep, accepted, shaped, safe)
        ramp.command[0].followed = _share_followed(tip, shaped, safe) if at_tip and outcome != TAKEN else 1.0
        infeasible += not solved
        changed += outcome != TAKEN
        braked += outcome == BRAKED
        steered += ramp.command[0].kind >= STREAM and _held_by(warm)[0]
        assign(path[tick], state.q, 1.0)
    return infeasible, changed, braked, steered


class SetpointLaw:
    """A law that shares a guard's geometry and its known gaps.

    Attributes:
        take_ticks: Given (path, shaped, safe), takes a tick of the shaper, the law and the guard for each row
            of `path`. Returns how many were infeasible, changed the command, braked, and steered a stream.
    """

    def __init__(self, name: str, p: Parameters, shaper: Shaper, guard: Guard, robot: Robot, at_tip: bool) -> None:
        bounds, n = guard.bounds, len(guard.q)
        settings, limits = make_settings(name, p), make_limits(n, p.max_speed, None)
        settings["top_speed"], limits["lower"], limits["upper"] = bounds.max_speed, bounds.lower, bounds.upper
        settings["robust_margin"] = math.inf  # where rows conflict, take the compromise: the guard judges it
        settings["detail"], limits["weight"] = DETAIL, np.maximum(bounds.max_speed / bounds.max_velocity, 1.0)
        self._shaper, self._guard, self._law = shaper, guard, new_law(settings, limits, guard.geometry)
        self._last, self._speeds, self._ticks_a_round = np.zeros(n), np.zeros(n), max(round(ROUND / guard.dt), 1)
        near_tip = np.isin(
            np.arange(len(robot.bodies)), list(robot.branch(min(robot.chain(robot.tip_body)[-3:] or [0])))
        )
        self._for_tip = int(at_tip), bundled(new_metric(len(self._law.rows.bounds), n)), near_tip
        self._bind()
        guard.binders.append(self._bind)
        guard.listeners.append(self._forget_rows)

    def reset(self) -> None:
        self._law.listed[0], self._last[:], self._speeds[:] = 0, 0.0, 0.0
        self._waits[:] = 1 + np.arange(len(self._waits)) % self._ticks_a_round

    def _forget_rows(self) -> None:
        """Their keys were those of other trees. So it is every pair's turn."""
        self._law.listed[0], self._waits[:] = 0, 0

    def _bind(self) -> None:
        q = self._guard.q
        state, geometry, sweep = self._guard.bundles
        self._law = self._law._replace(geometry=geometry)
        self._waits = np.zeros(len(self._guard.covers.pairs), np.int64)
        warm = WarmLaw(self._law, self._last, self._speeds, self._waits, self._ticks_a_round, *self._for_tip)
        self.take_ticks = bind(_take_ticks, (self._shaper.ramp, self._shaper.tip, warm, state, sweep), q[None], q, q)
