"""Robots as vendors describe them: odd limits, several arms, SRDFs and xacro."""

import itertools
import os
import re
from pathlib import Path

import numpy as np
import pytest
import trimesh

from safe_el_env import SceneError, SceneWarning
from safe_el_env.cli.main import main
from safe_el_env.robot.dynamics import loaded
from safe_el_env.scene.file import load_scene
from tests.helpers import ARMS, LIMIT, arm_env, joint, link, obstacle, robot, small_arm, write_scene

FILES = Path(__file__).parent / "files"
XACRO = '<robot name="r" xmlns:xacro="http://www.ros.org/wiki/xacro">{}</robot>'


def limit(lower, upper):
    return f'<limit lower="{lower}" upper="{upper}" effort="60" velocity="3"/>'


def checked(scene, capsys, code=0):
    assert main(["check", str(scene)]) == code
    return " ".join(capsys.readouterr().out.split())


def test_format_2_keeps_to_the_pandas_soft_limits(tmp_path):
    for version, upper in ((1, 2.9671), (2, 2.8973)):
        scene = load_scene(write_scene(tmp_path, ARMS["panda"], top=f"format = {version}"))
        assert (scene.format, scene.robot.upper[6], scene.robot.bodies[7].lower) == (version, upper, -upper)
        assert any("soft limits" in note for note in scene.notes) == (version == 1)


def test_check_says_that_format_1_ignores_soft_limits(tmp_path, capsys):
    urdf = small_arm(first=LIMIT + '<safety_controller soft_lower_limit="-1" soft_upper_limit="2"/>')
    assert "of j1 are ignored; a scene with format = 2 keeps to them" in checked(write_scene(tmp_path, urdf), capsys)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ('soft_lower_limit="-9" soft_upper_limit="1"', (-2.5, 1)),
        ('soft_upper_limit="1"', (-2.5, 1)),
        ('k_velocity="9"', (-2.5, 2.5)),
        ('soft_lower_limit="0" soft_upper_limit="0"', (-2.5, 2.5)),
        ('soft_lower_limit="3" soft_upper_limit="4"', (-2.5, 2.5)),
    ],
)
def test_soft_limits_only_narrow_a_range_and_never_close_it(tmp_path, attributes, expected):
    urdf = small_arm(first=f"{LIMIT}<safety_controller {attributes}/>")
    arm = load_scene(write_scene(tmp_path, urdf, top="format = 2")).robot
    assert (arm.lower[0], arm.upper[0]) == expected


@pytest.mark.parametrize("own", [(0, 0.88), (1, 2), (0.3, 0.3)])
def test_a_contradictory_follower_limit_is_dropped_with_a_warning(tmp_path, own):
    urdf = robot(
        link("base"), link("arm"), link("hand"),
        joint("follower", "base", "arm", more=limit(*own) + '<mimic joint="leader" multiplier="-1"/>'),
        joint("leader", "arm", "hand", more=limit(0, 0.8)),
    )  # fmt: skip
    with pytest.warns(SceneWarning, match="'follower' leave its leader 'leader' no room"):
        arm = load_scene(write_scene(tmp_path, urdf)).robot
    assert (arm.lower[0], arm.upper[0]) == (0, 0.8)
    assert (arm.bodies[1].lower, arm.bodies[1].upper, arm.bodies[1].max_velocity) == (-np.inf, np.inf, 3)


@pytest.mark.parametrize("value", ["-1", "-100", "1e-30", "1e16", "1.79769e308"])
def test_negative_and_absurd_limits_are_not_stated(tmp_path, value):
    urdf = small_arm(first=f'<limit lower="-1" upper="1" effort="{value}" velocity="{value}"/>')
    with pytest.warns(SceneWarning, match="'j1' states no velocity limit"):
        arm = load_scene(write_scene(tmp_path, urdf)).robot
    assert arm.max_velocity[0] == np.inf
    assert np.isnan(arm.bodies[1].max_torque)


@pytest.mark.parametrize("shape", [{"box": [1, 1, 1]}, {"sphere": 1}, {"cylinder": [1, 1]}])
def test_only_a_mesh_can_be_hollow(tmp_path, shape):
    with pytest.raises(SceneError, match="only a mesh can be hollow"):
        load_scene(write_scene(tmp_path, extra=obstacle(hollow=True, **shape)))


