"""Picking and placing, behind the shield and without: the scripts' success, and violations under hostile policies.

Usage: python benchmarks/pick_place.py [SHARE [on|off|"with detours" ...]], where SHARE scales the number of episodes.
It exits 1 on a violation behind the shield.
"""

import sys
from pathlib import Path

from common import ATTACKS, PICK_PLACE, attack, count, show

from safe_el_env.evaluation.executors import local_executor

SCENES = {"ours": PICK_PLACE, "Panda": str(Path(__file__).resolve().parents[1] / "examples" / "panda_pick_place.toml")}
HOSTILE = (*ATTACKS, "swing")
# The arm, the policies that take turns, and the episodes for each of the `FILTERS`.
CASES = [
    ("ours", ("expert",), 100, 100, 0), ("Panda", ("expert",), 100, 100, 0), ("Panda", HOSTILE, 50, 20, 50),
    ("ours", ("goal",), 500, 500, 500), ("Panda", ("goal",), 100, 0, 500), ("ours", HOSTILE, 1000, 50, 200),
]  # fmt: skip
FILTERS = {"on": ("smooth+shield", False), "off": ("none", False), "with detours": ("smooth+shield", True)}


def main(share: float, chosen: list[str]) -> int:
    table, violating = [["arm", "policy", "shield", "episodes", "success", "collisions", "violations", "lost"]], 0
    with local_executor(2) as pool:
        for arm, policies, *numbers in CASES:
            for (shield, (law, detour)), episodes in zip(FILTERS.items(), numbers):
                if not (episodes and shield in chosen):
                    continue
                rows = attack(SCENES[arm], law, round(share * episodes), pool, policies, detour=detour)
                counts = [count(rows, key) for key in ("success", "cost_collision", "cost", "lost_ticks")]
                name, is_bare = policies[0] if len(policies) == 1 else "hostile", law == "none"
                table.append([arm, name, shield, *map(str, (len(rows), *counts))])
                odd = [row["seed"] for row in rows if (row["cost"] or row["lost_ticks"]) and not is_bare]
                print(*table[-1], *(f"seed {seed}" for seed in odd), file=sys.stderr, flush=True)
                violating += count(rows) * (not is_bare)
    show("Picking and placing", table)
    return int(violating > 0)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0, sys.argv[2:] or list(FILTERS)))
