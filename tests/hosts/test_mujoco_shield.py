"""`MujocoShield` on plain models. MuJoCo's contacts are the judge."""

import copy
import re

import mujoco
import numpy as np
import pytest

from safe_el_env import MujocoShield, SceneError
from tests.hosts.models import (
    AT_THE_VASE,
    AT_THE_WALL,
    CUBE,
    HOME,
    LINKAGE,
    LOOPS,
    VASE,
    WALL,
    actuators,
    arm,
    drive,
    go_home,
    is_forbidden,
    load,
    reaching,
    thrash,
    xml,
)

TWO_ARMS = arm("a_") + arm("b_", 'pos="0 0.3 0"')
MODELS = {
    "position servos": xml(),
    "velocity servos": xml(drives=actuators(kind="velocity")),
    "motors": xml(drives=actuators(kind="motor"), integrator="Euler"),
    "weak motors": xml(drives=actuators(kind="motor", strength=0.3)),
    "RK4": xml(drives=actuators(kind="motor"), integrator="RK4"),
    "a gripper with loops": xml(arms=arm(fingers=LINKAGE), more=LOOPS),
    "two arms": xml(VASE, TWO_ARMS, actuators("a_") + actuators("b_")),
}


def bare_step(model, data):
    return lambda: mujoco.mj_step(model, data) or {"cost": 0.0}


@pytest.mark.parametrize("name", MODELS)
def test_hostile_controls_collide_only_without_the_shield(name):
    model, data = load(MODELS[name])
    shield, bare, safe = MujocoShield(model, data, avoid="vase"), [], []
    for seed in range(6):
        bare.append(thrash(model, go_home(model, data), bare_step(model, data), seed))
        go_home(model, data)
        shield.reset()
        safe.append(thrash(model, data, shield.step, seed))
    assert sum(touched for touched, _, _ in bare) >= 3
    assert [(touched, cost) for touched, cost, _ in safe] == [(False, 0)] * 6
    assert np.mean([travel for *_, travel in safe]) > 3


@pytest.mark.parametrize("law", ["standard", "none", lambda state: state.command])
def test_any_law_is_safe(law):
    model, data = load()
    outcomes, touched = drive(MujocoShield(model, data, law=law), AT_THE_WALL, 2)
    assert not any(map(is_forbidden, touched))
    assert data.qpos[0] > 0.5 and any(each["intervened"] for each in outcomes)


def test_an_inactive_shield_changes_nothing_and_its_cost_is_the_contacts():
    model, data = load()
    bare = copy.copy(data)
    for seed in range(6):
        shield = MujocoShield(model, go_home(model, data), avoid="vase", active=False)
        touched, cost, _ = thrash(model, data, shield.step, seed, seconds=0.6)
        thrash(model, go_home(model, bare), bare_step(model, bare), seed, seconds=0.6)
        assert data.qpos.tobytes() == bare.qpos.tobytes()
        assert touched == (cost > 0) == bool(shield.contacts)


@pytest.mark.parametrize("name", ["position servos", "a gripper with loops"])
def test_a_harmless_motion_is_the_bare_one_to_the_bit(name):
    (model, data), (_, bare) = load(MODELS[name]), load(MODELS[name])
    shield = MujocoShield(model, data, avoid="vase")
    for tick in range(1000):
        data.ctrl[:5] = bare.ctrl[:5] = np.add(HOME, 0.2 * np.sin(tick / 100))
        assert shield.step() == {"cost": 0, "intervened": False, "status": "free"}
        mujoco.mj_step(model, bare)
        assert (data.qpos.tobytes(), data.qvel.tobytes()) == (bare.qpos.tobytes(), bare.qvel.tobytes())


@pytest.mark.parametrize("name", ["position servos", "weak motors", "RK4"])
def test_it_acts_by_the_controls_alone_so_plain_mujoco_replays_it(name):
    (model, data), (_, replay) = load(MODELS[name]), load(MODELS[name])
    shield, changed = MujocoShield(model, data, avoid="vase"), []

    def step():
        asked, outcome = data.ctrl.copy(), shield.step()
        replay.ctrl[:] = shield.controls
        mujoco.mj_step(model, replay)
        assert (data.qpos.tobytes(), data.time) == (replay.qpos.tobytes(), replay.time)
        assert (data.ctrl == asked).all() and (replay.ctrl[5:] == asked[5:]).all()
        changed.append((replay.ctrl != asked).any())
        return outcome

    thrash(model, data, step, seed=0)
    assert sum(changed) > 100


