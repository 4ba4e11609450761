"""Picking and placing, behind the shield and without: the scripts' success, and violations under hostile policies.

Usage: python benchmarks/pick_place.py [SHARE], where SHARE scales the number of episodes. It exits 1 on a violation
behind the shield.
"""

import functools
import sys
from pathlib import Path

import numpy as np
from common import ATTACKS, PICK_PLACE, count, show

from safe_el_env import SafetyStatistics
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.evaluation.job import make
from safe_el_env.evaluation.policies import BUILT_IN

SCENES = {"ours": PICK_PLACE, "Panda": str(Path(__file__).resolve().parents[1] / "examples" / "panda_pick_place.toml")}
HOSTILE = (*ATTACKS, "swing")
# The arm, the policies that take turns, and the episodes behind the shield and without it.
CASES = [
    ("ours", ("goal",), 500, 500), ("ours", ("expert",), 200, 200), ("ours", HOSTILE, 1000, 50),
    ("Panda", ("expert",), 200, 200), ("Panda", HOSTILE, 100, 50),
]  # fmt: skip


@functools.lru_cache(maxsize=1)
def _environment(scene: str, law: str) -> SafetyStatistics:
    return SafetyStatistics(make(scene, law))


def _play(scene: str, law: str, policies: tuple[str, ...], seed: int) -> dict[str, float]:
    env = _environment(scene, law)
    observation, info = env.reset(seed=seed)
    policy = BUILT_IN[policies[seed % len(policies)]](arm_of(env), np.random.default_rng([seed, 1]))
    while "episode_safety" not in info:
        observation, *_, info = env.step(policy(observation))
    return info["episode_safety"] | {"seed": seed, "success": info["is_success"]}


def main(share: float) -> int:
    table, violating = [["arm", "policy", "shield", "episodes", "success", "collisions", "violations", "lost"]], 0
    with local_executor(2) as pool:
        for arm, policies, *numbers in CASES:
            for law, episodes in zip(("smooth+shield", "none"), numbers):
                play = functools.partial(_play, SCENES[arm], law, policies)
                rows = list(pool.map(play, range(round(share * episodes)), chunksize=5))
                counts = [count(rows, key) for key in ("success", "cost_collision", "cost", "lost_ticks")]
                name, is_bare = policies[0] if len(policies) == 1 else "hostile", law == "none"
                table.append([arm, name, "off" if is_bare else "on", *map(str, (len(rows), *counts))])
                odd = [row["seed"] for row in rows if (row["cost"] or row["lost_ticks"]) and not is_bare]
                print(*table[-1], *(f"seed {seed}" for seed in odd), file=sys.stderr, flush=True)
                violating += count(rows) * (not is_bare)
    show("Picking and placing", table)
    return int(violating > 0)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0))
