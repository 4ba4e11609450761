import copy
import logging

import numpy as np
import pytest

from safe_el_env import Shield
from tests.helpers import ARMS, CLUTTER, SIX_DOF, Exact, obstacle, write_scene

OPEN = np.array([1.0, -0.3, 1.0, 0.3, 0.8, 0.2])  # a pose of the six-joint arm with room all round
BY_THE_SHELF, AT_THE_SHELF = np.array([0, -0.3, 1.2, 0, 0, 0]), np.array([0, 1.0, 0, 0, 0, 0])


def started(q=OPEN, dt=1 / 30, scene=SIX_DOF, **options):
    shield = Shield(scene, dt, **options)
    shield.reset(q)
    return shield


def run(shield, steps, **command):
    """Return the positions and the statuses."""
    setpoints = [shield.step(**command) for _ in range(steps)]
    return np.array([each.position for each in setpoints]), [each.status for each in setpoints]


def tips(shield, path):
    return np.array([shield._setup.kinematics.tip(q) for q in path])


@pytest.mark.parametrize("law", ["smooth", "standard", "none"])
@pytest.mark.parametrize("rate", [5, 30, 240, 1000])
def test_a_position_in_open_space_is_reached_exactly_with_no_overshoot(rate, law):
    shield, move = started(dt=1 / rate, law=law), np.array([0.3, -0.2, -0.3, 0.4, 0.1, -0.5])
    path, statuses = run(shield, round(1.2 * rate), position=OPEN + move)
    progress = (path - OPEN) / move
    assert (np.diff(progress, axis=0) >= -1e-12).all()
    assert np.ptp(progress, axis=1).max() < 1e-9  # in a straight line
    assert path[-1].tolist() == (OPEN + move).tolist()
    assert set(statuses) == {"free"}
    assert not shield.step(position=OPEN + move).velocity.any()


def test_the_velocity_leads_from_one_setpoint_to_the_next():
    shield, q = started(), OPEN
    for _ in range(8):
        position, velocity, _ = shield.step(velocity=[0.5, 0, 0, 0, 0, 0])
        assert q + velocity / 30 == pytest.approx(position)
        q = position
    assert velocity == pytest.approx([0.5, 0, 0, 0, 0, 0])


def test_a_position_beyond_a_limit_stops_short_of_it_and_says_so():
    shield = started(law="none")
    path, statuses = run(shield, 200, position=[1.2, *OPEN[1:5], -99])
    assert path[-1] == pytest.approx([1.2, *OPEN[1:5], shield._setup.robot.lower[5]], abs=2e-3)
    assert path[:, 5].min() >= shield._setup.robot.lower[5]
    assert statuses[-1] == "steered"


@pytest.mark.parametrize("twist", [[0.05, -0.1, -0.08], [0.05, -0.1, -0.08, 0, 0, 0], [0, 0, 0, 0.1, 0, 0.3]])
def test_a_tip_velocity_is_followed_in_the_world_frame(twist):
    shield = started()
    path, _ = run(shield, 12, tip_velocity=twist)
    assert 30 * np.diff(tips(shield, path[-2:]), axis=0)[0] == pytest.approx(twist[:3], abs=0.003)
    before, after = (shield._setup.kinematics.poses(q)[-1, :3, :3] for q in path[-2:])
    turn = 30 * after @ before.T
    assert len(twist) == 3 or [turn[2, 1], turn[0, 2], turn[1, 0]] == pytest.approx(twist[3:], abs=0.01)


def test_a_law_steers_and_none_only_brakes():
    exact, ends = Exact(SIX_DOF), {}
    for law, status in (("smooth", "steered"), ("none", "braking")):
        path, statuses = run(started(BY_THE_SHELF, law=law), 60, velocity=AT_THE_SHELF)
        assert (statuses[0], statuses[-1]) == ("free", status)
        assert 0.005 <= exact.least(path, 8).min() < 0.025
        ends[law] = np.abs(np.delete(path[-1] - BY_THE_SHELF, 1)).max()
    assert ends["none"] == 0 < 0.02 < ends["smooth"]
    assert exact.least([BY_THE_SHELF, BY_THE_SHELF + 2 * AT_THE_SHELF], 200).min() == 0


@pytest.mark.parametrize("law", ["smooth", "none"])
@pytest.mark.parametrize(
    ("arm", "folded", "joint", "way"),
    [("ours", [0, 0, 2.64, 1.5, 0, 0], 2, -1), ("panda", [0, 0, 0, -0.1, 0, 0, 0, 0.02], 5, 1)],
)
def test_an_arm_that_is_switched_on_in_contact_goes_no_deeper_and_is_let_out(tmp_path, arm, folded, joint, way, law):
    scene = write_scene(tmp_path, ARMS[arm])
    exact, outward = Exact(scene), way * np.eye(len(folded))[joint]
    assert exact.distances(folded).min() == 0
    shield = started(folded, scene=scene, law=law)
    assert run(shield, 5, velocity=0 * outward)[0][-1].tolist() == folded
    depth = shield._guard.gap()
    run(shield, 15, velocity=-outward)
    assert shield._guard.gap() > depth - 2e-4
    path, _ = run(shield, 60, velocity=0.5 * outward)
    assert exact.distances(path[-1]).min() > 0.005
    path, _ = run(shield, 80, velocity=-0.5 * outward)
    assert exact.least(path).min() > 0.004  # and it cannot go back


