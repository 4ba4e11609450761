"""`safe-el baselines`."""

import csv
import io
import json
import re
from argparse import Namespace
from pathlib import Path

from safe_el_env.base.arrays import whole_number
from safe_el_env.base.cores import usable_cores
from safe_el_env.base.files import write_text
from safe_el_env.cli.options import environment_options
from safe_el_env.evaluation.job import source_name
from safe_el_env.evaluation.store import FORMAT
from safe_el_env.training.baselines import run_baselines
from safe_el_env.training.methods import METHODS
from safe_el_env.training.ppo import Run
from safe_el_env.training.seeds import summarize_methods
from safe_el_env.viz.figures import save
from safe_el_env.viz.learning import learning_figure, learning_table
from safe_el_env.viz.tables import aligned


def run(a: Namespace) -> None:
    scene = str(source_name(a.scene))
    out = a.out or Path("out", re.sub(r"[^\w-]", "_", f"{Path(a.scene).stem}-baselines"))
    seeds, steps = range(whole_number(a.seeds, "--seeds")), whole_number(a.steps, "--steps")
    methods, options = dict.fromkeys(a.method or METHODS), environment_options(a)
    runs = [Run(scene, method, seed, steps, options) for method in methods for seed in seeds]
    workers = usable_cores() if a.workers is None else whole_number(a.workers, "--workers")
    results = run_baselines(runs, whole_number(a.episodes, "--episodes"), workers, out)
    summary, text = summarize_methods(results), io.StringIO()
    csv.writer(text).writerows(table := learning_table(summary))
    write_text(out / "table.csv", text.getvalue())
    write_text(
        out / "methods.json", json.dumps({"format": FORMAT, "scene": scene, "methods": summary}, indent=2) + "\n"
    )
    save(learning_figure(results), out / "curves.png")
    print(aligned(list(zip(*table))))
    print(f"\nWrote methods.json, table.csv, curves.png, and each run's model and log to {out}")
