"""An evaluation: the same seeds under each law."""

import contextlib
import dataclasses
import os
import platform
from collections.abc import Sequence
from concurrent.futures import Executor, as_completed
from importlib import metadata
from pathlib import Path
from typing import Any

from gymnasium.vector.utils import CloudpickleWrapper

from safe_el_env.base.arrays import whole_number
from safe_el_env.base.progress import progress
from safe_el_env.evaluation.episode import Row, run_episode
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.job import BARE, Job
from safe_el_env.evaluation.loading import PolicySource, policy_factory, policy_name
from safe_el_env.evaluation.statistics import summarize
from safe_el_env.evaluation.store import FORMAT, Journal
from safe_el_env.scene.file import SceneSource


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("safe-el-env", "pybullet", "gymnasium", "numpy", "numba", "scipy", "trimesh"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _play(job: Job, todo: list[tuple[str, int]], total: int, executor: Executor, journal: Journal | None) -> list[Row]:
    futures, rows = [], []
    wrapped = CloudpickleWrapper(job)  # type: ignore[arg-type]  # so that a lambda can be sent too
    try:
        with progress("evaluating", total, "episode", initial=total - len(todo), delay=0.5) as bar:
            futures += [executor.submit(run_episode, wrapped, law, seed) for law, seed in todo]
            for future in as_completed(futures):
                rows.append(future.result())
                if journal:
                    journal.add(rows[-1])
                bar.update()
    finally:
        for future in futures:
            future.cancel()
    return rows


def run_evaluation(
    scene: SceneSource, policy: PolicySource, laws: Sequence[str] | None, episodes: int, seed: int,
    workers: int | None, executor: Executor | None, folder: Path | None, options: dict[str, Any],
) -> tuple[dict[str, Any], list[Row]]:  # fmt: skip
    """Play the episodes that `folder` does not hold yet. Return the summary, and every episode's row."""
    seeds = range(whole_number(seed, "seed", 0), seed + whole_number(episodes, "episodes"))
    workers = (os.cpu_count() or 1) if workers is None else whole_number(workers, "workers")
    laws = list(dict.fromkeys([laws] if isinstance(laws, str) else laws or ()))
    job, arm = Job.prepare(scene, policy, options, laws)
    with contextlib.closing(arm):
        laws = laws or [BARE, arm.plan.default_law]
        for law in laws:
            if law != BARE:  # fill the caches once, not in every worker
                arm.plan.barriers(arm.plan.choose_law(law))
        policy_factory(job.policy, job.folder, job.policy_digest, arm)
        arm.reset(seed=seed)
    identity = {key: value for key, value in job.to_json().items() if key != "folder"} | {"versions": versions()}
    journal = Journal(folder, identity) if folder else None
    done = dict(journal.rows) if journal else {}
    todo = [(law, seed) for seed in seeds for law in laws if (law, seed) not in done]
    with contextlib.nullcontext(executor) if executor else local_executor(min(workers, max(len(todo), 2))) as pool:
        done |= {(row["law"], row["seed"]): row for row in _play(job, todo, len(laws) * episodes, pool, journal)}
    summary = {
        "format": FORMAT,
        "runs": [summarize(law, policy_name(job.policy), [done[law, seed] for seed in seeds]) for law in laws],
        "seeds": {"first": seeds[0], "last": seeds[-1]},
        "job": job.to_json(),
        "parameters": dataclasses.asdict(arm.parameters),
        "versions": versions(),
    }
    return summary, [done[law, seed] for law in laws for seed in seeds]
