"""The outer laws as they are written down: every row in plain NumPy, solved by OSQP."""

from typing import Any

import numpy as np
import osqp
from scipy import sparse

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry
from safe_el_env.base.vectors import NOUGHT, store, vec
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.nodes import separation
from safe_el_env.drives.parameters import Parameters
from safe_el_env.laws.constraints import ROWS_A_JOINT, Rows, add_constraints, new_rows
from safe_el_env.laws.row_laws import fall_back
from safe_el_env.laws.settings import CREEP, RESHAPING
from safe_el_env.laws.solvers import Scratch, new_scratch
from safe_el_env.paper.balls import Balls


@entry
def _separations(nodes: Array, points: Array, distances: Array, aways: Array) -> None:
    for i in range(len(points)):
        for j in range(len(nodes)):
            distances[i, j], away = separation(nodes[j], vec(points[i]))
            store(aways[i, j], away)


def separations(nodes: Array, points: Array) -> tuple[Array, Array]:
    """Return the distance and direction from every node's core to every point."""
    distances, aways = np.empty((len(points), len(nodes))), np.empty((len(points), len(nodes), 3))
    _separations(nodes, points, distances, aways)
    return distances, aways


@entry
def _add_constraints(settings: Array, limits: Array, q: Array, rows: Rows) -> tuple[int, float]:
    return add_constraints(settings[0], limits, q, rows, NOUGHT)


@entry
def _fall_back(settings: Array, rows: Rows, command: Array, v: Array, scratch: Scratch) -> None:
    fall_back(settings[0], rows, len(rows.bounds), command, v, scratch)


def cover_barriers(covers: Covers, q: Array, horizon: float) -> tuple[Array, Array, float]:
    """Return the direction and joint-space gap of every row within `horizon`, and the least gap in metres."""
    kinematics, frames = covers.kinematics, covers.frames(q)
    directions, gaps, least = [np.zeros((0, len(q)))], [np.zeros(0)], np.inf
    for pair in covers.pairs:
        a, b = (covers.nodes[list(covers.leaves(pair[side]))] for side in "ab")
        first, second = frames[pair["body_a"]], frames[pair["body_b"]]
        points = a["center"] @ first["rotation"].T + first["origin"]
        distances, aways = separations(b, (points - second["origin"]) @ second["rotation"])
        distances -= a["radius"][:, None] + b["radius"]
        i, j = np.nonzero(distances <= horizon * pair["lever"])
        bodies = pair["body_a"], pair["body_b"] if pair["is_self"] else 0
        moves = [kinematics.jacobian(frames, body, points[i]) for body in bodies]
        away = aways[i, j] @ second["rotation"].T
        directions.append(np.einsum("ik,ikj->ij", away, moves[1] - moves[0]) / pair["lever"])
        gaps.append(distances[i, j] / pair["lever"])
        least = min(least, distances.min())
    return np.vstack(directions), np.concatenate(gaps), least


def _osqp(hessian: Array, linear: Array, normals: Any, bounds: Array) -> Array | None:
    """Return the minimiser, or None. OSQP returns numbers when it fails too, so check what it says and does."""
    solver = osqp.OSQP()
    solver.setup(
        sparse.diags(hessian, format="csc"), linear, sparse.csc_matrix(normals), np.full(len(bounds), -np.inf), bounds,
        eps_abs=1e-10, eps_rel=1e-10, eps_prim_inf=1e-7, max_iter=200_000, adaptive_rho_interval=50, verbose=False,
    )  # fmt: skip
    result = solver.solve(raise_error=False)
    solved = result.info.status == "solved" and (normals @ result.x - bounds).max() <= 1e-7
    return np.array(result.x) if solved else None


