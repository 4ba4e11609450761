"""The shield must not throw, crash or freeze an arm that MuJoCo alone would leave in peace."""

import copy
import itertools
import re
import sys

import mujoco
import numpy as np
import pytest

from safe_el_env import MujocoShield, SceneError, ShieldedEnv
from tests.hosts.models import (
    AT_THE_WALL,
    CUBE,
    HOME,
    JOINTS,
    VASE,
    WALL,
    Cell,
    actuators,
    arm,
    drive,
    go_home,
    is_forbidden,
    load,
    touching,
    xml,
)

RAM = np.r_[AT_THE_WALL, 0, 0]
LIGHT = xml().replace('armature="0.1" damping="0.5"', "").replace('type="slide"', 'type="slide" armature="0.1"')


def ram(model, data, active, control=lambda: None, seconds=1.5):
    """Return whether the arm struck something, whether it was lost, and its greatest speed."""
    shield, struck, lost, fastest = MujocoShield(model, data, "wall", active=active), False, False, 0.0
    for _ in range(round(seconds / model.opt.timestep)):
        control()
        lost |= shield.step()["status"] == "lost"
        struck |= any("wall" in pair or is_forbidden(pair) for pair in touching(model, data))
        fastest = max(fastest, *abs(data.qvel[:5]))
    return struck, lost, fastest


def assert_only_the_bare_arm_strikes(run):
    (bare_struck, _, bare_speed), (struck, lost, speed) = run(False), run(True)
    assert (bare_struck, struck, lost) == (True, False, False)
    assert 0.5 < speed < bare_speed + 3  # a servo that was held back catches up


@pytest.mark.parametrize(("kv", "tick"), [(20, 0.002), (100, 0.002), (400, 0.002), (100, 0.005)])
@pytest.mark.parametrize("text", [xml(), LIGHT], ids=["with armature", "light"])
def test_stiff_servos_with_force_limits_stop_as_proved(text, kv, tick):
    text = re.sub(r'(name="\w+" joint="\w+") kp="\d+" kv="\d+"', rf'\1 kp="{10 * kv}" kv="{kv}"', text)

    def run(active):
        model, data = load(text.replace("<option ", f'<option timestep="{tick}" '))

        def creep():
            data.ctrl[:] += np.clip(RAM - data.ctrl, -1.5 * tick, 1.5 * tick)

        return ram(model, data, active, creep)

    assert_only_the_bare_arm_strikes(run)


@pytest.mark.parametrize("way", ["gravcomp", "actuatorgravcomp", "qfrc_applied"])
def test_gravity_that_is_compensated_is_not_counted_on_to_brake(way):
    """Gravity points away from the wall, and is far stronger than the motors."""
    text = xml(WALL, drives=actuators(kind="motor", strength=0.05)).replace("<option ", '<option gravity="0 -30 0" ')
    if way != "qfrc_applied":
        text = text.replace("<body ", '<body gravcomp="1" ')
    text = text.replace('damping="0.5"', f'damping="0.05" actuatorgravcomp="{str(way == "actuatorgravcomp").lower()}"')

    def run(active):
        model, data = load(text)

        def control():
            data.ctrl[:5] = 5 * (np.r_[2, HOME[1:]] - data.qpos[:5]) - data.qvel[:5]
            data.qfrc_applied[:] = data.qfrc_bias * (way == "qfrc_applied")

        return ram(model, data, active, control)

    assert_only_the_bare_arm_strikes(run)


def stiffen(model, data):
    model.actuator_gainprm[:] *= 1.5
    model.actuator_biasprm[:, 1] *= 1.5


def weaken(model, data):
    model.actuator_forcerange[:5] *= 0.4


def add_weight(model, data):
    model.body_mass[:] *= 2
    model.body_inertia[:] *= 2


def swap_groups(model, data):
    model.opt.disableactuator = 1


@pytest.mark.parametrize("edit", [stiffen, weaken, add_weight, swap_groups])
def test_drives_that_change_after_the_reset_are_followed(edit):
    spare = re.sub(r'<position name="\w+"', '<position group="1"', actuators(strength=0.7))
    text = xml(drives=actuators() + spare).replace("<option ", '<option actuatorgroupdisable="1" ')

    def run(active):
        (model, data), ticks = load(text), itertools.count()

        def control():
            data.ctrl[:] = np.tile(RAM, 2)
            if next(ticks) == 5:
                edit(model, data)

        return ram(model, data, active, control)

    assert_only_the_bare_arm_strikes(run)


