"""How a law's result changes with its command: d v* / d command."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.laws.cover_laws import CoverLaw
from safe_el_env.laws.settings import FEASIBLE, SMOOTH
from safe_el_env.paper.ball_laws import BallLaw

_STEP = 1e-6


def _of_shortening(command: Array, shortened: Array) -> Array:
    """Differentiate v = limit command / |command|, if the command was too long."""
    size, limit = np.linalg.norm(command), np.linalg.norm(shortened)
    if limit >= size * (1 - 1e-12):
        return np.eye(len(command))
    return limit / size * (np.eye(len(command)) - np.outer(shortened, shortened) / limit**2)


def _listed_rows(law: BallLaw | CoverLaw) -> tuple[Array, Array]:
    rows, count = law.rows, law.listed[-1]
    if isinstance(law, BallLaw) and law.listed[0]:
        rows, count = law.reshaped, law.listed[0]
    return rows.normals[:count], rows.bounds[:count]


def _of_the_solution(law: BallLaw | CoverLaw, v: Array) -> Array:
    """With the active rows L: (I + w L^T L)^-1 for `smooth`, and else the projection I - pinv(L) L."""
    settings, (normals, bounds) = law.settings[0], _listed_rows(law)
    if settings.law == SMOOTH:
        active = normals[normals @ v > bounds]
        return np.linalg.inv(np.eye(len(v)) + settings.penalty * active.T @ active)
    active = normals[normals @ v > bounds - 1e-9]
    return np.eye(len(v)) - (np.linalg.pinv(active, 1e-9) @ active if len(active) else 0.0)


def command_jacobian(law: BallLaw | CoverLaw, solve: Callable[..., Any], q: Array, command: Array) -> Array:
    """Differentiate the law that `solve` runs. Its fallback, and a result that it had to shorten, by differences."""
    v = np.empty(len(q))
    status, _ = solve(q, command, v, np.inf)
    is_unchanged = np.abs(v - law.command).max() < 1e-12
    if status == FEASIBLE and (is_unchanged or np.linalg.norm(v) < law.settings[0].top_speed * (1 - 1e-9)):
        return _of_the_solution(law, v) @ _of_shortening(command, law.command)
    ends = np.empty((2, len(q), len(q)))
    for j, step in enumerate(_STEP * np.eye(len(q))):
        solve(q, command + step, ends[0, j], np.inf)
        solve(q, command - step, ends[1, j], np.inf)
    return (ends[0] - ends[1]).T / (2 * _STEP)
