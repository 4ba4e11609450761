import numpy as np
import pytest

from safe_el_env import SceneError, SceneWarning
from safe_el_env.sim.client import Client, quiet
from tests.helpers import (
    ARMS,
    SIX_DOF,
    TWO_LINK,
    arm_env,
    assert_safe_and_needed,
    hold,
    joint,
    link,
    obstacle,
    robot,
    setup_of,
    small_arm,
    total,
    write_scene,
)  # fmt: skip

SLIDE = '<limit lower="0" upper="0.3" effort="200" velocity="0.5"/>'
FINGER = '<limit lower="0" upper="0.8" effort="5" velocity="3"/>'
# A continuous joint, a fixed joint mid-chain, a slide, a mimic, and children before their parents.
MIXED = robot(
    link("base"), link("turret", '<sphere radius="0.04"/>', "0 0 0"), link("bracket", None, inertial=""),
    link("boom", '<capsule radius="0.02" length="0.2"/>'), link("ram"),
    link("left", '<box size="0.01 0.02 0.08"/>', "0 0 0.04"), link("right", '<box size="0.01 0.02 0.08"/>', "0 0 0.04"),
    joint("grip", "ram", "left", at="0.03 0 0.26", more=FINGER),
    joint("follow", "ram", "right", at="-0.03 0 0.26", more='<mimic joint="grip" multiplier="-1" offset="0.1"/>'),
    joint("spin", "base", "turret", "continuous", axis="0 0 1", more='<dynamics damping="0.7"/>'),
    joint("bolt", "turret", "bracket", "fixed", "0.02 0 0.05"), joint("tilt", "bracket", "boom", at="0 0 0"),
    joint("slide", "boom", "ram", "prismatic", "0 0 0.2", "0 0 1", SLIDE),
)  # fmt: skip
WALL = "position = [0, 0, 1]\nrpy = [0.3, 1.5707963267948966, 0.5]"


@pytest.mark.parametrize("urdf", [*ARMS.values(), MIXED], ids=[*ARMS, "mixed"])
def test_the_models_torque_keeps_the_velocity_constant_even_on_a_wall(tmp_path, urdf):
    with arm_env(write_scene(tmp_path, urdf, WALL, "floor = false"), safety_filter=False) as env:
        arm, q = env.unwrapped, env.reset(seed=0)[1]["q"]
        dynamics, world = arm.setup.dynamics, arm.physics
        assert np.abs(hold(env, 0 * q, 10, q=q)[-1]["q"] - q).max() < 1e-6
        qd = np.random.default_rng(0).uniform(-1, 1, len(q))
        rates, state = dynamics.coupling @ qd, np.empty((2, len(world.joints)))
        for index, position, rate in zip(world.joints, dynamics.expand(q), rates):
            world.client.resetJointState(world.arm, index, position, rate)
        _, gravity, coriolis = dynamics.evaluate(q[None], qd[None])
        world.push(gravity[0] + coriolis[0] + dynamics.damping * rates)
        world.tick()
        world.read(state)
    assert state[1] == pytest.approx(rates, abs=1e-6)


def test_kinematics_and_gravity_match_pybullet_on_the_unedited_xarm(tmp_path):
    import pybullet_data

    setup, client = setup_of(write_scene(tmp_path, ARMS["xarm"])), Client()
    client.setGravity(0, 0, -9.81)
    with quiet():
        body = client.loadURDF(f"{pybullet_data.getDataPath()}/xarm/xarm6_robot.urdf", useFixedBase=True)
    for q in setup.robot.sample(np.random.default_rng(0), 10):
        for index, position in enumerate(q, 1):
            client.resetJointState(body, index, position)
        theirs = [client.getLinkState(body, index, computeForwardKinematics=True)[4] for index in range(1, 7)]
        assert setup.covers.kinematics.poses(q)[1:, :3, 3] == pytest.approx(np.array(theirs), abs=1e-6)
        gravity = client.calculateInverseDynamics(body, q.tolist(), [0.0] * 6, [0.0] * 6)
        assert setup.dynamics.evaluate(q[None], 0 * q[None])[1][0] == pytest.approx(gravity, abs=1e-6)


