"""`tip_pose`, `clearance` and `is_clear`."""

import copy

import numpy as np
import pytest
import trimesh
import yourdfpy

from safe_el_env import Shield
from safe_el_env.formats.reading import DATA
from tests.gantry import DT, RADIUS, drive, gantry, sheet, wall
from tests.helpers import ARMS, CLUTTER, V1, Exact, write_scene
from tests.proof.test_gripper import DOWN, GRIPPER, OPEN, post


def test_the_tips_pose_is_that_of_its_link(tmp_path):
    shield = Shield(write_scene(tmp_path, ARMS["ours"], 'tip = "tip"'), DT)
    theirs = yourdfpy.URDF.load(DATA / "urdf" / "six_dof.urdf", load_meshes=False)
    for q in np.random.default_rng(0).uniform(-2, 2, (5, 6)):
        theirs.update_cfg(named := dict(zip(shield.joint_names, q)))
        assert shield.tip_pose(named) == pytest.approx(theirs.get_transform("tip"))


def test_clearance_takes_no_margin_off_and_follows_the_scene(tmp_path):
    shield = gantry(tmp_path, [wall(0.2, name="wall", max_speed=1)], margin=0.05)
    assert 0 <= 0.2 - RADIUS - shield.clearance([0, 0, 0]) < 0.007
    shield.move("wall", wall(0.1)["position"])
    assert 0 <= 0.1 - RADIUS - shield.clearance([0, 0, 0]) < 0.007
    assert (shield.is_clear([0, 0, 0], [0.02, 0.3, 0]), shield.is_clear([0, 0, 0], [0.04, 0.3, 0])) == (True, False)
    shield.set_points(sheet(-0.06))
    assert 0 <= 0.05 - RADIUS - shield.clearance([0, 0, 0]) < 0.007
    shield.set_obstacles([{"mesh": trimesh.creation.box([0.3] * 3), "position": [0.3, 0, 0]}])
    assert shield.clearance([0.3, 0, 0]) < 0 and not shield.is_clear([0.3, 0, 0], [0.31, 0, 0])


def test_is_clear_agrees_with_exact_distances(tmp_path):
    scene = write_scene(tmp_path, ARMS["xarm"], CLUTTER)
    shield, exact, rng, answers = Shield(scene, DT), Exact(scene), np.random.default_rng(0), []
    for _ in range(40):
        ends = exact.free_pose(rng), exact.free_pose(rng)
        least = exact.least(ends, 150).min()
        answers.append(shield.is_clear(*ends))
        assert least >= 0.0049 if answers[-1] else least < 0.02
        assert shield.clearance(ends[0]) <= exact.distances(ends[0]).min() + 1e-4
    assert 5 < sum(answers) < 35


def test_a_path_inside_the_margin_or_beyond_a_limit_is_not_clear(tmp_path):
    shield = gantry(tmp_path, [wall(RADIUS + 0.003)])
    assert not shield.is_clear([0, 0, 0], [-0.1, 0, 0])
    assert (shield.is_clear([-0.1, 0, 0], [-0.5, 0, 0]), shield.is_clear([-0.1, 0, 0], [-0.51, 0, 0])) == (True, False)


def test_the_fingers_are_taken_where_the_question_puts_them(tmp_path):
    shield = Shield(write_scene(tmp_path, ARMS["panda"], GRIPPER, "format = 2"), DT)
    shield.set_obstacles([post(0)])
    shield.reset([*DOWN, OPEN])
    assert shield.clearance([*DOWN, 0]) < 0 < 0.01 < shield.clearance([*DOWN, OPEN])
    assert [shield.is_clear([*DOWN, OPEN], [*DOWN, width]) for width in (0, 0.03)] == [False, True]


def test_questions_change_nothing():
    shield, rng = Shield(V1, DT), np.random.default_rng(0)
    shield.reset([0, -0.3, 1.2, 0, 0, 0])
    twin = copy.deepcopy(shield)

    def ask():
        a, b = rng.uniform(-2, 2, (2, 6))
        shield.is_clear(a, b), shield.clearance(a), shield.tip_pose(b)

    command = {"velocity": [0, 1, 0, 0, 0, 0]}
    assert drive(shield, 60, ask, **command).tolist() == drive(twin, 60, **command).tolist()
