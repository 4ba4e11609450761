"""`smooth` and `standard` on the shield's setpoint.

A setpoint has a past, so the law starts from the rows that held it at the last tick, and passes over
the pairs whose known gaps cannot matter yet. It also has no tracking error to allow for. In place of
d_r, it keeps a reserve that grows with the speed: room for a curved stop, and for a servo that cuts
corners. So a slow arm may come right up to the margin.
"""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry, inlined, rebind
from safe_el_env.base.vectors import NOUGHT, assign, inner, shorten
from safe_el_env.control.constraints import NO_KEY, add_constraints, make_limits
from safe_el_env.control.cover_laws import CoverLaw, new_law, solve_all_rows
from safe_el_env.control.cover_rows import write_row
from safe_el_env.control.guard import Guard
from safe_el_env.control.parameters import Parameters
from safe_el_env.control.settings import make_settings
from safe_el_env.control.stop import Sweep
from safe_el_env.covers.search import most_change, place

# At speed s, every row has the reserve LINEAR s, which covers what `smooth` exceeds it by, and the tolerance.
# A pair's rows have QUADRATIC s^2 / v_max more, where s counts only the joints that move the pair.
LINEAR, QUADRATIC = 0.03, 0.1
TOLERANCE = 0.01  # times s; a flat face has hundreds of nearly equal rows, of which this lists a few


@inlined
def _set_reserves(law: CoverLaw, sweep: Sweep, braking: float, qd: Array, speeds: Array) -> None:
    settings, geometry = law.settings[0], law.geometry
    for j in range(len(qd)):
        speeds[j] = max(min(abs(law.command[j]), settings.top_speed / law.limits[j].weight), abs(qd[j]))
    speed = math.sqrt(max(inner(law.command, law.command), inner(qd, qd)))
    settings.reserve, settings.tolerance = LINEAR * speed, TOLERANCE * speed
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        pair.reserve = QUADRATIC * (most_change(geometry, k, speeds) / pair.lever) ** 2 / settings.max_speed
        if pair.max_speed > 0:  # what the check will grow the obstacle by
            age = sweep.sightings[pair.body_b - len(geometry.joints)].age
            pair.standoff = pair.max_speed * (age + sweep.pinned + speed / braking)


@inlined
def _keep_active_keys(law: CoverLaw, v: Array, remembered: Array) -> int:
    """List the keys of the rows that the last solution, v, touched or broke."""
    rows, count = law.rows, 0
    for i in range(law.listed[0]):
        if rows.keys[i] != NO_KEY and inner(rows.normals[i], v) > rows.bounds[i] - 1e-9:
            remembered[count] = rows.keys[i]
            count += 1
    return count


@entry
def _propose(
    law: CoverLaw, sweep: Sweep, braking: float, last: Array, remembered: Array,
    q: Array, qd: Array, command: Array, v: Array, known: float,
) -> tuple[int, float]:  # fmt: skip
    settings, geometry = law.settings[0], law.geometry
    assign(law.command, command, 1.0)
    shorten(law.command, settings.top_speed)
    _set_reserves(law, sweep, braking, qd, v)
    place(geometry, q)
    recalled = _keep_active_keys(law, last, remembered)
    count = add_constraints(settings, law.limits, q, law.rows, NOUGHT)[0]
    for i in range(min(recalled, len(law.rows.keys) // 2)):
        write_row(settings, geometry, remembered[i], law.rows, count)
        count += 1
    assign(v, last, 1.0)
    status = solve_all_rows(law, count, v)
    assign(last, v, 1.0)
    return status, known


class SetpointLaw:
    """A law that shares a guard's geometry and its known gaps."""

    def __init__(self, name: str, p: Parameters, guard: Guard) -> None:
        bounds, n = guard.bounds, len(guard.q)
        settings, limits = make_settings(name, p), make_limits(n, p.max_speed, None)
        settings["top_speed"], limits["lower"], limits["upper"] = bounds.max_speed, bounds.lower, bounds.upper
        settings["robust_margin"] = math.inf  # where rows conflict, take the compromise: the guard judges it
        limits["weight"] = np.maximum(bounds.max_speed / bounds.max_velocity, 1.0)
        self._guard, self._law, self._last = guard, new_law(settings, limits, guard.geometry), np.zeros(n)
        self._remembered = np.zeros_like(self._law.rows.keys)
        self.propose = bind(_propose, self._leading(), *np.zeros((4, n)), math.inf)

    def _leading(self) -> tuple[object, ...]:
        return self._law, self._guard.sweep, self._guard.bounds.max_acceleration, self._last, self._remembered

    def reset(self) -> None:
        self._law.listed[0], self._last[:] = 0, 0.0

    def follow_change(self) -> None:
        self._law = self._law._replace(geometry=self._guard.geometry)
        self._law.listed[0] = 0  # the keys were those of other trees
        self.propose = rebind(self.propose, self._leading())
