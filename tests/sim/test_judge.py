"""The cost counts every contact and invents none."""

from pathlib import Path

import numpy as np
import pytest
import trimesh

from safe_el_env import VelocityFilter
from safe_el_env.scene.file import load_scene
from safe_el_env.sim.contacts import Contacts
from safe_el_env.sim.judge import Judge
from tests.helpers import (
    ARMS,
    CLUTTER,
    SIX_DOF,
    TWO_LINK,
    arm_env,
    hold,
    joint,
    link,
    obstacle,
    robot,
    small_arm,
    total,
    write_scene,
)

FILES = Path(__file__).with_name("files")
SWING = '<limit lower="-3" upper="3" effort="60" velocity="4"/>'
ROD = robot(
    link("base", None),
    link("rod", '<box size="1 0.004 0.004"/>', "0.5 0 0"),
    joint("swing", "base", "rod", at="0 0 0.5", axis="0 0 1", more=SWING),
)


def test_rods_three_millimetres_apart_never_collide(tmp_path):
    with arm_env(write_scene(tmp_path, FILES / "tongs.urdf"), law="smooth") as env:
        env.reset(seed=0, options={"q": [0, 0, 0]})
        actions = [[0, 1, 0.05]] * 10 + [[0, 1, -0.05]] * 10 + [[0, 1, 0]] * 60
        infos = [env.step(action)[4] for action in actions]
    assert total(infos) == 0
    assert max(info["tracking_error"] for info in infos) < 0.045  # so nothing pushed it
    assert infos[-1]["q"][1] > 3


@pytest.mark.parametrize("wire", [{"cylinder": [0.0005, 1]}, {"box": [0.001, 0.001, 1]}, {"mesh": "wire.stl"}])
def test_every_pass_through_a_wire_counts_and_no_near_miss_does(tmp_path, wire):
    trimesh.creation.cylinder(0.0005, 1, sections=6).export(tmp_path / "wire.stl")
    for distance, hits in ((0.95, True), (1.003, False)):
        extra = "max_speed = 3.2" + obstacle(**wire, position=[distance, 0, 0.5])
        with arm_env(write_scene(tmp_path, ROD, extra), safety_filter=False) as env:
            runs = [hold(env, [1], 12, q=[start], goal=[3]) for start in np.linspace(-1, -0.987, 14)]
        assert [total(infos, "cost_collision") > 0 for infos in runs] == [hits] * 14
        assert any(infos[-1]["q"][0] > 0.3 for infos in runs)


def test_the_first_penetrating_step_costs():
    with arm_env(TWO_LINK, safety_filter=False, substeps=1) as env:
        world = env.unwrapped.physics
        for start in np.linspace(2.0, 2.2, 10):
            env.reset(options={"q": [start, 0], "goal": [0.5, 2]})
            while world.clearance(0.1) > 1e-4:
                info = env.step([-1, 0])[4]
                assert not info["cost"] or world.clearance(0.1) < 1e-3
            assert info["cost_collision"] == 1 or world.clearance(0.1) > 0


def test_a_push_counts_though_nothing_touches_yet():
    """PyBullet stops a solid that is about to touch, and may leave it a hair short."""
    with arm_env(TWO_LINK, safety_filter=False) as env:
        world, angles = env.unwrapped.physics, [1.3, 2.2]
        for _ in range(40):
            world.place(np.array([np.mean(angles), 0]))
            angles[int(world.clearance(0.1) > 2e-6)] = np.mean(angles)
        for speed, pushed in ((0.0, False), (-1.0, True)):
            world.place(np.array([angles[1], 0]), np.array([speed, 0]))
            world.push(env.unwrapped.setup.dynamics.evaluate(np.array([[angles[1], 0]]), np.zeros((1, 2)))[1][0])
            assert world.clearance(0.1) > 0
            assert world.tick() == pushed


@pytest.mark.parametrize(
    ("limit", "cause"),
    [('lower="-0.3" upper="0.3" velocity="9"', "joint_limit"), ('lower="-3" upper="3" velocity="0.5"', "speed")],
)
def test_a_follower_is_judged_by_its_own_limits(tmp_path, limit, cause):
    follower = joint("j3", "hand", "finger", more=f'<limit {limit} effort="3"/><mimic joint="j2"/>')
    scene = write_scene(tmp_path, small_arm(None, link("finger"), follower))
    for payload, pushed in ((0, False), (6, True)):  # too much for the follower's motor alone
        with arm_env(scene, payload=payload, inner_loop="servo", safety_filter=False) as env:
            infos = hold(env, [0, 0], 6, q=[0.5, 0.1])
        assert np.abs(infos[-1]["q"] - [0.5, 0.1]).max() < 0.1
        assert (total(infos, f"cost_{cause}") > 0) == pushed