def solve(normals: Array, bounds: Array, command: Array, penalty: float | None = None) -> Array | None:
    """Return the point nearest to `command` that meets the rows or, with a penalty, pays for breaking them."""
    if (normals @ command <= bounds).all():
        return command.copy()
    n, slacks = len(command), len(bounds) if penalty else 0
    matrix = (
        sparse.hstack([sparse.csc_matrix(normals), -sparse.identity(slacks) / penalty**0.5]) if penalty else normals
    )
    x = _osqp(np.ones(n + slacks), np.r_[-command, np.zeros(slacks)], matrix, bounds)
    return None if x is None else x[:n]


def _shorten(v: Array, limit: float) -> Array:
    return v * (limit / max(float(np.hypot.reduce(np.r_[v, 0.0])), limit))


class Reference:
    """A law that uses OSQP. It sets up a new solver for each call, so that no history is carried."""

    def __init__(
        self, law: str, p: Parameters, barriers: Balls | Covers, basis: Array, settings: Array, limits: Array
    ) -> None:
        self.law, self.p, self.barriers, self.basis = law, p, barriers, basis
        self.settings, self.limits = settings, limits

    def _limit_rows(self, q: Array) -> tuple[Array, Array, float]:
        rows = new_rows(ROWS_A_JOINT * len(q), len(q))
        count, gap = _add_constraints(self.settings, self.limits, q, rows)
        return rows.normals[:count], rows.bounds[:count], gap

    def _reshaped(self, directions: Array, gaps: Array) -> Array:
        p, c0 = self.p, self.p.basis_cosine
        near = gaps <= (p.nearby_range if self.law == "nearby" else np.inf)
        r = (gaps[near, None] + p.phi(directions[near] @ self.basis.T)).min(axis=0, initial=1e9)
        if self.law == "nearby":
            return c0 * p.alpha(np.minimum(r, p.nearby_range)) - p.robust_margin
        return np.minimum(c0 * p.alpha(r) - p.robust_margin, c0 * (p.max_speed - p.robust_margin))

    def __call__(self, q: Array, command: Array, out: Array, known: float) -> tuple[int, float]:
        out[:], feasible, gap = self._velocity(q, command)
        return int(feasible), min(gap, known)

    def _velocity(self, q: Array, command: Array) -> tuple[Array, bool, float]:
        p, horizon = self.p, float(self.settings["horizon"][0])
        speed = p.max_speed - p.robust_margin
        command = _shorten(command, 1e3 * speed if self.law in RESHAPING else speed)
        limit_normals, limit_bounds, gap = self._limit_rows(q)
        if isinstance(self.barriers, Balls):
            directions, gaps = self.barriers.every_barrier(q, command)
            gap = min(gap, gaps.min(initial=np.inf))
        else:
            directions, gaps, least = cover_barriers(self.barriers, q, horizon)
            inside = self.barriers.inside_gap(q)
            if inside < 0:
                return np.zeros(len(q)), False, min(gap, inside)
            gap = min(gap, least)
        normals = np.vstack([directions[gaps <= horizon], limit_normals])
        bounds = np.r_[p.alpha(gaps[gaps <= horizon]) - p.robust_margin, limit_bounds]
        if self.law in RESHAPING:
            reshaped = np.r_[self._reshaped(directions, gaps), limit_bounds]
            v = solve(np.vstack([self.basis, limit_normals]), reshaped, command)
        elif self.law == "standard":
            v = solve(normals, bounds, command)
        else:
            bounds = np.maximum(bounds, -CREEP * p.command_limit)
            v = solve(normals, bounds, command, p.penalty)
        if v is not None and self.law not in RESHAPING:
            v = v if (normals @ v - bounds).max() <= p.robust_margin and v @ v <= p.max_speed**2 else None
        if v is not None:
            return _shorten(v, speed), True, float(gap)
        v, rows = np.zeros(len(q)), new_rows(*normals.shape)
        rows.normals[:], rows.bounds[:] = normals, bounds
        _fall_back(self.settings, rows, command, v, new_scratch(len(bounds), len(q)))
        return v, False, float(gap)
