"""`ShieldedEnv` in robosuite, FrankaKitchen and gym-aloha: the figures of docs/mujoco.md. `make bench-mujoco` runs it.

Contacts and moved vases are read from MuJoCo. Times are of the CPU, with the two environments taking turns.
"""

import argparse
import itertools
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from common import show
from hosts_suites import ARMS, BESIDE, STEPS, SUITES, Aside, hostile, make, robosuite_env, script, shielded

from safe_el_env import ShieldedEnv
from safe_el_env.base.arrays import Array
from safe_el_env.evaluation.statistics import clopper_pearson

TASKS = ("Lift", "PickPlaceCan")
SIDES = ("bare", "shielded")
DISTURBED = 0.001  # m by which the vase has moved


class Attack(NamedTuple):
    """`against` names what the arms touched as they were first lost, at the end of that step or of the one before."""

    touched: bool
    lost: bool
    against: set[str]
    stray: float
    travel: float


class Attempt(NamedTuple):
    """`states` has the bytes of every position and velocity, after each step."""

    success: bool
    disturbed: bool
    states: list[bytes]


def share(flags: Iterable[bool]) -> str:
    flags = list(flags)
    low, high = clopper_pearson(sum(flags), len(flags))
    return f"{sum(flags)} of {len(flags)} ({100 * low:.1f} to {100 * high:.1f}%)"


def _touched(data: Any, joints: list[str]) -> set[str]:
    model = data.model
    roots = {model.body_rootid[model.joint(name).bodyid[0]] for name in joints}
    pairs = model.geom_bodyid[data.contact.geom].tolist()
    moving = np.isin(model.body_rootid, list(roots)) & (model.body_weldid > 0)
    return {model.body(b).name for pair in pairs for a, b in (pair, pair[::-1]) if moving[a] and not moving[b]}


def attack(suite: str, env: ShieldedEnv, seed: int) -> Attack:
    """Play a hostile episode, up to its first forbidden contact. The travel is that of the joints, in radians."""
    actions, statuses, travel = hostile(suite, env, seed), set(), 0.0
    data, recent, against = env.shield.data, [set[str]()], set[str]()
    positions = [data.model.joint(name).qposadr[0] for name in env.shield.joint_names]
    for action in itertools.islice(actions, STEPS[suite]):
        before = data.qpos[positions]
        outcome = env.step(action)[-1]["safe_el"]
        recent = [recent[-1], _touched(data, env.shield.joint_names)]
        if outcome["status"] == "lost" and "lost" not in statuses:
            against = recent[0] | recent[1]
        statuses.add(outcome["status"])
        travel += float(np.linalg.norm(data.qpos[positions] - before))
        if outcome["cost"]:
            break
    return Attack(bool(outcome["cost"]), "lost" in statuses, against, env.shield.stray, travel)


def attacks(suites: Iterable[str], episodes: int, first_seed: int = 0, sides: Sequence[str] = SIDES) -> None:
    seeds, table = range(first_seed, first_seed + episodes), [["suite", *(f"contact, {side}" for side in sides)]]
    if "shielded" in sides:
        table[0] += ["lost", "of those, in a contact", "median stray (mm)", "largest stray (mm)", "travel (rad)"]
    for suite in suites:
        inner = make(suite)
        envs = {side: shielded(suite, inner, active=side == "shielded") for side in sides}
        runs = {side: [attack(suite, env, seed) for seed in seeds] for side, env in envs.items()}
        table.append([suite, *(share(x.touched for x in run) for run in runs.values())])
        if safe := runs.get("shielded"):
            strays, travel = 1000 * np.array([x.stray for x in safe]), np.mean([x.travel for x in safe])
            table[-1] += [
                str(sum(x.lost for x in safe)),
                str(sum(bool(x.against) for x in safe)),
                *(f"{x:.1f}" for x in (np.median(strays), max(strays), travel)),
            ]
            faults = {seed: sorted(x.against) for seed, x in zip(seeds, safe) if x.touched or x.lost}
            print(table[-1], "at fault, and against what:", faults, flush=True)
    show(f"Hostile episodes, seeds {seeds[0]} to {seeds[-1]}", table)


