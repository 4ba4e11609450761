"""`make_vec` gives what single environments give, to the last bit."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import SafetyFilter, make_vec
from tests.helpers import CARRY, CLUTTERED, DODGE, PICK_PLACE, TWO_LINK, V1

ERRORS = {"mass_error": (-0.2, 0.2), "torque_disturbance": 0.02, "position_noise": 1e-4, "velocity_noise": (0, 0.005)}
COMPILED = {
    "shielded": (V1, {"correction_penalty": 0.1}),
    "bare, and crashing": (V1, {"safety_filter": False, "payload": (0, 3), "action": "joint_position"}),
    "ended by a crash": (CLUTTERED, {"law": "none", "terminate_on_violation": True, "substeps": 20}),
    "moving obstacles and every error": (DODGE, ERRORS),
    "a law alone": (CARRY, {"law": "smooth", "action": "tip_twist", "disable_env_checker": False}),
}
ONE_BY_ONE = {
    "a law in Python": (V1, {"law": lambda state: state.command / 2, "shield": True}),
    "PyBullet": (V1, {"physics": "pybullet"}),
    "format 1": (TWO_LINK, {}),
    "objects": (PICK_PLACE, {}),
}


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(ours, list | tuple):
        for each, their in zip(ours, theirs, strict=True):
            assert_same(each, their)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


def actions(count, size, steps=100):
    return np.random.default_rng(0).uniform(-1, 1, (steps // 25, count, size)).repeat(25, axis=0).astype(np.float32)


def play(envs, steps=100):
    first = envs.reset(seed=3)
    return [first, *map(envs.step, actions(*envs.action_space.shape, steps))]


@pytest.mark.parametrize("case", [*COMPILED, *ONE_BY_ONE])
def test_the_results_are_those_of_single_environments(case):
    (name, options), count = (COMPILED | ONE_BY_ONE)[case], 5 if case in COMPILED else 2
    options = options | {"max_episode_steps": 45}
    singles = gym.vector.SyncVectorEnv([lambda: gym.make(name, **options)] * count)
    expected = play(singles)
    for threads in (1, 3) if case in COMPILED else (None,):
        envs = make_vec(name, count, threads, **options)
        assert (envs._fleet is not None) == (case in COMPILED)
        assert_same(play(envs), expected)
        envs.close()
    assert sum(step[2].sum() + step[3].sum() for step in expected[1:]) >= 2 * count
    assert any(step[4]["cost"].any() for step in expected[1:]) or "crash" not in case
    singles.close()


def test_some_can_be_reset_and_each_can_be_asked_for_its_clearance():
    singles, envs, results = gym.vector.SyncVectorEnv([lambda: gym.make(CLUTTERED)] * 3), make_vec(CLUTTERED, 3), []
    for each in (singles, envs):
        play(each, 25)
        partly = each.reset(seed=9, options={"reset_mask": np.array([False, True, False])})
        results.append([partly, each.step(np.ones((3, 3))), [env.unwrapped.clearance(0.5) for env in each.envs]])
    assert_same(*results)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_goes_on_alike_and_apart(duplicate):
    envs = make_vec(V1, 3, safety_filter=False)
    play(envs, 25)
    twin = duplicate(envs)
    steps = list(map(envs.step, actions(3, 6, 50)))
    envs.close()
    assert_same(list(map(twin.step, actions(3, 6, 50))), steps)


@pytest.mark.parametrize("options", [{}, {"physics": "pybullet"}])
def test_a_bad_action_or_order_of_calls_is_refused_and_changes_nothing(options):
    envs, good = make_vec(V1, 2, **options), np.ones((2, 6))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(good)
    envs.reset(seed=0)
    for bad, why in ((good[:1], "shape"), (good * [[1], [np.nan]], "environment 1"), ("left", "numbers")):
        with pytest.raises(ValueError, match=why):
            envs.step(bad)
    after = envs.step(good)
    envs.reset(seed=0)
    assert_same(envs.step(good), after)
    envs.close()
    with pytest.raises(gym.error.ClosedEnvironmentError):
        envs.step(good)


@pytest.mark.parametrize("bad", [{"num_envs": 0}, {"threads": 0}, {"threads": 1.5}, {"api": "gym"}])
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make_vec(V1, **bad)


def test_actions_may_be_mappings_by_name():
    envs, rows = make_vec(V1, 2), actions(2, 6)[0]
    envs.reset(seed=0)
    by_name = envs.step([dict(zip(envs.envs[0].unwrapped.joint_names, row)) for row in rows])
    envs.reset(seed=0)
    assert_same(by_name, envs.step(rows))


def test_a_filter_that_is_put_on_one_arm_is_not_gone_round():
    envs = make_vec(V1, 2, safety_filter=False)
    envs.envs[1] = SafetyFilter(envs.envs[1])
    envs.reset(seed=0)
    with pytest.raises(RuntimeError, match="another filter"):
        envs.step(np.ones((2, 6)))


def test_another_packages_id_is_refused():
    with pytest.raises(TypeError, match="SafeEL"):
        make_vec("CartPole-v1", 2)


@pytest.mark.sb3
@pytest.mark.parametrize("case", [*COMPILED, "format 1"])
def test_the_results_are_those_of_stable_baselines_own_vector(case):
    from stable_baselines3.common.vec_env import DummyVecEnv

    name, options = (COMPILED | ONE_BY_ONE)[case]
    options, results = options | {"max_episode_steps": 45}, []
    for envs in (DummyVecEnv([lambda: gym.make(name, **options)] * 4), make_vec(name, 4, api="sb3", **options)):
        envs.seed(3)
        first = envs.reset()
        results.append([first, *map(envs.step, actions(4, *envs.action_space.shape)), envs.reset_infos])
        envs.close()
    assert_same(*results)
    assert sum(step[2].sum() for step in results[0][1:-1]) >= 8
