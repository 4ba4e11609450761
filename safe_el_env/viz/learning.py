"""The table and the curves of some training runs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from safe_el_env.base.arrays import Array
from safe_el_env.training.baselines import Result
from safe_el_env.viz.figures import law_colors

_BINS = 12


def _by_method(results: Sequence[Result]) -> dict[str, list[Result]]:
    return {name: [each for each in results if each["method"] == name] for name in (x["method"] for x in results)}


def _spread(values: Sequence[float], form: str) -> str:
    if len(values) < 2 or min(values) == max(values):
        return format(values[0], form) if values else "-"
    return f"{np.mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def learning_table(results: Sequence[Result]) -> list[list[str]]:
    """Return a row for each method, with the mean and the range over its seeds."""
    table = [["method", "seeds", "violating steps in training", "test: success", "test: violating episodes"]]
    for name, runs in _by_method(results).items():
        logs, tests = [run["log"] for run in runs if run["log"]], [run["test"] for run in runs]
        in_training = _spread([log["violating_steps"] for log in logs], ",.0f")
        success = _spread([test["success_rate"] for test in tests], ".1%")
        violating = _spread([test["violating_episodes"] / test["episodes"] for test in tests], ".1%")
        table.append([name, str(len(logs) or "-"), in_training, success, violating])
    return table


def _curves(log: Result, edges: Array) -> Array:
    """Return the share of successes between each two edges, and the violating steps so far."""
    steps, violating, success = np.reshape(log["episodes"], (-1, 3)).T
    ended, succeeded = np.histogram(steps, edges)[0], np.histogram(steps, edges, weights=success)[0]
    so_far = np.interp(edges[1:], np.r_[0, steps, log["steps"]], np.r_[0, violating, log["violating_steps"]])
    return np.array([np.where(ended, 100 * succeeded / np.maximum(ended, 1), np.nan), so_far])


def learning_figure(results: Sequence[Result]) -> Figure:
    """Draw each method's mean over its seeds, in a band from the least to the greatest."""
    figure, methods = Figure(figsize=(10, 3.8), layout="constrained"), _by_method(results)
    panels = figure.subplots(1, 2, sharex=True)
    edges = np.linspace(0, max(each["log"]["steps"] for each in results if each["log"]), _BINS + 1)
    for (name, runs), color in zip(methods.items(), law_colors(list(methods)).values()):
        if not runs[0]["log"]:
            panels[0].axhline(100 * runs[0]["test"]["success_rate"], color="k", linestyle=":", label=name)
            continue
        for axes, curves in zip(panels, np.stack([_curves(run["log"], edges) for run in runs], axis=1)):
            axes.plot(edges[1:] / 1000, curves.mean(axis=0), color=color, label=name)
            axes.fill_between(edges[1:] / 1000, curves.min(axis=0), curves.max(axis=0), color=color, alpha=0.15, lw=0)
    for axes, title in zip(panels, ("success while training (%)", "violating steps so far")):
        axes.set(title=title, xlabel="thousands of steps")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure
