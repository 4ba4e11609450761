"""A gripper closes fully, may stall anywhere, and never slows the arm."""

import copy

import numpy as np
import pytest

from safe_el_env import SceneError, Shield
from tests.gantry import DT, drive
from tests.helpers import ARMS, Exact, arm_env, hold, obstacle, total, write_scene

DOWN, OPEN, GRIPPER = [0, -0.3, 0, -2.2, 0, 1.9, 0.785], 0.04, 'gripper = ["panda_finger_joint1"]\n'
TIP = np.array([0.4637, 0, 0.4088])  # of the fingers there, which open along y
CUBE = {"name": "cube", "box": [0.03, 0.06, 0.03], "held_by": "panda_grasptarget"}


@pytest.fixture
def cell(tmp_path):
    def write(*things, keys=GRIPPER):
        extra = keys + 'tip = "panda_grasptarget"\n' + "".join(obstacle(**each) for each in things)
        return write_scene(tmp_path, ARMS["panda"], extra, "format = 2")

    return write


def started(scene, width=OPEN, **options):
    shield = Shield(scene, DT, **options)
    shield.reset([*DOWN, width])
    return shield


def post(y):
    """Return a thin post that rises to between the fingers' tips, or beside them."""
    return {"box": [0.01, 0.004, 0.1], "position": (TIP + np.array([0, y, -0.045])).tolist()}


def grasp(shield, steps, stall, measures=True, **command):
    """Return the true path of a robot whose fingers close no further than `stall`, and the statuses."""
    path, statuses = [np.array([*shield._guard.q[:7], max(shield._guard.q[7], stall)])], set()
    for _ in range(steps):
        position, _, status = shield.step(**command, measured=path[-1] if measures else None)
        path.append(np.array([*position[:7], max(position[7], stall)]))
        statuses.add(status)
    return np.array(path), statuses


@pytest.mark.parametrize("law", ["smooth", "none", lambda state: state.command])
def test_an_empty_hand_closes_fully_within_its_velocity_limit(cell, law):
    widths = drive(started(cell(), law=law), 10, position=[*DOWN, 0])[:, 7]
    assert widths[-1] == 0
    assert -np.diff(widths).min() == pytest.approx(0.2 * DT)
    assert drive(started(cell(keys=""), law=law), 30, position=[*DOWN, 0])[-1, 7] > 0.002


@pytest.mark.parametrize(("keys", "statuses"), [(GRIPPER, {"free"}), ("", {"free", "lost"})])
def test_fingers_that_stall_on_a_cube_are_not_lost(cell, keys, statuses):
    shield = started(cell(keys=keys))
    shield.set_obstacles([CUBE])
    assert grasp(shield, 40, 0.03, position=[*DOWN, 0])[1] - {"steered"} == statuses


@pytest.mark.parametrize("command", ["position", "velocity"])
def test_the_gripper_never_slows_the_arm(cell, command):
    arm = np.add(DOWN, 0.5) if command == "position" else np.full(7, 0.6)
    working, idle = (drive(started(cell()), 15, **{command: [*arm, x]}) for x in (-5, OPEN))
    assert (working[-1, 7], idle[-1, 7]) == (0, OPEN)
    assert working[:, :7].tolist() == idle[:, :7].tolist()
    assert np.abs(working[-1, :7] - DOWN).min() > 0.15


@pytest.mark.parametrize("measures", [True, False])
def test_the_margin_holds_for_fingers_that_have_stalled(cell, measures):
    scene = cell(post(0.09))
    exact, shield = Exact(scene), started(scene, law="none")
    grasp(shield, 30, 0.035, measures, position=[*DOWN, 0])
    path, statuses = grasp(shield, 60, 0.035, measures, tip_velocity=[0, 0.05, 0, 0, 0, 0])
    assert 0.005 <= exact.least(path, 2).min() < 0.02
    assert "lost" not in statuses
    told_nothing = started(cell(post(0.09)), 0.0, law="none")
    assert exact.least(grasp(told_nothing, 60, 0.035, False, tip_velocity=[0, 0.05, 0, 0, 0, 0])[0], 2).min() == 0


