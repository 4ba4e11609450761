"""Torques as actions: hostile ones behind the shield, and a barrier-function QP beside the cascade and the shield.

Usage: python benchmarks/torques.py [EPISODES [COMPARED]]. It exits 1 on any violation behind the shield.
"""

import sys
from pathlib import Path

from common import SIX_DOF_V1, arm_scene, attack, count, model_errors, show

from safe_el_env import evaluate
from safe_el_env.base.cores import usable_cores
from safe_el_env.evaluation.executors import local_executor

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
LAWS = {
    "bare": "none", "barrier QP": "torque_barrier:barrier_qp", "cascade": "smooth", "shield": "smooth+shield"
}  # fmt: skip
MODELS = {"exact": {}, "wrong": model_errors(5.0)}


def hostile(episodes: int) -> int:
    table, violating = [["arm", "episodes", "violating", "left the margin", "peak speed", "bare: violating"]], 0
    with local_executor(usable_cores()) as pool:
        for arm in ("ours", "iiwa", "Panda"):
            scene, options = (
                arm_scene(arm, max_payload=2.0),
                model_errors(2.0) | {"action": "torque", "physics": "auto"},
            )
            rows = attack(scene, "smooth+shield", -(-episodes // 3), pool, **options)
            bare, peak = attack(scene, "none", 12, pool, **options), max(row["peak_speed"] for row in rows)
            table.append(
                [arm, len(rows), count(rows), count(rows, "lost_ticks"), f"{peak:.2f}", f"{count(bare)} of 12"]
            )
            violating += count(rows)
    show("Hostile torques behind the shield, with every model error", table)
    return violating


def compared(episodes: int) -> int:
    table, violating = [["model", "filter", "violating", "with a collision", "goal: success", "us a tick"]], 0
    for model, errors in MODELS.items():
        options = {"episodes": episodes, "action": "torque", "max_episode_steps": 100} | errors
        rams, reaches = (
            evaluate(SIX_DOF_V1, x, list(LAWS.values()), **options)["runs"] for x in ("adversarial", "goal")
        )
        for name, ram, reach in zip(LAWS, rams, reaches):
            hits, time = ram["by_cause"]["collision"]["violating_episodes"], ram["filter_time_us"]
            table.append([model, name, ram["violating_episodes"], hits, f"{reach['success_rate']:.0%}"])
            table[-1].append(f"{time['median']:.0f}" if time else "-")
        violating += rams[-1]["violating_episodes"] + reaches[-1]["violating_episodes"]
    show(f"Filters of torques, in {episodes} episodes of 5 s", table)
    return violating


if __name__ == "__main__":
    counts = [*map(int, sys.argv[1:]), *(1000, 20)[len(sys.argv) - 1 :]]
    sys.exit(int(hostile(counts[0]) + compared(counts[1]) > 0))