def test_ignoring_one_mesh_does_not_excuse_being_inside_another(tmp_path):
    trimesh.creation.box([5, 5, 5]).export(tmp_path / "room.stl")
    meshes = obstacle(mesh="room.stl", name="A") + obstacle(mesh="room.stl", name="B", position=[9, 0, 0])
    for ignored, cost in (("B", 2), ("A", 0)):
        pairs = f'ignore_pairs = [["arm", "{ignored}"], ["hand", "{ignored}"]]'
        scene = write_scene(tmp_path, small_arm(), pairs + meshes)
        with arm_env(scene, safety_filter=False) as env:
            assert total(hold(env, [0, 0], 2, q=[0, 0], goal=[1, 1]), "cost_collision") == cost
        assert (VelocityFilter.from_scene(scene)([0, 0], [0, 0]).gap < 0) == bool(cost)


def test_the_cost_begins_on_entering_a_mesh_and_ends_on_leaving_it(tmp_path):
    trimesh.creation.box([0.3, 0.3, 0.3]).export(tmp_path / "block.stl")
    bead = robot(
        link("base", None),
        link("bead", '<sphere radius="0.01"/>', "1 0 0"),
        joint("swing", "base", "bead", at="0 0 0.5", axis="0 0 1"),
    )
    contacts = Contacts(load_scene(write_scene(tmp_path, bead, obstacle(mesh="block.stl", position=[1, 0, 0.5]))))
    angles, shifts, began = np.arange(-0.3, 0.31, 0.1), np.zeros((2, 2, 3)), np.zeros((1, 2), dtype=bool)
    contacts.start(angles[:1], shifts[0])
    steps = [np.array([[[a], [0.0]], [[b], [0.0]]]) for a, b in zip(angles, angles[1:])]  # noqa: RUF007
    assert [contacts.follow(path, shifts, began) for path in steps] == [False, True, True, True, True, False]


def test_the_servo_converges_on_a_strongly_coupled_arm(tmp_path):
    with arm_env(write_scene(tmp_path, FILES / "chain.urdf"), inner_loop="servo") as env:
        env.reset(seed=0)
        actions = np.random.default_rng(0).choice([-1.0, 1.0], (20, 3)).repeat(10, axis=0)
        infos = [env.step(action)[4] for action in actions]
    assert total(infos) == 0
    assert max(info["tracking_error"] for info in infos) < 0.045
    assert np.mean([np.linalg.norm(info["qd"]) for info in infos]) > 0.5


@pytest.mark.parametrize("arm", ["ours", "panda"])
def test_the_judges_solids_are_pybullets(tmp_path, arm):
    scene = write_scene(tmp_path, ARMS[arm], CLUTTER + obstacle(sphere=0.1, position=[0, 0.4, 0.5]))
    with arm_env(scene, safety_filter=False, substeps=1) as env:
        setup, world, judge = env.unwrapped.setup, env.unwrapped.physics, env.unwrapped.judge
        assert judge.left_out == setup.left_out
        found = []
        for q in setup.robot.expand(setup.robot.sample(np.random.default_rng(0), 500)):
            world.place(q)
            judge.start(q)
            found.append((judge.review(np.array([[q, 0 * q]] * 2), False).collision, world.clearance(0.01)))
    touching, distances = np.array(found).T
    assert touching[distances < -1e-3].all()
    assert not touching[distances > 1e-3].any()
    assert 0.2 < touching.mean() < 0.8


def test_the_judge_does_not_depend_on_the_covers(monkeypatch, empty_cache):
    monkeypatch.setattr("safe_el_env.collision.build.links.SKIN", -0.05)
    with arm_env(SIX_DOF) as env:
        infos = hold(env, [0, 1, 0, 0, 0, 0], 30, q=[0, -0.3, 1.2, 0, 0, 0], goal=[1] * 6)
    first = next(info for info in infos if info["cost_collision"])
    assert first["gap"] > 0  # the filter believed that it was clear


@pytest.mark.parametrize(
    ("is_pushed", "widths", "counts"),
    [
        (True, [0.04, 0.042, 0.041, 0.0399], [False, False, False]),
        (True, [0.04, 0.042, 0.043, 0.042], [False, True, True]),
        (True, [0.04, 0.039, 0.041, 0.0405], [False, True, True]),
        (False, [0.04, 0.042, 0.041, 0.0405], [True, True, True]),
    ],
)
def test_a_finger_may_be_beyond_its_limit_only_on_its_way_back_from_an_allowed_contact(is_pushed, widths, counts):
    scene = load_scene("SafeEL/PickPlace-v0")
    judge = Judge(scene, 1.5, np.zeros((2, len(scene.obstacles) + 1, 3)))
    states = np.array([[[0, -0.3, 1.2, 0, 0, 0, width, width], [0] * 8] for width in widths], dtype=float)
    judge.start(states[0, 0])
    assert [
        judge.review(states[k : k + 2], False, handles=is_pushed and k == 0).joint_limit for k in range(3)
    ] == counts
