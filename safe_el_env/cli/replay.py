"""`safe-el replay`."""

import sys
from argparse import Namespace

from safe_el_env.base.arrays import whole_number
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.loading import policy_digest
from safe_el_env.evaluation.run import versions
from safe_el_env.evaluation.store import read_summary
from safe_el_env.viz.video import write_video


def run(arguments: Namespace) -> None:
    summary = read_summary(arguments.folder)
    try:
        job, laws = Job.from_json(summary["job"]), arguments.law or [run["law"] for run in summary["runs"]]
        seed = summary["seeds"]["first"] if arguments.seed is None else arguments.seed
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{arguments.folder}: summary.json is damaged ({error}); run the evaluation again") from None
    if policy_digest(job.policy, job.folder) != job.policy_digest or summary["versions"] != versions():
        print("safe-el: note: the policy's file or a library has changed, so the episode may differ", file=sys.stderr)
    for row in write_video(
        job, laws, whole_number(seed, "--seed", 0), arguments.out, joint_space=arguments.joint_space
    ):
        outcome = f"{row['steps']} steps, cost {row['cost']}, return {row['return']:.4f}"
        print(f"{row['law']}: seed {seed}, {outcome} {row['error']}")
    print(f"Wrote {arguments.out}")
