"""The stream at the robot's rate: its limits by backward differences, and its path against exact solids."""

import numpy as np
import pytest

from safe_el_env import SceneWarning, Shield
from tests.gantry import RADIUS, box_distance, gantry, wall
from tests.helpers import ARMS, Exact

ACCELERATIONS, JERKS = np.array([15, 7.5, 10, 12.5, 15, 20]), np.array([7500, 3750, 5000, 600, 7500, 10000])
NAMES = [f"{x}_joint" for x in ("shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3")]
START, MARGIN = np.array([-0.8, 0.5, 1.5, -0.43, -1.57, 0]), 0.005
POST = {"name": "post", "box": [0.16, 0.06, 0.4], "position": [0.58, 0.0, 0.2]}


def scene(*obstacles, **robot):
    limits = {"max_acceleration": dict(zip(NAMES, ACCELERATIONS)), "max_jerk": dict(zip(NAMES, JERKS))}
    return {"format": 2, "robot": {"urdf": ARMS["ours"], "max_velocity": 2, **limits, **robot}, "obstacles": obstacles}


def thrash(shield, steps, seed=0):
    """Return the setpoints and the rows, under commands that jump about."""
    rng, setpoints, rows = np.random.default_rng(seed), [START], [[START] * 3]
    shield.reset(START)
    for step in range(steps):
        if step == 0 or rng.random() < 0.15:
            target = START + rng.normal([0.8, 0, 0, 0, 0, 0], 0.7)
        setpoint = shield.step(follow=target, measured=rows[-1][-1])
        assert setpoint.status != "lost"
        setpoints.append(setpoint.position)
        rows.append(shield.stream)
    return np.array(setpoints), np.vstack([*rows, shield.stream_to_rest])


def shares_of_the_limits(rows, rate):
    return [np.abs(np.diff(rows, k, axis=0) * rate**k / x).max() for k, x in enumerate((2, ACCELERATIONS, JERKS), 1)]


@pytest.mark.parametrize(("dt", "rate"), [(1 / 30, 1000), (0.1, 250), (0.001, 1000), (0.013, 333.3), (0.2, 4000)])
def test_it_keeps_every_limit_and_the_margin_where_lines_between_the_setpoints_do_not(dt, rate):
    steps = min(round(6 / dt), 1500)
    setpoints, rows = thrash(Shield(scene(POST), dt, rate=rate), steps)
    speed, acceleration, jerk = shares_of_the_limits(rows, rate)
    assert 0.3 < speed <= 1 and 0.7 < acceleration <= 1 and jerk <= 1
    assert (rows[-3:] == rows[-1]).all()
    assert Exact(scene(POST)).least(rows[:: round(rate / 250)]).min() > MARGIN - 1e-4
    times = np.arange(0, steps * dt, 1 / rate)
    lines = np.column_stack([np.interp(times, dt * np.arange(steps + 1), joint) for joint in setpoints.T])
    assert shares_of_the_limits(lines, rate)[2] > 2


def test_it_has_the_rate_and_is_half_a_step_and_half_a_window_late():
    shield, counts = Shield(scene(), 1 / 30, rate=1000), []
    with pytest.raises(RuntimeError, match="reset"):
        _ = shield.stream_to_rest
    shield.reset(START)
    assert shield.stream.shape == (0, 6)
    for _ in range(30):
        setpoint = shield.step(velocity=[0.5, 0, 0, 0, 0, 0])
        counts.append(len(shield.stream))
    assert set(counts) == {33, 34} and sum(counts) == 1000
    assert (setpoint.position - shield.stream[-1])[0] / 0.5 == pytest.approx((1 / 30 + 2 * 12.5 / 600) / 2)


def test_a_gentle_stream_of_commands_is_still_returned_exactly_and_the_rows_arrive():
    (shield := Shield(scene(POST), 1 / 30, rate=500)).reset(START)
    for wanted in START - 0.1 * (1 - np.cos(np.minimum(np.arange(60)[:, None] / 15, np.pi))):
        assert (shield.step(follow=wanted).position == wanted).all()
    assert (shield.stream == wanted).all()


def test_the_rows_to_rest_are_those_of_braking():
    shield = Shield(scene(POST), 1 / 30, rate=1000)
    thrash(shield, 20)
    promised, rows = shield.stream_to_rest, []
    while sum(map(len, rows)) < len(promised):
        assert shield.step(velocity=[1] * 6, measured=START + 3).status == "lost"
        rows.append(shield.stream)
    assert np.ptp(promised, axis=0).max() > 0.01 and np.abs(np.vstack(rows)[: len(promised)] - promised).max() < 1e-12


