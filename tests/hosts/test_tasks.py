"""The shield leaves a task alone, and its options say how much."""

import gc
import weakref

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from safe_el_env import MujocoShield, SceneError, SceneWarning, ShieldedEnv
from tests.hosts.models import (
    AT_THE_VASE,
    AT_THE_WALL,
    CUBE,
    HOME,
    WALL,
    Cell,
    actuators,
    arm,
    drive,
    load,
    reaching,
    xml,
)

TABLE = '<body name="table" pos="0.4 0 0.05"><geom type="box" size="0.2 0.3 0.05" friction="0.2"/></body>'
LOOSE = 'armature="0" damping="0"'
SIX_JOINTS = "".join(f'<joint type="slide" axis="{x}" {LOOSE}/>' for x in ("1 0 0", "0 1 0", "0 0 1"))
SIX_JOINTS += f'<joint type="ball" {LOOSE}/>'


def pressure(model, data):
    forces = np.zeros((data.ncon, 6))
    for k, force in enumerate(forces):
        mujoco.mj_contactForce(model, data, k, force)
    return forces[:, 0].sum()


def test_a_palm_presses_and_wipes_as_it_does_bare():
    text, found = xml(TABLE, arm(fingers=""), actuators().partition('<position joint="left"')[0]), []
    for active in (False, True):
        model, data = load(text)
        shield, down = MujocoShield(model, data, active=active), reaching(0.35, 0.05)
        drive(shield, down, 1.5, ramp=1)
        outcomes, _ = drive(shield, np.r_[0.5, down[1:]], 0.7, ramp=0.5)
        assert not any(each["intervened"] or each["cost"] for each in outcomes)
        found.append([pressure(model, data), data.qpos[0]])
    assert found[1] == pytest.approx(found[0], rel=0.02) and found[0][0] > 20


@pytest.mark.parametrize("joints", ["<freejoint/>", SIX_JOINTS], ids=["free", "on slides and a ball"])
def test_a_load_goes_into_a_slot_with_a_millimetre_to_spare(joints):
    slot = "".join(f'<geom type="box" size="0.02 0.01 0.03" pos="0.44 {y} 0.03"/>' for y in (-0.026, 0.026))
    model, data = load(xml(CUBE.replace("<freejoint/>", joints) + slot))
    shield, low = MujocoShield(model, data), reaching(0.334, 0.03)
    drive(shield, low, 1.5, fingers=0.035, ramp=1)
    drive(shield, low, 0.4, fingers=-0.02)
    for z in (0.15, 0.03):
        for part in np.linspace(data.body("cube").xpos[2] + 0.015, z, 10):
            drive(shield, reaching(0.334, part), 0.1, fingers=-0.02, ramp=0.1)
        drive(shield, reaching(0.334, z), 0.3, fingers=-0.02)
        assert data.body("cube").xpos[2] == pytest.approx(z - 0.015, abs=0.015) and "carried now: cube" in str(shield)
    assert not shield.contacts


@pytest.mark.parametrize("height", [0.03, 0.07, 0.11])
def test_a_hand_is_slowed_before_it_lands(height):
    speeds = []
    for active in (False, True):
        model, data = load(xml(TABLE.replace("0.4 0 0.05", f"0.4 0 {height}")))
        shield, data.ctrl[:5] = MujocoShield(model, data, active=active), reaching(0.35, 0.0)
        while not data.ncon:
            before = data.body("palm").xpos[2]
            shield.step()
        speeds.append((before - data.body("palm").xpos[2]) / model.opt.timestep)
    assert speeds[0] > 0.7 and 0.05 < speeds[1] < 0.35


def test_reacher_has_nothing_to_hit_and_is_left_alone():
    ends = []
    for env in (gym.make("Reacher-v5"), ShieldedEnv(gym.make("Reacher-v5"))):
        env.reset(seed=0)
        ends.append([env.step(np.sin([step / 5, step / 3]))[0] for step in range(50)])
    assert np.array_equal(*ends) and np.abs(np.array(ends)[..., 6]).max() > 10


