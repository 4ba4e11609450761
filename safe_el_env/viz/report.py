"""The self-contained HTML report of an evaluation."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from safe_el_env.base.files import write_text
from safe_el_env.evaluation.episode import Row
from safe_el_env.viz.clips import Clip
from safe_el_env.viz.figures import law_colors
from safe_el_env.viz.tables import Run, results_table, reuse_note

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d232b; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .9rem; border-bottom: 1px solid #dde1e6; text-align: left; white-space: pre }
th { background: #f2f4f7 } img { width: 30rem; max-width: 100% } code { background: #f2f4f7; padding: .1rem .3rem }
figure { display: inline-block; vertical-align: top; width: 22.5rem; max-width: 100%; margin: 0 1rem 1rem 0 }
"""
_SPREADS = {
    "obstacle_clearance": "least clearance from obstacles and the floor (m)",
    "return": "return",
    "peak_speed": "peak speed (rad/s)",
}


def _table(rows: Sequence[Sequence[object]]) -> str:
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows)
    ]
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def _embedded(data: bytes, kind: str, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'


def _image(figure: Figure, description: str) -> str:
    figure.savefig(data := io.BytesIO(), format="svg", metadata={"Date": None})
    return _embedded(data.getvalue(), "svg+xml", description)


def _clip(clip: Clip) -> str:
    name = f"{clip.law}, seed {clip.seed}"
    picture = _embedded(clip.gif, "gif", name) if clip.gif else ""
    words = f"the first violation comes at {clip.time:.2f} s" if clip.gif else f"there is no clip, since {clip.trouble}"
    return f"<figure>{picture}<figcaption>{escape(f'{name}: {words}')}.</figcaption></figure>"


def _rates_plot(runs: Sequence[Run]) -> str:
    figure = Figure(figsize=(5.2, 3.2), layout="constrained")
    axes = figure.subplots()
    for run, color in zip(runs, law_colors([run["law"] for run in runs]).values()):
        axes.plot(
            100 * np.array(run["violation_rate_ci95"]), [run["law"]] * 2, linewidth=8, color=color,
            solid_capstyle="butt",
        )  # fmt: skip
        axes.plot(100 * run["violating_episodes"] / run["episodes"], run["law"], "k|", markersize=16)
    axes.set(xlim=(-2, 102), ylim=(len(runs) - 0.5, -0.5), xlabel="episodes with a violation (%), and 95% interval")
    return _image(figure, "Violation rates with their intervals")


def _spread_plot(runs: Sequence[Run], rows: Sequence[Row], key: str) -> str:
    figure = Figure(figsize=(5.2, 3.2), layout="constrained")
    axes = figure.subplots()
    for law, color in law_colors([run["law"] for run in runs]).items():
        axes.ecdf([row[key] for row in rows if row["law"] == law], color=color, label=f" {law}")
    axes.set(xlabel=_SPREADS[key], ylabel="share of episodes at or below")
    axes.legend()
    return _image(figure, f"Distribution of {_SPREADS[key]}")


def _plots(runs: Sequence[Run], rows: Sequence[Row]) -> list[str]:
    with matplotlib.rc_context({"text.parse_math": False, "svg.hashsalt": "safe-el"}):  # a user's law may have any name
        return [_rates_plot(runs), *(_spread_plot(runs, rows, key) for key in _SPREADS)]


def write_report(path: Path, summary: dict[str, Any], rows: Sequence[Row], clips: Sequence[Clip] = ()) -> None:
    job, runs, seeds = summary["job"], summary["runs"], summary["seeds"]
    scene = job["scene"] if isinstance(job["scene"], str) else "the scene that summary.json holds"
    unsafe = [row for row in rows if row["cost"] or row["error"]]
    unsafe.sort(key=lambda row: (not row["error"], row["law"] == "none"))
    listed = [(row["law"], row["seed"], row["cost"], row["error"]) for row in unsafe[:20]]
    settings = [
        *job["options"].items(),
        *((k, f"{v:.6g}") for k, v in summary["parameters"].items()),
        *summary["versions"].items(),
    ]
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>Safety evaluation</title><style>{_STYLE}</style><h1>Safety evaluation</h1>",
        f"<p>Policy <code>{escape(job['policy'])}</code> in <code>{escape(scene)}</code>, on seeds "
        f"{seeds['first']} to {seeds['last']} under each law. Violations are measured in the physics at every tick. "
        "Intervals are exact (Clopper-Pearson), so no violation in N episodes gives an upper bound.</p>",
        _table(results_table(runs)),
        f"<p>{reuse_note(summary)}</p>",
        "<h2>Plots</h2>",
        *_plots(runs, rows),
        f"<h2>Episodes with a violation or an error: {len(unsafe)}</h2>",
        *map(_clip, clips),
        "<p><code>episodes.csv</code> has every episode. To watch one, run "
        "<code>safe-el replay FOLDER --seed SEED --out episode.gif</code>, or give it <code>--web</code>.</p>",
        _table([("law", "seed", "violating steps", "error"), *listed]) if listed else "",
        "<h2>Settings and versions</h2>",
        _table([("name", "value"), *settings]),
        "</html>\n",
    ]
    write_text(path, "\n".join(parts))