def test_the_margin_holds_for_fingers_that_fail_to_open(cell):
    scene = cell(post(0) | {"position": (TIP - [0, 0, 0.1]).tolist()})
    depths = []
    for stuck in (0.0, OPEN):
        shield, q = started(scene, 0.0, law="none"), np.array([*DOWN, 0])
        for step in range(100):
            command = {"position": [*DOWN, OPEN]} if step < 30 else {"tip_velocity": [0, 0, -0.05, 0, 0, 0]}
            q = shield.step(**command, measured=q).position
            q[7] = min(q[7], stuck)
        assert Exact(scene).distances(q).min() >= 0.005
        depths.append(TIP[2] - shield._setup.kinematics.tip(q)[2])
    assert depths[1] > depths[0] + 0.02  # only open fingers go round the post


@pytest.mark.parametrize(("start", "target", "y"), [(0, OPEN, 0.045), (OPEN, 0, 0.01)])
def test_fingers_are_kept_from_opening_or_closing_into_an_obstacle(cell, start, target, y):
    scene = cell(post(y))
    exact, shield = Exact(scene), started(scene, start)
    path, statuses = grasp(shield, 15, 0.0, position=[*DOWN, target])
    assert 0.005 <= exact.least(path, 4).min() < 0.013
    assert "steered" in statuses and abs(path[-1, 7] - start) > 0.005
    assert exact.least([path[0], [*DOWN, target]], 40).min() == 0


@pytest.mark.parametrize(("start", "target", "y"), [(0, OPEN, 0.045), (OPEN, 0, 0.01)])
def test_a_finger_that_overshoots_does_not_lead_its_setpoint_into_an_obstacle(cell, start, target, y):
    scene, q = cell(post(y)), np.array([*DOWN, start])
    shield, overshoot = started(scene, start), np.r_[np.zeros(7), np.sign(target - start) * 1e-4]
    for _ in range(60):
        q = shield.step(position=[*DOWN, target], measured=q + overshoot).position
    assert 0.005 <= Exact(scene).distances(q).min() < 0.013


def test_fingers_rest_for_a_moving_obstacle_and_when_lost(cell):
    cart = {"name": "cart", "sphere": 0.05, "position": (TIP + np.array([0.09, 0, 0])).tolist(), "max_speed": 2}
    assert started(cell(cart)).step(position=[*DOWN, 0]).position[7] == OPEN
    assert started(cell()).step(position=[*DOWN, 0], measured=[*DOWN, 0.08])[::2][1] == "lost"
    assert started(cell()).step(position=[*DOWN, 0], measured=[1, *DOWN[1:], OPEN]).position[7] == OPEN


def test_a_cube_is_gripped_carried_and_let_go(cell):
    shield = started(cell())
    shield.set_obstacles([{"name": "cube", "box": [0.03] * 3, "position": TIP}])
    shield.attach("cube", "panda_leftfinger")
    grasp(shield, 10, 0.015, position=[*DOWN, 0])
    there = grasp(shield, 30, 0.015, position=[0.4, *DOWN[1:], 0])[0][-1]
    shield = copy.deepcopy(shield)
    shield.detach("cube")
    assert grasp(shield, 30, 0.015, position=[*there[:7], OPEN])[0][-1].tolist() == [*there[:7], OPEN]
    path, statuses = grasp(shield, 30, 0.015, tip_velocity=[0, 0, 0.1, 0, 0, 0])
    assert shield._setup.kinematics.tip(path[-1])[2] > TIP[2] + 0.08
    assert (there[0], statuses - {"steered"}) == (0.4, {"free"})


def put_down(scene, cube, measures):
    shield = started(scene)
    shield.set_obstacles([cube])
    shield.attach(cube["name"], "panda_leftfinger")
    grasp(shield, 30, 0.005, measures, position=[*DOWN, 0])
    shield.detach(cube["name"])
    return shield


