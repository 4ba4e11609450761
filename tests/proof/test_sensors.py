"""Depth cameras and trackers, with their noise and their latency."""

import logging
import warnings

import numpy as np
import pytest

from safe_el_env import SceneWarning
from tests.gantry import DT, RADIUS, drive, gantry, sheet, wall

CAMERA = np.array([[0, 0, 1, -1], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])  # at x = -1, looking along x
CUBE = {"name": "cube", "box": [0.04] * 3, "position": [0.12, 0, 0]}


def in_camera(points):
    return (points - CAMERA[:3, 3]) @ CAMERA[:3, :3]


def on_the_tool(rng, q, count=300):
    ways = rng.normal(size=(count, 3))
    return q + RADIUS * ways / np.linalg.norm(ways, axis=1, keepdims=True)


def steps_to_cross(shield, see):
    """Return how many steps a move of 0.4 m takes, while a camera that is two frames late sees the tool."""
    path = [np.zeros(3)] * 3
    while len(path) < 150 and path[-1][1] < 0.399:
        see(path[-3])
        path.append(shield.step(position=[0, 0.4, 0], measured=path[-1]).position)
    return len(path) - 3


def test_a_camera_that_sees_the_arm_does_not_slow_it(tmp_path):
    rng, shields = np.random.default_rng(0), [gantry(tmp_path) for _ in range(3)]

    def frame(q):
        points = on_the_tool(rng, q) + rng.normal(0, 0.005, (300, 3)) + [0, 0.01, 0]
        return np.vstack([points, q + rng.uniform(-0.1, 0.1, (2, 3))])

    unseen = steps_to_cross(shields[0], lambda q: None)
    told = steps_to_cross(shields[1], lambda q: shields[1].set_points(frame(q), padding=0.03, at=q, min_neighbours=3))
    assert told <= 1.2 * unseen < steps_to_cross(shields[2], lambda q: shields[2].set_points(frame(q))) / 2


def test_an_image_is_taken_in_the_cameras_frame_and_its_zeros_are_no_points(tmp_path):
    image = np.vstack([in_camera(sheet(0.2)), np.zeros((400, 3))]).reshape(40, 100, 3).astype(np.float32)
    shield = gantry(tmp_path, law="none")
    assert shield.set_points(image, camera=CAMERA) == 400
    assert 0.015 <= 0.2 - RADIUS - drive(shield, 40, velocity=[0.3, 0, 0])[-1, 0] < 0.025
    on_the_wrist = CAMERA.copy()
    on_the_wrist[:3, 3] = [0, 0.04, 0]
    shield.reset([0, 0, 0])
    shield.set_points(np.zeros((4, 4, 3)), camera=on_the_wrist)
    assert drive(shield, 20, velocity=[0, 0.3, 0])[-1, 1] > 0.15


def test_the_arm_keeps_the_padding_from_what_it_sees(tmp_path):
    shield = gantry(tmp_path)
    path = drive(shield, 60, lambda: shield.set_points(sheet(0.2), padding=0.03), velocity=[0.3, 0, 0])
    assert 0.035 <= 0.2 - RADIUS - path[:, 0].max() < 0.045


@pytest.mark.parametrize("has_camera", [True, False])
def test_what_the_arm_hides_from_a_camera_stays(tmp_path, has_camera):
    shield, knob, q = gantry(tmp_path, q=[0, 0.1, 0], law="none"), sheet(0.2, 0.008, 0.004), np.array([0, 0.1, 0])
    for step in range(80):
        is_hidden = abs(q[1]) < 0.012
        seen = knob[:0] if is_hidden else knob
        shield.set_points(in_camera(seen), camera=CAMERA) if has_camera else shield.set_points(seen)
        q = shield.step(position=[0.2 * (step > 25), 0, 0]).position
    assert (0.14 < q[0] < 0.2 - RADIUS - 0.015) == has_camera
    for target in ([0, 0.1, 0], [0, 0, 0], [0.2, 0, 0]):  # once the camera sees that it has gone, it is
        q = drive(shield, 30, lambda: shield.set_points([], camera=CAMERA), position=target)[-1]
    assert q[0] == 0.2


def test_strays_are_those_with_too_few_neighbours(tmp_path):
    points = np.random.default_rng(0).uniform(1, 1.2, (3000, 3)) * [1, -1, 1]
    neighbours = (np.linalg.norm(points[:, None] - points, axis=2) <= 0.02).sum(axis=1) - 1
    shield = gantry(tmp_path)
    assert [shield.set_points(points, min_neighbours=n) for n in (0, 5, 12)] == [
        (neighbours < n).sum() for n in (0, 5, 12)
    ]


