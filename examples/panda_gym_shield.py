"""Drive panda-gym's Panda at its table, with the shield and without. Its own contacts are the judge."""

from pathlib import Path

import gymnasium as gym
import numpy as np

from safe_el_env import Shield

STEP = 0.05  # panda-gym adds an action times this to the measured joint angles
env = gym.make("panda_gym:PandaReachJoints-v3")
panda, sim = env.unwrapped.robot, env.unwrapped.sim
shield = Shield(Path(__file__).with_name("panda_gym.toml"), dt=sim.dt, margin=0.02)


def angles() -> np.ndarray:
    return np.array([panda.get_joint_angle(joint) for joint in range(7)])


for shielded in (False, True):
    collisions, speeds, statuses = 0, [], set()
    for seed in range(20):
        env.reset(seed=seed)
        shield.reset(angles())
        rng, touched = np.random.default_rng(seed), False
        for step in range(150):
            q = angles()
            if step % 50 == 0:
                velocity = rng.uniform(-0.5, 0.5, 7) + np.eye(7)[1]  # the shoulder leans into the table
            target = q + velocity * sim.dt
            if shielded:
                target, _, status = shield.step(velocity=velocity, measured=q)
                statuses.add(status)
            env.step((target - q) / STEP)
            speeds.append(np.linalg.norm(angles() - q) / sim.dt)
            contacts = sim.physics_client.getContactPoints()
            touched |= any(contact[8] <= 0 and max(contact[3:5]) >= 0 for contact in contacts)  # but for the base
        collisions += touched
    print(f"shield={shielded}, episodes with a contact: {collisions}, mean speed: {np.mean(speeds):.2f}", statuses)
