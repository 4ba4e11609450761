"""An evaluation: the same seeds under each law."""

import contextlib
import dataclasses
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from safe_el_env.base.arrays import plain_number, whole_number
from safe_el_env.base.cores import usable_cores
from safe_el_env.base.progress import progress
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.envs.tasks.own import OwnTask
from safe_el_env.evaluation import loading
from safe_el_env.evaluation.episode import Row
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.job import Job, name_laws, package_digest
from safe_el_env.evaluation.loading import PolicySource, imports_for, is_model, is_user_code, policy_name
from safe_el_env.evaluation.sources import Env, EnvSource, filter_in, names_a_maker
from safe_el_env.evaluation.statistics import summarize
from safe_el_env.evaluation.store import FORMAT, Journal, Key, key_of, same_episode
from safe_el_env.evaluation.user_modules import FreshImports
from safe_el_env.evaluation.worker import Order, close_runners, playing, run_episode
from safe_el_env.laws.choice import BARE, SHIELDED, LawSource, choose, flag, is_own


def versions(job: Job) -> dict[str, str]:
    found = {"python": platform.python_version()}
    names = ["safe-el-env", "pybullet", "gymnasium", "numpy", "numba", "scipy", "trimesh"]
    if is_model(job.policy):
        names += ["stable-baselines3", "torch"]
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _play(order: Order, todo: list[Key], executor: Executor, description: str, keep: Callable[[Row], None]) -> None:
    futures = []
    try:
        with progress(description, len(todo), "episode", delay=0.5) as bar:
            futures += [executor.submit(run_episode, order, law, seed) for law, seed in todo]
            for future in as_completed(futures):
                keep(future.result())
                bar.update()
    finally:
        for future in futures:
            future.cancel()


def _open_journal(folder: Path, job: Job, user_code: bool) -> Journal:
    not_asked = "folder", "policy_digest", "statistics", "may_fly", "script"
    request = {key: x for key, x in job.to_json().items() if key not in not_asked}
    # A digest neither shows that user code is the same, nor that it acts differently.
    content = "" if user_code else job.policy_digest
    return Journal(folder, request, {"code": package_digest(), "versions": versions(job), "policy_digest": content})


def _confirm(order: Order, stored: list[Key], executor: Executor, journal: Journal) -> bool:
    """Play stored episodes again. Unless all are the same, start the journal again with the new ones.

    A sample would not do: a change to a policy may show in one episode alone.
    """
    played: list[Row] = []
    _play(order, stored, executor, "checking stored episodes", played.append)
    differing = [row for row in played if not same_episode(journal.rows[key_of(row)], row)]
    if played and not differing:
        return True
    journal.set_aside(
        f"{len(differing)} of {len(played)} episodes went differently when played again"
        if played
        else "none of their episodes is asked for again, to show that the policy is the same"
    )
    for row in played:
        journal.add(row)
    return False


def _try_out(job: Job, arm: ArmEnv, laws: Sequence[str], seed: int) -> None:
    """Meet errors here, and fill the caches once, not in every worker."""
    for law in laws:
        if law != BARE:
            choice = job.choice(law)
            arm.new_controller(
                choose(arm.setup, choice.law, choice.shield, choice.shield and job.options.get("detour", False))
            )
    arm.reset(seed=seed)


def _usual_law(env: Env, shield: bool | None) -> dict[str, LawSource]:
    """Return the law that a user's environment came with, or else the scene's default, by its name."""
    if own := filter_in(env):
        choice = own.choice if shield is None else own.choice._replace(shield=shield)
    else:
        choice = choose(arm_of(env).setup, None, shield)
    return {choice.name: choice.law}


class Evaluation(NamedTuple):
    """What `summary.json` holds, every episode's row, and what can play one again."""

    summary: dict[str, Any]
    rows: list[Row]
    job: Job
    imports: FreshImports | None


def run_evaluation(
    scene: EnvSource, policy: PolicySource, laws: Sequence[LawSource] | None, episodes: int, seed: int,
    workers: int | None, executor: Executor | None, folder: Path | None, options: dict[str, Any],
) -> Evaluation:  # fmt: skip
    """Play the episodes that `folder` does not hold yet."""
    seed = whole_number(seed, "seed", 0)
    seeds = range(seed, seed + whole_number(episodes, "episodes"))
    workers = usable_cores() if workers is None else whole_number(workers, "workers")
    options = {name: plain_number(value) for name, value in options.items()}
    shield = options.pop("shield", None)
    named = name_laws([laws] if isinstance(laws, str) or callable(laws) else laws or (), shield)
    is_made = callable(scene) or names_a_maker(scene)
    imports = imports_for(policy, [*named.values(), options.get("task"), is_made and scene])
    with playing, imports.in_use() if imports else contextlib.nullcontext():
        job, env = Job.prepare(scene, policy, options, named)
        with env:
            arm, factory = arm_of(env), loading.policy_factory(job.policy, job.folder, job.statistics, env)
            if not named:
                named = {BARE: BARE} | _usual_law(env, shield)
                job = dataclasses.replace(job, law_objects={k: law for k, law in named.items() if callable(law)})
            names = list(named)
            if flag(options.get("detour", False), "detour") and not any(name.endswith(SHIELDED) for name in names):
                raise ValueError(f"only the shield takes detours, and none of the laws has it: {', '.join(names)}")
            user_code = is_made or isinstance(arm.task, OwnTask) or is_user_code(job.policy, factory)
            _try_out(job, arm, names, seed)
    order, wanted = Order(job, imports), [(law, seed) for seed in seeds for law in names]
    journal = _open_journal(folder, job, user_code) if folder else None
    stored = [key for key in wanted if journal and key in journal.rows]
    doubtful, reused = [(law, seed) for law, seed in stored if user_code or is_own(law)], len(stored)
    workers = min(workers, max(len(wanted) - reused + len(doubtful), 2))
    with contextlib.nullcontext(executor) if executor else local_executor(workers) as pool:
        if journal and (user_code or doubtful) and not _confirm(order, doubtful, pool, journal):
            reused = 0
        done = journal.rows if journal else {}
        keep = journal.add if journal else lambda row: done.update({key_of(row): row})
        _play(order, [key for key in wanted if key not in done], pool, "evaluating", keep)
        if workers == 1 and not executor:  # a process of its own would end with the pool
            pool.submit(close_runners).result()
    if callable(job.policy):  # a replay loads it by name, so the digest of its pickle could never match
        job = dataclasses.replace(job, policy_digest="")
    summary = {
        "format": FORMAT,
        "runs": [summarize(law, policy_name(job.policy), [done[law, seed] for seed in seeds]) for law in names],
        "seeds": {"first": seeds[0], "last": seeds[-1]},
        "reused_episodes": reused,
        "job": job.to_json(),
        "parameters": dataclasses.asdict(arm.parameters),
        "versions": versions(job),
        "code": package_digest(),
    }
    return Evaluation(summary, [done[law, seed] for law in names for seed in seeds], job, imports)
