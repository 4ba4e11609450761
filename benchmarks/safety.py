"""Violations in the physics, behind the shield and without, with every model error at once.

Usage: python benchmarks/safety.py [SHARE [detour]], where SHARE scales the number of episodes. It exits 1 on a
violation at fault: a contact that began while the arm was moving, or a limit passed.
"""

import sys
from collections.abc import Iterator
from concurrent.futures import Executor

from common import (
    CARRY,
    CLUTTERED,
    DODGE,
    SIX_DOF_V1,
    TWO_LINK,
    arm_scene,
    attack,
    count,
    giant_scene,
    hobby_scene,
    model_errors,
    show,
    write_scene,
)

from safe_el_env.evaluation.executors import local_executor
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.file import load_scene, scene_path


def cases() -> Iterator[tuple[str, str, float, int]]:
    """Yield a name, a scene, the greatest payload, and the number of episodes."""
    yield from (("`SixDof-v1`", SIX_DOF_V1, 5, 3000), ("`Dodge-v0`", DODGE, 1, 2000))
    yield from (("`Clutter-v0`", CLUTTERED, 1, 1600), ("`Carry-v0`", CARRY, 2, 1200))
    yield from ((arm, arm_scene(arm, max_payload=3), 3, 1000) for arm in ("Panda", "xArm6", "iiwa"))
    yield from (("a hobby arm", hobby_scene(), 0.1, 800), ("a giant arm", giant_scene(), 100, 600))
    text = scene_path(TWO_LINK).read_text().replace('urdf = "..', 'max_payload = 0.5\nurdf = "package://safe_el_env')
    yield "two-link", write_scene("two-link", f"format = 2\n{text}"), 0.5, 1000


def measure(name: str, scene: str, payload: float, episodes: int, pool: Executor) -> list:
    safe = attack(scene, "smooth+shield", episodes, pool, detour="detour" in sys.argv, **model_errors(payload))
    bare = attack(scene, "none", min(episodes, 100 if scene == DODGE else 20), pool, **model_errors(payload))
    at_fault = [row for row in safe if row["cost_at_fault"] or row["cost_joint_limit"] or row["cost_speed"]]
    row = [
        name, len(safe), sum(row["ticks"] for row in safe), len(at_fault), count(safe, "cost_collision"),
        count(safe, "lost_ticks"), f"{payload:g}", f"{Setup(load_scene(scene)).parameters.command_limit:.2f}",
        f"{count(bare, 'cost_collision')} of {len(bare)}",
    ]  # fmt: skip
    print(*row, *(f"seed {x['seed']}" for x in safe if x in at_fault or x["lost_ticks"]), file=sys.stderr, flush=True)
    return row


def main(share: float) -> int:
    with local_executor(2) as pool:
        rows = [measure(*case, round(episodes * share), pool) for *case, episodes in cases()]
    totals = [sum(row[column] for row in rows) for column in range(1, 6)]
    header = ["scene", "episodes", "ticks", "violating at fault", "any contact", "lost", "payload (kg)"]
    show("Safety", [[*header, "command limit (rad/s)", "bare: any contact"], *rows, ["all", *totals, "", "", ""]])
    return int(totals[2] > 0)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0))
