"""How large an error in the controller's model the filter survives, under obstacle-seeking commands."""

from concurrent.futures import Executor

from common import SIX_DOF, TWO_LINK, show

from safe_el_env import evaluate
from safe_el_env.evaluation.executors import local_executor

EPISODES = 30
LEVELS = {
    ("payload", "kg"): (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5),
    ("mass_error", "heavier"): (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2),
    ("mass_error", "lighter"): (-0.02, -0.05, -0.1, -0.2, -0.3, -0.4, -0.5, -0.6),
    ("torque_disturbance", "of the limit"): (1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05),
    ("position_noise", "rad"): (1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2),
    ("velocity_noise", "rad/s"): (0.002, 0.005, 0.01, 0.02, 0.05, 0.1),
}


def threshold(scene: str, option: str, levels: tuple[float, ...], pool: Executor) -> list:
    """Return the last level with no violation, and the first with one."""
    clean = 0.0
    for level in levels:
        options = {option: level, "max_episode_steps": 100}
        run = evaluate(scene, "adversarial", [LAW[scene]], episodes=EPISODES, executor=pool, **options)["runs"][0]
        if run["violating_episodes"]:
            causes = [
                f"{cause.replace('_', ' ')} {n}"
                for cause, each in run["by_cause"].items()
                if (n := each["violating_episodes"])
            ]
            return [f"{clean:g}", f"{level:g} ({', '.join(causes)})"]
        clean = level
    return [f"{clean:g}", "not reached"]


LAW = {TWO_LINK: "nearby", SIX_DOF: "smooth"}

if __name__ == "__main__":
    rows: list = [["error", "two-link: none at", "violations at", "six-joint: none at", "violations at"]]
    with local_executor(2) as pool:
        for (option, unit), levels in LEVELS.items():
            rows.append(
                [f"`{option}` ({unit})", *(cell for scene in LAW for cell in threshold(scene, option, levels, pool))]
            )
    show("Robustness", rows)
