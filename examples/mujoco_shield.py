"""Throw an arm with position servos about in MuJoCo, with the shield and without. Its contacts are the judge."""

from pathlib import Path

import mujoco
import numpy as np

from safe_el_env import MujocoShield

model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_name("mujoco_cell.xml")))
data = mujoco.MjData(model)

for active in (False, True):
    mujoco.mj_resetData(model, data)
    shield = MujocoShield(model, data, avoid=["world", "cabinet"], active=active)  # not even the hand may touch them
    collisions, speeds, statuses = 0, [], set()
    for seed in range(20):
        mujoco.mj_resetData(model, data)
        shield.reset()
        rng, touched = np.random.default_rng(seed), False
        for tick in range(2000):
            if tick % 500 == 0:
                data.ctrl[:] = rng.uniform(*model.jnt_range.T)
            statuses.add(shield.step()["status"])  # in place of mujoco.mj_step(model, data)
            touched |= data.ncon > 0
            speeds.append(np.linalg.norm(data.qvel))
        collisions += touched
    print(f"shield={active}, episodes with a contact: {collisions}, mean speed: {np.mean(speeds):.2f}", statuses)
print(shield)
