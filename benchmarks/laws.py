"""Every law on both arms, on the same seeds: the goal policy for usefulness, the adversarial one for safety."""

from common import SIX_DOF, TWO_LINK, show

from safe_el_env import evaluate
from safe_el_env.evaluation.executors import local_executor

EPISODES = 100
CASES = (
    ("two-link", TWO_LINK, ["none", "standard", "reshaped", "nearby", "smooth"]),
    ("six-joint", SIX_DOF, ["none", "standard", "smooth"]),
)

if __name__ == "__main__":
    rows: list = [
        ["arm", "law", "violating episodes", "success", "intervention", "chatter (mrad/s)", "largest jump (rad/s)",
         "infeasible ticks", "time (us): median, p99"]
    ]  # fmt: skip
    with local_executor(2) as pool:
        for name, scene, laws in CASES:
            both = [
                evaluate(scene, policy, laws, episodes=EPISODES, executor=pool)["runs"]
                for policy in ("goal", "adversarial")
            ]
            for goal, attack in zip(*both):
                time = attack["filter_time_us"]
                rows.append(
                    [name, f"`{goal['law']}`", f"{goal['violating_episodes']}, {attack['violating_episodes']}",
                     f"{goal['success_rate']:.0%}", f"{attack['intervention_rate']:.0%}",
                     f"{1000 * attack['chatter']:.1f}",
                     f"{attack['peak_jump']:.2f}", goal["infeasible_ticks"] + attack["infeasible_ticks"],
                     "{median:.0f}, {p99:.0f}".format(**time) if time else "-"]
                )  # fmt: skip
    show("The laws", rows)
