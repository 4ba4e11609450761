"""A classic control-barrier-function QP as your own law, compared with ours."""

from typing import Any

import numpy as np
import osqp
from scipy import sparse

from safe_el_env import evaluate


def barrier_qp(state: Any) -> np.ndarray:
    """Stay nearest to the command, while no gap closes faster than 4 times its size a second."""
    least = -4 * (state.gaps - 0.005)
    if (state.gradients @ state.command >= least).all():
        return state.command
    solver, identity = osqp.OSQP(), sparse.identity(len(state.q), format="csc")
    solver.setup(identity, -state.command, sparse.csc_matrix(state.gradients), least, None, verbose=False)
    result = solver.solve(raise_error=False)
    return result.x if result.info.status == "solved" else np.zeros(len(state.q))


if __name__ == "__main__":
    laws = ["none", barrier_qp, "smooth", "smooth+shield"]
    for run in evaluate("SafeEL/SixDof-v1", "adversarial", laws, episodes=3, workers=1, max_episode_steps=60)["runs"]:
        print(f"{run['law']:20} violations: {run['violating_episodes']}  peak speed: {run['peak_speed']:.2f}", end="  ")
        print(f"correction: {run['mean_correction']:.2f}  microseconds: {run['filter_time_us']}")