def test_a_corner_that_only_the_stream_would_cut_is_taken_otherwise(tmp_path):
    block, tool = {"box": [0.4, 0.4, 0.4], "position": [-0.215, 0.215, 0]}, '<sphere radius="0.002"/>'
    before, after = [-0.3, -0.27, -0.18, -0.09, 0], [0.09, 0.18, 0.27, *[0.3] * 9]
    path = np.vstack([np.outer(before, [1, 0, 0]), np.outer(after, [0, 1, 0])])
    plain, smooth = (gantry(tmp_path, [block], path[0], tool, dt=0.2, max_acceleration=5, rate=x) for x in (None, 250))
    assert (np.array([plain.step(follow=q).position for q in path[1:7]]) == path[1:7]).all()
    lines = np.column_stack([np.interp(np.arange(0, 8, 0.02), np.arange(len(path)), x) for x in path.T])
    averaged = np.column_stack([np.convolve(x, np.full(50, 0.02), "valid") for x in lines.T])
    assert box_distance(averaged, block).min() < 0.002 + MARGIN
    rows = np.vstack([(smooth.step(follow=q), smooth.stream)[1] for q in path[1:]])
    assert box_distance(rows, block).min() >= 0.002 + MARGIN and rows[-1] == pytest.approx(path[-1])


def test_errors_of_the_scene_do_not_add_up_for_a_stream_that_circles_inside_its_setpoints(tmp_path):
    """A long window takes the rows well inside the setpoints' circle, and the post is always sent a little behind."""
    post, margin, error, extra = 0.03, 0.02, 0.002, "max_acceleration = 5\nmax_jerk = 20"
    shield = gantry(tmp_path, None, [0.07, 0, 0], '<sphere radius="0.002"/>', extra, margin=margin, rate=120)
    rows, angle = [[0.07, 0, 0]], 0.0
    for step in range(600):
        behind = np.cross(rows[-1], [0, 0, 1])
        shield.set_obstacles([{"sphere": post, "position": error * behind / np.linalg.norm(behind)}])
        angle += 7 / 30 * min(step / 400, 1)
        shield.step(follow=0.07 * np.array([np.cos(angle), np.sin(angle), 0]))
        rows += list(shield.stream)
    assert margin - error <= np.linalg.norm(rows, axis=1).min() - post - 0.002 < margin + 0.008
    assert np.ptp(np.unwrap(np.arctan2(*np.transpose(rows)[:2]))) > 20


@pytest.mark.parametrize("speed", [0.01, 0.3])
def test_it_leaves_a_margin_that_it_starts_in(tmp_path, speed):
    shield = gantry(tmp_path, [wall(RADIUS + 0.004)], rate=1000)
    rows = np.vstack([(shield.step(velocity=[-speed, 0, 0]), shield.stream)[1] for _ in range(45)])
    assert rows[:, 0].max() <= 0 and rows[-1, 0] < -1.1 * speed


def test_a_self_margin_lets_the_arm_fold_further_and_links_that_meet_are_lost():
    exact, folded, least = Exact(scene()), np.array([0, 0, 3.1, 0, 0, 0]), {}
    for self_margin in (None, 0.002):
        (shield := Shield(scene(), 1 / 30, 0.02, self_margin=self_margin)).reset(0 * folded)
        path = [shield.step(position=folded).position for _ in range(120)]
        least[self_margin] = exact.least(path[-1:])[["floor" not in x for x in exact.names]].min()
    assert 0.002 < least[0.002] < least[None] - 0.005 and path[-1][2] > 2
    beyond = next(q for q in np.linspace(path[-1], folded, 300) if exact.distances(q).min() <= 0)
    assert shield.step(position=folded, measured=beyond).status == "lost"


@pytest.mark.parametrize("start", [0.5, 0.53, 0.56, 0.59])
def test_it_is_at_rest_before_a_moving_obstacle_arrives(tmp_path, start):
    """The tool goes slowly across the way of a wall that comes at 1 m/s."""
    dt, rate, delay, rows = 0.1, 250, 0.02, []
    shield = gantry(tmp_path, [wall(start, name="wall", max_speed=1.0)], dt=dt, law="none", delay=delay, rate=rate)
    for step in range(7):
        shield.move("wall", wall(start - step * dt)["position"])
        shield.step(velocity=[0, 0.1, 0])
        rows += list(shield.stream)
    at_rest = (np.flatnonzero(np.diff(rows, axis=0).any(axis=1))[-1] + 2) / rate + delay
    assert MARGIN < start - at_rest - RADIUS < 0.15 and rows[-1][1] > 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [({"rate": 10}, "1 / dt = 30"), ({"rate": 1e6}, "Hz"), ({"rate": 0}, "rate"), ({"self_margin": 3}, "self_margin")],
)
def test_bad_arguments_are_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        Shield(scene(), 1 / 30, **options)


def test_a_jerk_limit_is_kept_or_else_it_says_so(recwarn):
    Shield(scene(), 1 / 30, rate=1000)
    assert not [x for x in recwarn if "jerk" in str(x.message)]
    with pytest.warns(SceneWarning, match="jerk limits of shoulder_pan_joint"):
        shield = Shield(scene(), 1 / 30)
    with pytest.raises(AttributeError, match="rate"):
        _ = shield.stream
    with pytest.raises(ValueError, match="lower max_acceleration"):
        Shield(scene(max_jerk=10), 1 / 30, rate=1000)
