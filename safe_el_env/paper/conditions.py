"""The hypotheses of the paper's theorems, each with its slack, and its max-type function.

They are sufficient, not necessary. Names in brackets are the paper's equation labels.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from safe_el_env.base.arrays import Array
from safe_el_env.drives.parameters import Parameters
from safe_el_env.paper.balls import Balls
from safe_el_env.paper.basis import achieved_cosine, positive_basis

ROUNDING = 1e-7  # the paper prints its parameters to four figures
Bounds = tuple[float, float]


class Condition(NamedTuple):
    """A hypothesis. Its slack is how far it is from failing: negative if it fails, NaN if undefined."""

    name: str
    meaning: str
    slack: float

    @property
    def held(self) -> bool:
        return self.slack >= -ROUNDING


def _phi_slack(p: Parameters, room: float) -> float:
    c0, d_r = p.basis_cosine, p.robust_margin
    s, depth = np.linspace(-1, c0, 4001)[:, None], np.linspace(0, p.depth, 5)
    gains = (np.full(5, c0 * (p.max_speed - d_r)), (d_r - c0 * p.alpha(-depth)) / room)
    needed = [p.alpha_inverse((d_r - k * (s - c0 + room)) / c0) + depth for k in gains]
    return float((p.phi(s) - np.max(needed, axis=0)).min())


def parameter_conditions(p: Parameters, margins: Bounds) -> list[Condition]:
    """Check the outer loop's parameters, for balls whose least and greatest d_s are `margins`."""
    (least, most), v, d_r, c0 = margins, p.max_speed, p.robust_margin, p.basis_cosine
    d_a, d_b = p.pair_distance, p.close_gap
    c_star = ((2 * most + d_b) ** 2 - 4 * least**2 + 2 * d_a**2) / (2 * (2 * most + d_b) ** 2)
    wide = math.sqrt(c_star + d_r / (v - d_r))
    room = wide - math.sqrt(c_star)
    sliding, backing = c0 * p.alpha(d_b / 2) - d_r, (d_r - c0 * p.alpha(-p.depth)) / room
    overlap = (2 * least**2 - d_a**2) / (2 * (most + d_b / 2) ** 2) - 1 + (v - 2 * d_r) ** 2 / (2 * (v - d_r) ** 2)
    ranges = p.alpha_inverse((backing + d_r) / c0), p.alpha_inverse(v + (1 / c0 - 1) * d_r)
    rows: list[tuple[str, str, Any]] = [
        ("conditiona1", "sqrt(2) d_s > d_a", math.sqrt(2) * least - d_a),
        ("conditiona2", "v_max > 2 d_r", v - 2 * d_r),
        ("conditiona3", "close balls overlap enough", overlap),
        ("conditionb1", "c0 is large enough", c0 - math.sqrt(c_star) - wide),
        ("conditionb2", "alpha(d_b / 2) is within its two bounds", min(c0 * (v - d_r) - sliding, sliding - backing)),
        ("conditionb3", "phi is steep enough", _phi_slack(p, room)),
        ("conditionb4", "phi = 0 on [c0, 1]", 0.0 - p.phi(c0)),
        ("df", "d_f is within its two bounds", min(p.nearby_range - ranges[0], ranges[1] - p.nearby_range)),
    ]
    return [Condition(name, meaning, float(slack)) for name, meaning, slack in rows]


def basis_condition(p: Parameters, joints: int) -> Condition:
    basis = positive_basis(joints, p.basis_cosine)
    return Condition("basis", f"the {len(basis)} directions achieve c0", achieved_cosine(basis) - p.basis_cosine)


def gain_condition(p: Parameters, inertia: Bounds, joints: int) -> Condition:
    """Check [kD] for L = 1. No law that passes a command through has a smaller Lipschitz constant."""
    needed = 2 * joints * inertia[1] ** 3 * (p.command_rate + p.max_speed) / (inertia[0] ** 2 * p.robust_margin)
    return Condition("kD", f"k_D > {needed:.2g}, even with L = 1", p.gain - needed)


def distance_condition(p: Parameters, balls: Balls, lower: Array, upper: Array, samples: int = 200_000) -> Condition:
    """Test the distance assumption at sampled states next to the balls, within the joint limits."""
    rng, n = np.random.default_rng(0), balls.centers.shape[1]
    table = balls.tree[0]  # with the images of balls that wrap
    chosen, outward = table[rng.integers(len(table), size=samples)], rng.normal(size=(samples, n))
    gaps = rng.uniform(-p.depth, p.close_gap / 2, (samples, 1)) * rng.random((samples, 1)) ** 2
    qs = chosen[:, :n] + outward / np.linalg.norm(outward, axis=1, keepdims=True) * (chosen[:, n:] + gaps)
    qs = qs[((qs >= lower) & (qs <= upper)).all(axis=1)]
    trees = {margin: cKDTree(table[table[:, n] == margin, :n]) for margin in np.unique(table[:, n])}
    qs = qs[np.all([tree.query(qs)[0] - margin >= -p.depth for margin, tree in trees.items()], axis=0)]
    spreads = []
    for q in qs[:2000]:
        close = [tree.data[tree.query_ball_point(q, margin + p.close_gap / 2)] for margin, tree in trees.items()]
        spreads.append(pdist(np.vstack(close)).max(initial=0.0))
    failures = sum(spread > p.pair_distance + ROUNDING for spread in spreads)
    meaning = f"close balls are within d_a of each other; fails at {failures} of {len(spreads)} sampled states"
    return Condition("distance", meaning, p.pair_distance - max(spreads, default=math.nan))


def max_type_function(
    p: Parameters, inertia: Bounds, joints: int, lipschitz: float, gap: float, energy: float
) -> float:
    """Return W = max(-gap, energy - level) of [maxW], where `energy` is that of the tracking error."""
    (least, most), d_r = inertia, p.robust_margin
    spare = least * p.gain - 2 * joints * lipschitz * most**2
    if not (lipschitz > 0 and spare > 0):
        limit = least * p.gain / (2 * joints * most**2)
        raise ValueError(f"with k_D = {p.gain:g}, W is defined only for 0 < lipschitz < {limit:.3g}, not {lipschitz}")
    level = joints * lipschitz * least * most**2 * (p.command_rate + p.max_speed - d_r) * d_r / spare
    return float(max(-gap, energy - level))