@pytest.mark.parametrize(("izz", "expected"), [(0.030000001, [0.01, 0.02, 0.03]), (0.05, [0.02, 0.03, 0.05])])
def test_the_physics_keeps_the_inertia_of_a_flat_plate_and_of_a_repaired_link(tmp_path, izz, expected):
    tensor = f'<inertia ixx="0.01" iyy="0.02" izz="{izz}" ixy="0" ixz="0" iyz="0"/>'
    hand = link("hand", inertial=f'<inertial><mass value="1"/>{tensor}</inertial>')
    with arm_env(write_scene(tmp_path, small_arm(hand)), safety_filter=False) as env:
        world = env.unwrapped.physics
        assert world.client.getDynamicsInfo(world.arm, world.joints[1])[2] == pytest.approx(expected)


def test_an_empty_tool_frame_changes_no_torque(tmp_path):
    torques = []
    for tool in ((), ('<link name="tool0"/>', joint("flange", "hand", "tool0", "fixed"))):
        with arm_env(write_scene(tmp_path, small_arm(None, *tool))) as env:
            hold(env, [0.5, 0.5], 3, q=[0.5, 0.5])
            torques.append(env.unwrapped.ticks.torque)
    assert torques[0] == pytest.approx(torques[1])
    assert np.abs(torques[0]).max() > 1


def test_the_arm_is_moved_by_torques_alone():
    with arm_env(TWO_LINK, safety_filter=False) as env:
        env.reset(options={"q": [0.8, 0]})
        state = np.empty((2, 2))
        for _ in range(24):
            env.unwrapped.physics.tick()
        env.unwrapped.physics.read(state)
    assert state[1, 0] < -1  # with no torque, it falls


def test_the_inner_loop_is_stable_at_the_papers_gain():
    with arm_env("SafeEL/TwoLinkPaper-v0") as env:
        assert env.unwrapped.parameters.gain == 800
        env.reset(options={"q": [2.2, -0.3]})
        infos = [env.step(np.array([1, -1]) * (-1) ** (step // 10))[4] for step in range(60)]
    assert max(info["tracking_error"] for info in infos) < 0.0105
    assert max(np.linalg.norm(info["qd"]) for info in infos) == pytest.approx(0.2618, abs=1e-3)


def test_every_kind_of_joint_is_handled(tmp_path):
    scene = write_scene(tmp_path, MIXED, obstacle(box=[0.1, 0.1, 1], position=[0.35, 0, 0.5]))
    with arm_env(scene) as env:
        arm = env.unwrapped
        assert arm.joint_names == ["grip", "spin", "tilt", "slide"]
        infos = hold(env, [0.1, 0.7, 0, 0.7], 160, q=[0.2, 0, 0, 0.05])
        follower = arm.physics.joints[[body.joint for body in arm.setup.robot.bodies[1:]].index("follow")]
        position = arm.physics.client.getJointState(arm.physics.arm, follower)[0]
        assert total(infos) == 0
        assert infos[-1]["q"] == pytest.approx([0.8, 8, 0, 0.3], abs=0.2)
        assert position == pytest.approx(0.1 - infos[-1]["q"][0], abs=1e-4)
        assert 0.45 < max(info["qd"][3] for info in infos) <= 0.5
    with arm_env(scene, safety_filter=False) as bare:
        infos = hold(bare, [0, 0, 0, 1], 20, q=[0.2, 0, 0, 0.05])
    assert total(infos, "cost_speed") > 0
    assert total(infos, "cost_joint_limit") > 0
    assert_safe_and_needed(scene, seeds=2)


def test_an_arm_too_weak_to_hold_itself_up_is_told_so(tmp_path):
    with pytest.raises(SceneError, match=r"too weak.*'shoulder' has 15 N m.*15\.7"):
        arm_env(write_scene(tmp_path, extra="max_torque = { shoulder = 15 }"))


def test_a_barely_strong_arm_is_slowed_and_told_so(tmp_path):
    scene = write_scene(tmp_path, extra="max_torque = { shoulder = 17, elbow = 7 }")
    with pytest.warns(SceneWarning, match="cannot brake|touches the floor"):
        assert setup_of(scene).parameters.command_limit < 1
    assert_safe_and_needed(scene, seeds=2, steps=150)


@pytest.mark.parametrize("option", ["payload", "mass_error", "torque_disturbance", "position_noise", "velocity_noise"])
def test_each_mismatch_reaches_the_physics_and_is_seeded(option):
    runs = []
    for level in (0.0, 0.02, 0.02):
        with arm_env(SIX_DOF, **{option: level}) as env:
            runs.append(hold(env, [0] * 6, 4, q=[0, -0.5, -0.5, 0, 0, 0], goal=[1] * 6)[-1]["qd"])
    assert np.abs(runs[0]).max() < 1e-9 < np.abs(runs[1]).max()
    assert np.array_equal(runs[1], runs[2])
