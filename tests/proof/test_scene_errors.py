"""A scene that is sent again and again, with errors, costs no more than the error."""

import numpy as np
import pytest

from tests.gantry import DT, RADIUS, drive, gantry, sheet, wall

MARGIN, ERROR, FACE = 0.01, 0.005, 0.06
LAWS = ["smooth", "none"]


def least_gap(path):
    return FACE - RADIUS - path[:, 0].max()


def sender(shield, how, rng, error=ERROR):
    """Return a function that tells the shield of the wall, which is off by up to the error."""
    return {
        "set_obstacles": lambda: shield.set_obstacles([wall(FACE + rng.uniform(-error, error))]),
        "a frame": lambda: shield.set_points(sheet(FACE + rng.uniform(-error, error)), 0.001),
        "each point": lambda: shield.set_points(sheet(FACE) + rng.uniform(-error, error, (3600, 1)) * [1, 0, 0], 0.001),
        "move": lambda: shield.move("wall", wall(FACE + rng.uniform(-0.0004, 0.0004))["position"]),
    }[how]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("how", ["set_obstacles", "a frame", "each point", "move"])
def test_jitter_does_not_add_up(tmp_path, how, law):
    tracked = [wall(FACE, name="wall", max_speed=0.02)] * (how == "move")
    shield = gantry(tmp_path, tracked, [0.026 * len(tracked), 0, 0], margin=MARGIN, law=law)
    path = drive(shield, 900 if tracked else 250, sender(shield, how, np.random.default_rng(0)), velocity=[0.05, 0, 0])
    assert MARGIN - ERROR <= least_gap(path[np.abs(path[:, 1:]).max(axis=1) < 0.1]) < 0.035


def test_the_wall_is_hit_if_the_shield_is_not_told_of_it(tmp_path):
    assert least_gap(drive(gantry(tmp_path), 50, velocity=[0.05, 0, 0])) < 0


def work_along_a_tilting_wall(shield):
    """Half of the error brings the wall nearer, and half turns it. The tool goes where it seems to fall away."""
    q, way, tilt, path = np.array([0.022, 0, 0]), 1, ERROR / 2 / 0.2, []
    shield.reset(q)
    for step in range(600):
        way = -np.sign(q[1]) if abs(q[1]) > 0.05 else -way if step % 8 == 0 else way
        middle = FACE - ERROR / 2 - way * tilt * q[1] + 0.002
        shield.set_obstacles([{"box": [0.004, 0.26, 0.26], "position": [middle, 0, 0], "rpy": [0, 0, -way * tilt]}])
        shield.reset(q)  # which must not make it forget
        path.append(q := shield.step(velocity=[0.9 * tilt * 0.2, 0.2 * way, 0]).position)
    return least_gap(np.array(path))


def test_a_wall_that_tilts_anew_cannot_be_worked_into_unless_earlier_versions_are_forgotten(tmp_path, monkeypatch):
    assert work_along_a_tilting_wall(gantry(tmp_path, margin=MARGIN, law="none")) >= MARGIN - ERROR
    monkeypatch.setattr("safe_el_env.proof.record.Record._extended", lambda *_: [])
    assert work_along_a_tilting_wall(gantry(tmp_path, margin=MARGIN, law="none")) < 0


@pytest.mark.parametrize("how", ["set_obstacles", "a frame"])
def test_it_slides_along_a_jittering_wall_and_backs_out(tmp_path, how):
    shield = gantry(tmp_path, q=[0, -0.1, 0], margin=MARGIN)
    send = sender(shield, how, np.random.default_rng(0))
    start = drive(shield, 60, send, velocity=[0.05, 0, 0])[-1]
    end = drive(shield, 60, send, velocity=[0.1, 0.1, 0])[-1]
    assert end[1] - start[1] > 0.9 * 0.1 * 60 * DT
    assert end[0] - drive(shield, 30, send, velocity=[-0.1, 0, 0])[-1, 0] > 0.9 * 0.1 * 30 * DT


def test_an_earlier_version_is_forgotten_once_the_link_is_outside_the_margin(tmp_path):
    shield = gantry(tmp_path, margin=MARGIN)
    shield.set_points(sheet(-0.1))
    shield.set_points(sheet(0.042))
    assert drive(shield, 30, velocity=[-0.2, 0, 0])[-1, 0] < -0.15


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("start", "radius"), [(0.012, 0.01), (0.03, 0.001)])
def test_the_arm_never_eats_a_cloud_that_it_has_seen(tmp_path, law, start, radius):
    shield, rng = gantry(tmp_path, q=[FACE - RADIUS - start, 0, 0], law=law, margin=0.008), np.random.default_rng(0)
    points, dropped = sheet(FACE, spacing=0.003), []

    def send():
        dropped.append(shield.set_points(points, radius))

    path = np.vstack([drive(shield, 5, send, velocity=rng.normal([0.1, 0, 0], 0.03)) for _ in range(50)])
    assert 0.0119 <= least_gap(path) < 0.025
    assert start == 0.012 or max(dropped) == 0
