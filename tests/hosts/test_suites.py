"""`ShieldedEnv` in robosuite, FrankaKitchen and gym-aloha. These are short runs of benchmarks/hosts.py."""

import sys
from pathlib import Path

import gymnasium as gym
import pytest

from safe_el_env import SceneError, ShieldedEnv
from safe_el_env.hosts.mujoco import guarding

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "benchmarks"))
from hosts import attack, both_attempts
from hosts_contact import SCRIPTS, scores
from hosts_suites import RANDOMISED, SUITES, make, robosuite_env, shielded


@pytest.mark.parametrize("suite", [suite for suite in SUITES if RANDOMISED.get(suite) != 0])
def test_hostile_actions_make_a_forbidden_contact_only_without_the_shield(suite):
    inner = make(suite)
    envs = shielded(suite, inner, active=False), shielded(suite, inner)
    bare, safe = ([attack(suite, env, seed) for seed in range(2 if suite in RANDOMISED else 4)] for env in envs)
    assert any(each.touched for each in bare)
    assert not any(each.touched for each in safe)
    assert min(each.travel for each in safe) > 0.3


def test_a_harmless_script_is_the_bare_one_to_the_bit():
    bare, safe = both_attempts("Lift", range(2), vase=False)
    assert [each.states for each in safe] == [each.states for each in bare]
    assert all(each.success for each in safe)


def test_a_script_gets_past_a_vase_that_it_would_disturb():
    bare, safe = both_attempts("PickPlaceCan", range(2), vase=True)
    assert any(each.disturbed for each in bare)
    assert not any(each.disturbed for each in safe)
    assert any(each.success for each in safe)


@pytest.mark.parametrize("task", SCRIPTS)
def test_a_script_presses_inserts_and_pulls_as_it_does_bare(task):
    bare, safe = scores(task, range(2))
    assert sum(safe) >= 0.9 * sum(bare) > 0


def test_a_hard_reset_builds_no_cover_of_the_robot_again(monkeypatch):
    env = ShieldedEnv(robosuite_env("Lift", hard_reset=True))
    env.reset()
    before = env.shield.data
    monkeypatch.setattr(guarding, "arm_scene", None)
    env.reset()
    assert env.shield.data is not before
    assert env.step([0.0] * 7)[-1]["safe_el"]["status"] == "free"


def test_an_arm_on_a_mocap_weld_is_refused():
    with pytest.raises(SceneError, match="dragged by a weld"):
        ShieldedEnv(gym.make("gymnasium_robotics:FetchReach-v4")).reset()


def test_a_hand_with_no_arm_is_refused():
    with pytest.raises(SceneError, match="hand with no arm"):
        ShieldedEnv(gym.make("gymnasium_robotics:HandManipulateBlock-v1")).reset()


def test_a_dm_control_environment_is_refused():
    from dm_control import suite

    with pytest.raises(TypeError, match="TimeStep"):
        ShieldedEnv(suite.load("reacher", "easy"))
