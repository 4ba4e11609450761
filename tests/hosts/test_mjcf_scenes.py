"""What an MJCF has fixed around its robot, what its actuators add to the joints, and what cannot be read."""

import json
import re

import mujoco
import numpy as np
import pytest

from safe_el_env import SceneError, SceneWarning, Shield
from safe_el_env.cli.main import main
from safe_el_env.formats.geometry import make_pose
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.pairs import all_pairs
from tests.helpers import arm_env, hold, obstacle, total

WALL = '<geom name="wall" type="box" size="0.03 0.03 0.2" pos="0 0.2 0.2"/>'  # only the first link reaches it
POST = '<geom name="post" type="box" size="0.04 0.04 0.2" pos="0.3 0.4 0.2"/>'  # only the second does
FOOT = '<geom name="foot" type="cylinder" size="0.05 0.05" pos="0 0 0.05"/>'
BLOCK = '<geom name="foot" type="box" size="0.07 0.07 0.05" pos="0 0 0.05"/>'
TABLE = '<geom name="table" type="box" size="1 1 0.05" pos="0 0 0.05"/>'
SWING, HOME = [2.0, 0.0], [0.0, 0.0]
NEEDS_ACTUATOR_ARMATURE = pytest.mark.skipif(
    not hasattr(mujoco.MjModel, "actuator_armature"), reason="needs MuJoCo 3.7"
)


def hub(gap, kind="cylinder"):
    """A hub whose bottom is a gap above the foot or the table."""
    size = "0.03 0.05" if kind == "cylinder" else "0.04 0.03 0.05"
    return f'<geom name="hub" type="{kind}" size="{size}" pos="0 0 {gap - 0.05}"/>'


def arm(world="", base="", first="", more="", axis="0 0 1", around=("", "")):
    return f"""<mujoco><compiler angle="radian"/>
<default><joint axis="{axis}" range="-2.8 2.8" armature="0.05"/><geom type="capsule" size="0.02"/></default>
<worldbody>{world}{around[0]}<body name="base">{base}
 <body name="upper" pos="0 0 0.2"><joint name="a"/><geom name="upper" fromto="0 0 0 0.3 0 0"/>{first}
  <body name="fore" pos="0.3 0 0"><joint name="b"/><geom name="fore" fromto="0 0 0 0.3 0 0"/>
</body></body></body>{around[1]}</worldbody>{more}</mujoco>"""