FOLLOWER = (link("finger"), joint("j3", "hand", "finger", more=LIMIT + '<mimic joint="j2"/>'))


@pytest.mark.parametrize(
    ("urdf", "extra", "message"),
    [
        (small_arm(), "locked = { j2 = 0 }\nmax_torque = { j2 = 5 }", "max_torque: 'j2' is fixed or locked"),
        (small_arm(), "xacro_args = { size = 1 }", "no file takes the argument 'size'"),
        (small_arm(), 'package_dirs = ["gone"]', "gone is not a folder"),
        (small_arm(), 'locked = { j2 = 0 }\ncheck_pairs = [["arm", "hand"]]', "'arm' cannot move against 'hand'"),
        (small_arm(), 'ignore_pairs = [["floor", "a"]]' + obstacle(sphere=1, name="a"), "neither 'a' nor 'floor'"),
        (small_arm(), 'tip = "base"', "no active joint moves the tip"),
        (small_arm(None, *FOLLOWER), "locked = { j2 = 1, j3 = 0 }", "'j3' follows 'j2', so it is at 1"),
        (small_arm(first=limit(1, 1)), 'active_joints = ["j1", "j2"]', "'j1' stays at 1"),
        (small_arm(first=LIMIT.replace("upper", "uper")), "", "did you mean 'upper'"),
        (small_arm().replace("<origin", "<orgin"), "", "did you mean 'origin'"),
        (small_arm(first=LIMIT + limit(-1, 1)), "", "extra <limit>"),
        (small_arm(first=LIMIT + '<dynamics damping="-1"/>'), "", "negative damping"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_what_has_no_effect_draws_a_warning(tmp_path, urdf, extra, message):
    with pytest.warns(SceneWarning, match=message):
        load_scene(write_scene(tmp_path, urdf, extra))


@pytest.mark.parametrize("side", ["right", "left"])
def test_the_tip_and_the_payload_are_on_the_twin_that_moves(tmp_path, side):
    scene = load_scene(write_scene(tmp_path, FILES / "twins.urdf", f'active_joints = ["{side}"]'))
    assert (scene.robot.tip_link, scene.task.space) == (f"{side}_arm", "tip")
    assert loaded(scene.robot, 50).bodies[1].mass == pytest.approx(50 + scene.robot.bodies[1].mass)


def test_the_tip_is_on_the_arm_that_moves_whatever_else_is_locked(tmp_path):
    parts = [link("base"), link("torso"), joint("waist", "base", "torso")]
    for names in (["r1", "r2"], ["l1", "l2", "l3"]):
        for parent, name in itertools.pairwise(["torso", *names]):
            parts += [link(name), joint(name, parent, name)]
    for arm, tip in ((["r1"], "r2"), (["r2"], "r2"), (["r1", "r2", "l3"], "r2"), (["l1"], "l3")):
        for active in (arm, ["waist", *arm]):
            assert load_scene(write_scene(tmp_path, robot(*parts), f"active_joints = {active}")).robot.tip_link == tip


def test_a_tip_that_cannot_move_takes_no_payload_and_no_tip_task(tmp_path):
    with pytest.raises(SceneError, match="can carry no payload"):
        arm_env(write_scene(tmp_path, small_arm(), 'tip = "base"'), payload=1)
    with pytest.raises(SceneError, match='space must be "joints"'):
        load_scene(write_scene(tmp_path, small_arm(), 'tip = "base"\n[task]\nspace = "tip"'))


def test_with_no_start_the_pairs_that_block_are_named_and_the_line_mends_it(tmp_path, capsys):
    scene = write_scene(tmp_path, FILES / "boxed.urdf", 'ignore_pairs = [["paddle", "floor"]]')
    with arm_env(scene) as env, pytest.raises(SceneError, match="no collision-free start") as caught:
        env.reset(seed=0)
    for text in (str(caught.value), checked(scene, capsys, code=2)):
        shares = re.findall(r"([\d.]+)% of 500 sampled poses: 'paddle' against 'post_[ab]'", text)
        assert [45 < float(share) < 65 for share in shares] == [True, True]
    line = re.search(r"ignore_pairs = .*", str(caught.value))[0]
    assert '["floor", "paddle"]' in line
    with arm_env(write_scene(tmp_path, FILES / "boxed.urdf", line)) as env:
        assert env.reset(seed=0)[1]["cost"] == 0


def test_check_names_the_one_obstacle_that_blocks_though_the_link_is_wholly_inside(tmp_path, capsys):
    trimesh.creation.box([4, 4, 4]).export(tmp_path / "room.stl")
    things = obstacle(sphere=0.1, position=[5, 0, 0], name="far") + obstacle(mesh="room.stl", name="room")
    text = checked(write_scene(tmp_path, small_arm(), things), capsys, code=2)
    assert "100.0% of 500 sampled poses: 'hand' against 'room'" in text
    assert "against 'far'" not in text


def test_check_lists_blocking_pairs_of_an_arm_that_has_a_start(tmp_path, capsys):
    assert "poses: 'hand' against 'floor'" in checked(write_scene(tmp_path, small_arm()), capsys)


def disable(a, b):
    return f'<disable_collisions link1="{a}" link2="{b}" reason="Never"/>'


@pytest.mark.parametrize("name", ["hand", "$(arg end)"])
def test_an_srdf_disables_pairs_of_solid_links_unless_they_are_in_check_pairs(tmp_path, capsys, name):
    entries = disable("base", name) + disable("tool", "base") + disable("camera", "arm") + disable("hand", "floor")
    (tmp_path / "a.srdf").write_text(XACRO.format('<group name="g"><joint name="j1"/></group>' + entries), "utf-16")
    urdf = small_arm(None, link("tool", None), joint("t", "hand", "tool", "fixed"))
    keys = 'srdf = "a.srdf"\nxacro_args = { end = "hand" }\n'
    scene = write_scene(tmp_path, urdf, keys)
    assert load_scene(scene).ignore_pairs == {frozenset(("base", "hand"))}
    text = checked(scene, capsys)
    assert "hand base disabled in the SRDF" in text
    assert "skipped: camera, floor" in text
    assert ("no file takes the argument" in text) == (name == "hand")
    assert load_scene(write_scene(tmp_path, urdf, keys + 'check_pairs = [["hand", "base"]]')).ignore_pairs == set()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ((FILES / "gazebo_only.xacro").read_text(), "cannot find the package 'my_bringup'"),
        (XACRO.format('<xacro:include filename="$(find gone)/a.xacro"/>'), "cannot find the package 'gone'"),
        (XACRO.format("<link name=\"${xacro.load_yaml('gone.yaml')}\"/>"), "No such file"),
        (XACRO.format('<xacro:include filename="gone.xacro"/>'), "no such file"),
        (XACRO.format('<xacro:macro name="arm"><link name="a"/></xacro:macro>'), "only defines macros (arm)"),
        (XACRO.format('<link name="$(arg side)"/>'), "the argument 'side' has no value"),
        (XACRO.format('<link name="${side}"/>'), "'side' is not defined"),
        (XACRO.format("<xacro:arm/>"), "unknown macro"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_a_xacro_failure_gives_its_cause_once(tmp_path, text, cause):
    with pytest.raises(SceneError) as caught:
        load_scene(write_scene(tmp_path, text))
    message = str(caught.value)
    assert message.count(cause) == 1
    assert "<class" not in message
    assert ("xacro_args" in message) == ("argument" in cause)


@pytest.mark.parametrize("prefix", ["file:///", "file://", "file://localhost/", "FILE:/"])
def test_a_file_uri_keeps_its_drive_letter(tmp_path, prefix):
    # Outside Windows, a drive is a folder like any other.
    folder, name = (tmp_path, tmp_path.as_posix()) if os.name == "nt" else (tmp_path / "C:", "C:")
    folder.mkdir(exist_ok=True)
    (folder / "my arm.urdf").write_text(small_arm())
    assert load_scene(write_scene(tmp_path, f"{prefix}{name}/my%20arm.urdf")).robot.joint_names == ["j1", "j2"]
