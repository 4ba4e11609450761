"""Several runs of several methods, each tested on new seeds, and what they come to."""

import dataclasses
import json
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any

from safe_el_env.base.errors import SceneWarning
from safe_el_env.base.files import digest, write_text
from safe_el_env.base.progress import progress
from safe_el_env.envs.options import plain_options
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.job import Job, package_digest
from safe_el_env.evaluation.policies import why_not_built_in
from safe_el_env.evaluation.run import run_evaluation
from safe_el_env.laws.choice import BARE
from safe_el_env.training.methods import METHODS, SHIELD
from safe_el_env.training.ppo import FIRST_TEST_SEED, Run, require_stable_baselines, train

Result = dict[str, Any]
SCRIPTED = "straight line"  # the built-in policy `goal`, behind the shield


def _result(method: str, scene: str, policy: str, episodes: int, options: dict[str, Any]) -> Result:
    """Test a policy with and without the shield, on seeds that no training uses. `test` is as it was trained."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SceneWarning)  # the caller has had them
        summary, *_ = run_evaluation(scene, policy, [SHIELD, BARE], episodes, FIRST_TEST_SEED, 1, None, None, options)
    shielded, bare = summary["runs"]
    is_bare = method in METHODS and METHODS[method].law == BARE
    return {"method": method, "test": bare if is_bare else shielded, "shielded": shielded, "bare": bare}


def train_and_test(run: Run, episodes: int, folder: Path, scene_digest: str = "", threads: int = 1) -> Result:
    """Return a run's log and tests. If the folder holds the same run, finished, return that."""
    path = folder / f"{run.method}-{run.seed}.json"
    request = dataclasses.asdict(run) | {"options": plain_options(run.options), "seconds": repr(run.seconds)}
    request |= {"test_episodes": episodes, "scene_digest": scene_digest, "code": package_digest()}
    if path.exists():
        stored = json.loads(path.read_bytes())
        if stored.get("request") != request:
            raise ValueError(f"{path} holds a run with other settings or code; choose a new folder")
        return stored
    log = train(run, model := path.with_suffix(".zip"), threads)
    tests = _result(run.method, run.scene, str(model), episodes, run.options)
    result = {"format": 1, "request": request, "log": log, **tests}
    write_text(path, json.dumps(result) + "\n")
    return result


def _digest_of_user_code(run: Run) -> str:
    """Hash the modules that a run names, once they are imported, but not what those import or read."""
    names = [each.partition(":")[0] for each in (run.scene, run.options.get("task", "")) if ":" in each]
    files = [getattr(sys.modules.get(name), "__file__", None) for name in names]
    return "".join(digest(Path(file).read_bytes()) for file in files if file)


def run_baselines(runs: Sequence[Run], episodes: int, workers: int, folder: Path) -> list[Result]:
    """Return a result for each run of one scene, and last for the scripted policy, if that can play there."""
    require_stable_baselines()
    scene, options = runs[0].scene, runs[0].options
    job, env = Job.prepare(scene, "goal", options)
    with env:
        has_script, content = not why_not_built_in("goal", env), job.scene_digest + _digest_of_user_code(runs[0])
    processes = min(workers, len(runs))
    threads = workers // processes  # with fewer runs than workers, the rest step their arms
    with local_executor(processes) as pool, progress("training", len(runs) + has_script, "run") as bar:
        futures = [pool.submit(train_and_test, run, episodes, folder, content, threads) for run in runs]
        if has_script:
            futures.append(pool.submit(_result, SCRIPTED, scene, "goal", episodes, options))
        try:
            for future in as_completed(futures):
                future.result()
                bar.update()
        finally:
            for future in futures:
                future.cancel()
    return [{"log": None} | future.result() for future in futures]