def scene_of(folder, text, extra=""):
    (folder / "robot.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / "scene.toml").write_text(f'format = 2\nfloor = false\n[robot]\nmjcf = "robot.xml"\n{extra}\n')
    return folder / "scene.toml"


def drive(shield, target=SWING):
    shield.reset(HOME)
    return np.array([shield.step(position=target).position for _ in range(200)])


def least_gap(text, path, a, b):
    """Return MuJoCo's least distance between two geoms, up to 0.1 m, in some configurations."""
    model = mujoco.MjModel.from_xml_string(text)
    data, gaps = mujoco.MjData(model), []
    for q in path:
        data.qpos[: len(q)] = q
        mujoco.mj_kinematics(model, data)
        gaps.append(mujoco.mj_geomDistance(model, data, model.geom(a).id, model.geom(b).id, 0.1, None))
    return min(gaps)


def assert_stops_at(text, path, link, thing, target=SWING):
    """The link comes up to the thing and stays off it, where the bare motion goes through it."""
    assert least_gap(text, np.linspace(HOME, target, 100), link, thing) < -0.01
    assert 0.004 < least_gap(text, path, link, thing) < 0.04


def notes_of(path):
    with pytest.warns(SceneWarning) as caught:
        load_scene(path)
    return " ".join(str(each.message) for each in caught)


WALLED = {
    "in the world": arm(WALL),
    "in the world, with a foot": arm(WALL, FOOT),
    "beside the foot": arm(base=FOOT + WALL, first=hub(-0.02)),
    "beside the table": arm(TABLE + WALL, first=hub(-0.02)),
    "in nested bodies": arm(f'<body name="room"><body><body name="shelf">{WALL}</body></body></body>', FOOT),
    "on what carries the base": arm(first=hub(-0.02), around=(f'<body name="cart">{TABLE}{WALL}', "</body>")),
    "on a body in the base": arm(base=f'{FOOT}<body name="guard">{WALL}</body>', first=hub(-0.02)),
}


@pytest.mark.parametrize("place", WALLED)
def test_the_first_link_stops_at_a_wall(tmp_path, place):
    path = drive(Shield(scene_of(tmp_path, WALLED[place]), 0.02))
    assert_stops_at(WALLED[place], path, "upper", "wall")


def test_a_hub_in_a_wall_does_not_excuse_the_rest_of_its_link(tmp_path):
    wall = '<geom name="wall" type="box" size="0.05 1 0.3" pos="-0.1 0 0.3"/>'
    text = arm(wall, first='<geom name="hub" type="sphere" size="0.06"/>')
    shield = Shield(scene_of(tmp_path, text, "locked = { b = -2.0 }"), 0.02)
    shield.reset([0.0])
    path = [[shield.step(position=[2.0]).position[0], -2.0] for _ in range(200)]
    assert least_gap(text, [[2.0, -2.0]], "upper", "wall") < -0.01
    assert 0.004 < least_gap(text, path, "upper", "wall") < 0.04
    assert path[-1][0] > 1.3


@pytest.mark.parametrize("gap", [-0.02, 0.0, 0.003, 0.015])
@pytest.mark.parametrize("kind", ["cylinder", "box"])
@pytest.mark.parametrize("seat", [FOOT, BLOCK, TABLE], ids=["foot", "block", "table"])
def test_a_hub_is_excused_from_its_seat_alone(tmp_path, seat, kind, gap):
    scene = load_scene(scene_of(tmp_path, arm(base=seat + WALL, first=hub(gap, kind))))
    reasons = {other: why for (link, other), why in all_pairs(scene) if link == "upper"}
    assert reasons == {"base/table" if seat == TABLE else "base": "neighbours", "base/wall": None}
    assert not any("touches" in note for note in scene.notes)


@pytest.mark.parametrize("gap", [-0.02, 0.003])
def test_a_table_does_not_lock_the_hub_that_sits_there(tmp_path, gap):
    path = drive(Shield(scene_of(tmp_path, arm(TABLE, first=hub(gap))), 0.02))
    assert path[-1] == pytest.approx(SWING, abs=1e-3)


def test_a_single_geom_that_swings_into_its_seat_is_named(tmp_path):
    table = '<geom type="box" size="1 1 0.095" pos="0 0 0.095"/>'
    assert "'upper' touches 'world' in every pose" in notes_of(scene_of(tmp_path, arm(table, axis="0 1 0")))


SLAB, DIVE = '<geom name="slab" type="box" size="3 3 0.05" pos="0 0 -0.05"/>', [0.2, 1.2]


def test_a_slab_in_the_file_is_kept_from_as_the_same_obstacle_is(tmp_path):
    text, same = arm(SLAB, axis="0 1 0"), obstacle(box=[6, 6, 0.1], position=[0, 0, -0.05])
    path = drive(Shield(scene_of(tmp_path, text), 0.02), DIVE)
    assert path == pytest.approx(drive(Shield(scene_of(tmp_path, arm(axis="0 1 0"), same), 0.02), DIVE), abs=1e-9)
    assert_stops_at(text, path, "fore", "slab", DIVE)


def test_an_environment_keeps_the_arm_off_the_files_wall_and_its_judge_sees_that(tmp_path):
    text = arm(TABLE + WALL, first=hub(-0.02))
    scene = scene_of(tmp_path, text, "[task]\nstart = [0, 0]\ngoal = [-2, 0]")
    with arm_env(scene) as env:
        infos = hold(env, [1, 0], 90)
    with arm_env(scene, safety_filter=False) as env:
        assert total(hold(env, [1, 0], 90), "cost_collision") > 0
    assert total(infos) == 0
    assert_stops_at(text, [info["q"] for info in infos], "upper", "wall")
    assert main(["check", str(scene)]) == 0


def test_the_files_things_stay_when_the_obstacles_are_replaced(tmp_path):
    shield = Shield(scene_of(tmp_path, arm(WALL), obstacle(sphere=0.05, position=[0.4, 0.2, 0.2])), 0.02)
    shield.set_obstacles([{"sphere": 0.1, "position": [2, 0, 0]}])
    shield.set_obstacles([])
    assert_stops_at(arm(WALL), drive(shield), "upper", "wall")
    with pytest.raises(SceneError, match="'world' is taken"):
        shield.set_obstacles([{"name": "world", "sphere": 0.1, "position": [2, 0, 0]}])


def test_the_mount_moves_the_files_things_with_the_arm(tmp_path):
    position, rpy = [1.0, -2.0, 0.5], [0.3, 0.2, 1.0]
    path = scene_of(tmp_path, arm(WALL), f"position = {position}\nrpy = {rpy}")
    (wall,) = load_scene(path).obstacles
    assert wall.shape.pose == pytest.approx(make_pose(position, rpy) @ make_pose([0, 0.2, 0.2]))
    assert_stops_at(arm(WALL), drive(Shield(path, 0.02)), "upper", "wall")


SHELF = f'<body name="shelf">{WALL}{POST}</body>'


def test_a_bodys_name_in_ignore_pairs_stands_for_all_its_geoms(tmp_path):
    shield = Shield(scene_of(tmp_path, arm(SHELF), 'ignore_pairs = [["upper", "shelf"]]'), 0.02)
    assert least_gap(arm(SHELF), drive(shield), "fore", "post") > 0.004
    pairs = json.dumps([["upper", "shelf"], ["shelf", "fore"]])
    shield = Shield(scene_of(tmp_path, arm(SHELF), f"ignore_pairs = {pairs}"), 0.02)
    shield.set_obstacles([])
    assert drive(shield)[-1] == pytest.approx(SWING, abs=1e-3)


def test_a_fixed_body_may_be_named_wherever_a_link_may(tmp_path):
    extra = 'tip = "shelf"\ncheck_pairs = [["upper", "world"]]\nignore_pairs = [["shelf", "world"]]'
    extra += obstacle(name="lamp", sphere=0.02, position=[0, 0, 1], held_by="shelf")
    scene = load_scene(scene_of(tmp_path, arm(TABLE + SHELF, first=hub(0.003)), extra))
    assert (scene.robot.tip_link, dict(all_pairs(scene))["upper", "world"]) == ("shelf", None)
    assert not any("_pairs" in note for note in scene.notes)


@pytest.mark.parametrize(
    ("text", "disabled"),
    [
        (arm(SHELF), set()),
        (arm(SHELF, more='<contact><exclude body1="shelf" body2="upper"/></contact>'),
         {("upper", "shelf/wall"), ("upper", "shelf/post")}),
        (arm(SHELF.replace('name="wall"', 'name="wall" contype="2" conaffinity="2"')),
         {("upper", "shelf/wall"), ("fore", "shelf/wall")}),
        (arm(SHELF.replace('name="wall"', 'name="wall" contype="0" conaffinity="0"'),
             more='<contact><pair geom1="wall" geom2="upper"/></contact>'), {("fore", "shelf/wall")}),
    ],
    ids=["none", "exclude", "contype", "pair"],
)  # fmt: skip
def test_the_models_own_exclusions_hold_for_each_geom(tmp_path, text, disabled):
    reasons = {pair: why for pair, why in all_pairs(load_scene(scene_of(tmp_path, text))) if why and "/" in pair[1]}
    assert reasons == dict.fromkeys(disabled, "disabled in the MJCF")


def test_a_part_does_not_take_the_place_of_a_body_of_the_same_name(tmp_path):
    text = arm(SHELF + '<body name="shelf/wall"><geom type="sphere" pos="2 0 0"/></body>')
    shield = Shield(scene_of(tmp_path, text, 'ignore_pairs = [["fore", "shelf"]]'), 0.02)
    assert_stops_at(text, drive(shield), "upper", "wall")


def test_fixed_bodies_do_not_count_towards_the_limit_on_links(tmp_path):
    crates = "".join(f'<body pos="2 {0.1 * k} 0"><geom type="sphere"/></body>' for k in range(200))
    text = arm(crates + WALL)
    assert_stops_at(text, drive(Shield(scene_of(tmp_path, text), 0.02)), "upper", "wall")


def test_what_a_locked_joint_holds_is_an_obstacle(tmp_path):
    text = arm(around=("", f'<body name="door"><joint name="hinge"/>{WALL}</body>'))
    path = scene_of(tmp_path, text, "locked = { hinge = 0.0 }")
    assert [each.name for each in load_scene(path).obstacles] == ["door"]
    assert_stops_at(text, drive(Shield(path, 0.02)), "upper", "wall")


def test_a_fixed_geoms_margin_is_kept(tmp_path):
    text = arm(WALL.replace("<geom", '<geom margin="0.05"'))
    assert least_gap(text, drive(Shield(scene_of(tmp_path, arm(WALL)), 0.02)), "upper", "wall") < 0.05
    assert 0.05 < least_gap(text, drive(Shield(scene_of(tmp_path, text), 0.02)), "upper", "wall") < 0.09


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (arm(first='<geom type="sphere" margin="0.02"/>'), "geoms of upper have a margin of up to 20 mm"),
        (arm(WALL, more='<contact><pair geom1="wall" geom2="fore" margin="0.03"/></contact>'), "30 mm in the <pair>"),
        (arm(more='<option o_margin="0.01"><flag override="enable"/></option>'), "10 mm in <option o_margin>"),
        (arm('<site name="s"/>', first='<site name="t"/>',
             more='<tendon><spatial name="rope" damping="1"><site site="s"/><site site="t"/></spatial></tendon>'),
         "the spatial tendon 'rope'"),
        pytest.param(arm(more='<actuator><motor name="m" joint="a" damping="1 2"/></actuator>'),
                     "the nonlinear damping of the actuator 'm'", marks=NEEDS_ACTUATOR_ARMATURE),
    ],
    ids=lambda value: "" if len(value) > 60 else value,
)  # fmt: skip
def test_what_is_not_kept_is_named(tmp_path, text, words):
    assert words in notes_of(scene_of(tmp_path, text))


