"""Environments whose obstacles move, are placed anew, or are carried."""

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import SceneError
from tests.helpers import (
    CARRY,
    CLUTTERED,
    DODGE,
    arm_env,
    assert_safe_and_needed,
    attack,
    chase,
    hold,
    obstacle,
    total,
    write_scene,
)

UP = [np.pi / 2, 0]  # the two-link arm stands upright
SWEEPER = obstacle(name="ball", sphere=0.05, max_speed=0.5, path=[[-0.5, 0, 0.5], [0.5, 0, 0.5]])
IN_THE_FLOOR = 'ignore_pairs = [["upper_arm", "floor"]]'


@pytest.mark.parametrize("scene", [CLUTTERED, DODGE, CARRY])
def test_the_tasks_are_safe_behind_the_shield(scene):
    assert_safe_and_needed(scene, policies=("random", "adversarial", "adversarial"))


def test_a_law_gets_out_of_the_way_where_braking_alone_is_hit():
    contacts = {}
    for law in ("smooth+shield", "smooth", "none+shield"):
        infos = attack(DODGE, law, ["adversarial"], seeds=4, steps=100)[0]
        contacts[law] = total(infos, "cost_collision")
        assert total(infos, "cost_at_fault") == 0
    assert contacts["smooth+shield"] == contacts["smooth"] == 0 < contacts["none+shield"]


def test_a_chaser_never_finds_the_shielded_arm_moving():
    shielded, bare = (chase(gym.make(DODGE, safety_filter=on), range(3), 100) for on in (True, False))
    assert total(shielded, "cost_collision") > 0 == total(shielded, "cost_at_fault")
    assert total(bare, "cost_at_fault") > 0


def test_a_contact_is_at_fault_only_when_it_begins_with_the_arm_moving(tmp_path):
    env = arm_env(write_scene(tmp_path, extra=IN_THE_FLOOR + SWEEPER), safety_filter=False)
    still, moving = (hold(env, [0, speed], 80, q=UP, goal=[0.5, 0]) for speed in (0, 0.06))
    assert total(still, "cost_collision") > 0 == total(still, "cost_at_fault")
    assert 0 < total(moving, "cost_at_fault") < total(moving, "cost_collision")


def test_a_path_is_followed_at_its_speed_in_the_observation_the_physics_and_the_picture(tmp_path):
    env = arm_env(write_scene(tmp_path, extra=IN_THE_FLOOR + SWEEPER), safety_filter=False, render_mode="rgb_array")
    env.reset(seed=0, options={"q": UP, "goal": [0.5, 0]})
    arm, picture, seen = env.unwrapped, env.render(), []
    for step in range(85):
        seen.append(env.step([0, 0])[0][-6:])
        position = arm.physics.client.getBasePositionAndOrientation(arm.physics._loose[0][1])[0]
        assert position == pytest.approx(seen[-1][:3] + arm.setup.kinematics.reach[0], abs=1e-6)
        assert step != 10 or not np.array_equal(env.render(), picture)
    x, vx = np.array(seen)[:, [0, 3]].T
    assert (x.min(), x.max()) == pytest.approx((-0.5, 0.5), abs=0.03)
    assert np.median(np.abs(np.diff(x) / arm.dt - vx[1:])) < 1e-4 < 0.499 < np.median(np.abs(vx))


def test_a_spread_obstacle_is_solid_where_it_is_observed(tmp_path):
    wall = obstacle(box=[0.04, 0.3, 0.3], position=[-0.3, 0, 0.5], spread=[0.15, 0, 0])
    env, places, stops = arm_env(write_scene(tmp_path, extra=IN_THE_FLOOR + wall), safety_filter=False), [], []
    for seed in range(4):
        places.append(env.reset(seed=seed, options={"q": UP, "goal": [0.5, 0]})[0][-3])
        stops.append(next(info["q"][0] for *_, info in (env.step([0.3, 0]) for _ in range(60)) if info["cost"]))
        assert env.unwrapped.physics.client.getContactPoints() or env.unwrapped.physics.tick()
    assert 0.05 < np.ptp(places) < 0.3
    assert np.argsort(places).tolist() == np.argsort(stops)[::-1].tolist()


@pytest.mark.parametrize("scene", [CLUTTERED, DODGE, CARRY])
def test_starts_and_goals_are_clear_and_a_straight_line_reaches_most_goals(scene):
    env, reached = gym.make(scene), 0
    arm = env.unwrapped
    for seed in range(8):
        observation, _ = env.reset(seed=seed)
        assert arm.physics.clearance(1) > 0.005
        assert scene != CARRY or arm.task.goal_tip[0] == pytest.approx(0.7, abs=0.02)
        for _ in range(100):
            way = observation[33:36]
            observation, _, done, *_ = env.step(8 * way)
            if done:
                reached += 1
                break
    assert reached >= 4


def test_the_observation_points_away_from_what_is_near():
    env = gym.make("SafeEL/SixDof-v1")
    hold(env, [0, 1, 0, 0, 0, 0], 80, q=[0, -0.3, 1.2, 0, 0, 0], goal=[1] * 6)
    sensed = env.step([0] * 6)[0][-18:].reshape(6, 3)
    assert np.linalg.norm(sensed, axis=1).max() > 0.85
    assert sensed[:, 0].max() <= 0 < 0.4 < -sensed[:, 0].min()  # the shelf is ahead
    assert not env.reset(options={"q": [0] * 6})[0][-9:].any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"path": [[0, 0, 1], [1, 0, 1]]}, "max_speed must be"),
        ({"path": [[0, 0, 1]], "max_speed": 1}, "two or more"),
        ({"path": [[0, 0], [1, 0]], "max_speed": 1}, "3 finite"),
        ({"max_speed": 0}, "above 0"),
        ({"spread": [-1, 0, 0]}, "0 or more"),
        ({"held_by": "forarm"}, "did you mean 'forearm'"),
        ({"held_by": "forearm", "spread": [1, 0, 0]}, "is held"),
    ],
)
def test_bad_keys_are_named(tmp_path, keys, message):
    with pytest.raises(SceneError, match=message):
        arm_env(write_scene(tmp_path, extra=obstacle(sphere=0.1, **keys)))
