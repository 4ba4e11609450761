"""Taking up a load: on the move, from a stack, from a table that a camera sees, and from between its neighbours."""

import logging

import numpy as np
import pytest

from safe_el_env import Shield
from tests.gantry import DT, drive, gantry, sheet, wall
from tests.helpers import V1

BAR = {"name": "crowbar", "box": [0.16, 0.02, 0.02], "position": [0.11, 0, -0.06]}
END = 0.19  # the x of the bar's far end, when the ball is at the origin
UP = [0, 0, 0.2]


def take_at_speed(folder, room, is_sent_as_held):
    """Take the bar with 6 cm needed to stop, and `room` to a wall. Return the steps after, and their gaps."""
    things = [wall(END + room, name="wall")]
    shield = gantry(folder, things, [-0.4, 0, 0], law="none", max_acceleration=2)
    while (setpoint := shield.step(velocity=[0.5, 0, 0])).position[0] < -0.01:
        assert setpoint.status == "free"
    if is_sent_as_held:
        shield.set_obstacles([*things, BAR | {"position": BAR["position"] - setpoint.position, "held_by": "tool"}])
    else:
        shield.set_obstacles([*things, BAR])
        shield.attach("crowbar", "tool")
    steps = [shield.step(velocity=[0.5, 0, 0]) for _ in range(40)]
    return steps, [room - (step.position - setpoint.position)[0] for step in steps]


def warnings_in(caplog):
    return [each.getMessage() for each in caplog.records if each.name == "safe_el_env" and each.levelno >= logging.WARN]


@pytest.mark.parametrize("is_sent_as_held", [False, True], ids=["attach", "held_by"])
def test_a_load_that_is_taken_on_the_move_and_cannot_stop_clear_makes_the_shield_lost(
    tmp_path, caplog, is_sent_as_held
):
    steps, _ = take_at_speed(tmp_path, 0.03, is_sent_as_held)
    assert {step.status for step in steps} == {"lost"}
    assert not steps[8].velocity.any()
    assert any("crowbar" in message and "moving" in message for message in warnings_in(caplog))


@pytest.mark.parametrize("is_sent_as_held", [False, True], ids=["attach", "held_by"])
def test_a_load_that_is_taken_on_the_move_and_can_stop_clear_goes_on(tmp_path, caplog, is_sent_as_held):
    steps, gaps = take_at_speed(tmp_path, 0.25, is_sent_as_held)
    assert steps[0].velocity[0] > 0.45 and steps[0].status == "free"
    assert "lost" not in {step.status for step in steps} and not warnings_in(caplog)
    assert 0.005 <= min(gaps) < 0.015


@pytest.mark.parametrize(
    ("margin", "height", "count"), [(0.005, 0.012, 2), (0.02, 0.04, 2), (0.005, 0.004, 2), (0.005, 0.002, 5)]
)
def test_the_top_of_a_stack_lifts(tmp_path, margin, height, count):
    places = -0.06 - height * (np.arange(count) + 0.5)
    stack = [{"name": f"plate {i}", "box": [0.06, 0.06, height], "position": [0, 0, z]} for i, z in enumerate(places)]
    shield = gantry(tmp_path, stack, margin=margin)
    shield.attach("plate 0", "tool")
    assert drive(shield, 90, position=UP)[-1] == pytest.approx(UP)
    assert drive(shield, 60, position=[0, 0, -0.1])[:, 2].min() >= margin  # the rest of the stack still counts


@pytest.mark.parametrize("flaw", ["a stray point", "noise"])
def test_one_bad_frame_does_not_pin_a_load_to_the_table(tmp_path, flaw):
    table = sheet(-0.1)[:, ::-1]
    rough = table + np.outer(np.random.default_rng(1).uniform(-0.004, 0.004, len(table)), [0, 0, 1])
    shield = gantry(tmp_path, [{"name": "tray", "box": [0.15, 0.1, 0.06], "position": [0, 0, -0.07]}])
    shield.set_points(rough if flaw == "noise" else np.vstack([table, [0.06, 0, -0.02]]))
    shield.attach("tray", "tool")
    assert drive(shield, 90, lambda: shield.set_points(table), position=UP)[-1] == pytest.approx(UP)


def draw_out(q, sides, room, margin=0.005):
    """Return how far a book comes out from between two like it, which are `room` beyond the margin on each side."""
    shield = Shield(V1, DT, margin)
    tip, books = shield.tip_pose(q), []
    for name, side in (("book", 0), ("left", -1), ("right", 1)):
        place = np.eye(4)
        place[:3, 3] = side * (sides[0] + margin + room), 0, 0.07 + sides[2] / 2
        books.append({"name": name, "box": sides, "pose": tip @ place})
    shield.set_obstacles(books)
    shield.reset(q)
    shield.attach("book", "tip")
    end = drive(shield, 120, tip_velocity=[*(-0.05 * tip[:3, 2]), 0, 0, 0])[-1]
    return (tip - shield.tip_pose(end))[:3, 3] @ tip[:3, 2]


@pytest.mark.parametrize("q", [[1.0, -0.3, 1.0, 0.3, 0.8, 0.2], [2.2, -0.6, 1.6, 0.8, -1.0, -0.7]])
@pytest.mark.parametrize("sides", [[0.03, 0.1, 0.1], [0.03, 0.15, 0.22], [0.05, 0.2, 0.25]])
def test_a_book_comes_out_from_between_its_neighbours_with_a_centimetre_beyond_the_margin(q, sides):
    assert draw_out(q, sides, room=0.01) > 0.15


@pytest.mark.parametrize(("length", "is_lost"), [(0.042, False), (0.2, True)])
def test_a_held_obstacle_that_grows_in_motion_is_a_new_load(tmp_path, length, is_lost):
    tool = {"name": "bit", "box": [0.04] * 3, "position": [0.05, 0, 0], "held_by": "tool"}
    shield = gantry(tmp_path, [wall(0.3), tool], [-0.4, 0, 0], law="none", max_acceleration=1)
    while shield.step(velocity=[0.5, 0, 0]).position[0] < 0.04:
        pass
    shield.set_obstacles([wall(0.3), tool | {"box": [length, 0.04, 0.04]}])
    assert (shield.step(velocity=[0.5, 0, 0]).status == "lost") == is_lost


def test_a_load_is_taken_while_a_cloud_is_on_record(tmp_path):
    shield = gantry(tmp_path, [BAR | {"position": [-0.15, 0, 0]}], law="none", margin=0.02)
    for x in (0.1, 0.065):
        shield.set_points(sheet(x), padding=0.01)
        shield.set_points(sheet(x - 0.012), padding=0.01)
    assert shield._guard.earlier
    shield.attach("crowbar", "tool")
    assert drive(shield, 30, velocity=[-0.05, 0, 0])[-1, 0] < -0.03