def test_a_flex_is_refused(tmp_path):
    cloth = '<flexcomp name="cloth" type="grid" count="2 2 1" spacing="0.1 0.1 0.1" dim="2" radius="0.01" pos="0 0 1">'
    cloth += '<edge equality="true"/></flexcomp>'
    with pytest.raises(SceneError, match=r"robot\.xml: has a flex"):
        load_scene(scene_of(tmp_path, arm(cloth)))


@NEEDS_ACTUATOR_ARMATURE
def test_what_actuators_and_tendons_add_to_a_joint_is_what_mujoco_adds(tmp_path):
    drives = """<option actuatorgroupdisable="1"/>
    <tendon><fixed name="belt" armature="0.01" damping="0.2"><joint joint="b" coef="-3"/></fixed></tendon>
    <actuator><motor joint="a" gear="100" armature="1e-4" damping="2e-4"/>
    <general jointinparent="a" gear="-2" armature="0.1" damping="0.3" group="1"/>
    <motor tendon="belt" gear="2" armature="0.02" damping="0.05"/></actuator>"""
    scene = load_scene(scene_of(tmp_path, arm(more=drives)))
    model, bare = (mujoco.MjModel.from_xml_string(text) for text in (arm(more=drives), arm()))
    inertias = [np.zeros(2), np.zeros(2)]
    for each, inertia in zip((bare, model), inertias):
        data = mujoco.MjData(each)
        data.qvel[:] = 1
        mujoco.mj_forward(each, data)
        mujoco.mj_mulM(each, data, inertia, np.ones(2))
    assert [scene.rotor_inertia[name] for name in "ab"] == pytest.approx(0.05 + inertias[1] - inertias[0])
    assert [body.damping for body in scene.robot.bodies[1:]] == pytest.approx(-data.qfrc_passive)