def test_a_mocap_weld_that_is_switched_on_later_is_refused():
    weld = '<equality><weld body1="lead" body2="palm" active="false"/></equality>'
    model, data = load(xml('<body name="lead" mocap="true"/>', more=weld))
    shield = MujocoShield(model, data)
    shield.step()
    data.eq_active[:] = 1
    for _ in range(2):
        with pytest.raises(SceneError, match="dragged by a weld"):
            shield.step()


@pytest.mark.parametrize("array", ["qvel", "xfrc_applied"])
def test_mujocos_own_reset_after_bad_numbers_stands(quiet, array):
    model, data = load(xml(WALL + CUBE.replace("0.334", "2")))
    shield = MujocoShield(model, data)
    drive(shield, AT_THE_WALL, 0.4)
    getattr(data, array)[-1] = 1e20
    bare = copy.copy(data)
    assert shield.step()["status"] == "lost"
    mujoco.mj_step(model, bare)
    assert (data.time, data.qpos.tobytes(), data.ctrl.tobytes()) == (
        bare.time,
        bare.qpos.tobytes(),
        bare.ctrl.tobytes(),
    )
    outcomes, touched = drive(shield, AT_THE_WALL, 1)
    assert not any(map(is_forbidden, touched)) and outcomes[-1]["status"] != "lost" and data.qpos[0] > 0.3


def test_an_infinite_control_is_clamped_and_leaves_the_others_alone(quiet):
    model, data = load(xml().replace('<position name="pan"', '<position ctrlrange="-2 2" name="pan"'))
    shield = MujocoShield(model, data)
    outcomes = []
    for _ in range(500):
        data.ctrl[[0, 5, 6]] = np.inf, 0.03, 0.03
        outcomes.append(shield.step())
    assert any(each["intervened"] for each in outcomes) and not shield.contacts
    assert data.qpos[5:7] == pytest.approx(0.03, abs=0.003)


@pytest.mark.parametrize("joint", [3, 1], ids=["the wrist unfolds", "another joint moves"])
def test_a_start_with_two_links_almost_touching_moves_only_what_is_asked(joint):
    model, data = load(
        xml("")
        .replace('range="-2 2"', 'range="-3 3"')
        .replace('name="palm" pos="0 0 0.09"', 'name="palm" pos="0 0 0.07"')
    )
    fore, palm, start = model.body("fore").geomadr[0], model.body("palm").geomadr[0], np.array([0, 0, 0.8, 2, 1.5])
    while mujoco.mj_geomDistance(model, go_home(model, data, start), fore, palm, 1, None) > 0.0006:
        start[3] += 0.002
    target = start - 0.7 * (np.arange(5) == joint)
    _, touched = drive(MujocoShield(model, data), target, 2, ramp=0.5)
    assert data.qpos[:5] == pytest.approx(target, abs=0.03) and not any(map(is_forbidden, touched))


def goes_on_safely(env):
    outcomes = [env.step(RAM)[-1]["safe_el"] for _ in range(12)]
    return env.unwrapped.data.qpos[0] > 0.4 and not any(x["cost"] or x["status"] == "lost" for x in outcomes)


def interrupt(call, lines):
    """Raise Ctrl-C's error at some line of the package that a call runs. Return whether it got that far."""
    left = itertools.count(lines, -1)

    def trace(frame, event, _):
        if event == "line" and next(left) == 0:
            raise KeyboardInterrupt
        return trace if "safe_el_env" in frame.f_code.co_filename else None

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


def test_it_goes_on_safely_after_ctrl_c_at_any_line():
    env, rng, before = ShieldedEnv(Cell(), "wall"), np.random.default_rng(0), (mujoco.mj_step, mujoco.mj_step2)
    for lines in [*range(0, 90, 6), *rng.integers(90, 900, 15)]:
        env.reset()
        for _ in range(rng.integers(1, 6)):
            env.step(RAM)
        assert interrupt(lambda: env.step(RAM), lines)
        assert (mujoco.mj_step, mujoco.mj_step2) == before and goes_on_safely(env), lines


