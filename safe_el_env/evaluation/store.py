"""An evaluation's files: the journal that lets it resume, and its results."""

import contextlib
import csv
import io
import itertools
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from safe_el_env.base.files import write_text
from safe_el_env.envs.mismatch import ModelErrors
from safe_el_env.evaluation.episode import Row

Key = tuple[str, int]  # an episode's law and seed
FORMAT = 1
JOURNAL = "journal.jsonl"
RESULTS = ("summary.json", "report.html", "episodes.csv")
# Every journal's episodes have the first columns.
_FIRST_COLUMNS = (
    "law", "seed", "cost", "success", "cost_collision", "cost_joint_limit", "cost_speed", "return", "steps",
    "clearance", "peak_speed", "peak_torque", "intervention_rate", "mean_correction", "chatter", "peak_jump",
    "infeasible_ticks", "stalls", "error",
)  # fmt: skip
COLUMNS = (
    *_FIRST_COLUMNS,
    "cost_at_fault",
    "braking_ticks",
    "lost_ticks",
    "lost_first",
    "mean_speed",
    *ModelErrors._fields,
    "obstacle_clearance",
)


def _read_journal(folder: Path) -> tuple[dict[str, Any], dict[Key, Row]]:
    """Return the header, and the episodes but for those that were cut short or whose policy failed."""
    path, entries = folder / JOURNAL, []
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with contextlib.suppress(ValueError):
            entries.append(json.loads(line))
    entries = [entry for entry in entries if isinstance(entry, dict)]
    rows = [entry for entry in entries if entry.keys() >= {*_FIRST_COLUMNS, "ticks", "times"} and not entry["error"]]
    return entries[0] if entries else {}, {key_of(row): row for row in rows}


def read_episodes(folder: Path) -> dict[Key, Row]:
    return _read_journal(folder)[1]


def key_of(row: Row) -> Key:
    return row["law"], row["seed"]


def same_episode(stored: Row, played: Row) -> bool:
    """Compare all that was stored of an episode, exactly, but for its timings, and stalls, which 0.3 missed."""
    keys = stored.keys() - {"times", "stalls"}
    return all(repr(stored[key]) == repr(_as_stored(played.get(key))) for key in keys)


def _as_stored(value: Any) -> Any:
    return json.loads(json.dumps(value))


class Journal:
    """Finished episodes, a JSON line each, after a line that says what was run.

    A line that an interruption cut short is dropped, and its episode is played again. So is an
    episode whose policy failed.

    Args:
        folder: It is refused if it holds episodes of another `request`.
        request: What was asked for: the scene, the policy's name and the options.
        makers: The code that plays it. Results that other code made are set aside.
    """

    def __init__(self, folder: Path, request: dict[str, Any], makers: dict[str, Any]) -> None:
        self._folder, self._header = folder, _as_stored({"format": FORMAT, **request, **makers})
        header, self.rows = _read_journal(folder)
        changed = [key for key in self._header if header.get(key) != self._header[key]]
        asked = [key for key in changed if key not in makers]
        if self.rows and asked:
            differences = ", ".join(asked)
            raise ValueError(f"{folder} holds another evaluation (it differs in: {differences}); choose a new folder")
        if changed:
            self.set_aside(f"they differ in: {', '.join(changed)}" if header else "they have no journal")
        else:
            self._write()

    def _write(self) -> None:
        entries = (self._header, *self.rows.values())
        write_text(self._folder / JOURNAL, "".join(json.dumps(entry) + "\n" for entry in entries))

    def set_aside(self, reason: str) -> None:
        """Move the folder's results, if it has any, into a new subfolder, and start again."""
        names = [name for name in (*RESULTS, JOURNAL) if (self._folder / name).exists()]
        if self.rows or set(names) & set(RESULTS):
            candidates = (self._folder / f"earlier-{number}" for number in itertools.count(1))
            earlier = next(candidate for candidate in candidates if not candidate.exists())
            earlier.mkdir()
            for name in names:  # the journal goes last, so that an interruption leaves no results without it
                (self._folder / name).rename(earlier / name)
            warnings.warn(f"the earlier results are not reused ({reason}); they are now in {earlier}", stacklevel=2)
        self.rows = {}
        self._write()

    def add(self, row: Row) -> None:
        self.rows[key_of(row)] = row
        with (self._folder / JOURNAL).open("a") as stream:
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
