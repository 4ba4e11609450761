"""Detours: the arm gets there, the commander stays in charge, and the path is judged on exact solids."""

import copy
import functools

import numpy as np
import pytest

from safe_el_env import Shield
from tests.helpers import ARMS, TWO_LINK, Exact

DT, MARGIN = 1 / 30, 0.005
POST = {"name": "post", "box": [0.16, 0.06, 0.4], "position": [0.58, 0.0, 0.2]}
WALL = {"name": "wall", "box": [4, 0.06, 3], "position": [0.0, 0.2, 1.5]}
LEFT, RIGHT = (np.array([pan, 0.5, 1.5, -0.4292, -1.5708, 0]) for pan in (-0.8, 0.7))


def scene(*obstacles):
    return {"format": 2, "robot": {"urdf": ARMS["ours"], "max_speed": 1.5}, "obstacles": list(obstacles)}


@functools.cache
def _shield(dt, detour, law):
    return Shield(scene(), dt, MARGIN, law, detour=detour)


def shield_at(q=LEFT, obstacles=(POST,), dt=DT, detour=True, law="smooth"):
    shield = _shield(dt, detour, law)
    shield.set_obstacles(obstacles)
    shield.reset(q)
    return shield


def run(shield, steps, until=None, **command):
    """Return the positions and statuses under one command, or under functions of the step's number."""
    setpoints = []
    while len(setpoints) < steps and not (setpoints and setpoints[-1].status == until):
        setpoints.append(shield.step(**{k: x(len(setpoints)) if callable(x) else x for k, x in command.items()}))
    return np.array([x.position for x in setpoints]), [x.status for x in setpoints]


def tips(shield, path):
    return np.array([shield.tip_pose(q) for q in path])


def assert_clear(path, *obstacles):
    assert Exact(scene(*obstacles)).least(path, between=2).min() > MARGIN - 1e-4


@pytest.mark.parametrize(("dt", "law"), [(DT, "smooth"), (0.1, "smooth"), (1 / 500, "smooth"), (DT, "none")])
def test_a_position_is_reached_exactly_where_the_shield_alone_stalls(dt, law):
    steps = round(8 / dt)
    stalled, _ = run(shield_at(dt=dt, detour=False, law=law), steps, position=RIGHT)
    path, statuses = run(shield_at(dt=dt, law=law), steps, position=RIGHT)
    first = statuses.index("detour")
    assert (path[:first] == stalled[:first]).all()
    assert np.abs(stalled[-1] - RIGHT).max() > 0.3 and np.abs(path[-1] - RIGHT).max() < 1e-9
    assert_clear(path[:: max(round(DT / dt), 1)], POST)


def test_a_law_in_python_gets_detours_and_names_what_holds_it():
    def wary(state):
        return state.command * (state.gradients @ state.command > -4 * state.gaps).all()

    shield = shield_at(law=wary, detour=False)
    run(shield, 60, position=RIGHT)
    assert shield.held_by[1] == "post"
    assert np.abs(run(shield_at(law=wary), 240, position=RIGHT)[0][-1] - RIGHT).max() < 1e-6


def test_a_tip_goes_round_at_its_speed_with_its_orientation_and_comes_back_to_its_line():
    shield = shield_at()
    path, statuses = run(shield, 200, tip_velocity=[0, 0.2, 0, 0, 0, 0])
    led = np.flatnonzero(np.array(statuses) == "detour")
    poses = tips(shield, path[led[0] : led[-1] + 10])
    speeds = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1) / DT
    assert poses[-1, 1, 3] > 0.05 and np.abs(poses[-1, [0, 2], 3] - poses[0, [0, 2], 3]).max() < 0.03
    assert np.abs(poses[:, :3, :3] - poses[0, :3, :3]).max() < 0.03
    assert 0.15 < np.median(speeds) < speeds.max() < 0.25 and speeds[8:].min() > 0.03
    assert_clear(path, POST)


def test_joint_velocities_go_round_at_their_speed():
    path, statuses = run(shield_at(), 230, velocity=[0.5, 0, 0, 0, 0, 0])
    assert "detour" in statuses and path[-1, 0] > 0.7
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() / DT < 0.55
    assert_clear(path, POST)


@pytest.mark.parametrize("kind", ["follow", "tip_pose"])
def test_a_stream_rejoins_where_it_comes_out(kind):
    shield, stream = shield_at(), np.vstack([np.linspace(LEFT, RIGHT, 120), [RIGHT] * 120])
    commands = stream if kind == "follow" else tips(shield, stream)
    path, statuses = run(shield, 240, **{kind: commands.__getitem__})
    assert "detour" in statuses and statuses[-1] == "free"
    assert shield.tip_pose(path[-1]) == pytest.approx(shield.tip_pose(RIGHT), abs=1e-8)
    assert_clear(path, POST)


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"tip_velocity": [0, 0.2, 0]}, {"tip_velocity": [0, 0, 0]}),
        ({"tip_velocity": [0, 0.2, 0]}, {"tip_velocity": [0.2, 0, 0]}),
        ({"velocity": [0.5, 0, 0, 0, 0, 0]}, {"velocity": [-0.5, 0, 0, 0, 0, 0]}),
        ({"position": RIGHT}, {"position": LEFT}),
        ({"position": RIGHT}, {"velocity": np.zeros(6)}),
    ],
)
def test_it_ends_within_a_fifth_of_a_second_when_the_command_stops_or_turns(first, then):
    shield = shield_at()
    run(shield, 200, "detour", **first)
    assert set(run(shield, 8, **first)[1]) == {"detour"}
    assert "detour" not in run(shield, 12, **then)[1][5:]


