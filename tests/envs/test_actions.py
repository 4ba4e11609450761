"""The kinds of action, and the goal env."""

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import GoalObservation, evaluate
from tests.helpers import ARMS, CLUTTERED, TWO_LINK, V1, arm_env, assert_safe_and_needed, hold, write_scene

KINDS, OPEN = ("joint_position", "tip_velocity", "tip_twist"), [1.0, -0.3, 1.0, 0.3, 0.8, 0.2]


@pytest.mark.parametrize("action", KINDS)
def test_hostile_policies_are_safe_and_the_goal_policy_succeeds(action):
    assert_safe_and_needed(V1, action=action)
    for scene in (TWO_LINK, CLUTTERED)[action == "tip_velocity" or action == "tip_twist" :]:
        (run,) = evaluate(
            scene, "goal", ["smooth+shield"], episodes=5, workers=1, action=action, max_episode_steps=100
        )["runs"]
        assert run["success_rate"] >= 0.4


@pytest.mark.parametrize(
    ("kind", "action"),
    [
        ("joint_velocity", [0.1, -0.1, 0, 0, 0.2, 0]),
        ("joint_position", [0.33, -0.17, 0.33, 0.1, 0.25, 0.08]),
        ("tip_velocity", [-0.1, 0.05, -0.1]),
        ("tip_twist", [-0.05, 0.05, 0, 0.1, 0, -0.1]),
    ],
)
def test_in_open_space_the_applied_action_is_the_action(kind, action):
    env = gym.make(V1, action=kind)
    info = hold(env, action, 12, q=OPEN, goal=[-1] * 6)[-1]
    assert env.action_space.shape == (len(action),)
    assert info["applied_action"] == pytest.approx(action, abs=0.01)


def test_a_tip_action_moves_the_tip_that_way_at_that_share_of_its_speed():
    env = gym.make(V1, action="tip_velocity")
    before, after = (env.unwrapped.setup.kinematics.tip(x["q"]) for x in hold(env, [0, 0, -0.1], 8, q=OPEN)[-2:])
    assert (after - before) / env.unwrapped.dt == pytest.approx([0, 0, -0.1 * 0.4 * 1.26 * 1.425], abs=0.002)


@pytest.mark.parametrize("action", [[0, 0, 1], [0, 0, 1, 1, 0, 0], [0, 1, 1]])
def test_at_a_singularity_the_arm_neither_races_nor_chatters(action):
    env = gym.make(V1, action="tip_twist" if len(action) == 6 else "tip_velocity")
    speeds = np.array([info["qd"] for info in hold(env, action, 80, q=[0.0] * 6, goal=[1] * 6)])
    assert np.linalg.norm(speeds, axis=1).max() < 1.5
    assert np.abs(np.diff(speeds[40:], 2, axis=0)).mean() < 0.005


def test_a_seventh_joint_leaves_its_limit_while_the_hand_keeps_its_course(tmp_path):
    env = arm_env(write_scene(tmp_path, ARMS["iiwa"], top="format = 2"), action="tip_twist")
    start = [2.7, 0.6, -2.7, 1.2, 0, 0.8, 0]
    env.reset(seed=0, options={"q": start, "goal": [0.1] * 7})
    for step in range(120):
        q = env.step([0, 0, 0.2 * (-1) ** (step // 10), 0, 0, 0])[4]["q"]
    assert np.abs(q).max() < 2.55
    assert env.unwrapped.setup.kinematics.tip(q) == pytest.approx(env.unwrapped.setup.kinematics.tip(start), abs=0.02)


def test_an_unknown_kind_is_named():
    with pytest.raises(ValueError, match="did you mean 'tip_velocity'"):
        gym.make(V1, action="tip_vel")


@pytest.mark.parametrize("name", [TWO_LINK, CLUTTERED])
def test_goal_observations_hide_the_goal_and_agree_with_the_reward(name):
    env = GoalObservation(gym.make(name))
    arm, (first, info) = env.unwrapped, env.reset(seed=1)
    other, _ = env.reset(seed=1, options={"q": info["q"], "goal": info["q"]})
    assert first in env.observation_space
    assert name == CLUTTERED or other["observation"] == pytest.approx(first["observation"], abs=1e-6)
    assert other["achieved_goal"] == pytest.approx(other["desired_goal"], abs=1e-6)
    assert env.step(np.zeros(arm.actions.size))[1:3] == (0, True)
    achieved = np.array([first["achieved_goal"], first["desired_goal"]])
    assert env.compute_reward(achieved, first["desired_goal"], [{}, {}]).tolist() == [-1, 0]
    assert gym.make(env.spec).observation_space == env.observation_space
