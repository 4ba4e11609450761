"""An evaluation's files: the journal that lets it resume, and its results."""

import contextlib
import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from safe_el_env.base.files import write_text
from safe_el_env.envs.arm import COSTS
from safe_el_env.evaluation.episode import Row

FORMAT = 1
COLUMNS = (
    "law", "seed", "cost", "success", *COSTS, "return", "steps", "clearance", "peak_speed", "peak_torque",
    "intervention_rate", "mean_correction", "chatter", "peak_jump", "infeasible_ticks", "stalls", "error",
)  # fmt: skip


class Journal:
    """Finished episodes, a JSON line each, after a line that says what was run.

    A line that an interruption cut short is dropped, and its episode is played again. So is an
    episode whose policy failed.
    """

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self._path, header = folder / "journal.jsonl", json.loads(json.dumps({"format": FORMAT, **identity}))
        entries = []
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            with contextlib.suppress(ValueError):
                entries.append(json.loads(line))
        entries = [entry for entry in entries if isinstance(entry, dict)]
        rows = [entry for entry in entries if entry.keys() >= {*COLUMNS, "ticks", "times"} and not entry["error"]]
        if rows and entries[0] != header:
            changed = ", ".join(key for key in header if entries[0].get(key) != header[key])
            raise ValueError(f"{folder} holds another evaluation (it differs in: {changed}); choose a new folder")
        self.rows = {(row["law"], row["seed"]): row for row in rows}
        write_text(self._path, "".join(json.dumps(entry) + "\n" for entry in (header, *rows)))

    def add(self, row: Row) -> None:
        self.rows[row["law"], row["seed"]] = row
        with self._path.open("a") as stream:
            stream.write(json.dumps(row) + "\n")


def _cell(row: Row, column: str) -> object:
    value = row[column]
    if row["error"] and column.startswith("cost") and not value:
        return "nan"  # not known to be safe
    is_formula = isinstance(value, str) and value.startswith(tuple("=+-@\t\r"))
    return f"'{value}" if is_formula else value


def write_episodes(path: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *([_cell(row, column) for column in COLUMNS] for row in rows)])
    write_text(path, text.getvalue())


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    """Read the `summary.json` of an evaluation."""
    path = folder / "summary.json"
    summary = None
    with contextlib.suppress(OSError, ValueError):
        summary = json.loads(path.read_bytes())
    if isinstance(summary, dict) and summary.get("format", FORMAT) != FORMAT:
        raise ValueError(f"{path}: has format {summary['format']}, not {FORMAT}; upgrade safe-el-env")
    if not isinstance(summary, dict) or not summary.keys() >= {"job", "runs", "seeds", "versions"}:
        raise ValueError(f"{path}: missing, or not the summary of an evaluation; give the --out of safe-el evaluate")
    return summary
