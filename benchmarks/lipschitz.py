"""The largest difference quotient |v*(q') - v*(q)| / |q' - q| of each law, in creases and narrowing gaps."""

import numpy as np
from common import show

from safe_el_env import Balls, Parameters, VelocityFilter

P, LAWS, STEP = Parameters.paper_simulation(), ("standard", "reshaped", "smooth"), 1e-8
REST = P.ball_margin + float(P.alpha_inverse(P.robust_margin))  # where `standard` stops before a ball


def quotient(safe: VelocityFilter, qs: np.ndarray, commands: np.ndarray) -> str:
    here, largest = safe.batch(qs, commands), 0.0
    for axis in np.eye(2):
        there = safe.batch(qs + STEP * axis, commands)
        usable = here.feasible & there.feasible & (here.gap >= 0)
        largest = max(largest, np.linalg.norm(here.velocity - there.velocity, axis=1)[usable].max() / STEP)
    return f"{largest:,.0f}"


def wedge(degrees: float) -> list:
    """Two balls that meet at an angle, and states around the point where the arm would come to rest."""
    half, rng = np.radians(degrees / 2), np.random.default_rng(0)
    balls = Balls(REST * np.array([[np.sin(half), np.cos(half)], [np.sin(half), -np.cos(half)]]), P.ball_margin)
    qs = rng.uniform(-1, 1, (200_000, 2)) * 10 ** rng.uniform(-7, -1, (200_000, 2))
    commands = np.tile([P.command_limit, 0], (len(qs), 1))
    return [
        f"two balls at {degrees:g} degrees",
        *(quotient(VelocityFilter(balls, P, law), qs, commands) for law in LAWS),
    ]


def raster() -> list:
    balls, rng = VelocityFilter.from_scene("SafeEL/TwoLinkPaper-v0").balls, np.random.default_rng(0)
    qs = rng.uniform([0, -2.7], [3.2, 2.7], (3_000_000, 2))
    qs = qs[np.abs(VelocityFilter(balls, P).batch(qs, 0 * qs).gap) < P.nearby_range]
    angles = rng.uniform(0, 2 * np.pi, len(qs))
    commands = P.command_limit * np.column_stack([np.cos(angles), np.sin(angles)])
    return ["the paper's raster", *(quotient(VelocityFilter(balls, P, law), qs, commands) for law in LAWS)]


if __name__ == "__main__":
    show("Largest difference quotient (1/s)", [["where", *LAWS], raster(), *map(wedge, (120, 30, 10, 1, 0.1))])
