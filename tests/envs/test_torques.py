"""Torques as actions: hostile ones are stopped, gentle ones pass, and a user's law gets true dynamics."""

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import ARMS, CLUTTER, V1, arm_env, assert_safe_and_needed, joint, link, small_arm, write_scene

START = {"q": [0, -0.3, 1.2, 0, 0, 0]}
ERRORS = {"payload": (0, 2), "mass_error": (-0.2, 0.2), "torque_disturbance": 0.02, "velocity_noise": 0.005}


@pytest.mark.parametrize("errors", [{}, ERRORS])
def test_hostile_torques_collide_only_without_the_shield(errors):
    assert_safe_and_needed(V1, action="torque", **errors)


def test_the_same_holds_for_an_arm_with_fingers(tmp_path):
    scene = write_scene(tmp_path, ARMS["panda"], "max_speed = 1.5\n" + CLUTTER, "format = 2")
    assert_safe_and_needed(scene, action="torque", steps=50)


def test_a_follower_keeps_its_speed_limit_under_dithered_torques(tmp_path):
    limit = '<limit lower="-2.5" upper="2.5" effort="60" velocity="2"/><mimic joint="j2" multiplier="-2"/>'
    urdf = small_arm(None, link("tool"), joint("j3", "hand", "tool", more=limit))
    violations = []
    for is_filtered in (True, False):
        env = arm_env(write_scene(tmp_path, urdf, top="format = 2"), action="torque", safety_filter=is_filtered)
        env.reset(seed=0, options={"q": [0, 0]})
        violations.append(sum(env.step([push] * 2)[4]["cost_speed"] for push in [1, -0.7] * 30))
    assert violations[0] == 0 < violations[1]


@pytest.mark.parametrize("law", ["smooth+shield", "none+shield"])
def test_a_gentle_controller_in_open_space_is_left_bit_for_bit(law):
    paths = []
    for options in ({"law": law}, {"safety_filter": False}):
        env = gym.make(V1, action="torque", payload=0.05, **options)
        info, path = env.reset(seed=0, options=START)[1], []
        for step in range(100):
            target = np.add(START["q"], 0.3 * np.sin(step / 10) * np.array([1, -0.5, -0.5, 1, 1, 1]))
            *_, info = env.step(0.3 * (target - info["q"]) - 0.08 * info["qd"])
            assert not info.get("intervened")
            path.append(info["q"])
        paths.append(np.array(path))
    assert (paths[0] == paths[1]).all()
    assert np.ptp(paths[0][:, 0]) > 0.2


def test_no_torque_holds_the_arm_against_gravity_but_not_a_payload():
    sags = []
    for payload in (0, 5):
        env = gym.make(V1, action="torque", safety_filter=False, payload=payload)
        env.reset(seed=0, options=START)
        sags.append(np.abs([env.step(np.zeros(6))[4]["q"] for _ in range(10)][-1] - START["q"]).max())
    assert sags[0] < 1e-9 < 0.05 < sags[1]


def test_a_laws_state_predicts_the_next_tick_and_the_gaps():
    states = []

    def record(state):
        states.append(state)
        return state.command

    env, dt = gym.make(V1, action="torque", law=record), 1 / 240
    env.reset(seed=0, options={"q": [0, -0.1, 1.2, 0, 0, 0]})
    for _ in range(4):
        env.step([0.1, 0.1, -0.05, 0.1, 0.1, 0.1])
    before, now, after = states[-3:]
    qdd = np.linalg.solve(now.mass, now.command - now.bias)
    assert (after.qd - now.qd) / dt == pytest.approx(qdd, rel=0.02, abs=0.02)
    nearest = [state.gaps.min() for state in (before, now, after)]
    row = now.gaps.argmin()
    assert now.gap_rates[row] == pytest.approx((nearest[1] - nearest[0]) / dt, abs=2e-3)
    assert abs(now.gap_drifts[row]) > 0.1
    assert now.gap_drifts[row] + now.gradients[row] @ qdd == pytest.approx(np.diff(nearest, 2)[0] / dt**2, abs=0.015)


def test_a_law_for_torques_is_told_that_velocities_come_with_no_model():
    env = gym.make(V1, law=lambda state: state.bias)
    env.reset(seed=0)
    with pytest.raises(AttributeError, match="no 'bias'; only a law under action=\"torque\""):
        env.step(np.zeros(6))


def test_a_servo_takes_no_torques():
    with pytest.raises(ValueError, match="servo takes velocities"):
        gym.make(V1, action="torque", inner_loop="servo")
