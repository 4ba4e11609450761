"""A law's parameters, as kernels take them, and the paper's class-K function alpha."""

from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined
from safe_el_env.drives.parameters import Parameters

LAWS = ("standard", "smooth", "reshaped", "nearby")
RESHAPING = LAWS[2:]
STANDARD, SMOOTH, RESHAPED, NEARBY = range(4)
INVALID, INFEASIBLE, FEASIBLE = -1, 0, 1
CREEP = 0.25  # the share of the command limit at which the arm leaves a margin

# Fields that are not in `Parameters`:
#   reserve    is taken off the speed at which a gap may close; it is d_r, unless the law acts on setpoints
#   tolerance  is how far a row of the covers may be exceeded before it is listed; it is 0, unless the same
#   detail     makes the search rough below two nodes that spread less than this times their gap; 0, likewise
#   top_speed  is v_max - d_r, the most that v* may be
#   creep      is the speed of the fallback
#   horizon    is the gap beyond which a ball has no effect
#   ceiling    is the most that a reshaped row allows
SETTINGS = record_type(
    law="i8", outer_slope="f8", knee_slope="f8", knee_gap="f8", robust_margin="f8", reserve="f8", max_speed="f8",
    tolerance="f8", detail="f8", top_speed="f8", creep="f8", penalty="f8", basis_cosine="f8", phi_slope="f8",
    horizon="f8", ceiling="f8",
)  # fmt: skip


def make_settings(law: str, p: Parameters) -> Array:
    """Return an array of one record, as a record alone cannot be written to from a kernel."""
    table = np.zeros(1, dtype=SETTINGS)
    settings, c0, d_r = table[0], p.basis_cosine, p.robust_margin
    for name in ("outer_slope", "knee_gap", "robust_margin", "max_speed", "penalty", "basis_cosine", "phi_slope"):
        settings[name] = getattr(p, name)
    settings.law, settings.knee_slope, settings.reserve = LAWS.index(law), p.knee_speed / p.knee_gap, d_r
    settings.top_speed, settings.creep = p.max_speed - d_r, CREEP * p.command_limit
    if law == "nearby":
        settings.horizon, settings.ceiling = p.nearby_range, c0 * p.alpha(p.nearby_range) - d_r
    else:
        settings.horizon, settings.ceiling = p.alpha_inverse(p.max_speed + 2 * d_r / c0), c0 * settings.top_speed
    return table


@inlined
def alpha(settings: Any, gap: float) -> float:
    """The same as `Parameters.alpha`."""
    steep = min(max(gap, 0.0), settings.knee_gap)
    return settings.outer_slope * gap + (settings.knee_slope - settings.outer_slope) * steep


@inlined
def closing_limit(settings: Any, gap: float) -> float:
    """Return how fast a gap in joint space may close: b = alpha(h) - d_r."""
    return alpha(settings, gap) - settings.reserve
