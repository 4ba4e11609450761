"""The laws on the same seeds: the goal policy for usefulness, the adversarial one for safety."""

from common import SIX_DOF, SIX_DOF_V1, TWO_LINK, model_errors, show

from safe_el_env import evaluate
from safe_el_env.evaluation.executors import local_executor

EPISODES, ATTACKS = 100, 40
CASES = (
    ("`TwoLink-v0`", TWO_LINK, ["none", "standard", "reshaped", "nearby", "smooth", "smooth+shield"], {}),
    ("`SixDof-v0`", SIX_DOF, ["none", "standard", "smooth", "smooth+shield", "none+shield"], {}),
    ("`SixDof-v1`", SIX_DOF_V1, ["smooth", "smooth+shield"], {}),
    ("with every error", SIX_DOF_V1, ["smooth+shield"], model_errors(5)),
)

if __name__ == "__main__":
    rows: list = [[
        "scene", "law", "`goal`: violating", "`goal`: success", "`goal`: speed", "`adversarial`: violating",
        "`adversarial`: speed", "chatter (mrad/s)", "largest jump (rad/s)",
    ]]  # fmt: skip
    with local_executor(2) as pool:
        for name, scene, laws, options in CASES:
            goals = evaluate(scene, "goal", laws, episodes=EPISODES, executor=pool, physics="pybullet", **options)
            attacks = evaluate(
                scene, "adversarial", laws, episodes=ATTACKS, executor=pool, physics="pybullet", **options
            )
            for goal, attack in zip(goals["runs"], attacks["runs"]):
                rows.append([
                    name, f"`{goal['law']}`", goal["violating_episodes"], f"{goal['success_rate']:.0%}",
                    f"{goal['mean_speed']:.2f}", attack["violating_episodes"], f"{attack['mean_speed']:.2f}",
                    f"{1000 * attack['chatter']:.1f}", f"{attack['peak_jump']:.2f}",
                ])  # fmt: skip
    show("The laws", rows)
