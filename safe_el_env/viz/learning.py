"""The table and the curves of some training runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from safe_el_env.base.arrays import Array
from safe_el_env.training.baselines import Result
from safe_el_env.training.seeds import bootstrap, by_method
from safe_el_env.viz.figures import law_colors

_BINS = 12
_FORMS = {"success": ".1%", "violating_episodes": ".1%", "return": ".2f"}
_COLUMNS = [
    ("test", "success"), ("test", "violating_episodes"),
    *((test, key) for test in ("shielded", "bare") for key in _FORMS)
]  # fmt: skip
_PANELS = (
    "return", "success (%)", "violating steps in an episode", "violating steps so far", "steps with an intervention (%)"
)  # fmt: skip


def _cell(estimate: dict[str, Any] | None, form: str) -> str:
    if estimate is None:
        return "-"
    low, high = estimate["ci95"] or (0, 0)
    return format(estimate["mean"], form) + f" ({low:{form}} to {high:{form}})" * (low < high)


def learning_table(methods: dict[str, Any]) -> list[list[str]]:
    """Return a row for each method of `summarize_methods`, with the means over its seeds and their intervals."""
    names = [f"{test}: {key.replace('_', ' ')}" for test, key in _COLUMNS]
    table = [["method", "seeds", "violating steps in training", *names]]
    for name, method in methods.items():
        tests = [_cell(method[test][key], _FORMS[key]) for test, key in _COLUMNS]
        table.append([name, str(method["seeds"] or "-"), _cell(method["violating_steps"], ",.0f"), *tests])
    return table


def _curves(log: Result, edges: Array) -> Array:
    """Return a row for each of `_PANELS`: the means over the episodes that ended between each two edges."""
    steps, violating, success = np.reshape(log["episodes"], (-1, 3)).T
    returns, costs, interventions = np.reshape(log["outcomes"], (-1, 3)).T
    ended = np.histogram(steps, edges)[0]

    def mean(values: Array) -> Array:
        return np.histogram(steps, edges, weights=values)[0] / np.where(ended, ended, np.nan)

    so_far = np.interp(edges[1:], np.r_[0, steps, log["steps"]], np.r_[0, violating, log["violating_steps"]])
    return np.array([mean(returns), 100 * mean(success), mean(costs), so_far, 100 * mean(interventions)])


def learning_figure(results: Sequence[Result]) -> Figure:
    """Draw each method's mean over its seeds, in the band of its bootstrap interval."""
    figure, methods = Figure(figsize=(11, 6), layout="constrained"), by_method(results)
    *panels, legend = figure.subplots(2, 3).flat
    edges = np.linspace(0, max(each["log"]["steps"] for each in results if each["log"]), _BINS + 1)
    for (name, runs), color in zip(methods.items(), law_colors(list(methods)).values()):
        if not runs[0]["log"]:
            for axes, level in zip(panels, (runs[0]["test"]["mean_return"], 100 * runs[0]["test"]["success_rate"])):
                axes.axhline(level, color="k", linestyle=":", label=name)
            continue
        for axes, curves in zip(panels, np.stack([_curves(run["log"], edges) for run in runs], axis=1)):
            axes.plot(edges[1:] / 1000, curves.mean(axis=0), color=color, label=name)
            axes.fill_between(edges[1:] / 1000, *bootstrap(curves), color=color, alpha=0.15, lw=0)
    for axes, title in zip(panels, _PANELS):
        axes.set(title=title, xlabel="thousands of steps")
    legend.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    legend.set_axis_off()
    return figure
