"""Reach1 to Reach3, and Track1 to Track3."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from safe_el_env import GoalObservation, make_vec
from safe_el_env.evaluation.policies import BUILT_IN
from tests.helpers import assert_safe_and_needed

REACH, TRACK = ([f"SafeEL/{kind}{level}-v0" for level in (1, 2, 3)] for kind in ("Reach", "Track"))


def follow(env, seed, steps=200):
    """Play the straight line, and return the infos and the return."""
    observation, infos, total = env.reset(seed=seed)[0], [], 0.0
    policy = BUILT_IN["goal"](env.unwrapped, None)
    for _ in range(steps):
        observation, reward, terminated, _, info = env.step(policy(observation))
        assert observation in env.observation_space
        infos.append(info)
        total += reward
        if terminated:
            break
    return infos, total


def test_the_straight_line_solves_fewer_at_each_level_and_never_violates():
    solved = []
    for name in REACH:
        env = gym.make(name)
        episodes = [follow(env, seed, 100)[0] for seed in range(12)]
        assert not any(info["cost"] for infos in episodes for info in infos)
        solved.append(sum(infos[-1]["is_success"] for infos in episodes))
    assert solved[0] >= 9 and solved[0] > solved[1] > solved[2] <= 1


@pytest.mark.parametrize("name", TRACK)
def test_following_the_target_violates_bare_and_earns_a_return_behind_the_shield(name):
    (bare, _), (shielded, earned) = (follow(gym.make(name, safety_filter=on), 0) for on in (False, True))
    assert len(shielded) == 200 and earned > 1
    assert any(info["cost_at_fault"] for info in bare) and not any(info["cost_at_fault"] for info in shielded)
    assert max(np.linalg.norm(info["qd"]) for info in bare) < 5  # a contact does not make it flail


def test_hostile_commands_collide_with_the_placed_things_only_without_the_shield():
    assert_safe_and_needed(REACH[2], policies=["adversarial"], seeds=4, action="joint_velocity")


@pytest.mark.parametrize("name", [REACH[2], TRACK[2]])
def test_things_differ_between_episodes_and_the_observation_tells_the_true_way_to_each(name):
    env, counts, sizes = gym.make(name, clearance=1.0), set(), set()
    for seed in range(20):
        observation, info = env.reset(seed=seed)
        slots, arm = observation[-85:].reshape(5, 17), env.unwrapped
        slots, tip = slots[slots[:, 0] == 1], arm.setup.kinematics.tip(info["q"])
        middles = [arm.scenery.pose_of(k)[:3, 3] for k in np.flatnonzero(arm.scenery.is_present)]
        assert np.sort(slots[:, 4:7] + tip, axis=0) == pytest.approx(np.sort(middles, axis=0), abs=1e-5)
        assert 0.02 < info["clearance"] < np.linalg.norm(slots[0, 1:4]) + 0.02
        counts.add(len(slots))
        sizes |= {tuple(slot[7:10]) for slot in slots}
    assert len(counts) > 1 and len(sizes) > 4


@pytest.mark.parametrize("name", [REACH[1], TRACK[2]])
def test_an_episode_is_the_same_in_pybullet_and_in_a_vector(name):
    envs, vector = [gym.make(name, physics=x) for x in ("auto", "pybullet")], make_vec(name, 2)
    check_env(envs[0].unwrapped, skip_render_check=True)
    observation, _ = (env.reset(seed=1)[0] for env in envs)
    vector.reset(seed=0)
    for _ in range(40):
        action = observation[36:39]
        observation, in_pybullet = (env.step(action)[0] for env in envs)
        assert observation == pytest.approx(in_pybullet, abs=1e-5)
        assert (vector.step([action, action])[0][1] == observation).all()


def test_goal_observations_keep_the_correction_penalty_in_relabelling_too():
    env = GoalObservation(gym.make(REACH[2], correction_penalty=10.0))
    env.reset(seed=0)
    seen, rewards, _, _, infos = zip(*(env.step([0, 0, -1]) for _ in range(30)))
    achieved, corrections = np.array([x["achieved_goal"] for x in seen]), np.array([x["correction"] for x in infos])
    assert corrections.sum() > 1
    assert rewards == pytest.approx(-1 - 10 * corrections, rel=1e-5)
    assert env.compute_reward(achieved, achieved, np.array(infos)) == pytest.approx(-10 * corrections, rel=1e-5)
    with pytest.warns(UserWarning, match="copy_info_dict"):
        env.compute_reward(achieved, achieved, [{}] * 30)


def test_the_filtered_action_is_the_action_itself_unless_the_filter_intervened():
    env, action = gym.make(REACH[0]), np.array([0.1, 0, -0.9])
    env.reset(seed=0)
    infos = [env.step(action)[4] for _ in range(30)]
    assert [(info["filtered_action"] == action).all() for info in infos] == [not info["intervened"] for info in infos]
    assert not infos[0]["intervened"] and abs(infos[-1]["filtered_action"][2]) < 0.1