@pytest.mark.parametrize(("avoid", "falls"), [((), True), ("vase", False), (["v?s*"], False)])
def test_a_free_body_is_ignored_unless_it_is_avoided(avoid, falls):
    model, data = load()
    outcomes, _ = drive(MujocoShield(model, data, avoid), AT_THE_VASE, 2, ramp=1)
    assert (np.linalg.norm(data.body("vase").xpos - [0.24, -0.24, 0.2]) > 0.001) == falls
    assert sum(each["cost"] for each in outcomes) == 0
    assert data.qpos[0] < -0.3


def test_an_avoided_body_is_followed_when_it_moves():
    for is_active in (False, True):
        model, data = load(xml(VASE.replace("0.24 -0.24", "2 2")))
        shield = MujocoShield(model, data, "vase", active=is_active)
        drive(shield, HOME, 0.1)
        data.qpos[7:9] = 0.24, -0.24
        _, touched = drive(shield, AT_THE_VASE, 2, ramp=1)
        assert any(map(is_forbidden, touched)) != is_active


@pytest.mark.parametrize("avoid", [(), "table"])
def test_the_hand_may_touch_what_is_fixed_unless_that_is_avoided(avoid):
    model, data = load(xml('<body name="table" pos="0.4 0 0.05"><geom type="box" size="0.2 0.2 0.05"/></body>'))
    outcomes, touched = drive(MujocoShield(model, data, avoid), reaching(0.35, 0.1), 2, ramp=1)
    assert touched == (set() if avoid else {frozenset(("table", side)) for side in ("left", "right")})
    assert sum(each["cost"] for each in outcomes) == 0
    assert data.body("left").xpos[2] < 0.17


def test_what_the_fingers_hold_is_carried_until_they_let_go():
    """Only the end of the bar can reach the vase."""
    for is_active in (False, True):
        model, data = load(xml(CUBE + VASE.replace("0.24 -0.24", "0.35 -0.35")))
        shield, up = MujocoShield(model, data, "vase", active=is_active), reaching(0.334, 0.2)
        drive(shield, reaching(0.334, 0.03), 1.5, fingers=0.035, ramp=1)
        drive(shield, reaching(0.334, 0.03), 0.4, fingers=-0.02)
        drive(shield, up, 1, fingers=-0.02, ramp=0.8)
        assert data.body("cube").xpos[2] > 0.15 and "carried now: cube" in str(shield)
        outcomes, touched = drive(shield, up - [1.2, 0, 0, 0, 0], 2, fingers=-0.02, ramp=1.5)
        assert (frozenset(("cube", "vase")) in touched) != is_active
        assert any(each["cost"] for each in outcomes) != is_active
        assert data.qpos[0] < -0.4
    drive(shield, data.qpos[:5].copy(), 0.6, fingers=0.035)
    assert "carried now: none" in str(shield)


@pytest.mark.parametrize("force", [25, 150])
def test_a_finger_that_is_forced_out_of_its_cover_is_reported_and_the_arm_goes_on(force, caplog):
    model, data = load(xml(""))
    shield, finger, turned = MujocoShield(model, data), data.joint("left"), np.add(HOME, (1, 0, 0, 0, 0))
    drive(shield, HOME, 0.3, fingers=0.035)
    finger.qfrc_applied = force
    drive(shield, HOME, 0.1, fingers=0.035)
    is_out = finger.qpos[0] > 0.035 + 0.0035 + 0.005  # its limit, a tenth of its range, and the margin
    assert finger.qpos[0] > 0.035 and is_out == (force > 100)
    outcomes, _ = drive(shield, turned, 1.5, fingers=0.035, ramp=1.0)
    assert all((each["status"] == "lost") == is_out for each in outcomes)
    assert is_out == ("the finger 'left' is forced" in caplog.text) and data.qpos[0] > 0.9
    finger.qfrc_applied = 0
    assert drive(shield, turned, 0.3, fingers=0.035)[0][-1]["status"] == "free"


