"""Violations in the physics, with the filter and without, on every arm. Exits 1 if the filter has any.

Usage: python benchmarks/safety.py [SHARE], where SHARE scales the number of episodes.
"""

import sys
from concurrent.futures import Executor

from common import ARMS, TWO_LINK, arm_scene, show

from safe_el_env import evaluate
from safe_el_env.evaluation.executors import local_executor

ATTACKS = ("random", "bang-bang", "adversarial", "self-collision")


def measure(name: str, scene: str, law: str, policies: tuple[str, ...], episodes: int, pool: Executor) -> list:
    length = {"max_episode_steps": 200 if scene == TWO_LINK else 100}

    def runs(law: str, count: int) -> list[dict]:
        return [
            evaluate(scene, policy, [law], episodes=count, executor=pool, **length)["runs"][0] for policy in policies
        ]

    safe, bare = runs(law, episodes), runs("none", max(episodes // 10, 1))
    row = [
        name,
        sum(run["episodes"] for run in safe),
        sum(run["ticks"] for run in safe),
        sum(run["episodes"] - run["safe_episodes"] for run in safe),
        sum(run["infeasible_ticks"] for run in safe),
        f"{1000 * min(run['least_clearance'] for run in safe):.1f}",
        f"{max(run['peak_speed'] for run in safe):.2f}",
        f"{sum(run['by_cause']['collision']['violating_episodes'] for run in bare)}, "
        f"{sum(run['violating_episodes'] for run in bare)} of {sum(run['episodes'] for run in bare)}",
    ]
    print(*row, file=sys.stderr)
    return row


def main(share: float) -> int:
    with local_executor(2) as pool:
        rows = [measure(f"two-link, {p}", TWO_LINK, "nearby", (p,), round(1000 * share), pool) for p in ATTACKS[:3]]
        for arm in ARMS:
            for weak in (False, True):
                name = f"{arm}, half torque" if weak else arm
                rows.append(measure(name, arm_scene(arm, weak), "smooth", ATTACKS, round(125 * share), pool))
    totals = [sum(row[column] for row in rows) for column in range(1, 5)]
    header = ["arm", "episodes", "ticks", "violating episodes", "infeasible ticks", "least clearance (mm)"]
    header += ["peak speed (rad/s)", "no filter: colliding, violating episodes"]
    show("Safety", [header, *rows, ["all", *totals, "", "", ""]])
    return int(totals[2] > 0)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0))
