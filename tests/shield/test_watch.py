"""The watch passes an honest robot, and says what is wrong with any other."""

import logging
import re
import warnings

import numpy as np

from safe_el_env import SceneWarning, Shield
from safe_el_env.cli.main import main
from tests.gantry import DT, drive
from tests.helpers import ARMS, V1, Exact, joint, link, robot, small_arm, write_scene

POSE = np.array([1.0, -0.3, 1.0, 0.3, 0.8, 0.2])
LIMIT = '<limit lower="{}" upper="{}" effort="10" velocity="3"/>'


def cramped_wrist(folder, lowest=-0.02):
    """A jaw rolls 7 mm above a disc. If it may tilt down far enough, it can meet it."""
    arm = robot(
        link("base", None), link("disc", '<cylinder radius="0.06" length="0.02"/>', "0 0 0"),
        link("hub", '<sphere radius="0.005"/>', "0 0 0"), link("jaw", '<box size="0.05 0.02 0.02"/>', "0.03 0 0"),
        joint("lift", "base", "disc", at="0 0 0.3", more=LIMIT.format(-1, 1)),
        joint("roll", "disc", "hub", at="0 0 0.027", axis="0 0 1", more=LIMIT.format(-2.8, 2.8)),
        joint("tilt", "hub", "jaw", at="0 0 0", axis="0 -1 0", more=LIMIT.format(lowest, 0.1)),
    )  # fmt: skip
    return write_scene(folder, arm, top="format = 2")


def test_a_close_pair_keeps_its_range_and_does_not_set_the_tolerance(tmp_path):
    scene = cramped_wrist(tmp_path, lowest=-0.4)
    shield, exact, q = Shield(scene, DT, margin=0.02), Exact(scene), np.array([0, -2.7, 0.0])
    shield.reset(q)
    for _ in range(130):
        q, _, status = shield.step(position=[0, 2.7, 0], measured=q + 0.01)
        assert status != "lost"
    assert q[1] == 2.7
    path = drive(shield, 30, velocity=[0, 0, -1])
    assert exact.least(path - 0.01).min() > 0 == exact.distances([0, 2.7, -0.4]).min()


def test_a_close_pair_that_does_meet_is_lost_and_named(tmp_path, caplog):
    shield = Shield(cramped_wrist(tmp_path, lowest=-0.4), DT, margin=0.02)
    shield.reset([0, 0, 0])
    with caplog.at_level(logging.WARNING):
        assert shield.step(position=[0, 0, 0], measured=[0, 0, -0.25]).status == "lost"
    assert "'jaw' and 'disc' have met: joint 'tilt' is off by 0.25 rad" in caplog.text


def furthest_stray(shield, q, measured):
    arm = shield._guard.parts.arm
    change = arm.kinematics.poses(measured) - arm.kinematics.poses(q)
    moves = [link.spheres[:, :3] @ change[link.body, :3, :3].T + change[link.body, :3, 3] for link in arm.links]
    return np.linalg.norm(np.vstack(moves), axis=1).max()


def test_a_late_robot_that_sags_by_nearly_the_margin_is_never_lost():
    shield, exact, rng = Shield(V1, DT, margin=0.01), Exact(V1), np.random.default_rng(0)
    for _ in range(8):
        sent, target, sag = [exact.free_pose(rng, 0.03)] * 4, exact.robot.sample(rng, 1)[0], rng.normal(0, 0.01, 6)
        shield.reset(sent[0])
        for _ in range(40):
            error = sag * 0.0097 / furthest_stray(shield, sent[-4], sent[-4] + sag)
            position, _, status = shield.step(position=target, measured=sent[-4] + error)
            sent.append(position)
            assert status != "lost"


def test_the_log_names_the_joint_and_a_margin_that_serves(caplog):
    def status(margin):
        shield = Shield(V1, DT, margin)
        shield.reset(POSE)
        return shield.step(position=POSE, measured=POSE + 0.03 * np.eye(6)[2]).status

    with caplog.at_level(logging.WARNING):
        assert status(0.005) == "lost"
    assert "joint 'elbow_joint' is off by 0.03 rad, and 'wrist_3' by" in caplog.text
    served = int(re.search(r"margin of (\d+) mm", caplog.text)[1]) / 1000
    assert (status(served), status(served - 0.002)) == ("free", "lost")


def test_check_says_where_a_joint_loses_its_range_and_offers_no_exemption_on_a_healthy_scene(tmp_path, capsys):
    for scene, loses in ((V1, None), (cramped_wrist(tmp_path, lowest=-0.4), "tilt")):
        assert main(["check", str(scene)]) == 0
        printed = capsys.readouterr().out
        assert "ignore_pairs = " not in printed
        assert loses is None or re.search(rf"{loses} +loses \d\d% +mostly to 'jaw' against 'disc'", printed)
        assert not re.search("(roll|shoulder_pan_joint) +loses", printed)


def test_a_target_in_degrees_draws_one_warning():
    shield = Shield(V1, DT)
    shield.reset(POSE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drive(shield, 2, position=shield._setup.robot.upper + 0.5)
        assert not caught
        drive(shield, 3, position=np.degrees(POSE))
    assert ["degrees" in str(each.message) for each in caught] == [True]


def test_braking_that_rests_on_invented_efforts_draws_a_warning(tmp_path):
    def warned(urdf, extra="", **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SceneWarning)
            Shield(write_scene(tmp_path, urdf, extra), DT, **options)
        return [str(each.message) for each in caught if "invented" in str(each.message)]

    effortless = small_arm().replace('effort="60"', 'effort="0"')
    (message,) = warned(effortless)
    assert "max_acceleration" in message and "max_torque" in message
    assert not warned(effortless, max_acceleration=2)
    assert not warned(effortless, "max_torque = { j1 = 50, j2 = 50 }")
    assert not warned(ARMS["ours"])
