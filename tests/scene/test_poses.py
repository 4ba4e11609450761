"""The ways to give an obstacle's shape and pose."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from safe_el_env import SceneError
from safe_el_env.scene.file import load_scene
from tests.gantry import RADIUS, drive, gantry, gantry_scene
from tests.helpers import arm_env, hold, obstacle, total

TURN, AT = Rotation.from_euler("xyz", [0.3, -0.5, 0.9]), [0.2, 0.01, 0.02]
MATRIX = np.block([[TURN.as_matrix(), np.c_[AT]], [0, 0, 0, 1]])
WAYS = [
    {"position": AT, "quat_xyzw": TURN.as_quat().tolist()},
    {"position": AT, "quat_wxyz": np.roll(TURN.as_quat(), 1).tolist()},
    {"pose": MATRIX.tolist()},
]
BY_ANGLES = {"position": AT, "rpy": [0.3, -0.5, 0.9]}


def stop(shield, before=lambda: None):
    shield.reset([0, 0, 0])
    return drive(shield, 60, before, velocity=[0.2, 0, 0])[-1, 0]


@pytest.mark.parametrize("way", WAYS)
def test_quaternions_and_matrices_mean_what_the_angles_do(tmp_path, way):
    plank = {"box": [0.02, 0.3, 0.1], "name": "plank"}
    scene = load_scene(gantry_scene(tmp_path, extra=obstacle(**plank, **way)))
    assert scene.obstacles[0].shape.pose == pytest.approx(MATRIX)
    shield = gantry(tmp_path, [plank | {"position": [2, 2, 2], "max_speed": 0.01}], law="none")
    given, expected = (stop(shield, lambda keys=keys: shield.move("plank", **keys)) for keys in (way, BY_ANGLES))
    assert 0.1 < given == pytest.approx(expected) and given < 0.18


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"position": AT, "quat_xyzw": [0, 0, 0, 0]}, "length 1"),
        ({"position": AT, "quat_xyzw": [0, 0, 0, 1], "rpy": [0, 0, 0]}, "only one of rpy and quat_xyzw"),
        ({"position": AT, "pose": MATRIX}, "only one of pose and position"),
        ({"pose": MATRIX.T}, "transposed"),
        ({"pose": np.diag([1, 1, -1, 1])}, "mirrors"),
        ({"pose": np.eye(3)}, "4x4"),
    ],
)
def test_a_bad_pose_is_named(tmp_path, keys, message):
    shield = gantry(tmp_path, [{"name": "ball", "sphere": 0.1, "position": [1, 1, 1], "max_speed": 1}])
    with pytest.raises(SceneError, match=message):
        shield.set_obstacles([{"sphere": 0.1, **keys}])
    with pytest.raises(ValueError, match=message):
        shield.move("ball", **keys)


def test_a_capsule_has_round_ends_for_the_shield_and_in_the_physics(tmp_path):
    capsule = {"capsule": [0.03, 0.2], "position": [0.3, 0, 0], "rpy": [0, np.pi / 2, 0]}
    touch = 0.3 - 0.1 - 0.03 - RADIUS
    assert 0.005 <= touch - stop(gantry(tmp_path, [capsule], law="none")) < 0.013
    scene = gantry_scene(tmp_path, extra=obstacle(**capsule))
    safe, bare = (
        hold(arm_env(scene, law=x), [1, 0, 0], 20, q=[0] * 3, goal=[-0.4] * 3) for x in ("none+shield", "none")
    )
    assert total(safe) == 0
    assert next(info["q"][0] for info in bare if info["cost"]) == pytest.approx(touch, abs=0.01)


def test_a_mesh_from_memory_is_kept_off_and_its_poses_do_not_fill_the_cache(tmp_path, empty_cache):
    mesh, shield = trimesh.creation.box([100, 300, 300]), gantry(tmp_path, law="none")
    sizes = []
    for x in (0.2, 0.21, 0.22):
        shield.set_obstacles([{"mesh": mesh, "scale": 0.001, "position": [x, 0, 0]}])
        assert 0.005 <= x - 0.05 - RADIUS - stop(shield) < 0.015
        sizes.append(len(list(empty_cache.iterdir())))
    assert len(set(sizes)) == 1
    for bad, message in ((trimesh.Trimesh(), "triangles"), (3, "Trimesh")):
        with pytest.raises(SceneError, match=message):
            shield.set_obstacles([{"mesh": bad}])