@pytest.mark.parametrize("steps", range(1, 8))
def test_a_copy_of_a_moving_environment_goes_on_safely(steps):
    env, bare = ShieldedEnv(Cell(), "wall"), ShieldedEnv(Cell(), "wall", active=False)
    for each in (env, bare):
        each.reset()
        for _ in range(steps):
            each.step(RAM)
    assert goes_on_safely(copy.deepcopy(env)) and not goes_on_safely(copy.deepcopy(bare))


def test_a_lost_arm_is_led_back_gently_and_then_goes_on():
    model, data = load(xml(WALL))
    shield = MujocoShield(model, data)
    drive(shield, AT_THE_WALL, 1)
    data.qfrc_applied[0] = -150
    drive(shield, AT_THE_WALL, 0.1)
    data.qfrc_applied[0], lost = 0, 0
    for _ in range(1000):
        bare, speed = copy.copy(data), np.linalg.norm(data.qvel[:5])
        mujoco.mj_step(model, bare)
        if shield.step()["status"] == "lost":
            lost += 1
            assert np.linalg.norm(data.qvel[:5]) < max(np.linalg.norm(bare.qvel[:5]), speed, 0.2) + 0.02
    assert lost > 10 and not shield.contacts and data.qpos[0] > 0.5


def test_an_arm_that_is_pushed_again_and_again_does_not_creep_nearer():
    """Each push is too strong for the motors, goes further than the margin, and outlasts the wait for a new start."""
    model, data = load(xml(VASE.replace("<freejoint/>", "")))
    shield, pan = MujocoShield(model, data, "vase", margin=0.02, law="none"), JOINTS.index("pan")
    drive(shield, (-1.5, *HOME[1:]), 2, ramp=1)
    first, places = data.qpos[pan], []
    for _ in range(4):
        model.jnt_stiffness[pan], model.qpos_spring[pan] = 6000, data.qpos[pan] - 0.085
        outcomes, _ = drive(shield, (-1.5, *HOME[1:]), 0.7)
        assert outcomes[100]["status"] == "lost"
        model.jnt_stiffness[pan] = 0
        drive(shield, (-1.5, *HOME[1:]), 0.8)
        places.append(data.qpos[pan])
    assert min(places) > places[0] - 0.01 > first - 0.1


def test_an_arm_that_was_pushed_onto_what_is_avoided_does_not_go_on_pressing():
    model, data = load(xml(VASE.replace("<freejoint/>", "")))
    shield, ram = MujocoShield(model, data, "vase", law="none"), (-1.5, *HOME[1:])
    drive(shield, ram, 1.5, ramp=1)
    data.qfrc_applied[0] = -70
    assert drive(shield, ram, 1)[1]
    data.qfrc_applied[0] = 0
    drive(shield, ram, 0.5)
    outcomes, touched = drive(shield, ram, 0.5)
    assert not touched and outcomes[-1]["status"] != "lost"


@pytest.mark.parametrize("law", ["smooth", "none"])
def test_a_slide_that_leans_on_its_stop_leaves_the_other_joints_free(law):
    lift = '<joint name="z" type="slide" axis="0 0 1" range="-0.2 0" armature="0"/><joint name="pan"'
    text = xml("", arm().replace('<joint name="pan"', lift), actuators() + '<position joint="z" kp="5000" kv="200"/>')
    model, data = load(text)
    shield, data.ctrl[-1] = MujocoShield(model, data, law=law), 0.3
    drive(shield, np.r_[1, HOME[1:]], 1.5, ramp=0.5)
    assert data.joint("pan").qpos == pytest.approx(1, abs=0.01) and data.joint("z").qpos > 0


@pytest.mark.parametrize("options", [{}, {"max_velocity": {"tilt": 0.3}}], ids=["at its stop", "at its speed"])
def test_a_light_wrist_that_is_held_back_does_not_throw_the_other_joints(options):
    model, data = load(xml("").replace('<joint name="tilt"', '<joint name="tilt" armature="0" damping="0"'))
    drive(MujocoShield(model, data, **options), np.r_[HOME[:3], 4, 0], 2, ramp=0.5)
    assert data.qpos[:4] == pytest.approx([*HOME[:3], 2], abs=0.02)
