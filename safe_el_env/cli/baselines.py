"""`safe-el baselines`."""

import csv
import io
from argparse import Namespace
from pathlib import Path

from safe_el_env.base.arrays import whole_number
from safe_el_env.base.cores import usable_cores
from safe_el_env.base.files import write_text
from safe_el_env.cli.options import environment_options
from safe_el_env.scene.file import built_in_id, scene_path
from safe_el_env.training.baselines import run_baselines
from safe_el_env.training.methods import METHODS
from safe_el_env.training.ppo import Run
from safe_el_env.viz.figures import save
from safe_el_env.viz.learning import learning_figure, learning_table
from safe_el_env.viz.tables import aligned


def run(a: Namespace) -> None:
    scene = built_in_id(a.scene) or str(scene_path(a.scene))
    out = a.out or Path("out", f"{Path(a.scene).stem}-baselines")
    seeds, steps = range(whole_number(a.seeds, "--seeds")), whole_number(a.steps, "--steps")
    methods, options = dict.fromkeys(a.method or METHODS), environment_options(a)
    runs = [Run(scene, method, seed, steps, options) for method in methods for seed in seeds]
    workers = usable_cores() if a.workers is None else whole_number(a.workers, "--workers")
    results = run_baselines(runs, whole_number(a.episodes, "--episodes"), workers, out)
    table, text = learning_table(results), io.StringIO()
    csv.writer(text).writerows(table)
    write_text(out / "table.csv", text.getvalue())
    save(learning_figure(results), out / "curves.png")
    print(f"{aligned(table)}\n\nWrote table.csv, curves.png, and each run's model and log to {out}")
