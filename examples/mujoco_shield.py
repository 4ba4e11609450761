"""Drive an arm with position actuators in MuJoCo, with the shield and without. Its contacts are the judge."""

from pathlib import Path

import mujoco
import numpy as np

from safe_el_env import Shield

spec = mujoco.MjSpec.from_file(str(Path(__file__).parents[1] / "urdf" / "six_dof.urdf"))
spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
spec.add_exclude(bodyname1="world", bodyname2="shoulder")  # the base is merged into the world
spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[2, 2, 1])
spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, size=[0.15, 0.4, 0.4], pos=[0.6, 0, 0.4])
for joint in spec.joints:
    joint.armature = 0.1
    spec.add_actuator(target=joint.name, trntype=mujoco.mjtTrn.mjTRN_JOINT).set_to_position(kp=20_000, kv=400)
model, substeps = spec.compile(), 10
data, dt = mujoco.MjData(model), substeps * model.opt.timestep
shield = Shield(Path(__file__).with_name("mujoco_cell.toml"), dt, margin=0.02, max_acceleration=8)

for shielded in (False, True):
    collisions, speeds, statuses = 0, [], set()
    for seed in range(20):
        mujoco.mj_resetData(model, data)
        data.qpos[:] = data.ctrl[:] = [0, -0.5, 1, 0, 0.5, 0]
        shield.reset(data.qpos)
        rng, touched = np.random.default_rng(seed), False
        for step in range(300):
            if step % 100 == 0:
                target = rng.uniform(*model.jnt_range.T)
            if shielded:
                data.ctrl[:], _, status = shield.step(position=target, measured=data.qpos)
                statuses.add(status)
            else:
                data.ctrl += np.clip(target - data.ctrl, -dt, dt)
            for _ in range(substeps):
                mujoco.mj_step(model, data)
                touched |= data.ncon > 0
            speeds.append(np.linalg.norm(data.qvel))
        collisions += touched
    print(f"shield={shielded}, episodes with a contact: {collisions}, mean speed: {np.mean(speeds):.2f}", statuses)
