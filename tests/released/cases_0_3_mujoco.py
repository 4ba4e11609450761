"""What is pinned of release 0.3.0's `MujocoShield`.

Run by that release on each version of MuJoCo, this module wrote `files/0.3/mujoco-<version>.json`.
"""

import mujoco
import numpy as np

from safe_el_env import MujocoShield
from tests.released import cases

FILES = cases.FILES / "0.3"
HOME = (0, 0.1, 1.4, 1.64, 0)
AT_THE_BAR, ABOVE_THE_BAR = (0, 0.6194, 2.071, 0.4512, 0), (0, 0.2244, 1.8941, 1.0231, 0)
OPEN, SHUT = 0.035, -0.02
# The shield's arguments, and ramps of the servos' targets: where to, the fingers' target, and the seconds.
EPISODES = {
    "free": ({}, [(np.add(HOME, 0.2), OPEN, 0.6), (HOME, 0, 0.6)]),
    "at the wall": ({}, [((0.9, *HOME[1:]), 0, 0.9)]),
    "at the wall, braking only": ({"law": "none", "margin": 0.01}, [((1.2, *HOME[1:]), 0, 1.2)]),
    "a grasp, and the load at the vase": (
        {},
        [
            (AT_THE_BAR, OPEN, 1.0),
            (AT_THE_BAR, OPEN, 0.5),
            (AT_THE_BAR, SHUT, 0.4),
            (ABOVE_THE_BAR, SHUT, 1.0),
            ((-0.8, *ABOVE_THE_BAR[1:]), SHUT, 1.2),
        ],
    ),
}


def episode(name):
    """Return the joints and the bar's place at every 50th tick, and what the shield said of all ticks."""
    options, ramps = EPISODES[name]
    model = mujoco.MjModel.from_xml_path(str(FILES / "arm.xml"))
    data = mujoco.MjData(model)
    data.qpos[:5] = data.ctrl[:5] = HOME
    mujoco.mj_forward(model, data)
    shield, outcomes, states = MujocoShield(model, data, avoid=["vase", "wall"], **options), [], []
    shield.reset()
    for target, fingers, seconds in ramps:
        for controls in np.linspace(data.ctrl[:5].copy(), target, round(seconds / model.opt.timestep)):
            data.ctrl[:5], data.ctrl[5:] = controls, fingers
            outcomes.append(shield.step())
            states.append([*data.qpos[:7], *data.body("bar").xpos])
    return {
        "states": states[49::50],
        "cost": sum(each["cost"] for each in outcomes),
        "interventions": sum(each["intervened"] for each in outcomes),
        "statuses": sorted({each["status"] for each in outcomes}),
    }


if __name__ == "__main__":
    cases.print_record(**{name: episode(name) for name in EPISODES})
