"""Limits for each joint, from the scene and from MoveIt's file."""

import warnings

import numpy as np
import pytest

from safe_el_env import SceneError, SceneWarning, Shield
from safe_el_env.scene.file import load_scene
from tests.gantry import DT, drive
from tests.helpers import ARMS, arm_env, assert_safe_and_needed, hold, small_arm, total, write_scene

YAML = """
default_velocity_scaling_factor: 0.1
joint_limits:
  j1:
    has_position_limits: true
    min_position: !degrees -90
    max_position: 1
    has_velocity_limits: true
    max_velocity: 2
    has_acceleration_limits: true
    max_acceleration: 1e1
    has_jerk_limits: true
    max_jerk: 100
  j2: {has_velocity_limits: false, max_velocity: 0, has_acceleration_limits: true, max_acceleration: 5.0,
       has_deceleration_limits: true, max_deceleration: -4}
  other_robots_joint: {has_acceleration_limits: false, max_acceleration: 0}
"""
OPEN = np.array([1.0, -0.3, 1.0, 0.3, 0.8, 0.2])


def with_file(folder, text=YAML, extra=""):
    (folder / "limits.yaml").write_text(text)
    return write_scene(folder, small_arm(), f'joint_limits = "limits.yaml"\n{extra}')


def notes(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SceneWarning)
        make()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("nested", [False, True])
def test_moveits_file_is_read_and_what_is_not_kept_is_noted(tmp_path, nested):
    text = "/**:\n ros__parameters:\n  planning:" + YAML.replace("\n", "\n   ") if nested else YAML
    robot = load_scene(scene := with_file(tmp_path, text)).robot
    assert np.array([robot.lower, robot.upper]) == pytest.approx(np.array([[-np.pi / 2, -2.5], [1, 2.5]]))
    assert (robot.max_velocity.tolist(), robot.max_acceleration.tolist()) == ([2, 3], [10, 4])
    for phrase in ("jerk limits of j1 are not kept", "scaling factors", "other_robots_joint"):
        assert phrase in notes(lambda: load_scene(scene))


def test_positions_apply_whatever_their_flag_says_and_what_is_harmless_draws_no_note(tmp_path):
    text = """default_velocity_scaling_factor: "1.0"
usual: &usual {max_velocity: 1, max_effort: 3, max_acceleration: 2}
joint_limits:
  j1: {<<: *usual, max_velocity: 2, has_position_limits: false, min_position: -1, max_position: 1}
  j2: {<<: *usual, has_position_limits: false, min_position: 0, max_position: 0, has_jerk_limits: false, max_jerk: 0}
"""
    robot = load_scene(scene := with_file(tmp_path, text)).robot
    assert (robot.upper.tolist(), robot.max_velocity.tolist()) == ([1, 2.5], [2, 1])
    assert notes(lambda: load_scene(scene)).count("limits.yaml") == 1


def test_a_joint_with_no_acceleration_limit_is_named(tmp_path):
    assert "no acceleration limit for j2," in notes(
        lambda: load_scene(with_file(tmp_path, "joint_limits: {j1: {max_acceleration: 3}}"))
    )


def test_the_scenes_keys_override_both_files(tmp_path):
    robot = load_scene(with_file(tmp_path, extra="max_velocity = { j2 = 7 }\nmax_acceleration = 30")).robot
    assert (robot.max_velocity.tolist(), robot.max_acceleration.tolist()) == ([2, 7], [30, 30])
    assert load_scene(with_file(tmp_path, extra="max_jerk = { j2 = 7 }")).robot.max_jerk.tolist() == [100, 7]


