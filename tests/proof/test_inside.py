"""Starts inside a margin, in an overlap, or beyond a joint limit."""

import numpy as np
import pytest

from safe_el_env import SceneWarning, Shield
from tests.gantry import DT, RADIUS, box_distance, drive, gantry, wall
from tests.helpers import ARMS, Exact, joint, link, obstacle, robot, write_scene

LAWS = ["smooth", "none"]
CUP = {"name": "cup", "box": [0.3, 0.1, 0.1], "position": [0, 0, -0.045]}  # 25 mm into the tool


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("gap", [0.003, -0.01])
def test_resets_do_not_add_up(tmp_path, law, gap):
    shield, q = gantry(tmp_path, [wall(RADIUS + gap)], law=law), np.zeros(3)
    for _ in range(100):
        shield.reset(q)
        q = drive(shield, 3, velocity=[0.002, 0, 0])[-1]
    assert q[0] <= 1e-4
    assert drive(shield, 30, velocity=[-0.1, 0, 0])[-1, 0] < -0.09


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("gap", [0.004, 0.03])
def test_an_overlap_with_one_thing_is_no_licence_to_enter_another(tmp_path, law, gap):
    shield = gantry(tmp_path, [wall(RADIUS + gap), CUP], law=law)
    for speed in np.linspace(0.02, 0.5, 12):
        shield.reset([0, 0, 0])
        path = drive(shield, 60, velocity=[speed, 0, 0])
        assert min(gap, 0.005) - 1e-4 <= gap - path[:, 0].max() < 0.015
        assert path[:, 2].min() >= -1e-4
    assert drive(shield, 30, velocity=[-0.02, 0, 0.1])[-1, 2] > 0.09


@pytest.mark.parametrize("margin", [0.001, 0.005])
def test_a_start_whose_cover_alone_is_inside_the_margin_gets_no_allowance(tmp_path, margin):
    tool, rng = {"box": [0.2, 0.2, 0.1], "position": [0, 0, 0]}, np.random.default_rng(0)
    shield = gantry(tmp_path, tool='<box size="0.2 0.2 0.1"/>', margin=margin)
    for _ in range(12):
        ball = np.array([*rng.uniform(-0.08, 0.08, 2), -0.0552 - margin])
        shield.set_obstacles([{"sphere": 0.005, "position": ball}])
        shield.reset([0, 0, 0])
        path = np.vstack([drive(shield, 40, velocity=[*rng.normal(0, 0.01, 2), -0.004]) for _ in range(8)])
        assert box_distance(ball - path, tool).min() - 0.005 >= margin - 1e-4
    assert np.abs(path).max() > 0.001


def test_a_turret_turns_inside_the_margin_of_a_table_that_is_not_quite_level(tmp_path):
    table = obstacle(box=[2, 0.1, 2], position=[0, 0, -0.05], rpy=[1.5708, 0, 0])
    shield = Shield(write_scene(tmp_path, ARMS["ours"], table, "floor = false"), DT, margin=0.05, law="none")
    for way in (-1, 1):
        shield.reset([1.0, -0.3, 1.0, 0.3, 0.8, 0.2])
        assert abs(drive(shield, 30, velocity=[way, 0, 0, 0, 0, 0])[-1, 0] - 1) > 0.9


def boom(folder, axis, height, top=""):
    """A ball on a slow slide of 0 to 0.3 m, which a first joint swings."""
    slide = '<limit lower="0" upper="0.3" effort="100" velocity="0.02"/>'
    arm = robot(
        link("base", None), link("turret", None), link("ball", '<sphere radius="0.02"/>', "0 0 0"),
        joint("swing", "base", "turret", at=f"0 0 {height}", axis=axis),
        joint("slide", "turret", "ball", "prismatic", "0 0 0", "1 0 0", slide),
    )  # fmt: skip
    return write_scene(folder, arm, top=f"format = 2\n{top}")


@pytest.mark.parametrize("law", LAWS)
def test_from_beyond_a_limit_a_longer_lever_is_allowed_for(tmp_path, law):
    shield, out = Shield(boom(tmp_path, "0 0 1", 0.5, "floor = false"), DT, law=law), 0.399
    for angle in (0.4, 0.6, 0.8, 1.0):
        post = out * np.array([np.cos(angle), np.sin(angle)])
        shield.set_obstacles([{"sphere": 0.03, "position": [*post, 0.5]}])
        shield.reset([0, out])
        swing, slide = drive(shield, 60, velocity=[1, 0]).T
        gaps = np.linalg.norm(slide[:, None] * np.column_stack([np.cos(swing), np.sin(swing)]) - post, axis=1) - 0.05
        assert 0.005 <= gaps.min() < 0.03


@pytest.mark.parametrize("law", LAWS)
def test_from_beyond_a_limit_no_pair_is_taken_for_harmless(tmp_path, law):
    shield = Shield(boom(tmp_path, "0 1 0", 0.34), DT, law=law)
    for out, least_swing in ((0.38, 0.8), (0.3, 2)):
        shield.reset([0, out])
        swing, slide = drive(shield, 70, velocity=[1, 0]).T
        assert (0.34 - slide * np.sin(swing) - 0.02).min() >= 0.005
        assert swing[-1] > least_swing


def test_from_beyond_a_limit_two_links_with_balls_stay_apart(tmp_path):
    limits = '<limit lower="-1" upper="1" effort="50" velocity="{}"/>'
    arm = robot(
        link("base", '<box size="0.2 0.2 0.02"/>', "0.15 0 0"), link("hub", None),
        link("blade", '<box size="0.2 0.02 0.02"/>', "0.15 0 0.026"),
        joint("turn", "base", "hub", at="0 0 0", axis="0 0 1", more=limits.format(2)),
        joint("tilt", "hub", "blade", at="0 0 0", more='<limit lower="-0.01" upper="0" effort="50" velocity="0.001"/>'),
    )  # fmt: skip
    scene = write_scene(
        tmp_path,
        arm.replace('"-1" upper="1"', '"-2" upper="2"'),
        'check_pairs = [["base", "blade"]]',
        "format = 2\nfloor = false",
    )
    shield, exact = Shield(scene, DT, law="none"), Exact(scene)
    shield.reset([1.9, 0.09])
    path = drive(shield, 60, velocity=[-1, 0])
    assert exact.least(path, 4).min() > 0 == exact.least([[1.9, 0.09], [0, 0.09]], 50).min()
    assert path[-1, 0] < 1.6


def test_a_link_that_is_built_close_to_the_floor_keeps_the_smaller_margin_that_it_is_told_of(tmp_path):
    limit = '<limit lower="-0.3" upper="0.3" effort="50" velocity="2"/>'
    arm = robot(
        link("base", None),
        link("arm", '<sphere radius="0.02"/>', "0.1 0 0"),
        joint("j", "base", "arm", at="0 0 0.04", more=limit),
    )
    with pytest.warns(SceneWarning, match="'arm' and 'floor' are usually too close") as notes:
        shield = Shield(write_scene(tmp_path, arm, top="format = 2"), DT, margin=0.05)
    kept = next(float(str(note.message).split()[-4]) for note in notes if "too close" in str(note.message)) / 1000
    shield.reset([-0.25])
    assert 0 < kept <= 0.02 - 0.1 * np.sin(drive(shield, 60, velocity=[1]).max()) < 0.015
