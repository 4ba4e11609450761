"""The setpoints that are returned, and a late robot on them, are at rest before a moving obstacle arrives."""

import contextlib
import itertools

import numpy as np
import pytest

from tests.gantry import RADIUS, drive, gantry

MARGIN, SPEED, LAWS = 0.005, 1.0, ["smooth", "none"]


def cart(face):
    """A wide cart that fills y >= face."""
    return {"name": "cart", "box": [3, 0.1, 3], "position": [0, face + 0.05, 0], "max_speed": SPEED}


def speed_when_met(shield, dt, face, stands_for=0.0, late=0):
    """Drive along a cart that comes on. Return the robot's greatest speed within the margin, and how far it got."""
    shield.set_obstacles([cart(face)])
    shield.reset(start := np.array([-0.45, -0.4999, 0]))
    path, fastest = [start] * (late + 1), 0.0
    for step in range(round(3 / dt)):
        shield.move("cart", cart(face)["position"])
        setpoint = shield.step(velocity=[0.5 * (step * dt > stands_for - 0.5), 0, 0])
        assert setpoint.status != "lost"
        path.append(setpoint.position)
        face -= SPEED * dt * (step * dt >= stands_for)
        before, now = path[-2 - late :][:2]
        if face - now[1] - RADIUS < MARGIN:
            fastest = max(fastest, np.linalg.norm(now - before) / dt)
        if face < now[1]:
            return fastest, now[0] - start[0]
    raise AssertionError("the cart never came")


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("dt", [1 / 30, 0.1, 0.2])
def test_the_chord_of_a_step_is_at_rest_in_time(tmp_path, law, dt):
    shield = gantry(tmp_path, dt=dt, law=law)
    speeds, travels = zip(*(speed_when_met(shield, dt, face) for face in np.linspace(0.2, 0.4, 21)))
    assert max(speeds) == 0
    assert min(travels) > 0.03


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("gap", [0.015, 0.05, 0.1])
def test_a_cart_that_has_stood_still_finds_the_arm_at_rest(tmp_path, law, gap):
    shield = gantry(tmp_path, dt=1 / 240, law=law, max_acceleration=1.0)
    speed, travel = speed_when_met(shield, 1 / 240, -0.4999 + RADIUS + gap, stands_for=1.2)
    assert speed == 0
    assert gap < 0.1 or travel > 0.005


@pytest.mark.parametrize("law", LAWS)
def test_a_late_robot_is_at_rest_only_if_its_delay_is_stated(tmp_path, law):
    told, untold = (gantry(tmp_path, law=law, delay=delay) for delay in (0.3, 0))
    speed, travel = speed_when_met(told, 1 / 30, 0.5, late=9)
    assert (speed, travel > 0.1) == (0, True)
    assert law == "smooth" or speed_when_met(untold, 1 / 30, 0.5, late=9)[0] > 0.01  # that law stops early anyway


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("gap", [0.003, -0.008])
def test_backing_out_is_slow_and_only_from_a_cart_that_stands(tmp_path, law, gap):
    shield = gantry(tmp_path, [parked := cart(RADIUS + gap)], law=law)
    y = drive(shield, 150, lambda: shield.move("cart", parked["position"]), velocity=[0, -0.2, 0])[:, 1]
    speeds = -30 * np.diff(y)
    assert not y[:14].any()
    assert speeds[gap - y[1:] < SPEED / 30].max() <= 0.04 + 1e-9
    assert speeds.max() > 0.15


@pytest.mark.parametrize("failures", [1, 1000])
def test_lost_means_stopping_even_if_the_law_fails(tmp_path, failures):
    calls, setpoints = itertools.count(), []

    def failing(state):
        if next(calls) < failures:
            raise RuntimeError("no solution")
        return state.command

    shield = gantry(tmp_path, [cart(5)], law=failing)
    for _ in range(10):
        with contextlib.suppress(RuntimeError):
            setpoints.append(shield.step(velocity=[0.3, 0, 0], measured=[0.2, 0, 0]))
    assert (setpoints[-1].status, setpoints[-1].position.any()) == ("lost", False)