@pytest.mark.parametrize(
    ("text", "extra", "message"),
    [
        ("joint_limits: [", "", "not valid YAML"),
        ("joint_limits: !!python/object/apply:os.getcwd []", "", "not valid YAML"),
        ("limits: {}", "", "no table of joints"),
        ("joint_limits: {elbow: {max_velocity: 1}}", "", "none of the robot's joints"),
        ("joint_limits: {j1: {max_velocity: fast}}", "", "j1: max_velocity must be a finite number"),
        ("joint_limits: {j1: {has_acceleration_limits: true}}", "", "j1: max_acceleration must be"),
        ("joint_limits: {j1: {has_velocity_limits: true, max_velocity: 0}}", "", "above zero"),
        ("joint_limits: {j1: {min_position: 3}}", "", "would range from 3 to 2.5"),
        ("joint_limits: {j1: {has_velocity_limits: true, max_velocty: 1}}", "", "j1: unknown key 'max_velocty'"),
        ("joint_limits: {j1: {max_velocity: 1}, j1: {max_jerk: 5}}", "", "lists j1 twice"),
        ("joint_limits: {j1: {max_velocity: 1, max_velocity: 2}}", "", "j1 states max_velocity twice"),
        ("a: &a {max_velocity: 2}\njoint_limits: {j1: {<<: *a, max_velocty: 1}}", "", "unknown key 'max_velocty'"),
        ("a: &a {max_velocity: 1, max_velocity: 2}\njoint_limits: {j1: {<<: *a}}", "", "max_velocity twice"),
        ("joint_limits: {j1: {max_velocity: 1}}\nj2: {max_velocity: 1}", "", "j2 stands beside"),
        ("a: {joint_limits: {j1: {max_velocity: 1}}}\nb: {joint_limits: {j2: {}}}", "", "several tables"),
        (YAML, "max_jerk = 0", "max_jerk must be a finite number above 0"),
        (YAML, "max_acceleration = { j3 = 1 }", "unknown key 'j3'"),
        (YAML, "max_velocity = -1", "max_velocity must be a finite number above 0"),
    ],
)
def test_bad_limits_are_named(tmp_path, text, extra, message):
    with pytest.raises(SceneError, match=message):
        load_scene(with_file(tmp_path, text, extra))


def peaks(folder, extra, **options):
    """Return the greatest velocity and acceleration of each joint, and the greatest speed."""
    shield = Shield(write_scene(folder, ARMS["ours"], extra, "format = 2\nfloor = false"), DT, law="none", **options)
    shield.reset(OPEN)
    velocities = np.diff(drive(shield, 30, follow=OPEN + 2 * np.array([-1, 0, 0, 0, 0, 1])), axis=0) / DT
    rates = np.diff(velocities, axis=0) / DT
    return np.abs(velocities).max(axis=0), np.abs(rates).max(axis=0), np.linalg.norm(velocities, axis=1).max()


def test_no_norm_applies_unless_it_is_stated(tmp_path):
    velocities, rates, speed = peaks(tmp_path, "max_acceleration = 20\nmax_velocity = 2")
    assert 1.8 < velocities[0] == pytest.approx(velocities[5]) and velocities.max() <= 2 < speed
    assert 19 < rates[[0, 5]].min() <= rates.max() <= 20 + 1e-9
    assert 1.3 < peaks(tmp_path, "max_acceleration = 20\nmax_speed = 1.5")[2] <= 1.5
    assert np.linalg.norm(peaks(tmp_path, "max_acceleration = 20", max_acceleration=5)[1]) == pytest.approx(5)


def test_one_joints_acceleration_limit_holds_beside_the_norms(tmp_path):
    _, rates, speed = peaks(tmp_path, "max_acceleration = { wrist_3_joint = 2 }")
    assert rates[5] == pytest.approx(2) and speed <= 1.5


def test_an_environment_keeps_each_joints_limits_and_is_safe(tmp_path):
    scene = write_scene(tmp_path, ARMS["ours"], "max_acceleration = 6\nmax_velocity = 1.6\n", "format = 2")
    infos = hold(arm_env(scene), [-1, 0, 0, 1, 0, 1], 14, q=OPEN, goal=-OPEN)
    velocities = np.array([info["qd"] for info in infos])
    assert np.abs(velocities[-1, [0, 3, 5]]).min() > 1.3 and np.abs(velocities).max() <= 1.6
    assert np.abs(np.diff(velocities, axis=0)).max() / 0.05 <= 6
    assert total(infos) == total(infos, "lost") == 0
    assert_safe_and_needed(scene)


@pytest.mark.parametrize(("acceleration", "warns"), [(3, False), (200, True)])
def test_only_an_environment_warns_of_limits_that_the_motors_cannot_give(tmp_path, acceleration, warns):
    scene = write_scene(tmp_path, ARMS["ours"], f"max_acceleration = {acceleration}", "format = 2")
    assert ("exceed what the model's motors give" in notes(lambda: arm_env(scene))) == warns
    assert "motors give" not in notes(lambda: Shield(scene, DT))
