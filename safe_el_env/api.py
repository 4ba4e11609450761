"""`evaluate`, which joins the evaluation layer to the report."""

import contextlib
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from safe_el_env.evaluation.loading import PolicySource
from safe_el_env.evaluation.run import run_evaluation
from safe_el_env.evaluation.sources import EnvSource
from safe_el_env.evaluation.store import write_episodes, write_summary
from safe_el_env.evaluation.worker import playing
from safe_el_env.laws.choice import LawSource


def evaluate(
    scene: EnvSource, policy: PolicySource = "random", laws: Sequence[LawSource] | None = None, *,
    episodes: int = 100, seed: int = 0, workers: int | None = None, executor: Executor | None = None,
    out: str | os.PathLike[str] | None = None, **options: Any,
) -> dict[str, Any]:  # fmt: skip
    """Play the same seeds under each law, and return what `summary.json` holds.

    Args:
        scene: A scene, as a file or a dict; any registered id; or a function that makes an environment, wrappers
            included, or its "module:function". Each law takes the place of such an environment's own.
        policy: A built-in's name, a callable from observation to action or its "module:callable",
            or the path of a Stable-Baselines3 model. Loading a model runs code stored in it.
        laws: Names, as `gym.make` takes them, or callables. "none" is the bare arm. The default is that, and
            the environment's own law.
        episodes: Episodes for each law, on the seeds from `seed` up.
        workers: The number of local processes; by default, one for each core. They are spawned, so a
            script needs `if __name__ == "__main__":`. With 1, all runs in this process.
        executor: Runs the episodes in place of local processes.
        out: The folder for `summary.json`, `episodes.csv` and `report.html`. A run into a folder
            that holds part of the same evaluation resumes it. Episodes of a user's code are
            first played again, and reused only if all are the same.
        options: Passed to `gym.make`, such as `payload` or `max_episode_steps`. But `shield=True` puts the
            shield behind every law, and `vec_normalize` is the path of a model's statistics, or False for none.
    """
    folder = None if out is None else Path(out)
    summary, rows, job, imports = run_evaluation(
        scene, policy, laws, episodes, seed, workers, executor, folder, options
    )
    if folder:
        from safe_el_env.viz.clips import first_violations
        from safe_el_env.viz.report import write_report  # Matplotlib is slow to import

        write_episodes(folder / "episodes.csv", rows)
        write_summary(folder, summary)
        with playing, imports.in_use() if imports else contextlib.nullcontext():
            clips = first_violations(job, rows)
        write_report(folder / "report.html", summary, rows, clips)
    return summary
