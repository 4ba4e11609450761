"""The arms and the things that the test of any order draws from."""

import functools
import tempfile
from pathlib import Path

import numpy as np

from tests.helpers import Exact, obstacle, write_scene
from tests.proof.truth import Solid, gantry, random_arm
from tests.proof.world import MARGIN, STANDOUT

JERK = "max_jerk = 2000"
FAR_AWAY = [9, 9, 9]
FREE_OBJECT = obstacle(name="toy", sphere=0.02, position=FAR_AWAY, mass=1).replace("obstacles", "objects")
SOLIDS = (
    Solid("box", (0.3, 0.3, 0.2), np.eye(4)),
    Solid("box", (0.5, 0.3, 0.02), np.eye(4)),
    Solid("box", (0.4, 0.4, 0.001), np.eye(4)),
    Solid("box", (0.002, 0.6, 0.002), np.eye(4)),
    Solid("sphere", (0.03,), np.eye(4)),
    Solid("capsule", (0.02, 0.1), np.eye(4)),
    Solid("cylinder", (0.1, 0.15), np.eye(4)),
    Solid("mesh", (0.08, 0.2, 0.08), np.eye(4), ((0, 0, 0), (0.1, 0, -0.06), (-0.11, 0, -0.07))),
)
LOADS = Solid("sphere", (0.03,), np.eye(4)), Solid("capsule", (0.008, 0.08), np.eye(4))
GAPS = (-0.025, MARGIN / 2, MARGIN + STANDOUT / 2, 0.025, 0.06)  # overlapping, inside the margin, at it, and outside
# By how much a thing is sent off, and the uncertainty that is stated of it.
ERRORS = (
    (0, 0),
    (0, 0),
    (1e-5, 0),
    (MARGIN / 2, 0),
    (MARGIN, 0),
    (0.005, 0.005),
    (0.03, 0.03),
    (0.03, 0.03),
    (0, 0.02),
)


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


@functools.cache
def scene_of(arm):
    """Return the scene of a random arm with that number, or of a gantry: -1 has fingers, and -2 has none."""
    (folder := Path(_folder().name) / str(arm)).mkdir()
    if arm < 0:
        return write_scene(
            folder, gantry(arm == -1), f"{JERK}\nmax_speed = 1\ngripper = {['j4'] * (arm == -1)}\n{FREE_OBJECT}"
        )
    urdf = random_arm(np.random.default_rng(arm))
    names = Exact(write_scene(folder, urdf)).robot.joint_names
    gripper = ["j3" if "j3" in names else "j5"] * (arm % 3 == 2)  # the last joint of a branch
    order = [names[0], *names[:0:-1]] if arm % 2 else names
    accelerations = ", ".join(f"{name} = {3 + 4 * (k % 3)}" for k, name in enumerate(names))
    limits = f"max_acceleration = {{ {accelerations} }}" if arm % 6 >= 3 else "max_speed = 3"
    return write_scene(
        folder, urdf, f"{JERK}\n{limits}\ngripper = {gripper}\njoint_order = {order}\n{FREE_OBJECT * (arm % 3 > 0)}"
    )
