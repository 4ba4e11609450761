"""An evaluation's results as text, for the terminal and the report."""

from collections.abc import Callable, Sequence
from typing import Any

from safe_el_env.laws.choice import SHIELDED

Run = dict[str, Any]


def _violations(counts: Run) -> str:
    low, high = (f"{100 * end:.3g}" for end in counts["violation_rate_ci95"])
    violating = counts["violating_episodes"]
    return f"{violating} ({low} to {high}%)" if violating else f"0 (at most {high}%)"


def _filtered(cell: Callable[[Run], str]) -> Callable[[Run], str]:
    return lambda run: cell(run) if run["filter_time_us"] else "-"


def _shielded(cell: Callable[[Run], str]) -> Callable[[Run], str]:
    return lambda run: cell(run) if run["law"].endswith(SHIELDED) else "-"


_LINES: dict[str, Callable[[Run], str]] = {
    "episodes": lambda run: str(run["episodes"]),
    "with a violation (95% interval)": _violations,
    "  collision": lambda run: _violations(run["by_cause"]["collision"]),
    "    at fault": lambda run: _violations(run["by_cause"]["at_fault"]),
    "  joint limit": lambda run: _violations(run["by_cause"]["joint_limit"]),
    "  speed": lambda run: _violations(run["by_cause"]["speed"]),
    "policy or law errors": lambda run: str(len(run["errors"])),
    "least clearance (mm)": lambda run: f"{1000 * run['least_clearance']:.1f}",
    "  from obstacles and the floor": lambda run: f"{1000 * run['least_obstacle_clearance']:.1f}",
    "mean speed of v* (rad/s)": lambda run: f"{run['mean_speed']:.3f}",
    "peak speed (rad/s)": lambda run: f"{run['peak_speed']:.3f}",
    "peak torque (of limit)": lambda run: f"{run['peak_torque']:.0%}",
    "success": lambda run: f"{run['success_rate']:.1%}",
    "mean return": lambda run: f"{run['mean_return']:.2f}",
    "steps with an intervention": _filtered(lambda run: f"{run['intervention_rate']:.1%}"),
    "mean correction (rad/s)": _filtered(lambda run: f"{run['mean_correction']:.3f}"),
    "chatter of v* (mrad/s)": lambda run: f"{1000 * run['chatter']:.2f}",
    "largest jump of v* (rad/s)": lambda run: f"{run['peak_jump']:.3f}",
    "infeasible ticks": _filtered(lambda run: str(run["infeasible_ticks"])),
    "ticks of braking": _shielded(lambda run: f"{run['braking_ticks'] / max(run['ticks'], 1):.2%}"),
    "episodes that left the margin": _shielded(lambda run: str(run["lost_episodes"])),
    "episodes with a stall": lambda run: str(run["stalled_episodes"]),
    "filter time (us): median, p99": _filtered(lambda run: "{median:.1f}, {p99:.1f}".format(**run["filter_time_us"])),
}


def results_table(runs: Sequence[Run]) -> list[list[str]]:
    """Return a header row, and a row for each statistic, with a column for each law."""
    return [["law", *(run["law"] for run in runs)], *([name, *map(cell, runs)] for name, cell in _LINES.items())]


def reuse_note(summary: dict[str, Any]) -> str:
    total = sum(run["episodes"] for run in summary["runs"])
    return f"Reused {summary['reused_episodes']} of {total} episodes from an earlier run."


def aligned(table: Sequence[Sequence[str]]) -> str:
    """Return a table as plain text."""
    widths = [max(map(len, column)) for column in zip(*table)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
