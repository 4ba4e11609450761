"""A second-order control-barrier-function QP on torques, with OSQP, beside the paper's cascade and the shield."""

from typing import Any

import numpy as np
import osqp
from scipy import sparse

from safe_el_env import evaluate

RATE, MARGIN, SLACK_COST = 8.0, 0.005, 1e6  # 1/s; m; for each (m/s^2)^2 by which a barrier's row is missed


def solve(state: Any, wanted: np.ndarray, rows: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the acceleration nearest to the wanted one. The torque limits are hard, so the rows have slack."""
    (m, n), solver = rows.shape, osqp.OSQP()
    solver.setup(
        sparse.diags(np.r_[np.ones(n), np.full(m, SLACK_COST)], format="csc"), np.r_[-wanted, np.zeros(m)],
        sparse.csc_matrix(np.block([[rows, np.eye(m)], [state.mass, np.zeros((n, m))]])),
        np.r_[least, -state.max_torque - state.bias], np.r_[np.full(m, np.inf), state.max_torque - state.bias],
        verbose=False, eps_abs=1e-5, eps_rel=1e-5,
    )  # fmt: skip
    result = solver.solve(raise_error=False)
    return result.x[:n] if result.info.status.startswith("solved") else -4 * RATE * state.qd


def barrier_qp(state: Any) -> np.ndarray:
    """Keep h'' + 2 RATE h' + RATE^2 h >= 0 for each gap h. The speed has barriers of the first order."""
    n, top_speed = len(state.q), 0.95 * state.parameters.max_speed
    wanted = np.linalg.solve(state.mass, state.command - state.bias)
    rows = np.vstack([state.gradients, -2 * state.qd, np.eye(n), -np.eye(n)])
    least = np.r_[
        -state.gap_drifts - 2 * RATE * state.gap_rates - RATE**2 * (state.gaps - MARGIN),
        -4 * RATE * (top_speed**2 - state.qd @ state.qd),  # the norm of the speed
        -4 * RATE * (top_speed + state.qd),
        -4 * RATE * (top_speed - state.qd),
    ]
    if (rows @ wanted >= least).all():
        return state.command
    qdd, chosen = wanted, np.zeros(len(rows), dtype=bool)
    while (missed := np.where(chosen, 0.0, least - rows @ qdd)).max() > 0:  # few of the hundreds of rows matter
        chosen[np.argsort(missed)[-30:]] = True
        qdd = solve(state, wanted, rows[chosen], least[chosen])
    return state.bias + state.mass @ qdd


if __name__ == "__main__":
    laws, options = ["none", barrier_qp, "smooth", "smooth+shield"], {"action": "torque", "max_episode_steps": 60}
    for run in evaluate("SafeEL/SixDof-v1", "adversarial", laws, episodes=3, workers=1, **options)["runs"]:
        collisions = run["by_cause"]["collision"]["violating_episodes"]
        print(f"{run['law']:20} collisions: {collisions}  peak speed: {run['peak_speed']:.2f}")
