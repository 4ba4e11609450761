"""Several runs of several methods, each tested on new seeds, and what they come to."""

import dataclasses
import json
import warnings
from collections.abc import Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any

from safe_el_env.base.errors import SceneWarning
from safe_el_env.base.files import write_text
from safe_el_env.base.progress import progress
from safe_el_env.envs.options import plain_options
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.job import Job, package_digest
from safe_el_env.evaluation.run import run_evaluation
from safe_el_env.training.methods import METHODS
from safe_el_env.training.ppo import FIRST_TEST_SEED, Run, require_stable_baselines, train

Result = dict[str, Any]
SCRIPTED = "straight line"  # the built-in policy `goal`, behind the shield


def tested(scene: str, policy: str, law: str, episodes: int, options: dict[str, Any]) -> dict[str, Any]:
    """Return the statistics of a policy on seeds that no training uses."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SceneWarning)  # the caller has had them
        return run_evaluation(scene, policy, [law], episodes, FIRST_TEST_SEED, 1, None, None, options)[0]["runs"][0]


def train_and_test(run: Run, episodes: int, folder: Path, scene_digest: str = "", threads: int = 1) -> Result:
    """Return a run's log and test. If the folder holds the same run, finished, return that."""
    path = folder / f"{run.method}-{run.seed}.json"
    request = dataclasses.asdict(run) | {"options": plain_options(run.options), "seconds": repr(run.seconds)}
    request |= {"test_episodes": episodes, "scene_digest": scene_digest, "code": package_digest()}
    if path.exists():
        stored = json.loads(path.read_bytes())
        if stored.get("request") != request:
            raise ValueError(f"{path} holds a run with other settings or code; choose a new folder")
        return stored
    log = train(run, path.with_suffix(".zip"), threads)
    test = tested(run.scene, str(path.with_suffix(".zip")), METHODS[run.method].law, episodes, run.options)
    result = {"format": 1, "request": request, "method": run.method, "log": log, "test": test}
    write_text(path, json.dumps(result) + "\n")
    return result


def run_baselines(runs: Sequence[Run], episodes: int, workers: int, folder: Path) -> list[Result]:
    """Return a result for each run of one scene, and last for the scripted policy."""
    require_stable_baselines()
    scene, options = runs[0].scene, runs[0].options
    job, arm = Job.prepare(scene, "goal", options)
    arm.close()
    scripted = {"method": SCRIPTED, "log": None, "test": tested(scene, "goal", "smooth+shield", episodes, options)}
    processes = min(workers, len(runs))
    threads = workers // processes  # with fewer runs than workers, the rest step their arms
    with local_executor(processes) as pool, progress("training", len(runs), "run") as bar:
        futures = [pool.submit(train_and_test, run, episodes, folder, job.scene_digest, threads) for run in runs]
        try:
            for future in as_completed(futures):
                future.result()
                bar.update()
        finally:
            for future in futures:
                future.cancel()
    return [*(future.result() for future in futures), scripted]
