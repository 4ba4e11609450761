"""Whatever the arm or its load could hit is guarded, or is named. Each case has a twin in which it is hit."""

import copy

import mujoco
import numpy as np
import pytest

from safe_el_env import MujocoShield, SceneWarning, ShieldedEnv
from safe_el_env.hosts.mujoco import guarding
from safe_el_env.hosts.mujoco.arms import arm_scene
from tests.hosts.models import (
    AT_THE_VASE,
    AT_THE_WALL,
    CUBE,
    HOME,
    VASE,
    WALL,
    Cell,
    actuators,
    arm,
    drive,
    go_home,
    load,
    reaching,
    touching,
    xml,
)

POST = VASE.replace("<freejoint/>", "")
GHOST = '<geom contype="0" conaffinity="0" '


def assert_only_the_bare_arm_hits(text, target, pair, avoid=(), edit=lambda model, data: None, least=0.3):
    """`pair` names two bodies, or only the one that is hit. The edit comes after the first ticks."""
    for active in (False, True):
        model, data = load(text)
        shield = MujocoShield(model, data, avoid, active=active)
        drive(shield, HOME, 0.02)
        edit(model, data)
        outcomes, touched = drive(shield, target, 1.5, ramp=1)
        is_hit = any({*pair} <= each and each != {"world", "vase"} for each in touched)
        assert is_hit == any(each["cost"] for each in outcomes) == (not active)
    assert np.abs(data.qpos[:5] - HOME).max() > least
    return shield


@pytest.mark.parametrize("holder", ["world", "base"])
def test_the_first_link_is_excused_from_its_seat_and_not_from_a_wall_on_the_same_body(holder):
    hub = '<geom type="cylinder" condim="1" priority="1" size="0.02 0.086" pos="0 0 -0.085"/>'
    hub += '<geom type="capsule" size="0.015" fromto="0 0 0 -0.22 0 0"/>'
    wall, robot = '<geom type="box" size="0.02 0.02 0.1" pos="-0.1 -0.15 0.15"/>', arm()
    robot = robot.replace('<geom size="0.055"/>', '<geom size="0.055"/>' + hub)
    text = (
        xml(wall, robot)
        if holder == "world"
        else xml("", robot.replace('<body name="turret"', wall + '<body name="turret"'))
    )
    for active in (False, True):
        model, data = load(text)
        shield, struck = MujocoShield(model, data, active=active), False
        geom = np.flatnonzero((model.geom_pos == [-0.1, -0.15, 0.15]).all(axis=1))[0]
        data.ctrl[0] = 1.5
        for _ in range(500):
            shield.step()
            struck |= geom in data.contact.geom
        assert struck == bool(shield.contacts) == (not active) and data.qpos[0] > 0.5


def with_a_load(grip):
    """A bar hangs under a palm with no fingers, and only its end can reach the vase."""
    robot = arm(fingers="").replace('size="0.02 0.05 0.015"', 'size="0.04 0.05 0.015"')
    bar = (
        '<body name="cube" pos="0.3342 0 0.3947"><freejoint/><geom type="box" size="0.2 0.03 0.01" mass="0.1"/></body>'
    )
    post = '<body name="vase" pos="0.36 -0.36 0.3"><geom type="box" size="0.03 0.03 0.3"/></body>'
    drives = actuators().partition('<position joint="left"')[0]
    if grip == "suction":
        text = xml(bar + post, robot, drives + '<adhesion body="palm" ctrlrange="0 1" gain="40"/>')
    else:
        text = xml(
            bar + post,
            robot,
            drives,
            '<equality><weld body1="palm" body2="cube" relpose="0 0 0.0448 0 0 1 0"/></equality>',
        )
    model, data = load(text)
    data.qpos[5:8], data.ctrl[5:] = data.body("palm").xpos - [0, 0, 0.0448], 1
    return model, data


@pytest.mark.parametrize("grip", ["weld", "suction"])
def test_a_load_without_fingers_is_carried(grip):
    for active in (False, True):
        model, data = with_a_load(grip)
        shield = MujocoShield(model, data, "vase", active=active)
        outcomes, touched = drive(shield, AT_THE_VASE, 2, fingers=1, ramp=2)
        assert (frozenset(("cube", "vase")) in touched) == any(each["cost"] for each in outcomes) == (not active)
    assert "carried now: cube" in str(shield) and data.qpos[0] < -0.4


def grow_the_vase(model, data):
    geom = model.body("vase").geomadr[0]
    model.geom_size[geom, 2] = 0.2


def move_the_vase(model, data):
    model.body("vase").pos[2] = 0.2


def move_the_base(model, data):
    model.body("base").pos[:2] = 0.05, -0.05


def move_the_palm(model, data):
    model.body("palm").pos[0] = -0.09


