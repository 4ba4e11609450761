"""`smooth` and `standard` on the shield's setpoint. All the memory that they are given is their own.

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
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import NOUGHT, assign, inner, shorten
from safe_el_env.collision.search.geometry import Geometry, most_change, place
from safe_el_env.drives.bounds import Bounds, acceleration_along
from safe_el_env.laws.constraints import NO_KEY, add_constraints, make_limits
from safe_el_env.laws.cover_laws import CoverLaw, is_out_of_range, new_law
from safe_el_env.laws.cover_rows import add_broken_rows, write_row
from safe_el_env.laws.row_laws import solve_rows
from safe_el_env.laws.settings import make_settings
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import TIP_STREAM, TIP_VELOCITY, Ramp
from safe_el_env.laws.tip_metric import Metric, factor_metric, new_metric, solve_at_tip
from safe_el_env.robot.kinematics import move_bodies
from safe_el_env.robot.tip import Tip, fill_jacobian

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
        q: Where the setpoint is. Likewise `v`, its velocity.
        late: How much older the check takes a moving obstacle's pose for, in seconds.
        last: Its last solution.
        speeds: The joints' recent speeds.
        metric: For commands of the tip, if it `steers_at_tip`.
        near_tip: For each body, whether it is of the wrist or the hand.
    """

    law: CoverLaw
    q: Array
    v: Array
    dt: float
    late: float
    last: Array
    speeds: Array
    ticks_a_round: int
    steers_at_tip: int
    metric: Metric
    near_tip: Array


@inlined
def _set_reserves(warm: WarmLaw, ramp: Ramp) -> None:
    law, speeds = warm.law, warm.speeds
    settings, geometry = law.settings[0], law.geometry
    for j in range(len(speeds)):
        speeds[j] += (abs(warm.v[j]) - speeds[j]) * warm.dt / SMOOTHING
    wanted = math.sqrt(max(inner(law.command, law.command), inner(warm.v, warm.v)))
    speed = max(math.sqrt(inner(speeds, speeds)), PRESSING * wanted)
    settings.reserve, settings.tolerance = LINEAR * speed, TOLERANCE * speed
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        pair.reserve = QUADRATIC * (most_change(geometry, k, speeds) / pair.lever) ** 2 / settings.max_speed
        if pair.max_speed > 0:  # what the check will grow the obstacle by
            late = geometry.sightings[pair.body_b - len(geometry.joints)].age + warm.late
            pair.standoff = pair.max_speed * (late + wanted / acceleration_along(ramp.brisk, law.command))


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
def held_by(warm: WarmLaw) -> tuple[bool, bool]:
    """Return whether any cover's row held the last solution back, and whether one of the wrist or the hand did."""
    rows, pairs, is_held, at_wrist = warm.law.rows, warm.law.geometry.pairs, False, False
    for i in range(warm.law.listed[0]):
        if rows.keys[i] != NO_KEY and inner(rows.normals[i], warm.last) > rows.bounds[i] - 1e-9:
            body = pairs[rows.keys[i] % len(pairs)].body_a
            is_held, at_wrist = True, at_wrist or (body < len(warm.near_tip) and warm.near_tip[body])
    return is_held, at_wrist


@inlined
def holding_row(warm: WarmLaw) -> int:
    """Return the key of the cover's row that held the last solution back the most, or NO_KEY."""
    rows, key, most = warm.law.rows, NOUGHT + NO_KEY, -math.inf
    for i in range(warm.law.listed[0]):
        if rows.keys[i] != NO_KEY and inner(rows.normals[i], warm.last) > rows.bounds[i] - 1e-9:
            broken_by = inner(rows.normals[i], warm.law.command) - rows.bounds[i]
            key, most = (rows.keys[i], broken_by) if broken_by > most else (key, most)
    return key


@inlined
def _measure_at_tip(warm: WarmLaw, ramp: Ramp, tip: Tip) -> bool:
    """Return whether the change of this command is to be measured at the tip. If so, prepare for that."""
    command = ramp.command[0]
    if not (warm.steers_at_tip and command.kind in (TIP_VELOCITY, TIP_STREAM)):
        return False
    if command.kind == TIP_STREAM:  # else the shaper has just done so
        fill_jacobian(tip, warm.q)
    factor_metric(warm.metric, tip, ramp.shaped, 6 if command.kind == TIP_STREAM else command.count, held_by(warm)[1])
    return True