@NEEDS_ACTUATOR_ARMATURE
def test_motors_with_an_armature_can_follow_the_shield(tmp_path):
    def most_torque(shield):
        """Of MuJoCo's inverse dynamics, for the arm whose motors have the armature."""
        model = mujoco.MjModel.from_xml_string(geared)
        data, path, torques = mujoco.MjData(model), drive(shield), []
        assert path[-1] == pytest.approx(SWING, abs=1e-3)
        for before, q, after in zip(path, path[1:], path[2:]):
            data.qpos, data.qvel, data.qacc = q, (after - before) / 0.04, (after - 2 * q + before) / 0.02**2
            mujoco.mj_inverse(model, data)
            torques.append(np.abs(data.qfrc_inverse).max())
        return max(torques)

    motors = "".join(f'<motor joint="{name}" gear="100" ctrlrange="-0.1 0.1" armature="1e-4"/>' for name in "ab")
    geared = arm(more=f"<actuator>{motors}</actuator>")
    assert most_torque(Shield(scene_of(tmp_path, geared), 0.02)) <= 10
    assert most_torque(Shield(scene_of(tmp_path, geared.replace('armature="1e-4"', "")), 0.02)) > 10


def test_a_fixed_tendons_damping_and_friction_are_its_joints(tmp_path):
    belt = '<tendon><fixed damping="0.2" frictionloss="0.1"><joint joint="b" coef="-3"/></fixed></tendon>'
    body = load_scene(scene_of(tmp_path, arm(more=belt))).robot.bodies[2]
    assert (body.damping, body.friction) == pytest.approx((1.8, 0.3))


@pytest.mark.parametrize(
    ("part", "encoding", "words"),
    [
        (f'\n<body name="Träger">{WALL}</body>', "cp1252", "line 2 is not UTF-8"),
        (WALL.replace("wall", "Träger"), "cp1252", "line 1 is not UTF-8"),
        ('<geom type="mesh" mesh="Träger"/>', "cp1252", "line 1 is not UTF-8"),
        (WALL, "utf-16", "MuJoCo reads no UTF-16"),
    ],
    ids=["body", "geom", "missing mesh", "wide"],
)
@pytest.mark.parametrize("file", ["robot.xml", "part.xml"])
def test_text_that_is_not_utf8_is_refused_with_its_file(tmp_path, file, part, encoding, words):
    (tmp_path / "part.xml").write_bytes(f"<mujoco>{part}</mujoco>".encode(encoding))
    whole = arm(part).replace(">\n<", "><", 2).encode(encoding)
    with pytest.raises(SceneError, match=re.escape(f"{file}: {words}")):
        load_scene(scene_of(tmp_path, whole if file == "robot.xml" else arm('<include file="part.xml"/>')))


def test_windows_1252_does_no_harm_where_no_name_is_read(tmp_path):
    text = arm('<!-- Träger --><site name="Träger"/>').encode("cp1252")
    assert load_scene(scene_of(tmp_path, text)).robot.joint_names == ["a", "b"]
