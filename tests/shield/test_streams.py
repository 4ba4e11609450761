"""`follow` and `tip_pose` leave safe motion exactly as it is, and change any other as little as they can."""

import copy
import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from safe_el_env import Shield
from tests.gantry import DT, RADIUS, drive, gantry, wall
from tests.helpers import ARMS, CLUTTER, Exact, arm_env, obstacle, small_arm, total, write_scene
from tests.streams import assert_keeps_limits, smooth_motion

HOME = np.array([0, -0.3, 0, -2.2, 0, 1.9, 0.785])
ACCELERATIONS = np.array([15, 7.5, 10, 12.5, 15, 20, 20])
LIMITS = "max_acceleration = {" + ", ".join(f"panda_joint{j + 1} = {a}" for j, a in enumerate(ACCELERATIONS)) + "}\n"
LOCKED = "locked = { panda_finger_joint1 = 0.04 }\n"
SWAY = np.array([0.4, 0.1, 0, 0.1, 0, 0, 0.3])


@pytest.fixture
def panda(tmp_path):
    def make(keys=LIMITS + LOCKED, dt=DT, q=HOME, **options):
        shield = Shield(scene := write_scene(tmp_path, ARMS["panda"], keys, "format = 2"), dt, **options)
        shield.reset(q)
        return shield, scene

    return make


def play(shield, commands, kind="follow"):
    """Return the positions and the statuses."""
    setpoints = [shield.step(**{kind: command}) for command in commands]
    return np.array([each.position for each in setpoints]), [each.status for each in setpoints]


def sway(dt=DT, seconds=3):
    return HOME + np.outer(1 - np.cos(2 * np.arange(0, seconds, dt)), SWAY)


def spells(statuses):
    return [status for status, _ in itertools.groupby(statuses)]


@pytest.mark.parametrize("law", ["smooth", "none", lambda state: 0 * state.q])
def test_a_gentle_stream_passes_bit_for_bit_with_the_default_limits(panda, law):
    path, statuses = play(panda(LOCKED, law=law)[0], sway())
    assert (path.tolist(), set(statuses)) == (sway().tolist(), {"free"})


@pytest.mark.parametrize("rate", [10, 30, 1000])
def test_each_joint_may_use_nearly_all_of_its_own_limits(panda, rate):
    (shield, _), rng, fastest = panda(dt=1 / rate), np.random.default_rng(0), 0
    robot = shield._setup.robot
    for _ in range(5):
        shield.reset(HOME)
        ends = HOME - [2, 0.5, 0.7, 0.3, 1, 0.5, 2], HOME + np.array([2, 0.4, 0.7, 1, 1, 1, 2])
        motion = smooth_motion(rng, HOME, ends, ACCELERATIONS, robot.max_velocity, 0.98, 1 / rate)
        path, statuses = play(shield, motion)
        assert (path.tolist(), set(statuses)) == (motion.tolist(), {"free"})
        fastest = max(fastest, rate * np.linalg.norm(np.diff(path, axis=0), axis=1).max())
    assert fastest > 2.5


@pytest.mark.parametrize("rate", [10, 30, 500])
@pytest.mark.parametrize("law", ["smooth", "none"])
@pytest.mark.parametrize("fault", ["jumps", "stops dead", "is too fast", "passes a limit"])
def test_a_stream_beyond_the_limits_is_slowed_and_rejoined(panda, rate, law, fault):
    (shield, _), times = panda(dt=1 / rate, law=law), np.arange(0, 5, 1 / rate)
    first = {
        "jumps": 0.3 * (1 - np.cos(times)) + 0.8 * (times > 1),
        "stops dead": np.minimum(times, 1.0) ** 2,
        "is too fast": np.minimum(4 * times, 2),
        "passes a limit": 1.6 * (1 - np.cos(1.2 * times)),
    }[fault]
    stream = HOME + np.outer(first, np.eye(7)[0])
    path, statuses = play(shield, stream)
    assert_keeps_limits(path, shield._setup.robot, ACCELERATIONS, 1 / rate)
    assert spells(statuses) == ["free", "slowed", "free"]
    assert all((status == "free") == (a == b).all() for status, a, b in zip(statuses, path, stream))
    assert statuses[-rate:] == ["free"] * rate


