"""What is pinned of release 0.1.0. Run by that release, this script wrote `files/behaviour.json`."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np

from safe_el_env import Balls, Parameters, VelocityFilter

FILES = Path(__file__).with_name("files")
CELL = str(FILES / "cell.toml")
EPISODES = {
    "TwoLink": ("SafeEL/TwoLink-v0", {}),
    "TwoLinkPaper": ("SafeEL/TwoLinkPaper-v0", {}),
    "SixDofPaper": ("SafeEL/SixDofPaper-v0", {}),
    "SixDof": ("SafeEL/SixDof-v0", {}),
    "SixDof, standard": ("SafeEL/SixDof-v0", {"law": "standard", "substeps": 8, "correction_penalty": 0.1}),
    "TwoLink, wrong model": (
        "SafeEL/TwoLink-v0",
        {"payload": 0.1, "mass_error": 0.05, "torque_disturbance": 1e-3, "position_noise": 1e-4},
    ),
    "a user's scene": ("SafeEL/Arm-v0", {"scene": CELL}),
}
FILTERS = {
    "TwoLink, nearby": ("SafeEL/TwoLink-v0", "nearby"),
    "TwoLink, smooth": ("SafeEL/TwoLink-v0", "smooth"),
    "TwoLinkPaper, reshaped": ("SafeEL/TwoLinkPaper-v0", "reshaped"),
    "SixDof, smooth": ("SafeEL/SixDof-v0", "smooth"),
    "SixDof, standard": ("SafeEL/SixDof-v0", "standard"),
    "a user's scene": (CELL, None),
    "balls": (None, "nearby"),
}
INFO = ("cost", "intervened", "correction", "gap", "tracking_error", "infeasible_ticks", "applied_action", "q", "qd")


def play(env_id, options):
    """Return the first observation, which has the start and the goal, and every tenth step of a filtered run."""
    with gym.make(env_id, **options) as env:
        first, _ = env.reset(seed=7)
        actions = np.random.default_rng(1).uniform(-1, 1, (4, *env.action_space.shape)).repeat(30, axis=0)
        steps = [env.step(action) for action in actions]
    return {
        "first": first.tolist(),
        "interventions": sum(step[4]["intervened"] for step in steps),
        "steps": [np.hstack([*step[:4], *(step[4][key] for key in INFO)]).tolist() for step in steps[9::10]],
    }


def episode(name):
    return play(*EPISODES[name])


def filter_results(name):
    """Return a row of velocity, feasible and gap for each of some states."""
    scene, law = FILTERS[name]
    rng = np.random.default_rng(2)
    if scene:
        safe = VelocityFilter.from_scene(scene, law)
    else:
        safe = VelocityFilter(Balls(rng.uniform(-1, 1, (12, 2)), 0.2), Parameters.from_limits(1.0, 10.0), law)
    qs, commands = rng.uniform(-1.5, 1.5, (2, 40, len(safe.joint_names or "ab")))
    return np.column_stack(safe.batch(qs, commands)).tolist()


def print_record(**record):
    print(json.dumps(json.loads(json.dumps(record), parse_float=lambda text: round(float(text), 9))))


if __name__ == "__main__":
    print_record(
        episodes={name: episode(name) for name in EPISODES}, filters={name: filter_results(name) for name in FILTERS}
    )
