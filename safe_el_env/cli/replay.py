"""`safe-el replay`."""

import contextlib
import sys
from argparse import Namespace

from safe_el_env.base.arrays import whole_number
from safe_el_env.evaluation.episode import Row
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.loading import imports_for, policy_digest
from safe_el_env.evaluation.run import versions
from safe_el_env.evaluation.store import read_episodes, read_summary, same_episode
from safe_el_env.viz.video import write_video


def _note(text: str) -> None:
    print(f"safe-el: note: {text}", file=sys.stderr)


def _outcome(row: Row) -> str:
    return f"{row['steps']} steps, cost {row['cost']}, return {row['return']:.4f}"


def run(arguments: Namespace) -> None:
    summary = read_summary(arguments.folder)
    try:
        job, laws = Job.from_json(summary["job"]), arguments.law or [run["law"] for run in summary["runs"]]
        seed = summary["seeds"]["first"] if arguments.seed is None else arguments.seed
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{arguments.folder}: summary.json is damaged ({error}); run the evaluation again") from None
    imports = imports_for(job.policy, laws)
    with imports.in_use() if imports else contextlib.nullcontext():
        is_same_policy = policy_digest(job.policy, job.folder, job.statistics) == job.policy_digest
        if not is_same_policy or summary["versions"] != versions(job):
            _note("the policy's file or a library has changed, so the episode may differ")
        seed = whole_number(seed, "--seed", 0)
        rows = write_video(job, laws, seed, arguments.out, joint_space=arguments.joint_space)
    evaluated = read_episodes(arguments.folder)
    for row in rows:
        stored = evaluated.get((row["law"], seed))
        if stored and not same_episode(stored, row):
            law = row["law"]
            _note(f"under {law}, this is not exactly the episode that was evaluated, which had {_outcome(stored)}")
        print(f"{row['law']}: seed {seed}, {_outcome(row)} {row['error']}")
    print(f"Wrote {arguments.out}")
