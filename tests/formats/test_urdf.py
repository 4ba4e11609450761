import sys

import numpy as np
import pytest
import trimesh

from safe_el_env import SceneError, SceneWarning
from safe_el_env.scene.file import load_scene
from tests.helpers import ARMS, LIMIT, joint, link, setup_of, small_arm, write_scene

NAMED = small_arm().replace("j2", "coudé")
TEXTS = {
    "bom": NAMED.encode("utf-8-sig"),
    "crlf": NAMED.replace("\n", "\r\n").encode(),
    "utf16": NAMED.encode("utf-16"),
    "utf16 without a mark": NAMED.encode("utf-16-le"),
    "latin1": NAMED.encode("latin-1"),
    "declared latin1": NAMED.replace("?>", ' encoding="ISO-8859-1"?>').encode("latin-1"),
    "blank first line": b"\n  " + NAMED.encode(),
    "dashes in a comment": NAMED.replace("<link", "<!-- ---- ${x} ---- --><link", 1).encode(),
    "gazebo prefix": NAMED.replace("<link", "<gazebo><sensor:camera a='$(find x)'/></gazebo><link", 1).encode(),
    "spaces": NAMED.replace("0 0 0.3", " 0\t0\n  3e-1 ").encode(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_every_form_gives_the_same_robot(tmp_path, form):
    expected = load_scene(write_scene(tmp_path, NAMED)).geometry_digest()
    scene = load_scene(write_scene(tmp_path, TEXTS[form]))
    assert scene.robot.joint_names == ["j1", "coudé"]
    assert scene.geometry_digest() == expected


@pytest.mark.parametrize(
    ("urdf", "message"),
    [
        (small_arm(kind="floating"), "'j1' is floating; only fixed-base"),
        (small_arm(None, joint("loop", "base", "hand")), "closed loops"),
        (small_arm(None, joint("loop", "hand", "base")), "closed loop"),
        (small_arm(None, link("stray")), "no joint connects"),
        (small_arm(None, link("arm")), "name of its own"),
        (small_arm(kind="revolut"), "did you mean 'revolute'"),
        (small_arm().replace('child link="hand"', 'child link="hnad"'), "did you mean 'hand'"),
        (small_arm().replace("0 0 0.3", "0 0 0,3"), "joint 'j1': xyz='0 0 0,3'"),
        (small_arm().replace("0 1 0", "0 0 0"), "axis is zero"),
        (small_arm(first=LIMIT + '<mimic joint="j1"/>'), "mimics itself"),
        (small_arm(link("hand", "<cone/>")), "unknown geometry 'cone'"),
        (small_arm(None, "<a>" * 200 + "</a>" * 200), "nests over 100"),
        (small_arm().replace("<robot", '<!DOCTYPE r [<!ENTITY a "b">]><robot'), "XML entity"),
        (small_arm()[:-40], "not valid XML.*line"),
        ("<sdf/>", "not <robot>"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_bad_urdf_is_refused_with_its_cause(tmp_path, urdf, message):
    with pytest.raises(SceneError, match=rf"robot\.urdf.*{message}"):
        load_scene(write_scene(tmp_path, urdf))


def test_packages_are_found_whatever_the_working_directory(tmp_path, monkeypatch):
    for folder, side in (("src/parts", 0.1), ("decoy/parts", 0.5)):
        (tmp_path / folder).mkdir(parents=True)
        trimesh.creation.box([side] * 3).export(tmp_path / folder / "hand.stl")
    (tmp_path / "cell").mkdir()
    monkeypatch.chdir(tmp_path / "decoy")
    monkeypatch.syspath_prepend(tmp_path / "decoy")
    urdf = small_arm(link("hand", '<mesh filename="package://parts/hand.stl"/>'))
    with pytest.raises(SceneError, match=r"(?s)link 'hand'.*hand\.stl.*package_dirs.*Tried:.*cell.parts"):
        load_scene(write_scene(tmp_path / "cell", urdf))
    hand = load_scene(write_scene(tmp_path / "cell", urdf, 'package_dirs = ["../src"]')).robot.links[-1]
    assert np.ptp(hand.shapes[0].mesh.vertices) == pytest.approx(0.1)


XACRO = small_arm(first=LIMIT.replace("2.5", "${pi * share}")).replace(
    '"test">',
    '"test" xmlns:xacro="http://www.ros.org/wiki/xacro"><xacro:arg name="share" default="1"/>'
    '<xacro:include filename="$(find parts)/share.xacro"/>',
)


def test_xacro_is_expanded_with_includes_and_arguments(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "share.xacro").write_text(
        '<robot xmlns:xacro="http://www.ros.org/wiki/xacro">'
        '<xacro:property name="share" value="$(arg share)"/></robot>',
        encoding="utf-16",
    )
    robot = load_scene(write_scene(tmp_path, XACRO, "xacro_args = { share = 0.5 }")).robot
    assert robot.upper[0] == pytest.approx(np.pi / 2)


def test_unexpanded_xacro_is_never_read_as_zero(tmp_path, monkeypatch):
    scene = write_scene(tmp_path, small_arm(first=LIMIT.replace("2.5", "${pi}")))
    assert load_scene(scene).robot.upper[0] == pytest.approx(np.pi)
    monkeypatch.setitem(sys.modules, "xacro", None)
    with pytest.raises(SceneError, match="'xacro' extra"):
        load_scene(scene)


def test_zero_limits_mean_not_stated_and_the_user_is_told(tmp_path):
    with pytest.warns(SceneWarning) as caught:
        setup = setup_of(write_scene(tmp_path, small_arm(first='<limit effort="0" velocity="0"/>')))
    told = " ".join(str(each.message) for each in caught)
    assert all(f"'j1' states no {what} limit" in told for what in ("position", "velocity", "effort"))
    assert f"{setup.tuning.motors.max_torque[0]:.3g} N m is used" in told
    assert setup.robot.upper[0] == setup.robot.max_velocity[0] == np.inf


def test_bad_tensors_are_repaired_with_a_warning_that_names_the_link(tmp_path):
    with pytest.warns(SceneWarning, match="link 'link[23]' has an impossible inertia"):
        robot = load_scene(write_scene(tmp_path, ARMS["xarm"])).robot
    moments = np.linalg.eigvalsh([body.inertia for body in robot.bodies[1:]])
    assert (moments[:, 0] > 0).all()
    assert (moments[:, 0] + moments[:, 1] >= moments[:, 2] - 1e-12).all()


def test_a_missing_inertial_is_estimated_and_a_visual_stands_in_for_a_collision(tmp_path):
    hand = link("hand", inertial="").replace("collision", "visual")
    with pytest.warns(SceneWarning, match="'hand' has no (<collision>|inertial)"):
        robot = load_scene(write_scene(tmp_path, small_arm(hand))).robot
    assert robot.bodies[2].mass == pytest.approx(0.04 * 0.04 * 0.2 * 1000)
    assert robot.links[-1].shapes[0].size == (0.04, 0.04, 0.2)


def test_a_link_mesh_in_millimetres_draws_a_message_about_scale(tmp_path):
    trimesh.creation.box([40, 40, 200]).export(tmp_path / "hand.stl")
    with pytest.raises(SceneError, match=r"200 m across.*scale"):
        load_scene(write_scene(tmp_path, small_arm(link("hand", '<mesh filename="hand.stl"/>'))))