@pytest.mark.parametrize("dt", [0.1, DT, 0.002])
def test_a_stream_through_a_wall_is_steered_without_chatter_and_rejoined(tmp_path, dt):
    shield, times = gantry(tmp_path, [wall(0.15)], dt=dt), np.arange(0, 6, dt)
    stream = np.column_stack([0.1 * (1 - np.cos(1.2 * times)), 0.15 * (1 - np.cos(0.6 * times)), 0 * times])
    path, statuses = play(shield, stream)
    assert 0.005 <= 0.15 - RADIUS - path[:, 0].max() < 0.02
    assert np.abs(path[:, 1] - stream[:, 1]).max() < 0.02  # it goes on along the wall
    assert len(spells(statuses)) <= 6 and "steered" in statuses and spells(statuses).count("free") == 2
    assert (path[times > 4.5] == stream[times > 4.5]).all()


@pytest.mark.parametrize("kind", ["follow", "tip_pose"])
@pytest.mark.parametrize("rate", [10, 125])
def test_hostile_streams_keep_the_margin_and_the_limits(panda, kind, rate):
    (shield, scene), rng = panda(LIMITS + LOCKED + CLUTTER, 1 / rate), np.random.default_rng(0)
    exact, bare, speeds = Exact(scene), [], []
    for _ in range(3):
        shield.reset(start := exact.free_pose(rng))
        corners = np.vstack([start, exact.robot.sample(rng, 3)])
        stream = np.vstack([np.linspace(a, b, rate) for a, b in itertools.pairwise(corners)])
        path = play(shield, map(shield.tip_pose, stream) if kind == "tip_pose" else stream, kind)[0]
        assert_keeps_limits(np.vstack([start, path]), exact.robot, ACCELERATIONS, 1 / rate)
        assert exact.least(path, 1 + 120 // rate).min() >= 0.002  # which two links with balls keep
        bare.append(exact.least(stream, 1 + 120 // rate).min())
        speeds.append(rate * np.linalg.norm(np.diff(path, axis=0), axis=1).mean())
    assert min(bare) == 0
    assert np.mean(speeds) > 0.7


def test_a_wrapped_stream_goes_the_short_way(tmp_path):
    urdf = small_arm(kind="continuous", first='<limit effort="60" velocity="3"/>')
    shield = Shield(write_scene(tmp_path, urdf, 'ignore_pairs = [["hand", "base"]]', "floor = false"), DT)
    shield.reset([3.1, 0])
    assert drive(shield, 30, follow=[3.2 - 2 * np.pi, 0])[:, 0].max() == pytest.approx(3.2, abs=0.02)
    turning = shield.step(follow=[3.2, 0]).position[0] + 0.2 * np.arange(0, 3, DT) ** 2
    path, statuses = play(shield, np.column_stack([(turning + np.pi) % (2 * np.pi) - np.pi, 0 * turning]))
    assert (path[:, 0], set(statuses)) == (pytest.approx(turning), {"free"})


def test_a_gripper_is_part_of_the_stream(panda):
    shield, widths = panda(LIMITS + 'gripper = ["panda_finger_joint1"]', q=[*HOME, 0.04])[0], np.linspace(0.04, 0, 90)
    stream = np.column_stack([sway(), widths])
    path, statuses = play(shield, stream)
    assert (path.tolist(), set(statuses)) == (stream.tolist(), {"free"})
    position, _, status = shield.step(follow=[*(2 * path[-1] - path[-2])[:7], 0.04])
    assert (status, position[:7].tolist()) == ("slowed", (2 * path[-1] - path[-2])[:7].tolist())


def test_other_commands_go_on_smoothly_from_a_stream_and_so_does_a_copy(panda):
    shield = panda()[0]
    path = play(shield, sway(seconds=0.8))[0]
    twin = copy.deepcopy(shield)
    stops = [drive(each, 20, velocity=0 * HOME) for each in (shield, twin)]
    assert_keeps_limits(np.vstack([path, stops[0]]), shield._setup.robot, ACCELERATIONS, DT)
    assert stops[0].tolist() == stops[1].tolist()
    assert 0.01 < stops[0][-1, 0] - path[-1, 0] < 0.1


def test_a_stream_of_tip_poses_is_met_exactly(panda):
    shield = panda()[0]
    poses = [shield.tip_pose(q) for q in sway()]
    path, statuses = play(shield, poses, "tip_pose")
    assert set(statuses) == {"free"}
    assert np.abs([shield.tip_pose(q) - pose for q, pose in zip(path, poses)]).max() < 1e-9


def test_a_tip_pose_that_jumps_is_reached(panda):
    shield = panda()[0]
    goal = shield.tip_pose(HOME + np.array([0.9, 0.3, 0, 0.5, 0.4, 0, -1]))
    path, statuses = play(shield, [goal] * 90, "tip_pose")
    assert spells(statuses) == ["slowed", "free"]
    assert shield.tip_pose(path[-1]) == pytest.approx(goal, abs=1e-9)
    goal[:3, 3] = [2, 0, 0.5]
    path, statuses = play(shield, [goal] * 150, "tip_pose")
    assert "free" not in statuses and shield.tip_pose(path[-1])[0, 3] > 0.7


def press(shield, way, seconds, kind):
    """Return the tip's poses from when it is first held back."""
    start, poses = shield.tip_pose(shield._guard.q), []
    for step in range(round(seconds / DT)):
        target = start.copy()
        target[:3, 3] += np.multiply(way, step * DT)
        command = {"tip_pose": target} if kind == "pose" else {"tip_velocity": [*way, 0, 0, 0][:kind]}
        position, _, status = shield.step(**command)
        poses += [shield.tip_pose(position)] * bool(poses or status in ("steered", "braking"))
    return np.array(poses)


def turned(poses):
    return np.degrees(Rotation.from_matrix(poses[-1, :3, :3] @ poses[0, :3, :3].T).magnitude())


@pytest.mark.parametrize("kind", [6, "pose"])
@pytest.mark.parametrize("tilt", [0, 0.4])
@pytest.mark.parametrize("limits", ["", LIMITS])
def test_pressed_straight_at_a_table_the_tip_stays_in_line(panda, kind, tilt, limits):
    table = obstacle(box=[0.5, 1, 0.1], position=[0.55, 0, 0.15])
    shield = panda(limits + LOCKED + table, q=HOME + tilt * np.eye(7)[4])[0]
    poses = press(shield, [0, 0, -0.1], 23, kind)
    assert np.linalg.norm(poses[:, :2, 3] - poses[0, :2, 3], axis=1).max() < 0.005
    assert turned(poses) < 2
    assert 0.2 < poses[-1, 2, 3] < 0.25


def test_pressed_with_no_stated_turn_it_stays_in_line_and_comes_to_rest(panda):
    poses = press(panda(LOCKED)[0], [0, 0, -0.1], 25, 3)
    assert np.linalg.norm(poses[:, :2, 3] - poses[0, :2, 3], axis=1).max() < 0.005
    assert turned(poses[30:]) < 2 and poses[-1, 2, 3] < 0.05


@pytest.mark.parametrize("kind", [3, 6, "pose"])
def test_pressed_at_45_degrees_the_tip_slides(panda, kind):
    table = obstacle(box=[0.5, 1, 0.1], position=[0.55, 0, 0.3])
    poses = press(panda(LOCKED + table)[0], [0, 0.05, -0.05], 5, kind)[30:]
    assert np.diff(poses[:, 1, 3]).mean() / DT > 0.9 * 0.05
    assert np.ptp(poses[:, 2, 3]) < 0.015


@pytest.mark.parametrize(("steering", "stays"), [("tip", True), ("joints", False)])
def test_an_environment_steers_at_the_tip_if_its_scene_says_so(panda, steering, stays):
    env = arm_env(panda(LOCKED + f'[filter]\nsteering = "{steering}"')[1], action="tip_twist")
    env.reset(seed=0, options={"q": HOME, "goal": HOME + np.eye(7)[0]})
    infos = [env.step([0, 0, -0.3, 0, 0, 0])[4] for _ in range(150)]
    start, end = (env.unwrapped.setup.kinematics.tip(q) for q in (HOME, infos[-1]["q"]))
    assert (np.linalg.norm((end - start)[:2]) < 0.005, total(infos)) == (stays, 0)


@pytest.mark.parametrize("bad", [{"follow": HOME[:6]}, {"follow": np.nan * HOME}, {"tip_pose": 2 * np.eye(4)}])
def test_a_bad_stream_is_named_and_changes_nothing(panda, bad):
    shield, stream = panda()[0], sway()
    play(shield, stream[:20])
    with pytest.raises(ValueError, match=next(iter(bad))):
        shield.step(**bad)
    assert set(play(shield, stream[20:])[1]) == {"free"}
