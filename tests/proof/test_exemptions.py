"""Nothing may touch by accident, and what is carried is where the robot has it."""

import logging

import numpy as np
import pytest

from safe_el_env import SceneError, Shield
from safe_el_env.cli.main import main
from tests.gantry import DT, RADIUS, drive, gantry, wall
from tests.helpers import ARMS, joint, link, obstacle, robot, write_scene

BALL = '<sphere radius="0.04"/>'


def turret_with_a_camera(folder, extra=""):
    arm = robot(
        link("base", None), link("turret", BALL, "0 0 0"), link("arm", BALL, "0.1 0 0"),
        link("hand", BALL, "0.05 0 0"), link("camera", BALL, "0 0 0"),
        joint("pan", "base", "turret", at="0 0 0.5", axis="0 0 1"),
        joint("shoulder", "turret", "arm", at="0.1 0 0", axis="0 0 1"),
        joint("wrist", "arm", "hand", at="0.3 0 0", axis="0 0 1").replace("2.5", "3"),
        joint("look", "turret", "camera", axis="0 0 1"),
    )  # fmt: skip
    return write_scene(folder, arm, f'tip = "hand"\n{extra}', "format = 2")


def least_gap_from_load_to_arm(scene):
    shield = Shield(scene, DT)
    shield.set_obstacles([{"name": "load", "sphere": 0.04, "position": [0.6, 0, 0.5]}])
    shield.reset(np.zeros(4))
    shield.attach("load", "hand")
    wrist = drive(shield, 120, velocity=[0, 0, 1, 0])[:, 2]
    return (np.hypot(0.2 + 0.2 * np.cos(wrist), 0.2 * np.sin(wrist)) - 0.08).min()


def test_a_fork_near_the_tip_is_not_taken_for_the_palm(tmp_path):
    assert 0.005 <= least_gap_from_load_to_arm(turret_with_a_camera(tmp_path)) < 0.03
    assert least_gap_from_load_to_arm(turret_with_a_camera(tmp_path, 'hand = "arm"')) < 0


def test_check_names_the_hand(tmp_path, capsys):
    panda = "panda_link7, panda_hand, panda_leftfinger, panda_rightfinger ("
    on_a_finger = 'tip = "panda_leftfinger"'
    for scene, hand in (
        (lambda: turret_with_a_camera(tmp_path), "hand ("),
        (lambda: write_scene(tmp_path, ARMS["panda"], on_a_finger), panda),
    ):
        assert main(["check", str(scene())]) == 0
        assert f"what it carries: {hand}" in capsys.readouterr().out


@pytest.mark.parametrize(("hand", "message"), [("hnad", "did you mean 'hand'"), ("base", "whole robot")])
def test_a_bad_hand_is_named(tmp_path, hand, message):
    with pytest.raises(SceneError, match=message):
        Shield(turret_with_a_camera(tmp_path, f'hand = "{hand}"'), DT)


def test_an_unnamed_obstacle_inherits_no_exemption_and_a_named_one_does(tmp_path):
    extra = 'ignore_pairs = [["tool", "obstacle 1"]]' + obstacle(sphere=0.05, position=[0, 0.3, 0])
    for keys, stops in (({}, True), ({"name": "obstacle 1"}, False)):
        path = drive(gantry(tmp_path, [wall(0.1, **keys)], extra=extra), 40, position=[0.3, 0, 0])
        assert (0.06 < path[-1, 0] <= 0.1 - RADIUS - 0.005) == stops


@pytest.mark.parametrize("late", [0, 6])
def test_attach_and_detach_take_the_robot_where_it_is(tmp_path, late):
    """The robot stands by the cube, or runs on time past it. The cube then sticks out by 10 cm towards a wall."""
    shield = gantry(tmp_path, [wall(0.3)], q=[-0.2, 0, 0])
    sent = [np.array([-0.2, 0, 0])] * (late + 1)

    def go(steps, speed):
        for _ in range(steps):
            sent.append(shield.step(velocity=[speed, 0, 0], measured=sent[-1 - late]).position)
        return sent[-1 - late]

    at = go(late or 10, 0.3)
    shield.set_obstacles([wall(0.3), {"name": "cube", "box": [0.04] * 3, "position": at + np.array([0.08, 0, 0])}])
    shield.attach("cube", "tool")
    assert 0.005 <= 0.3 - (go(60, 0.3)[0] + 0.1) < 0.012
    at = go(late or 10, -0.3)
    shield.detach("cube")
    assert 0.005 <= (at[0] + 0.06) - (go(60, 0.3)[0] + RADIUS) < 0.015


def test_a_late_robot_that_is_not_measured_draws_a_warning(tmp_path, caplog):
    shield = gantry(tmp_path, [{"name": "cube", "sphere": 0.02, "position": [0, 0.1, 0]}], delay=0.1)
    with caplog.at_level(logging.WARNING):
        shield.attach("cube", "tool")
        assert not caplog.text
        drive(shield, 3, velocity=[0.1, 0, 0])
        shield.detach("cube")
    assert "pass measured" in caplog.text