@pytest.mark.parametrize(("way", "thing"), [([0, 0.2, 0], "wall"), ([0, 0, -0.2], "floor")])
def test_with_no_far_side_it_says_so_and_does_what_the_shield_alone_does(way, thing):
    alone, shield = (shield_at(obstacles=[WALL], detour=detour) for detour in (False, True))
    (expected, _), (path, statuses) = (run(each, 150, tip_velocity=[*way, 0, 0, 0]) for each in (alone, shield))
    assert (path == expected).all() and set(statuses[-20:]) == {"blocked"}
    assert shield.held_by == alone.held_by and shield.held_by[1] == thing
    run(shield, 20, tip_velocity=np.negative(way))
    assert shield.held_by == ()


def test_a_command_that_aims_into_an_obstacle_does_not_circle_it():
    shield = shield_at()

    def into_the_post(_):
        way = np.subtract(POST["position"], shield.tip_pose(shield._guard.q)[:3, 3])
        return [*(0.2 * way / np.linalg.norm(way)), 0, 0, 0]

    path, statuses = run(shield, 600, tip_velocity=into_the_post)
    assert "detour" not in statuses[300:] and statuses[-1] == "blocked"
    assert np.ptp(path[400:], axis=0).max() < 0.05


def test_a_change_of_the_scene_is_planned_round_or_ends_the_detour():
    shield = shield_at()
    start = run(shield, 200, "detour", position=RIGHT)[0]
    ahead = run(copy.deepcopy(shield), 200, "free", position=RIGHT)[0]
    ball = {"name": "ball", "sphere": 0.04, "position": shield.tip_pose(ahead[len(ahead) // 2])[:3, 3]}
    shield.set_obstacles([POST, ball])
    path = run(shield, 300, position=RIGHT)[0]
    assert np.abs(path[-1] - RIGHT).max() < 1e-9
    assert_clear([start[-1], *path], POST, ball)
    run(shield := shield_at(), 200, "detour", tip_velocity=[0, 0.2, 0])
    run(shield, 5, tip_velocity=[0, 0.2, 0])
    shield.set_obstacles([])
    assert "detour" not in run(shield, 12, tip_velocity=[0, 0.2, 0])[1][5:]


def test_an_episode_replays_exactly_whatever_came_before():
    first = run(shield_at(), 150, position=RIGHT)[0]
    run(shield_at(RIGHT), 50, position=LEFT)
    assert (run(shield_at(), 150, position=RIGHT)[0] == first).all()


def test_two_joints_find_their_way_too():
    exact, rng, reached = Exact(TWO_LINK), np.random.default_rng(0), {False: 0, True: 0}
    shields = {detour: Shield(TWO_LINK, DT, detour=detour) for detour in reached}
    for start, goal in ((exact.free_pose(rng), exact.free_pose(rng)) for _ in range(12)):
        for detour, shield in shields.items():
            shield.reset(start)
            path = run(shield, 450, position=goal)[0]
            reached[detour] += np.abs(path[-1] - goal).max() < 1e-6
            assert exact.least(path).min() > 0
    assert reached[True] > reached[False]


def test_a_thin_table_top_is_not_gone_round_though_its_edge_is_near():
    x, y, z = shield_at().tip_pose(LEFT)[:3, 3]
    top = {"name": "top", "box": [0.12, 0.12, 0.004], "position": [x, y, z - 0.03]}
    path, statuses = run(shield := shield_at(obstacles=[top]), 150, tip_velocity=[0, 0, -0.2, 0, 0, 0])
    assert "detour" not in statuses and statuses[-1] == "blocked" and shield.tip_pose(path[-1])[2, 3] > z - 0.03


def test_a_way_to_a_position_is_dropped_with_its_obstacle():
    run(shield := shield_at(), 200, "detour", position=RIGHT)
    run(shield, 3, position=RIGHT)
    shield.set_obstacles([])
    assert "detour" not in run(shield, 12, position=RIGHT)[1][5:]


def test_a_slow_command_gets_its_detour_too():
    path, _ = run(shield := shield_at(), 200, "detour", tip_velocity=[0, 0.2, 0, 0, 0, 0])
    shield.reset(path[-2])
    path, statuses = run(shield, 600, tip_velocity=[0, 0.008, 0, 0, 0, 0])
    assert set(statuses[-300:]) == {"detour"}
    assert np.linalg.norm(np.diff(tips(shield, path[[-300, -1]])[:, :3, 3], axis=0)) == pytest.approx(0.07, abs=0.025)


def test_a_goal_with_no_way_there_stays_blocked():
    statuses = run(shield_at(obstacles=[WALL]), 900, position=[1.5, *RIGHT[1:]])[1]
    assert set(statuses[statuses.index("blocked") :][150:]) == {"blocked"}


@pytest.mark.parametrize("command", [{"position": RIGHT}, {"tip_velocity": [0, 0.2, 0, 0, 0, 0]}])
def test_what_could_move_is_given_a_wide_berth(command):
    shield, path = shield_at(obstacles=[POST | {"max_speed": 0.3}]), []
    for _ in range(270):
        shield.move("post", POST["position"])
        path.append(shield.step(**command).position)
    assert tips(shield, path)[:, 1, 3].max() > 0.15
    assert_clear(path, POST)


def test_a_cloud_that_holds_the_arm_has_a_plain_name():
    shield = copy.deepcopy(shield_at(obstacles=[], detour=False))
    shield.set_points(np.mgrid[0.3:0.8:0.01, 0:0.01:0.01, 0.02:0.6:0.01].reshape(3, -1).T)
    run(shield, 90, position=RIGHT)
    assert shield.held_by[1] == "the cloud"
