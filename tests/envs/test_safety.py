"""Safety, judged in the physics. Each case also runs the bare arm, and checks that the filtered one moves."""

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env.evaluation.paper import disagreement, record
from safe_el_env.laws.settings import LAWS
from tests.helpers import (
    ARMS,
    CLUTTER,
    SIX_DOF,
    TWO_LINK,
    arm_env,
    assert_safe_and_needed,
    hold,
    obstacle,
    setup_of,
    total,
    write_scene,
)  # fmt: skip


@pytest.mark.parametrize(
    ("scene", "inner_loop"),
    [("SafeEL/TwoLinkPaper-v0", "torque"), ("SafeEL/SixDofPaper-v0", "torque"), ("SafeEL/SixDofPaper-v0", "servo")],
)
def test_the_papers_runs(scene, inner_loop):
    bare, *filtered = (record(scene, law, inner_loop=inner_loop) for law in ("none", "reshaped", "nearby"))
    assert bare.summary()["collided"]
    for trace in filtered:
        summary = trace.summary()
        assert (summary["violating_episodes"], summary["success_rate"]) == (0, 1)
        assert 0 <= summary["least_gap"] < 0.001
        assert summary["peak_speed"] <= trace.setup.parameters.max_speed
    assert disagreement(*filtered) < 1e-3


@pytest.mark.parametrize("law", LAWS)
def test_two_link(law):
    assert_safe_and_needed(TWO_LINK, law, ("random", "bang-bang", "adversarial"), seeds=4)


@pytest.mark.parametrize(("law", "inner_loop"), [("smooth", "servo"), ("standard", "torque")])
def test_six_dof(law, inner_loop):
    assert_safe_and_needed(SIX_DOF, law, inner_loop=inner_loop)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("arm", ARMS)
def test_unedited_arms(tmp_path, arm, weak):
    scene = write_scene(tmp_path, ARMS[arm], CLUTTER)
    if weak:
        setup = setup_of(scene)
        limits = np.maximum(setup.tuning.motors.max_torque / 2, 1.5 * setup.tuning.gravity)
        table = "".join(f"{body.joint} = {limit}\n" for body, limit in zip(setup.robot.bodies[1:], limits))
        scene = write_scene(tmp_path, ARMS[arm], f"{CLUTTER}[robot.max_torque]\n{table}")
    assert_safe_and_needed(scene, None, ("random", "bang-bang", "adversarial", "self-collision"), steps=60)


def test_self_contact_counts_and_is_prevented(tmp_path):
    scene, start = write_scene(tmp_path, ARMS["ours"], top="floor = false"), [0, 0, 2.0, 1.5, 0, 0]
    with arm_env(scene) as safe, arm_env(scene, safety_filter=False) as bare:
        infos = hold(safe, [0, 0, 1, 0, 0, 0], 15, q=start)
        assert total(hold(bare, [0, 0, 1, 0, 0, 0], 15, q=start), "cost_collision") > 0
    assert total(infos) == 0
    assert infos[-1]["q"][2] > 2.3


def test_a_mesh_that_we_did_not_make(tmp_path):
    duck = obstacle(mesh="package://pybullet_data/duck.obj", scale=0.1, position=[0.3, 0, 0.35], rpy=[1.57, 0, 0])
    assert_safe_and_needed(write_scene(tmp_path, extra=duck, top="floor = false"), policies=["adversarial"], seeds=3)


def test_elbow_and_tip_stay_above_the_floor():
    for safety_filter in (True, False):
        with gym.make("SafeEL/TwoLinkPaper-v0", safety_filter=safety_filter) as env:
            infos = hold(env, [-1, 0], 120, q=[0.8, 0.3])
        q1, q2 = np.array([info["q"] for info in infos]).T
        assert (total(infos, "cost_collision") == 0) == safety_filter
        assert min(np.sin(q1).min(), (0.25 * np.sin(q1) + 0.4 * np.sin(q1 + q2)).min()) > 0
        assert q1[-1] < 0.5


def test_the_filter_acts_at_every_tick_not_once_a_step():
    with gym.make(TWO_LINK, substeps=480) as safe, gym.make(TWO_LINK, substeps=480, safety_filter=False) as bare:
        (info,) = hold(safe, [-1, 0], 1, q=[2.2, 0])
        assert total(hold(bare, [-1, 0], 1, q=[2.2, 0])) == 1
    assert (info["cost"], info["intervened"]) == (0, True)


def test_a_start_inside_a_margin_backs_out():
    with gym.make("SafeEL/TwoLinkPaper-v0") as env:
        infos = hold(env, [0, 0], 60, q=[1.6, -1.0])
    assert infos[0]["gap"] < -0.02
    assert infos[-1]["gap"] > infos[0]["gap"] / 4
    assert total(infos) == 0