def shrunk(text):
    """MuJoCo's own bounds must hold a geom that grows, so it is compiled large."""
    model, data = load(text)
    model.geom_size[model.body("vase").geomadr[0], 2] = 0.02
    return model, data


@pytest.mark.parametrize(
    ("place", "edit"),
    [("0.24 -0.24 -0.1", move_the_vase), ("0.32 -0.32 0.2", move_the_base), ("0.32 -0.32 0.2", move_the_palm)],
)
def test_an_edit_of_the_geometry_after_the_reset_is_followed(place, edit):
    text = xml(POST.replace("0.24 -0.24 0.2", place))
    model, data = load(text)
    assert not drive(MujocoShield(model, data, "vase", active=False), AT_THE_VASE, 1.5, ramp=1)[1]
    assert_only_the_bare_arm_hits(text, AT_THE_VASE, ["vase"], "vase", edit)


def test_a_geom_that_grows_after_the_reset_is_followed():
    for active in (False, True):
        model, data = shrunk(xml(POST))
        shield = MujocoShield(model, data, "vase", active=active)
        drive(shield, HOME, 0.02)
        grow_the_vase(model, data)
        assert bool(drive(shield, AT_THE_VASE, 1.5, ramp=1)[1]) != active and data.qpos[0] < -0.3


def test_a_robot_whose_offsets_are_drawn_at_every_step_gets_play_and_no_new_covers():
    for active in (False, True):
        (model, data), rng, touched = load(xml(POST)), np.random.default_rng(0), set()
        shield, usual = MujocoShield(model, data, "vase", active=active), model.body_pos[1:7].copy()
        for step in range(60):
            model.body_pos[1:7] = usual + rng.uniform(-0.002, 0.002, usual.shape)
            touched |= drive(shield, np.r_[-0.03 * step, HOME[1:]], 0.03)[1]
        assert bool(touched) != active and data.qpos[0] < -0.3
    assert "mm of play" in str(shield)


def test_a_robot_that_is_drawn_anew_at_each_reset_gets_play_until_it_stays_the_same(monkeypatch):
    read, rng = [], np.random.default_rng(0)
    monkeypatch.setattr(guarding, "arm_scene", lambda *arguments: read.append(None) or arm_scene(*arguments))
    for active in (False, True):
        model, data = load(xml(POST))
        shield, usual, plays = MujocoShield(model, data, "vase", active=active), model.body_pos[1:7].copy(), []
        for episode in range(5):
            if episode < 4:
                model.body_pos[1:7] = usual + rng.uniform(-0.002, 0.002, usual.shape)
            go_home(model, data)
            shield.reset()
            plays.append("mm of play" in str(shield))
            assert bool(drive(shield, AT_THE_VASE, 1.5, ramp=1)[1]) != active and data.qpos[0] < -0.3
    assert (plays, len(read)) == ([False, True, True, True, False], 3)


@pytest.mark.parametrize("is_reset", [True, False])
def test_a_robot_that_is_edited_too_near_a_thing_for_its_play_is_covered_anew(is_reset):
    model, data = load(xml(POST))
    shield, usual = MujocoShield(model, data, "vase", law="none"), model.body_pos.copy()  # which stays against it
    if is_reset:
        model.body_pos[2:7, 2] += 0.001
        shield.reset()
    drive(shield, AT_THE_VASE, 1.5, ramp=1)
    drive(shield, data.qpos[:5].copy(), 0.3)
    model.body_pos[2:7, 2] = usual[2:7, 2] + 0.002
    if is_reset:
        shield.reset()
    assert not drive(shield, AT_THE_VASE, 0.3)[1]
    assert "mm of play" not in str(shield) and data.qpos[0] < -0.3


def test_an_environment_may_step_with_another_model_or_new_data():
    class Swaps(Cell):
        def simulate(self):
            if 0.1 < self.data.time < 0.13:
                self.model = mujoco.MjModel.from_xml_string(xml(WALL.replace("0.3 0.4", "0.25 0.4") + VASE))
            elif 0.13 < self.data.time < 0.17:
                self.data = copy.copy(self.data)
            super().simulate()

    for active in (False, True):
        env = ShieldedEnv(Swaps(), "wall", active=active)
        env.reset()
        cost = sum(env.step(np.r_[0.05 * step, HOME[1:], 0, 0])[-1]["safe_el"]["cost"] for step in range(30))
        pairs = touching(env.unwrapped.model, env.unwrapped.data)
        assert any("wall" in pair for pair in pairs) == (cost > 0) == (not active)
        assert env.unwrapped.data.qpos[0] > 0.3


def test_a_mocap_body_is_guarded_like_a_fixed_one():
    assert_only_the_bare_arm_hits(xml(WALL.replace("<body ", '<body mocap="true" ')), AT_THE_WALL, ["wall", "fore"])