@pytest.mark.parametrize("measures", [True, False])
def test_the_fingers_open_from_a_load_that_is_sent_again_where_it_was_put_down(cell, measures):
    cube = {"name": "cube", "box": [0.01] * 3, "position": TIP}
    shield = put_down(cell(), cube, measures)
    shield.set_obstacles([cube | {"position": TIP + 0.001}])
    assert grasp(shield, 30, 0.005, measures, position=[*DOWN, OPEN])[0][-1, 7] == OPEN


def test_the_fingers_do_not_open_through_a_small_thing_that_takes_the_name_and_place_of_a_large_load(cell):
    shield = put_down(cell(), {"name": "cube", "box": [0.03, 0.09, 0.03], "position": TIP}, False)
    shield.set_obstacles([{"name": "cube", "box": [0.01] * 3, "position": TIP + np.array([0, 0.04, 0])}])
    assert grasp(shield, 10, 0.005, False, position=[*DOWN, OPEN])[0][-1, 7] < OPEN / 2


@pytest.mark.parametrize("how", ["listed", "tracked"])
def test_the_fingers_do_not_open_through_what_bears_the_name_of_that_load_elsewhere(cell, how):
    def widest(name):
        cube = {"name": "cube", "box": [0.01] * 3, "position": TIP} | ({"max_speed": 0.05} if how == "tracked" else {})
        shield, beside = put_down(cell(), cube, False), TIP + np.array([0, 0.04, 0])
        if name != "cube" or how == "listed":
            shield.set_obstacles([cube | {"name": name, "position": beside}])
        for x in np.r_[np.linspace(0, 1, 30), np.ones(30)] if how == "tracked" else ():
            shield.move(name, TIP + (beside - TIP) * (x if name == "cube" else 1))
            shield.step(position=[*DOWN, 0])
        return grasp(shield, 10, 0.005, False, position=[*DOWN, OPEN])[0][-1, 7]

    assert widest("cube") == pytest.approx(widest("post"), abs=0.002)
    assert widest("cube") < OPEN / 2


def test_in_an_environment_it_closes_at_no_cost_and_is_in_no_norm(cell):
    env = arm_env(cell(), action="joint_velocity")
    closing, idle = (
        hold(env, [1, 0, 0, 0, 0, 0, 0, x], 12, q=[*DOWN, 0.039], goal=[-2, *DOWN[1:], 0]) for x in (-1, 0)
    )
    assert closing[-1]["q"][7] < 0.001
    assert closing[-1]["q"][:7] == pytest.approx(idle[-1]["q"][:7], abs=1e-3) and closing[-1]["q"][0] > 0.5
    assert total(closing) == total(closing, "lost") == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('gripper = ["panda_finger_jont1"]', "did you mean 'panda_finger_joint1'"),
        ('gripper = ["panda_joint6"]', "one joint must move"),
        (GRIPPER + "locked = { panda_finger_joint1 = 0 }", "is locked"),
        (GRIPPER + 'check_pairs = [["panda_leftfinger", "panda_rightfinger"]]', "may close fully"),
    ],
)
def test_a_bad_gripper_is_named(cell, keys, message):
    with pytest.raises(SceneError, match=message):
        Shield(cell(keys=keys + "\n"), DT)


def test_a_stray_measurement_does_not_let_the_fingers_open_into_the_stop(cell):
    scene = cell(post(0.09))
    shield, path, misread, opening = Shield(scene, DT, law="none", max_acceleration=2), [], 0.0, 0.0
    shield.reset(q := np.array([-0.8, *DOWN[1:], 0]))
    for _ in range(90):
        q, _, status = shield.step(velocity=[1, 0, 0, 0, 0, 0, 0, opening], measured=[*q[:7], max(q[7], misread)])
        path.append(q)
        if status == "braking":
            misread, opening = OPEN, 1.0
    assert opening and q[0] > -0.1
    assert Exact(scene).least(np.array(path), 2).min() >= 0.005
