"""What is pinned of release 0.2.0. Run by that release, this module wrote `files/0.2/behaviour.json`."""

import numpy as np

from safe_el_env import Shield
from tests.released import cases

FILES = cases.FILES / "0.2"
CELL = str(FILES / "cell.toml")
V1 = "SafeEL/SixDof-v1"
UPRIGHT = [0, -0.3, 1.2, 0, 0, 0]


def slow_near_things(state):
    """A user's law that reads every field."""
    velocity = 0.9 * state.command + 0.1 * state.qd - 0.01 * state.q
    for gap, gradient in zip(state.gaps, state.gradients):
        shortfall = max(-state.parameters.outer_slope * gap / 4 - gradient @ velocity, 0)
        velocity = velocity + shortfall * gradient / (gradient @ gradient + 1e-2)
    return velocity


EPISODES = {
    "SixDof-v1": (V1, {}),
    "Clutter": ("SafeEL/Clutter-v0", {}),
    "Dodge": ("SafeEL/Dodge-v0", {}),
    "Carry": ("SafeEL/Carry-v0", {}),
    "joint positions, wrong model": (V1, {"action": "joint_position", "payload": (0, 3), "mass_error": 0.1}),
    "twists, braking only": (V1, {"action": "tip_twist", "law": "none+shield"}),
    "a user's law": (V1, {"law": slow_near_things, "shield": True}),
    "a user's scene": ("SafeEL/Arm-v0", {"scene": CELL}),
}
# The scene, the shield's arguments, and the command. Each heads for an obstacle, but the last.
SHIELDS = {
    "position": (V1, {"dt": 1 / 30}, {"position": [0, 1.5, 1.2, 0, 0, 0]}),
    "velocity": (V1, {"dt": 1 / 240, "margin": 0.02}, {"velocity": [0.1, 1, 0, 0, 0.3, 0]}),
    "velocity, braking only": (V1, {"dt": 0.1, "law": "none"}, {"velocity": [0, 1, 0, 0, 0, 0]}),
    "a user's law": (V1, {"dt": 1 / 30, "law": slow_near_things}, {"velocity": [0, 1, 0, 0, 0, 0]}),
    "a user's scene": (CELL, {"dt": 1 / 30, "max_acceleration": 4}, {"velocity": [0.1, 1, 0, 0, 0, 0]}),
    "tip velocity": (V1, {"dt": 1 / 30}, {"tip_velocity": [-0.03, 0.04, 0.02, 0, 0, 0.1]}),
}


def episode(name):
    return cases.play(*EPISODES[name])


def setpoints(name):
    """Return a shield's limits, and 20 of its setpoints over two seconds."""
    scene, options, command = SHIELDS[name]
    shield, count = Shield(scene, **options), round(2 / options["dt"])
    shield.reset(UPRIGHT)
    steps = [shield.step(**command) for _ in range(count)][:: count // 20]
    return {
        "limits": [shield.max_speed, shield.max_acceleration],
        "steps": [np.hstack(step[:2]).tolist() for step in steps],
        "statuses": [step.status for step in steps],
    }


if __name__ == "__main__":
    cases.print_record(
        episodes={name: episode(name) for name in EPISODES}, shields={name: setpoints(name) for name in SHIELDS}
    )