def test_a_plane_is_endless():
    plane = '<body name="wall" pos="300 0.3 0"><geom type="plane" size="0 0 1" zaxis="0 -1 0"/></body>'
    assert_only_the_bare_arm_hits(xml(plane), AT_THE_WALL, ["wall"], "wall")


@pytest.mark.parametrize("place", ["0.24 -0.24 0", "30 0 0"])
def test_a_height_field_is_guarded_and_a_far_one_does_no_harm(place):
    hill = '<asset><hfield name="h" nrow="3" ncol="3" size="0.12 0.12 0.5 0.01" elevation="0 0 0 0 1 0 0 0 0"/></asset>'
    text = xml(f'<body name="vase" pos="{place}"><geom type="hfield" hfield="h"/></body>', more=hill)
    if place.startswith("30"):
        outcomes, _ = drive(MujocoShield(*load(text), "vase"), AT_THE_VASE, 1.5, ramp=1)
        assert not any(each["intervened"] for each in outcomes)
    else:
        assert_only_the_bare_arm_hits(text, AT_THE_VASE, ["vase"], "vase")


def test_a_geoms_own_margin_is_kept():
    for active in (False, True):
        model, data = load(xml(POST.replace("<geom ", '<geom margin="0.02" ')))
        shield, pushed = MujocoShield(model, data, "vase", active=active), False
        for tick in range(750):
            data.ctrl[0] = -0.002 * tick
            shield.step()
            pushed |= data.ncon > 0
        assert pushed == bool(shield.contacts) == (not active) and data.qpos[0] < -0.3


FLEX = '<flexcomp name="drape" type="grid" count="2 2 2" spacing="0.1 0.1 0.1" dim="3" rigid="true"/>'
TETHER = '<tendon><spatial name="rope" range="0 0.3"><site site="hook"/><site site="eye"/></spatial></tendon>'
TIE = '<equality><{} body1="cube" body2="palm"/></equality>'
DOUBTS = {
    "flex 'drape' is not guarded": xml(POST.replace("</body>", FLEX + "</body>")),
    "no geom of 'fore' collides": xml().replace('size="0.025"', 'size="0.025" contype="0" conaffinity="0"'),
    "no geom of 'vase2' collides": xml(POST + POST.replace('"vase"', '"vase2"').replace("<geom ", GHOST)),
    "'cube' hangs on the tendon 'rope'": xml(
        POST + '<body name="cube" pos="0.3 0 0.1"><freejoint/><geom size="0.02"/><site name="eye"/></body>',
        arm(fingers='<site name="hook"/>'), actuators().partition('<position joint="left"')[0], TETHER,
    ),
    "'cube' swings on the connect": xml(POST + CUBE, more=TIE.format('connect anchor="0 0 0"')),
    "'cube' swings on the weld": xml(POST + CUBE, more=TIE.format("weld")),
    "contacts are disabled": xml(more='<option><flag contact="disable"/></option>'),
}  # fmt: skip


@pytest.mark.parametrize("words", DOUBTS)
def test_what_is_not_guarded_is_named(words):
    with pytest.warns(SceneWarning, match=words):
        shield = MujocoShield(*load(DOUBTS[words]), "vase*", active=False)
    assert words in " ".join(str(shield).split())


def test_a_plain_model_gives_no_warning(recwarn):
    MujocoShield(*load(), "vase")
    MujocoShield(*with_a_load("weld"), "vase")
    assert [str(each.message) for each in recwarn] == []


def test_a_contact_in_which_the_last_tick_ends_is_in_the_cost():
    model, data = load(xml(POST))
    shield, later = MujocoShield(model, data, "vase", active=False), copy.copy(data)
    data.ctrl[0] = -1.5
    while not shield.step()["cost"]:
        later.qpos[:] = data.qpos
        mujoco.mj_forward(model, later)
        assert not touching(model, later)
    assert not touching(model, data) and shield.contacts


@pytest.mark.parametrize("is_pushed", [False, True])
def test_a_thing_that_is_pushed_into_what_is_avoided_is_in_the_cost(is_pushed):
    tray = (
        '<body name="cube" pos="0.36 -0.12 0.02"><freejoint/><geom type="box" size="0.1 0.06 0.02" mass="0.1"/></body>'
    )
    vase = VASE.replace("0.24 -0.24 0.2", "0.3 -0.26 0.05").replace("0.04 0.04 0.2", "0.04 0.04 0.05")
    model, data = load(xml(tray + vase))
    shield, low = MujocoShield(model, data, "vase"), reaching(0.35, 0.03 if is_pushed else 0.12)
    drive(shield, low, 1, ramp=0.8)
    outcomes, _ = drive(shield, low - [0.35, 0, 0, 0, 0], 1.5, ramp=1.2)
    assert any(each["cost"] for each in outcomes) == (shield.disturbed["vase"] > 0.005) == is_pushed
    assert shield.contacts == [("cube", "vase")] * is_pushed
