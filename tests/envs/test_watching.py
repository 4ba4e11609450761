"""What a picture shows: the floor's grid, shadows, contacts, and what holds the arm back."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env.pictures.camera import Viewpoint, to_pixels
from safe_el_env.pictures.marks import ACTING, Marks
from safe_el_env.sim.client import Client
from safe_el_env.sim.window_marks import WindowMarks
from tests.helpers import ARMS, V1, arm_env, hold, obstacle, write_scene

RED, AMBER = (230, 13, 13), (255, 191, 0)
UPRIGHT = [0, 0, 0, 0, 0, 0]
WALL = obstacle(name="wall", box=[0.1, 1.0, 1.2], position=[0.55, 0, 0.6])  # its face is at x = 0.5
LEAN = [0, 1, 0, 0, 0, 0]


def scene_with(folder, extra, top=""):
    return write_scene(folder, ARMS["ours"], "max_speed = 1.5\n" + extra, f"format = 2\n{top}")


def color_at(env, frame, point):
    front = env.unwrapped.sights.front
    column, row = to_pixels(Viewpoint(front.pose, front.fov), frame.shape[1::-1], np.array(point)).round().astype(int)
    return tuple(frame[row, column].tolist())


def pixels_of(frame, color):
    """Return the columns and rows of a colour's pixels, but for the lamp's."""
    pixels = np.argwhere((frame == color).all(axis=2))[:, ::-1]
    return pixels[pixels.max(axis=1) > 45]


def lean_until(env, key):
    env.reset(seed=0, options={"q": UPRIGHT})
    assert any(env.step(LEAN)[4][key] for _ in range(60))


def test_a_frame_has_the_size_that_is_asked_for_and_may_have_no_marks(tmp_path):
    options = {"render_mode": "rgb_array", "render_size": (200, 120), "safety_filter": False}
    for marks in (True, False):
        with arm_env(scene_with(tmp_path, WALL), marks=marks, **options) as env:
            lean_until(env, "cost_collision")
            assert env.render().shape == (120, 200, 3)
            assert (env.render() == RED).all(axis=2).any() == marks


@pytest.mark.parametrize("size", [84, (0, 10), (10.5, 10), (1, 2, 3), (10, 10**5)])
def test_a_bad_size_is_refused_by_name(size):
    with pytest.raises(ValueError, match="render_size"):
        gym.make(V1, render_mode="rgb_array", render_size=size)


def test_the_floor_has_a_grid_and_a_thing_above_it_casts_a_shadow(tmp_path):
    middles = [(x, y, 0) for x in (-0.5, -0.3) for y in (-0.5, -0.7)]  # of squares, whose side is 0.2 m
    lit, shaded = [], []
    for shades, extra in ((lit, ""), (shaded, obstacle(box=[0.9, 0.9, 0.02], position=[-0.5, -0.5, 0.45]))):
        with arm_env(scene_with(tmp_path, extra), render_mode="rgb_array", safety_filter=False) as env:
            env.reset(seed=0, options={"q": UPRIGHT})
            frame = env.render()
            shades += [color_at(env, frame, point)[0] for point in middles]
            if not extra:
                on_a_line = [color_at(env, frame, (-0.4, y, 0))[0] for y in np.linspace(-0.75, -0.45, 20)]
    assert frame.shape == (368, 480, 3)
    assert np.ptp(lit) == 0
    assert np.mean(on_a_line) < lit[0] - 15
    assert np.array(shaded) / lit == pytest.approx(0.75, abs=0.02)


def test_without_a_floor_there_is_no_grid(tmp_path):
    table = obstacle(box=[2, 2, 0.1], position=[0, 0, -0.05])
    with arm_env(scene_with(tmp_path, table, "floor = false"), render_mode="rgb_array", safety_filter=False) as env:
        env.reset(seed=0, options={"q": UPRIGHT})
        frame = env.render()
        assert len({color_at(env, frame, (x, -0.6, 0)) for x in np.linspace(-0.8, -0.3, 50)}) == 1


def test_a_contact_is_marked_where_it_is_until_the_arm_leaves(tmp_path):
    with arm_env(scene_with(tmp_path, WALL), render_mode="rgb_array", safety_filter=False) as env:
        lean_until(env, "cost_collision")
        frame, contacts = env.render(), env.unwrapped.sights.marks.contacts
        assert contacts[:, 0] == pytest.approx([0.5] * max(len(contacts), 1), abs=0.003)
        assert color_at(env, frame, contacts[0]) == RED
        assert not len(pixels_of(frame, AMBER))
        with copy.deepcopy(env) as twin:
            assert np.array_equal(twin.render(), frame)
        for _ in range(15):
            env.step(np.negative(LEAN))
        assert not len(pixels_of(env.render(), RED))


def test_a_contact_with_an_obstacle_that_passes_through_is_marked(tmp_path):
    ball = obstacle(sphere=0.1, path=[[0.5, 0, 0.5], [-0.5, 0, 0.5]], max_speed=0.5)
    with arm_env(scene_with(tmp_path, ball), render_mode="rgb_array", safety_filter=False) as env:
        env.reset(seed=0, options={"q": UPRIGHT})
        assert any(env.step([0] * 6)[4]["cost_collision"] for _ in range(80))
        assert np.linalg.norm(env.unwrapped.sights.marks.contacts[0] - [0, 0, 0.5]) < 0.2
        assert len(pixels_of(env.render(), RED)) > 50


@pytest.mark.parametrize("law", [None, lambda state: state.command])
def test_a_line_joins_the_link_to_what_holds_it_back(tmp_path, law):
    with arm_env(scene_with(tmp_path, WALL), render_mode="rgb_array", law=law, shield=True) as env:
        assert hold(env, LEAN, 30, q=UPRIGHT)[-1]["intervened"]
        frame, (link, wall) = env.render(), env.unwrapped.sights.marks.hold
        assert wall[0] == pytest.approx(0.5, abs=0.003)
        assert 0.02 < np.linalg.norm(link - wall) < 0.3
        assert {color_at(env, frame, link + share * (wall - link)) for share in (0, 0.5, 1)} == {AMBER}
        assert not len(pixels_of(frame, RED))
        assert not [env.step(np.negative(LEAN))[4] for _ in range(10)][-1]["intervened"]
        assert not len(pixels_of(env.render(), AMBER))


def test_no_line_is_drawn_when_only_a_joints_limit_holds_the_arm(tmp_path):
    with arm_env(scene_with(tmp_path, WALL), render_mode="rgb_array") as env:
        start = [0, 0, 0, 0, 0, env.unwrapped.setup.robot.upper[5] - 0.2]
        assert hold(env, [0, 0, 0, 0, 0, 1], 15, q=start)[-1]["intervened"]
        assert env.unwrapped.sights.marks.hold is None


def test_the_windows_marks_come_and_go():
    client = Client()
    marks = WindowMarks(client, 1.0, lamp_at=np.array([0.0, 0.0, 2.0]))

    def in_sight():
        positions = (client.getBasePositionAndOrientation(body)[0] for body in range(client.getNumBodies()))
        return {position for position in positions if position[2] >= 0}

    marks.show(Marks(ACTING, np.array([[1.0, 0, 0]]), np.array([[0, 1.0, 0], [0, 1.0, 1.0]])))
    assert in_sight() == {(0, 0, 2), (1, 0, 0), (0, 1, 0), (0, 1, 1)}
    marks.show(Marks())
    assert in_sight() == {(0, 0, 2)}
    client.close()


def test_watching_changes_no_motion():
    with gym.make(V1, render_mode="rgb_array") as watched, gym.make(V1) as unwatched:
        ours, theirs = (hold(env, LEAN, 40) for env in (watched, unwatched))
        assert watched.unwrapped.sights.marks.hold is not None
    assert np.array_equal([info["q"] for info in ours], [info["q"] for info in theirs])


def test_a_placing_task_is_framed_so_that_its_object_shows():
    with gym.make("SafeEL/PickPlace-v0", render_mode="rgb_array") as env:
        env.reset(seed=0)
        frame = env.render().astype(int)
    assert ((frame[..., 2] > 1.6 * frame[..., 1]) & (frame[..., 1] > 2 * frame[..., 0])).sum() > 100
