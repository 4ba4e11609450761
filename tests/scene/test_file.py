import numpy as np
import pytest
import trimesh

from safe_el_env import SceneError
from safe_el_env.scene.file import load_scene
from tests.helpers import ARMS, obstacle, write_scene


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("max_sped = 1", r"\[robot\].*did you mean 'max_speed'"),
        ("max_speed = -1", "max_speed must be a finite number above 0"),
        ("max_speed = nan", "max_speed must be"),
        ("max_speed = true", "max_speed must be"),
        ('active_joints = ["elbw"]', "did you mean 'elbow'"),
        ("active_joints = []", "no joint is active"),
        ("locked = { elbow = 9 }", "lock 'elbow' within"),
        ('active_joints = ["elbow"]\nlocked = { elbow = 0 }', "both active and locked"),
        ("max_torque = { sholder = 9 }", "did you mean 'shoulder'"),
        ("position = [1, 2]", "list of 3 finite numbers"),
        ('ignore_pairs = [["forarm", "floor"]]', "did you mean 'forearm'"),
        ("[[obstacle]]", "did you mean 'obstacles'"),
        ("[obstacles]\nsphere = 1", "double brackets"),
        (obstacle(sphere=0.1) + obstacle(spere=0.1), "obstacle 2.*did you mean 'sphere'"),
        (obstacle(sphere=0.1, box=[1, 1, 1]), "exactly one of"),
        (obstacle(box=[1, 0, 1]), "above zero"),
        (obstacle(box=[500, 1, 1]), "scale"),
        (obstacle(sphere=1, name="floor"), "is taken"),
        (obstacle(mesh="gone.stl"), "cannot find 'gone.stl'"),
        ("[task]\nstart = [9, 0]", "within the joint limits"),
        ('tip = "C:\\Users"', "not valid TOML.*line 4.*single quotes"),
    ],
)
def test_bad_input_names_the_file_the_place_and_the_mend(tmp_path, extra, message):
    with pytest.raises(SceneError, match=rf"scene\.toml.*{message}"):
        load_scene(write_scene(tmp_path, extra=extra))


def test_missing_files_misspelt_ids_and_newer_formats_are_named(tmp_path):
    for source, message in (
        (tmp_path / "gone.toml", "no such file"),
        (tmp_path, "not a file"),
        ("SafeEL/TwoLnk-v0", "did you mean 'SafeEL/TwoLink-v0'"),
        (write_scene(tmp_path, top="format = 3"), "upgrade"),
    ):
        with pytest.raises(SceneError, match=message):
            load_scene(source)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_encodings_and_accented_names(tmp_path, encoding):
    trimesh.creation.box([0.1, 0.2, 0.3]).export(tmp_path / "étagère.STL", file_type="stl")
    path = write_scene(tmp_path, extra='[[obstacles]]\nmesh = "étagère.STL"')
    expected = load_scene(path).geometry_digest()
    path.write_bytes(path.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_scene(path).geometry_digest() == expected


def test_a_mesh_in_millimetres_draws_a_message_about_scale(tmp_path):
    trimesh.creation.box([500, 20, 20]).export(tmp_path / "bar.stl")
    with pytest.raises(SceneError, match=r"500 m across.*scale = 0.001"):
        load_scene(write_scene(tmp_path, extra=obstacle(mesh="bar.stl")))
    bar = load_scene(write_scene(tmp_path, extra=obstacle(mesh="bar.stl", scale=0.001))).obstacles[0]
    assert np.ptp(bar.shape.mesh.vertices, axis=0) == pytest.approx([0.5, 0.02, 0.02])


def test_joints_keep_urdf_order_and_the_rest_lock_at_zero_or_a_limit(tmp_path):
    extra = 'active_joints = ["panda_joint3", "panda_joint2"]\nlocked = { panda_joint4 = -1.5 }'
    robot = load_scene(write_scene(tmp_path, ARMS["panda"], extra)).robot
    assert robot.joint_names == ["panda_joint2", "panda_joint3"]
    assert (robot.locked["panda_joint4"], robot.locked["panda_finger_joint1"]) == (-1.5, 0)
    assert len(robot.bodies) == 3