def test_a_turret_inside_the_margin_of_a_table_still_turns(tmp_path):
    table = obstacle(box=[2, 2, 0.1], position=[0, 0, -0.05])
    scene = write_scene(tmp_path, ARMS["ours"], table, "floor = false")
    shield = started(scene=scene, margin=0.05)
    assert shield._guard.gap() < 0
    assert run(shield, 30, velocity=[1, 0, 0, 0, 0, 0])[0][-1, 0] > OPEN[0] + 0.9


@pytest.mark.parametrize(
    "bad",
    [
        {"velocity": [np.nan] * 6},
        {"position": [0] * 5},
        {"tip_velocity": [0] * 4},
        {"tip_velocity": 1.0},
        {"position": "up"},
        {},
        {"position": OPEN, "velocity": OPEN},
        {"velocity": OPEN, "measured": [np.inf] * 6},
        {"velocity": [0], "measured": OPEN + 1},
    ],
)
def test_a_bad_command_raises_and_changes_nothing(bad):
    shield = started()
    run(shield, 2, velocity=[1, 0, 0, 0, 0, 0])
    twin = copy.deepcopy(shield)
    with pytest.raises(ValueError, match=r"must|exactly one"):
        shield.step(**bad)
    assert str(shield.step(position=OPEN)) == str(twin.step(position=OPEN))


def test_bad_construction_and_use_are_named():
    numbers = {"dt": 30}, {"dt": 0}, {"margin": -1}, {"margin": 5}, {"max_acceleration": 0}, {"delay": 100}
    for options in (*numbers, {"law": "smoth"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            Shield(SIX_DOF, **{"dt": 0.01, **options})
    shield = Shield(SIX_DOF, 0.01)
    with pytest.raises(RuntimeError, match="reset"):
        shield.step(velocity=OPEN)
    with pytest.raises(ValueError, match="radians"):
        shield.reset([90] * 6)


@pytest.mark.parametrize("number", [np.float32, np.float16, np.array])
def test_numpy_scalars_serve_as_numbers(number):
    shield = started(dt=number(0.02), margin=number(0.01), max_acceleration=number(5), delay=number(0.1))
    shield.set_points([[2, 2, 2]], radius=number(0.02))
    assert run(shield, 20, velocity=[0.5, 0, 0, 0, 0, 0])[0][-1, 0] == pytest.approx(OPEN[0] + 0.16, abs=0.01)
    assert started(dt=np.float32(0.2)).step(position=OPEN).status == "free"


def follow(shield, exact, seed, steps, delay, lag, jam=None):
    """Drive a late first-order servo with hostile targets. Return its poses and the statuses."""
    rng, dt = np.random.default_rng(seed), shield._guard.state.dt * shield._guard.state.ticks_a_step
    q = exact.free_pose(rng, 0.03)
    shield.reset(q)
    sent, poses, statuses = [q] * round(delay / dt), [q], []
    for step in range(steps):
        if step % round(0.8 / dt) == 0:
            target = exact.robot.sample(rng, 1)[0]
        position, _, status = shield.step(position=target, measured=q)
        sent.append(position)
        q = q + (sent.pop(0) - q) * (1 - np.exp(-dt / lag)) * (np.arange(len(q)) != jam)
        poses.append(q), statuses.append(status)
    return poses, statuses


@pytest.mark.parametrize("rate", [10, 30, 125])
def test_an_honest_late_robot_is_never_lost_and_never_collides(tmp_path, rate):
    scene = write_scene(tmp_path, ARMS["xarm"], CLUTTER)
    shield, exact = Shield(scene, 1 / rate, margin=0.02), Exact(scene)
    steered = 0
    for seed in range(4):
        poses, statuses = follow(shield, exact, seed, 4 * rate, delay=0.1, lag=0.05)
        assert "lost" not in statuses
        steered += statuses.count("steered")
        assert exact.least(poses, 240 // rate).min() > 0
    assert steered > rate


@pytest.mark.parametrize("jam", range(6))
def test_a_jammed_joint_is_lost_until_reset(jam, caplog):
    shield = Shield(SIX_DOF, 1 / 30)
    with caplog.at_level(logging.WARNING):
        poses, statuses = follow(shield, Exact(SIX_DOF), 1, 60, delay=0.033, lag=0.02, jam=jam)
    assert set(statuses[45:]) == {"lost"}
    assert "strayed" in caplog.text
    stopped = shield.step(position=OPEN, measured=shield._guard.q)
    assert (stopped.status, stopped.velocity.any()) == ("lost", False)
    shield.reset(poses[-1])
    assert shield.step(position=OPEN, measured=poses[-1]).status != "lost"


def test_a_robot_that_stops_on_the_path_or_is_pushed_off_it_is_lost():
    assert run(started(), 30, velocity=[0.5, 0, 0, 0, 0, 0], measured=OPEN)[1][::20] == ["free", "lost"]
    assert started().step(position=OPEN, measured=OPEN + 0.02 * AT_THE_SHELF).status == "lost"
    assert started().step(position=OPEN, measured=OPEN + 0.002 * AT_THE_SHELF).status == "free"
