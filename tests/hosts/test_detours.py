"""Detours inside MuJoCo's step, under position servos."""

import numpy as np
import pytest

from safe_el_env import MujocoShield, SceneError
from tests.hosts.models import VASE, actuators, arm, drive, go_home, is_forbidden, load, reaching, xml

POST = '<body name="vase" pos="0.42 0 0.1"><freejoint/><geom type="box" size="0.06 0.02 0.1" mass="0.4"/></body>'
START, END = (reaching(0.42, 0.06) + np.eye(5)[0] * pan for pan in (-0.6, 0.6))


def sweep(detour, end=END, seconds=6.0):
    model, data = load(xml(POST))
    shield = MujocoShield(model, go_home(model, data, START), avoid="vase", detour=detour)
    outcomes, touched = drive(shield, end, seconds, ramp=1.5)
    assert not any(map(is_forbidden, touched)) and shield.disturbed["vase"] < 1e-3
    return shield, [each["status"] for each in outcomes]


def test_a_servo_gets_past_a_vase_only_with_detours():
    (stalled, _), (led, statuses) = sweep(False), sweep(True)
    assert stalled.data.qpos[0] < 0 and stalled.held_by[1] == "vase"
    assert abs(led.data.qpos[0] - END[0]) < 0.02 and "detour" in statuses and statuses[-1] == "free"


def test_a_servo_that_is_sent_back_ends_the_detour():
    model, data = load(xml(POST))
    shield = MujocoShield(model, go_home(model, data, START), avoid="vase", detour=True)
    drive(shield, END, 1.0, ramp=1.0)
    assert any(drive(shield, END, 0.1)[0][-1]["status"] == "detour" for _ in range(20))
    outcomes, _ = drive(shield, START, 1.5)
    assert "detour" not in [each["status"] for each in outcomes[round(0.2 / model.opt.timestep) :]]
    assert abs(data.qpos[0] - START[0]) < 0.02


def test_several_arms_are_refused():
    model, data = load(xml(VASE, arm("a_") + arm("b_", 'pos="0 0.3 0"'), actuators("a_") + actuators("b_")))
    with pytest.raises(SceneError, match="single arm"):
        MujocoShield(model, data, detour=True)
