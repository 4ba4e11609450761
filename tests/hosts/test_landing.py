"""A hand is slowed by the speed of the point that would land, and not by that of its middle."""

import mujoco
import numpy as np
import pytest

from safe_el_env import MujocoShield
from tests.hosts.models import JOINTS, load, reaching, xml

HAND = """
<mujoco><compiler angle="radian"/><option integrator="implicitfast" gravity="0 0 0"/>
<worldbody>{fixed}
 <body name="carriage" pos="0 0 0.3"><joint name="y" type="slide" axis="0 1 0" range="-2 2"/>
  <geom size="0.02" pos="-0.3 0 0.2" mass="1"/>
  <body name="palm"><joint name="roll" axis="1 0 0" range="-4 4" armature="0.04"/>
   <geom type="box" size="0.02 {half} 0.01" pos="0 {out} 0" mass="0.3"/>
   <body name="finger"><joint name="grip" type="slide" range="0 0.01" damping="5"/>
    <geom size="0.01" pos="0.04 0 0"/></body>
</body></body></worldbody>
<actuator><velocity joint="y" kv="100" forcerange="-150 150"/><velocity joint="roll" kv="4" forcerange="-30 30"/>
<position joint="grip" kp="100"/></actuator></mujoco>"""


def shielded(fixed, half, out, roll, active):
    model = mujoco.MjModel.from_xml_string(HAND.format(fixed=fixed, half=half, out=out))
    data = mujoco.MjData(model)
    data.joint("roll").qpos = roll
    mujoco.mj_forward(model, data)
    return model, data, MujocoShield(model, data, active=active)


def first_contact_speed(model, data, shield):
    jacobian = np.zeros((3, model.nv))
    while not (data.contact.geom == 0).any():
        assert data.time < 5, "the hand never landed"
        before = data.qvel.copy()
        shield.step()
    contact = next(each for each in data.contact if 0 in each.geom)
    mujoco.mj_jac(model, data, jacobian, None, contact.pos, model.body("palm").id)
    return abs(contact.frame[:3] @ jacobian @ before)


def landing_speed(fixed, half, out, roll, turn, active):
    model, data, shield = shielded(fixed, half, out, roll, active)
    data.ctrl[1] = turn
    return first_contact_speed(model, data, shield)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(('<geom type="plane" size="2 2 0.1" pos="0 0 0.2"/>', 0.2, 0, 0, 8), id="about its middle"),
        pytest.param(('<geom size="0.02" pos="0 0 0.15"/>', 0.07, 0.09, 1.5, -25), id="from far round"),
    ],
)
def test_a_hand_that_turns_is_slowed_before_it_lands(case):
    assert landing_speed(*case, active=False) > 1
    assert 0.05 < landing_speed(*case, active=True) < 0.35


@pytest.mark.parametrize("gain", [1e4, 1e6])
def test_a_hand_lands_slowly_under_stiff_servos_with_no_force_limit(gain):
    servos, speeds = "".join(f'<position joint="{name}" kp="{gain}" kv="200"/>' for name in JOINTS), []
    for active in (False, True):
        model, data = load(xml("", drives=servos))
        shield, data.ctrl[:] = MujocoShield(model, data, active=active), reaching(0.4, -0.25)
        speeds.append(first_contact_speed(model, data, shield))
    assert speeds[0] > 2 and 0.05 < speeds[1] < 0.35


def test_a_hand_that_skims_a_surface_is_left_alone():
    ends = []
    for active in (False, True):
        _, data, shield = shielded('<geom type="box" size="0.1 2 0.1" pos="0 0 0.187"/>', 0.1, 0, 0, active)
        data.ctrl[0] = 1.2
        for _ in range(400):
            shield.step()
        ends.append(data.qpos.copy())
    assert np.array_equal(*ends) and ends[0][0] > 0.8


def test_a_wild_command_does_not_make_a_hand_creep_far_from_a_wall():
    """The bare tick is far faster than the shield lets the arm go, and a stop from that speed would reach the wall."""
    text = HAND.format(fixed='<geom type="box" size="1 0.1 1" pos="0 1.5 0"/>', half=0.1, out=0)
    model = mujoco.MjModel.from_xml_string(text.replace('kv="100" forcerange="-150 150"', 'kv="1e4"'))
    data = mujoco.MjData(model)
    shield, data.ctrl[0] = MujocoShield(model, data, max_acceleration=10), 30
    while data.time < 0.4:
        shield.step()
    assert 0.4 < data.qpos[0] < 1.3