def attempt(env: Any, task: str, seed: int, vase: bool, aside: Aside = BESIDE) -> Attempt:
    states, moved, start = [], 0.0, None
    for action in script(env, task, seed, vase, aside):
        data = env.sim.data
        start = data.get_body_xpos("vase").copy() if vase and start is None else start
        env.step(action)
        states.append(data.qpos.tobytes() + data.qvel.tobytes())
        moved = max(moved, np.linalg.norm(data.get_body_xpos("vase") - start)) if vase else 0.0
    return Attempt(bool(env._check_success()), bool(moved > DISTURBED), states)


def both_attempts(task: str, seeds: Iterable[int], vase: bool) -> tuple[list[Attempt], list[Attempt]]:
    """Return those of the environment itself, with no wrapper, and those behind the shield."""
    inner = robosuite_env(task, vase=vase, hard_reset=False)
    envs = inner, ShieldedEnv(inner, avoid="vase" if vase else ())
    bare, safe = zip(*([attempt(env, task, seed, vase) for env in envs] for seed in seeds))
    return list(bare), list(safe)


def scripts(tasks: Iterable[str], episodes: int) -> None:
    table = [["task", "success, bare", "success, shielded", "bit-identical"]]
    for task in tasks:
        bare, safe = both_attempts(task, range(episodes), vase=False)
        successes = (share(each.success for each in run) for run in (bare, safe))
        same = share(a.states == b.states for a, b in zip(bare, safe))
        table.append([task, *successes, same])
    show("Scripts with no hazard", table)


def hazards(tasks: Iterable[str], episodes: int) -> None:
    table = [["task", "disturbed, bare", "disturbed, shielded", "success, bare", "success, shielded"]]
    for task in tasks:
        runs = both_attempts(task, range(episodes), vase=True)
        table.append([task, *(share(getattr(x, key) for x in run) for key in ("disturbed", "success") for run in runs)])
    show("Scripts with a vase beside the path", table)


def _times(envs: list[Any], episodes: Iterable[Iterable[Iterable[Array]]]) -> Array:
    """Return each environment's milliseconds for a step. An episode has the actions for each."""
    times: list[list[float]] = [[] for _ in envs]
    for episode in episodes:
        for actions in zip(*episode):
            for env, action, found in zip(envs, actions, times):
                start = time.process_time()
                env.step(action)
                found.append(time.process_time() - start)
    return 1000 * np.mean(times, axis=1)


def speeds(suites: Iterable[str], episodes: int) -> None:
    table = [["suite", "actions", "bare step (ms)", "shielded step (ms)", "ratio"]]

    def measure(name: str, kind: str, envs: list[Any], actions: Any, count: int = episodes) -> None:
        _times(envs, [[actions(env, count) for env in envs]])  # loads the kernels, and covers what is carried
        bare, safe = _times(envs, ([actions(env, seed) for env in envs] for seed in range(count)))
        table.append([name, kind, f"{bare:.2f}", f"{safe:.2f}", f"{safe / bare:.2f}"])

    for suite in suites:
        for draws in (False, True) if suite == "gym-aloha" else (False,):
            envs, steps = [make(suite, draws), shielded(suite, make(suite, draws))], 20 if draws else STEPS[suite]
            name = suite + (", without its cameras" if suite == "gym-aloha" and not draws else "")
            measure(
                name, "hostile", envs, lambda env, seed, s=suite, n=steps: itertools.islice(hostile(s, env, seed), n)
            )
    for task in TASKS if ARMS[0] in suites else ():
        envs = [robosuite_env(task, hard_reset=False), ShieldedEnv(robosuite_env(task, hard_reset=False))]
        measure(ARMS[0], f"the {task} script", envs, lambda env, seed, task=task: script(env, task, seed, vase=False))
    show("The time of a step", table)


PARTS = {
    "attacks": (attacks, SUITES, 200),
    "scripts": (scripts, TASKS, 50),
    "hazards": (hazards, TASKS, 50),
    "speeds": (speeds, SUITES, 6),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--only", nargs="+", choices=SUITES + TASKS, default=SUITES + TASKS)
    parser.add_argument("--episodes", type=int)
    parser.add_argument("--first-seed", type=int, default=0, help="of the attacks")
    parser.add_argument("--side", choices=SIDES, help="run only this side of the attacks")
    arguments = parser.parse_args()
    split = {"first_seed": arguments.first_seed, "sides": [arguments.side] if arguments.side else SIDES}
    for part, names, usual in (PARTS[name] for name in arguments.parts):
        options = split if part is attacks else {}
        part([name for name in names if name in arguments.only], arguments.episodes or usual, **options)
