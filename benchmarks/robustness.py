"""How large a model error the shielded arm survives, and whether `info` warns of a larger one in time."""

import itertools
from concurrent.futures import Executor

from common import SIX_DOF_V1, attack, count, show, write_scene

from safe_el_env.evaluation.episode import Row
from safe_el_env.evaluation.executors import local_executor
from safe_el_env.scene.file import scene_path

EPISODES, STEPS = 20, 60
LEVELS = {
    ("payload", "kg"): (0.1, 0.5, 2, 5, 10, 20),
    ("mass_error", "heavier"): (0.2, 0.5, 1, 2),
    ("mass_error", "lighter"): (-0.2, -0.4, -0.6, -0.9),
    ("friction_error", "of the limit"): (0.01, 0.05, 0.2, 0.6),
    ("torque_disturbance", "of the limit"): (2e-4, 0.02, 0.05, 0.1, 0.2),
    ("position_noise", "rad"): (3e-4, 3e-3, 0.03, 0.1),
    ("velocity_noise", "rad/s"): (0.005, 0.01, 0.02, 0.05),
}


def scenes() -> dict[str, str]:
    """Return SixDof-v1 with no rotors and no observer, with no observer, and as it is."""
    text = scene_path(SIX_DOF_V1).read_text().replace('urdf = "..', 'urdf = "package://safe_el_env')
    text = text.replace('mesh = "', 'mesh = "package://safe_el_env/assets/') + "\n[filter]\nobserver = false\n"
    rotors = text[text.index("[robot.rotor_inertia]") : text.index("[[obstacles]]")]
    alone = write_scene("no-rotors", text.replace(rotors, "rotor_inertia = 0\n"))
    return {"the paper's loop": alone, "with rotors": write_scene("no-observer", text), "with both": SIX_DOF_V1}


def threshold(scene: str, option: str, levels: tuple[float, ...], pool: Executor, failed: list[Row]) -> list[str]:
    """Return the first level at which the arm leaves the margin, and the first with a violation.

    The episodes of the latter go to `failed`.
    """
    lost = []
    for level in levels:
        rows = attack(scene, "smooth+shield", EPISODES, pool, max_episode_steps=STEPS, **{option: level})
        if count(rows, "lost_ticks"):
            lost.append(f"{level:g}")
        if count(rows):
            failed += rows
            return [lost[0] if lost else "none", f"{level:g}"]
    return [lost[0] if lost else "none", "none"]


if __name__ == "__main__":
    loops = scenes()
    failed, rows = {name: list[Row]() for name in loops}, []
    with local_executor(2) as pool:
        for (option, unit), levels in LEVELS.items():
            cells = [threshold(scene, option, levels, pool, failed[name]) for name, scene in loops.items()]
            rows.append([f"`{option}` ({unit})", *itertools.chain(*cells)])
    show("Robustness", [["error", *(f"{name}: {what}" for name in loops for what in ("lost", "violates"))], *rows])
    for name, each in failed.items():
        print(f"{name}: {count(each, 'lost_first')} of {count(each)} violating episodes were `lost` in time")
