"""`safe-el evaluate`."""

import contextlib
import re
import sys
from argparse import Namespace
from pathlib import Path

from safe_el_env.api import evaluate
from safe_el_env.cli.options import environment_options
from safe_el_env.evaluation.executors import dask_executor
from safe_el_env.viz.tables import aligned, results_table, reuse_note


def run(a: Namespace) -> int:
    options = environment_options(a) | {"shield": a.shield}
    options["vec_normalize"] = False if a.vec_normalize == "none" else a.vec_normalize
    out = a.out or Path("out", re.sub(r"[^\w-]", "_", f"{Path(a.scene).stem}-{Path(a.policy).name}"))
    with dask_executor(a.scheduler) if a.scheduler else contextlib.nullcontext() as executor:
        summary = evaluate(
            a.scene, a.policy, a.law, episodes=a.episodes, seed=a.seed, workers=a.workers, executor=executor,
            out=out, **options,
        )  # fmt: skip
    print(f"{aligned(results_table(summary['runs']))}\n\n{reuse_note(summary)}")
    print(f"Wrote summary.json, episodes.csv and report.html to {out}")
    errors = [f"law {run['law']}, seed {x['seed']}: {x['error']}" for run in summary["runs"] for x in run["errors"]]
    if errors:
        heading = f"safe-el: the policy or law failed in {len(errors)} episodes, which do not count as safe. The first:"
        print(heading, *errors[:10], sep="\n  ", file=sys.stderr)
    return 1 if errors else 0