@inlined
def share_followed(tip: Tip, command: Array, v: Array) -> float:
    """Return how much of the tip's commanded motion is left. Spare joints rest when the tip is held."""
    wanted = left = 0.0
    for row in range(6):
        wanted, left = wanted + inner(tip.jacobian[row], command) ** 2, left + inner(tip.jacobian[row], v) ** 2
    return min(math.sqrt(left / wanted), 1.0) if wanted > 0 else 1.0


@kernel
def _search(warm: WarmLaw, solved: bool, at_tip: bool) -> bool:
    """Add rows of the pairs whose turn it is, and solve again after each. Return whether the law has a solution."""
    law, v = warm.law, warm.last
    settings, geometry, count = law.settings[0], law.geometry, law.listed[0]
    move_bodies(geometry.joints, v, geometry.frames)
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        pair.wait -= 1
        if pair.wait > 0 or count >= MOST_ROWS:
            continue
        pair.wait = warm.ticks_a_round
        if is_out_of_range(settings, geometry, k, v):
            continue
        found = add_broken_rows(settings, geometry, k, law.rows, count, count + NEW_ROWS)
        if found > count:
            pair.wait = 1 if found == count + NEW_ROWS else pair.wait
            count, solved = found, _solve(warm, found, at_tip)
            move_bodies(geometry.joints, v, geometry.frames)
    law.listed[0] = count
    return solved


@inlined
def _wait_no_more(law: CoverLaw) -> None:
    for k in range(len(law.geometry.pairs)):
        law.geometry.pairs[k].wait = 0


@inlined
def forget_rows(warm: WarmLaw) -> None:
    """Their keys were those of other trees. So it is every pair's turn."""
    warm.law.listed[0] = 0
    _wait_no_more(warm.law)


@inlined
def propose(warm: WarmLaw, ramp: Ramp, tip: Tip) -> tuple[bool, bool]:
    """Leave a proposal near v_c in `last`. Return whether that is a solution, and whether it measured at the tip."""
    law, v, at_tip = warm.law, warm.last, _measure_at_tip(warm, ramp, tip)
    settings = law.settings[0]
    assign(law.command, ramp.shaped, 1.0)
    shorten(law.command, settings.top_speed)
    _set_reserves(warm, ramp)
    place(law.geometry, warm.q)
    law.listed[0] = add_constraints(settings, law.limits, warm.q, law.rows, _renew_rows(law, v))[0]
    return _search(warm, _solve(warm, law.listed[0], at_tip), at_tip), at_tip


@inlined
def think_again(warm: WarmLaw, solved: bool, at_tip: bool) -> bool:
    """Search every pair exactly, a few times over."""
    law = warm.law
    settings = law.settings[0]
    detail, settings.detail = settings.detail, 0.0
    for _ in range(RETRIES):
        before = law.listed[0]
        _wait_no_more(law)
        solved = _search(warm, solved, at_tip)
        if law.listed[0] == before:
            break
    settings.detail = detail
    return solved


def new_warm_law(name: str, setup: Setup, bounds: Bounds, geometry: Geometry, dt: float, late: float) -> WarmLaw:
    p, robot, n = setup.parameters, setup.robot, len(bounds.lower)
    settings, limits = make_settings(name, p), make_limits(n, p.max_speed, None)
    settings["top_speed"], limits["lower"], limits["upper"] = bounds.max_speed, bounds.lower, bounds.upper
    settings["robust_margin"] = math.inf  # where rows conflict, take the compromise: the guard judges it
    settings["detail"], limits["weight"] = DETAIL, np.maximum(bounds.max_speed / bounds.max_velocity, 1.0)
    law, wrist = new_law(settings, limits, geometry), robot.branch(min(robot.chain(robot.tip_body)[-3:] or [0]))
    metric, near_tip = new_metric(len(law.rows.bounds), n), np.isin(range(len(robot.bodies)), list(wrist))
    (q, v, last, speeds), turns = (np.zeros(n) for _ in range(4)), max(round(ROUND / dt), 1)
    return WarmLaw(law, q, v, dt, late, last, speeds, turns, int(setup.scene.steers_at_tip), metric, near_tip)


def reset_law(warm: WarmLaw) -> None:
    pairs = warm.law.geometry.pairs
    warm.law.listed[0], warm.last[:], warm.speeds[:] = 0, 0.0, 0.0
    pairs["wait"] = 1 + np.arange(len(pairs)) % warm.ticks_a_round
