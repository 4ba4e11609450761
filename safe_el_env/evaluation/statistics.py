"""From episodes to a run's statistics."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from safe_el_env.envs.arm import COSTS
from safe_el_env.envs.ticks import TICK_COUNTS
from safe_el_env.evaluation.episode import TIME_BINS, Row


def clopper_pearson(count: int, total: int, unknown: int = 0) -> list[float]:
    """Return the exact 95% interval for a rate. `unknown` more cases might have gone either way."""
    most = count + unknown
    low = betaincinv(count, total - count + 1, 0.025) if count else 0.0
    return [float(low), float(betaincinv(most + 1, total - most, 0.975)) if most < total else 1.0]


def violations(rows: Sequence[Row], key: str = "cost") -> dict[str, Any]:
    """Count violating episodes. One whose policy failed is not safe: it widens the interval upwards."""
    count = sum(row[key] > 0 for row in rows)
    unknown = sum(bool(row["error"]) and not row[key] for row in rows)
    return {"violating_episodes": count, "violation_rate_ci95": clopper_pearson(count, len(rows), unknown)}


def _filter_time(rows: Sequence[Row]) -> dict[str, float] | None:
    counts: collections.Counter[int] = collections.Counter()
    for row in rows:
        counts.update(dict(row["times"]))
    if not counts:
        return None
    bins, weights = np.array(sorted(counts.items())).T
    at = np.searchsorted(weights.cumsum(), weights.sum() * np.array([0.5, 0.99]))
    return dict(zip(("median", "p99"), (np.exp(bins[at] / TIME_BINS) / 1000).round(2).tolist()))


def summarize(law: str, policy: str, rows: Sequence[Row]) -> dict[str, Any]:
    """Return the entry of `summary.json` for one law. docs/evaluation.md defines each key."""

    def column(key: str) -> Any:
        return np.array([row[key] for row in rows])

    def per_step(key: str) -> float:
        return float(column(key) @ column("steps") / max(column("steps").sum(), 1))

    successes = sum(row["success"] and not row["error"] for row in rows)
    return {
        "law": law,
        "policy": policy,
        "episodes": len(rows),
        "ticks": int(column("ticks").sum()),
        **violations(rows),
        "safe_episodes": sum(not row["cost"] and not row["error"] for row in rows),
        "by_cause": {key.removeprefix("cost_"): violations(rows, key) for key in COSTS},
        "errors": [{"seed": row["seed"], "error": row["error"]} for row in rows if row["error"]],
        "success_rate": successes / len(rows),
        "success_rate_ci95": clopper_pearson(successes, len(rows)),
        "mean_return": float(column("return").mean()),
        "least_clearance": float(column("clearance").min()),
        "least_obstacle_clearance": float(column("obstacle_clearance").min()),
        **{key: float(column(key).max()) for key in ("peak_speed", "peak_torque", "peak_jump")},
        **{key: per_step(key) for key in ("intervention_rate", "mean_correction", "mean_speed", "chatter")},
        **{key: int(column(key).sum()) for key in TICK_COUNTS},
        "lost_episodes": int((column("lost_ticks") > 0).sum()),
        "lost_first_episodes": int(column("lost_first").sum()),
        "stalled_episodes": int((column("stalls") > 0).sum()),
        "filter_time_us": _filter_time(rows),
    }