@pytest.mark.parametrize("cube_first", [True, False])
def test_points_on_a_named_obstacle_are_left_to_it(tmp_path, cube_first):
    shield, points = gantry(tmp_path, [CUBE] * cube_first, law="none"), sheet(0.1, 0.02)

    def gap():
        shield.reset([0, 0, 0])
        return 0.1 - RADIUS - drive(shield, 40, velocity=[0.2, 0, 0])[-1, 0]

    assert shield.set_points(points) == len(points) * cube_first
    shield.set_obstacles([CUBE])
    assert 0.005 <= gap() < 0.013
    shield.set_obstacles([])
    assert 0.015 <= gap() < 0.025
    shield.set_obstacles([CUBE])
    shield.attach("cube", "tool")
    shield.set_obstacles([])
    assert gap() < -0.1


def test_ignore_pairs_takes_a_name_that_comes_later(tmp_path):
    with pytest.warns(SceneWarning, match="waits for set_obstacles"):
        shield = gantry(tmp_path, [CUBE], extra='ignore_pairs = [["tool", "cube"]]')
    shield.set_points(sheet(0.1, 0.02))
    assert drive(shield, 30, position=CUBE["position"])[-1].tolist() == CUBE["position"]


def is_lost_by(shield, poses):
    for position, keys in poses:
        shield.move("cart", position, **keys)
        if shield.step(velocity=[0, 0.01, 0]).status == "lost":
            return True
    return False


def cart(**keys):
    return [{"name": "cart", "box": [0.3] * 3, "position": [1.5, 0, 0], "max_speed": 0.5, **keys}]


@pytest.mark.parametrize("rate", [30, 500])
@pytest.mark.parametrize("speed", [0, 0.5])
def test_a_noisy_tracker_is_lost_only_without_its_uncertainty(tmp_path, caplog, rate, speed):
    rng = np.random.default_rng(0)
    noisy = [(rng.normal([1.5, speed * i / rate, 0], 0.005), {"rpy": rng.normal(0, 0.005, 3)}) for i in range(900)]
    assert not is_lost_by(gantry(tmp_path, cart(uncertainty=0.02), dt=1 / rate), noisy)
    with caplog.at_level(logging.WARNING):
        assert is_lost_by(gantry(tmp_path, cart(), dt=1 / rate), noisy)
    assert "uncertainty" in caplog.text


def test_uncertainty_does_not_hide_an_obstacle_that_is_too_fast(tmp_path):
    poses = [([1.5, 0.6 * i / 500, 0], {}) for i in range(400)]
    assert is_lost_by(gantry(tmp_path, cart(uncertainty=0.02), dt=1 / 500), poses)


@pytest.mark.parametrize("age", ["true", "at most", None])
def test_a_slow_camera_is_lost_only_without_its_age(tmp_path, caplog, age):
    times = np.arange(900) / 500
    seen = np.floor(30 * times) / 30
    ages = {"true": times - seen + 0.05, "at most": 0 * times + 0.09, None: 0 * times}[age]
    poses = [([1.5, 0.5 * at, 0], {"age": old}) for at, old in zip(seen, ages)]
    with caplog.at_level(logging.WARNING):
        assert is_lost_by(gantry(tmp_path, cart(), dt=1 / 500), poses) == (age is None)
    assert ("its age" in caplog.text) == (age is None)


@pytest.mark.parametrize(("keys", "age", "more"), [({"uncertainty": 0.03}, 0, 0.03), ({}, 0.3, 0.3 * 0.1)])
def test_the_arm_keeps_further_from_what_is_uncertain_or_old(tmp_path, keys, age, more):
    shield = gantry(tmp_path, [tracked := wall(0.2, name="wall", max_speed=0.1, **keys)], law="none")
    path = drive(shield, 60, lambda: shield.move("wall", tracked["position"], age=age), velocity=[0.2, 0, 0])
    assert 0.005 <= 0.2 - RADIUS - path[-1, 0] - more - 0.1 * DT < 0.013


@pytest.mark.parametrize("camera", [None, CAMERA])
def test_a_cloud_in_millimetres_draws_one_warning(tmp_path, camera):
    shield = gantry(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for scale, count in ((1, 0), (1000, 1), (1000, 1), (3000, 1)):
            shield.set_points(scale * sheet(0.6), camera=camera)
            assert len(caught) == count
    assert "millimetres" in str(caught[0].message)


@pytest.mark.parametrize(
    "bad", [{"padding": -1}, {"padding": 30}, {"camera": np.eye(3)}, {"min_neighbours": 1.5}, {"at": [0, 0]}]
)
def test_a_bad_argument_is_named_and_the_cloud_stays(tmp_path, bad):
    shield = gantry(tmp_path, law="none")
    shield.set_points(sheet(0.1))
    with pytest.raises(ValueError, match=next(iter(bad))):
        shield.set_points([], **bad)
    assert drive(shield, 30, velocity=[0.3, 0, 0])[-1, 0] < 0.07
