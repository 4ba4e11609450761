"""Pick and place in panda-gym with a blind script, with the shield and without. PyBullet's distances are the judge.

Usage: python examples/panda_gym_shield.py [EPISODES]
"""

import itertools
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from safe_el_env import Shield

HAZARD, RADIUS, ROOM = np.array([0, 0, 0.04]), 0.04, 0.13  # as in the scene file; the cube and its goal keep away
env = gym.make("panda_gym:PandaPickAndPlaceJoints-v3", max_episode_steps=200)
panda, sim, physics = env.unwrapped.robot, env.unwrapped.sim, env.unwrapped.sim.physics_client
shield = Shield(Path(__file__).with_name("panda_gym.toml"), dt=sim.dt, margin=0.01)
# The hazard does not push back, so the bare script succeeds as often as it would without it.
hazard = physics.createMultiBody(0, physics.createCollisionShape(physics.GEOM_SPHERE, RADIUS), basePosition=HAZARD)
physics.setCollisionFilterGroupMask(hazard, -1, 0, 0)
arm, cube = sim._bodies_idx["panda"], sim._bodies_idx["object"]


def joints() -> np.ndarray:
    return np.array([*map(panda.get_joint_angle, range(7)), panda.get_fingers_width() / 2])


def script(observation: dict[str, np.ndarray], is_gripped: bool) -> np.ndarray:
    """Return the joints that take the hand a little towards the cube, from above, or the cube towards its goal."""
    tip, position = observation["observation"][:3], observation["achieved_goal"]
    way = observation["desired_goal"] - position if is_gripped else position - tip
    closes = is_gripped or np.linalg.norm(way) < 0.01
    way[2] += np.clip(3 * (np.linalg.norm(way[:2]) - 0.01), 0, 0.06 if is_gripped else 0.15)
    if is_gripped and way[2] > 0.03:  # up first, and then along
        way[:2] = 0
    way *= min(0.6, 0.02 / np.linalg.norm(way))
    return np.append(panda.inverse_kinematics(panda.ee_link, tip + way, [1, 0, 0, 0])[:7], 0.0 if closes else 0.04)


def play(seed: int, shielded: bool, statuses: set[str]) -> tuple[bool, bool, int]:
    """Return whether an episode succeeded, whether the arm or the cube touched the hazard, and its steps."""
    (observation, info), is_over, is_carried, touched = env.reset(seed=seed), False, False, False
    shield.reset(joints())
    steps = 0
    while not is_over:
        q, is_gripped = joints(), all(physics.getContactPoints(arm, cube, finger) for finger in panda.fingers_indices)
        target = script(observation, is_gripped)
        if shielded:
            if is_carried and not is_gripped:
                shield.detach("cube")
            if not (is_carried and is_gripped):
                shield.move("cube", sim.get_base_position("object"), quat_xyzw=sim.get_base_orientation("object"))
            if is_gripped and not is_carried:
                shield.attach("cube", "panda_hand")
            is_carried = is_gripped
            target, _, status = shield.step(position=target, measured=q)
            statuses.add(status)
        observation, _, terminated, truncated, info = env.step((target - q) / np.append([0.05] * 7, 0.1))
        touched |= any(physics.getClosestPoints(hazard, body, 0.0) for body in (arm, cube))
        is_over, steps = terminated or truncated, steps + 1
    if is_carried:
        shield.detach("cube")
    return bool(info["is_success"]), touched, steps


def has_the_hazard_between(seed: int) -> bool:
    observation, _ = env.reset(seed=seed)
    start, goal = (observation[key][:2] - HAZARD[:2] for key in ("achieved_goal", "desired_goal"))
    return min(np.linalg.norm(start), np.linalg.norm(goal)) > ROOM and start @ goal < 0


episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 20
seeds = list(itertools.islice(filter(has_the_hazard_between, itertools.count()), episodes))
for shielded in (False, True):
    statuses: set[str] = set()
    successes, contacts, steps = np.sum([play(seed, shielded, statuses) for seed in seeds], axis=0)
    print(f"shield={shielded}, successes: {successes}, episodes with a contact: {contacts}, steps: {steps}", statuses)