def test_a_push_that_the_motors_cannot_resist_is_reported_as_lost():
    model, data = load()
    shield = MujocoShield(model, data, "vase")
    data.qfrc_applied[0] = -200
    outcomes, _ = drive(shield, HOME, 0.5)
    statuses, costs = ([each[key] for each in outcomes] for key in ("status", "cost"))
    assert 1.0 in costs and "lost" in statuses[: costs.index(1.0)]
    assert shield.stray > 0.01


def test_controls_that_are_not_numbers_do_not_get_round_it(quiet):
    for is_active in (False, True):
        model, data = load(MODELS["motors"])
        shield, data.ctrl[:] = MujocoShield(model, data, active=is_active), np.nan
        assert any([shield.step()["cost"] for _ in range(1500)]) != is_active


def test_it_says_what_it_took_for_what():
    text = str(MujocoShield(*load(xml(WALL + VASE + CUBE)), avoid="vase"))
    for line in (
        "arm joints: pan, lift, elbow, tilt, roll", "base: base", "hand: palm, left, right", "its fingers: left, right",
        "which only a hand may touch: world, wall", "avoided: vase", "of the task, and ignored: cube", "margin: 5 mm",
    ):  # fmt: skip
        assert f"{line}\n" in text


def test_the_user_may_know_better():
    model, data = load()
    shield = MujocoShield(model, data, joints=["pan", "lift", "elbow", "t*"], hand="fore", active=False)
    assert shield.joint_names == ["pan", "lift", "elbow", "tilt"]
    assert "hand: fore, wrist, palm, left, right" in str(shield)
    nearest = {}
    for margin in (0.01, 0.06):
        shield = MujocoShield(model, go_home(model, data), "vase", margin=margin, max_acceleration=10, law="none")
        drive(shield, AT_THE_VASE, 2, ramp=1)
        nearest[margin] = data.qpos[0]
    assert nearest[0.01] + 0.1 < nearest[0.06] < -0.1 and "at 10 rad/s^2, as stated" in str(shield)


def test_a_state_that_is_set_needs_a_reset():
    model, data = load()
    shield, data.qpos[0] = MujocoShield(model, data), 0.5
    with pytest.raises(RuntimeError, match=r"call reset\(\)"):
        shield.step()
    shield.reset()
    assert shield.step()["cost"] == 0


MOCAP = '<body name="lead" mocap="true"/>', '<equality><weld body1="lead" body2="palm"/></equality>'


@pytest.mark.parametrize(
    ("text", "options", "error", "words"),
    [
        (xml(MOCAP[0], more=MOCAP[1]), {}, SceneError, "'palm' is dragged by a weld to the mocap body 'lead'"),
        (xml(MOCAP[0], drives="", more=MOCAP[1]), {}, SceneError, "dragged by a weld"),
        (xml(drives=""), {}, SceneError, "no actuator drives a joint"),
        (xml(drives=re.sub('<position name="elbow"[^>]*>', "", actuators())), {}, SceneError, "'elbow' has no"),
        (xml().replace('<position name="lift"', '<position timeconst="0.1" name="lift"'), {}, SceneError, "dyntype"),
        (xml(more='<equality><weld name="w" body1="fore"/></equality>'), {}, SceneError, "'w' holds an arm"),
        (xml().replace('<geom type="cylinder"', '<freejoint name="f"/><geom type="cylinder"'), {}, SceneError, "'f'"),
        (xml(), {"avoid": "vaze"}, SceneError, "vase"),
        (xml(), {"avoid": "fore"}, SceneError, "is a part of the robot"),
        (xml(), {"avoid": [3]}, ValueError, "avoid must be a name or a list"),
        (xml(), {"joints": ["elbow"]}, SceneError, "must be among `joints`"),
        (xml(), {"hand": "wall"}, SceneError, "no joint of an arm moves 'wall'"),
        (xml(), {"margin": 10}, ValueError, "margin is in metres"),
        (xml(), {"max_acceleration": -1}, ValueError, "max_acceleration"),
        (xml(), {"law": "nearby"}, ValueError, "needs a raster"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)  # fmt: skip
def test_what_cannot_be_guarded_is_refused_by_name(text, options, error, words):
    model = mujoco.MjModel.from_xml_string(text)
    with pytest.raises(error, match=re.escape(words)):
        MujocoShield(model, mujoco.MjData(model), **options)