def test_a_base_on_a_slide_with_no_range_is_guarded():
    robot = arm().replace(
        '<geom type="cylinder" size="0.07 0.05" pos="0 0 0.05"/>',
        '<joint name="x" type="slide"/><geom size="0.05" pos="0 0 0.06"/>',
    )
    text = xml(WALL, robot, actuators() + '<velocity joint="x" kv="500" forcerange="-200 200"/>')
    for active in (False, True):
        model, data = load(text)
        with pytest.warns(SceneWarning, match="'x' has no range"):
            shield = MujocoShield(model, data, active=active, law="none")
        data.ctrl[-1] = 1
        assert any([shield.step()["cost"] for _ in range(400)]) != active and data.qpos[0] > 0.15


@pytest.mark.parametrize("target", [AT_THE_WALL, AT_THE_VASE])
def test_only_avoid_guards_the_avoided_bodies_alone(target):
    model, data = load()
    outcomes, touched = drive(MujocoShield(model, data, "vase", only_avoid=True), target, 1.5, ramp=1)
    assert not any(each["cost"] for each in outcomes) and abs(data.qpos[0]) > 0.3
    assert {name for pair in touched - {frozenset(("world", "vase"))} for name in pair} & {"wall", "vase"} == (
        {"wall"} if target is AT_THE_WALL else set()
    )


@pytest.mark.parametrize(("limit", "pan", "roll"), [(None, 9, 9), (0.5, 0.5, 0.5), ({"pan": 0.8}, 0.8, 9)])
def test_max_velocity_bounds_each_joint(limit, pan, roll):
    model, data = load(xml(""))
    shield, fastest = MujocoShield(model, data, max_velocity=limit), np.zeros(2)
    data.ctrl[[0, 4]] = 1, 1
    for _ in range(1200):
        shield.step()
        fastest = np.maximum(fastest, np.abs(data.qvel[[0, 4]]))
    assert data.qpos[[0, 4]] == pytest.approx([1, 1], abs=0.02)
    assert fastest[0] > 2 if limit is None else (fastest < 1.03 * np.array([pan, roll])).all()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [({"max_velocity": {"pam": 1}}, SceneError, "pan"), ({"max_velocity": 0}, ValueError, "max_velocity"),
     ({"max_velocity": [1, 2]}, ValueError, "max_velocity"), ({"only_avoid": "vase"}, ValueError, "True or False")],
)  # fmt: skip
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        MujocoShield(*load(), **options)


@pytest.mark.parametrize("law", ["smooth", "none"])
def test_held_by_names_what_is_in_the_way(law):
    env = ShieldedEnv(Cell(), "vase", law=law)
    env.reset()
    env.step(np.r_[HOME, 0, 0])
    assert env.shield.held_by == ()
    named = {env.step(np.r_[AT_THE_VASE, 0, 0]) and env.shield.held_by for _ in range(25)} - {()}
    assert {thing for _, thing in named} == {"vase"} and {link for link, _ in named} <= {"palm", "left", "right"}


def test_disturbed_is_the_furthest_that_an_avoided_body_has_been():
    for active in (False, True):
        model, data = load()
        shield, furthest = MujocoShield(model, data, "vase", active=active), 0.0
        for step in range(30):
            drive(shield, np.r_[-0.05 * step, HOME[1:]], 0.05)
            furthest = max(furthest, np.linalg.norm(data.body("vase").xpos - [0.24, -0.24, 0.2]))
        assert shield.disturbed.keys() == {"vase"}
        assert (
            shield.disturbed["vase"] < 0.001 if active else 0.1 < furthest < shield.disturbed["vase"] < furthest + 0.42
        )
    shield.reset()
    assert shield.disturbed == {"vase": 0}


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_gymnasiums_checker_passes():
    check_env(ShieldedEnv(Cell(), "vase"), skip_render_check=True)


def test_every_step_of_a_vector_has_the_key():
    envs = gym.make_vec("PlainCell-v0", 2, "sync", wrappers=[ShieldedEnv], max_episode_steps=2)
    envs.reset()
    assert all(envs.step([[*HOME, 0, 0]] * 2)[-1]["_safe_el"].all() for _ in range(5))


def test_a_model_is_let_go_at_the_next_hard_reset_with_no_help_from_the_collector():
    first, data = load()
    shield, alive = MujocoShield(first, data, "vase"), []
    gc.disable()
    try:
        for _ in range(3):
            model, data = load()
            alive += [weakref.ref(model.body_pos), weakref.ref(data.qpos)]
            shield.reset(model, data)
            drive(shield, AT_THE_VASE, 0.5)
        assert [each() is not None for each in alive] == [False] * 4 + [True] * 2
    finally:
        gc.enable()
