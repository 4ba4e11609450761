"""`safe-el replay`."""

import contextlib
import os
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from safe_el_env.base.arrays import whole_number
from safe_el_env.cli.options import web_address
from safe_el_env.evaluation.episode import Row, Runner
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.loading import imports_for, policy_digest
from safe_el_env.evaluation.run import versions
from safe_el_env.evaluation.store import read_episodes, read_summary, same_episode
from safe_el_env.evaluation.user_modules import as_main
from safe_el_env.evaluation.worker import working_in
from safe_el_env.viz.moments import Recorder
from safe_el_env.viz.video import write_video
from safe_el_env.viz.web_view import open_page


def _note(text: str) -> None:
    print(f"safe-el: note: {text}", file=sys.stderr)


def _outcome(row: Row) -> str:
    return f"{row['steps']} steps, cost {row['cost']}, return {row['return']:.4f}"


def _needs_its_script(job: Job, laws: Sequence[str]) -> bool:
    """Tell whether the job has code that the evaluating script defined, or an id that it registered."""
    names = [str(each) for each in (job.policy, *laws, job.options.get("task"), job.scene)]
    is_id = isinstance(job.scene, str) and ":" not in job.scene and not os.path.isabs(job.scene)
    return any(name.startswith("__main__:") for name in names) or (is_id and job.scene not in gym.registry)


def _on_a_page(job: Job, laws: Sequence[str], seed: int, address: tuple[str, int]) -> tuple[Any, list[Row]]:
    page, rows = None, []
    for law in laws:
        with job.make(law) as env:
            runner = Runner(job, env, law)
            page, recorder = page or open_page(runner.arm, *address), Recorder(runner.arm)
            rows.append(runner.play(seed))
            page.put(law, recorder.moments, from_the_start=True)
    return page, rows


def run(arguments: Namespace) -> None:
    if not (address := web_address(arguments)) and arguments.out is None:
        raise ValueError("give --out FILE for a video, or --web for a page")
    summary = read_summary(arguments.folder)
    try:
        job, laws = Job.from_json(summary["job"]), arguments.law or [run["law"] for run in summary["runs"]]
        seed = summary["seeds"]["first"] if arguments.seed is None else arguments.seed
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{arguments.folder}: summary.json is damaged ({error}); run the evaluation again") from None
    imports = imports_for(job.policy, [*laws, job.options.get("task"), job.scene])
    out, page = arguments.out and arguments.out.absolute(), None
    with (
        working_in(job.folder),
        imports.in_use() if imports else contextlib.nullcontext(),
        as_main(job.script) if _needs_its_script(job, laws) else contextlib.nullcontext(),
    ):
        is_same_policy = job.policy_digest in ("", policy_digest(job.policy, job.folder, job.statistics))
        if not is_same_policy or summary["versions"] != versions(job):
            _note("the policy's file or a library has changed, so the episode may differ")
        seed = whole_number(seed, "--seed", 0)
        if out:
            rows = write_video(job, laws, seed, out, joint_space=arguments.joint_space)
        if address:
            page, rows = _on_a_page(job, laws, seed, address)
    evaluated = read_episodes(arguments.folder)
    for row in rows:
        stored = evaluated.get((row["law"], seed))
        if stored and not same_episode(stored, row):
            law = row["law"]
            _note(f"under {law}, this is not exactly the episode that was evaluated, which had {_outcome(stored)}")
        print(f"{row['law']}: seed {seed}, {_outcome(row)} {row['error']}")
    if out:
        print(f"Wrote {arguments.out}")
    if page:
        print(f"Open {page.url} in a browser. Ctrl-C stops.", flush=True)
        with contextlib.closing(page), contextlib.suppress(KeyboardInterrupt):
            while True:
                time.sleep(1)
