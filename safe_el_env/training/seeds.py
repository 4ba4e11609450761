"""Statistics across training seeds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.training.baselines import Result

RESAMPLES = 10_000
_OF_A_TEST: dict[str, Callable[[dict[str, Any]], float]] = {
    "success": lambda test: test["success_rate"],
    "return": lambda test: test["mean_return"],
    "violating_episodes": lambda test: test["violating_episodes"] / test["episodes"],
    "intervention_rate": lambda test: test["intervention_rate"],
}


def bootstrap(values: Array) -> Array:
    """Return the ends of the 95% percentile interval for the mean of some rows, one for each seed."""
    count = len(values)
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES) / count
    return np.percentile(weights @ values, [2.5, 97.5], axis=0).clip(values.min(axis=0), values.max(axis=0))


def _estimate(values: Sequence[float]) -> dict[str, Any] | None:
    """One seed shows no spread, so it has no interval."""
    interval = bootstrap(np.array(values, dtype=float)).tolist() if len(values) > 1 else None
    return {"mean": float(np.mean(values)), "ci95": interval, "by_seed": list(values)} if values else None


def by_method(results: Sequence[Result]) -> dict[str, list[Result]]:
    return {name: [each for each in results if each["method"] == name] for name in (x["method"] for x in results)}


def summarize_methods(results: Sequence[Result]) -> dict[str, Any]:
    """Return the `methods` of `methods.json`. docs/training.md defines the keys."""
    summary = {}
    for name, runs in by_method(results).items():
        logs = [run["log"] for run in runs if run["log"]]
        summary[name] = {"seeds": len(logs), "violating_steps": _estimate([log["violating_steps"] for log in logs])}
        for test in ("test", "shielded", "bare"):
            summary[name][test] = {key: _estimate([of(run[test]) for run in runs]) for key, of in _OF_A_TEST.items()}
    return summary
