"""Scenes as dicts, tasks of a user's own, the margin, and the clearance."""

import gymnasium as gym
import numpy as np
import pytest
import trimesh

from safe_el_env import GoalObservation, SceneError, Shield, Task, make_vec
from tests.helpers import ARMS, V1, arm_env, hold, obstacle, write_scene

START = [0, -0.3, 1.2, 0, 0, 0]
WALL = {"name": "wall", "box": [0.1, 2, 2], "position": [0.8, 0, 1]}
SCENE = {"format": 2, "robot": {"urdf": ARMS["ours"], "max_speed": 1.5}, "obstacles": [WALL]}


class Rise(Task):
    def reset(self, arm, rng):
        self.height = rng.uniform(1.0, 1.1)
        return START

    def observe(self, arm):
        return [self.height - arm.tip_pose[2, 3], arm.time]

    def step(self, arm):
        return arm.tip_pose[2, 3], arm.tip_pose[2, 3] > self.height


def test_a_dict_gives_the_episode_that_its_file_gives(tmp_path):
    path = write_scene(tmp_path, ARMS["ours"], "max_speed = 1.5" + obstacle(**WALL), "format = 2")
    with_arrays = SCENE | {"obstacles": (WALL | {"position": np.array([0.8, 0, 1])},)}
    from_file, from_dict = (hold(arm_env(x), [0, 1, 0, 0, 0, 0], 30, q=START)[-1] for x in (path, with_arrays))
    assert from_file["intervened"] and (from_file["q"] == from_dict["q"]).all()
    with pytest.raises(SceneError, match=r"obstacle 1.*postion"):
        Shield(SCENE | {"obstacles": [{"sphere": 1, "postion": [0, 0, 0]}]}, 0.1)


def test_a_spec_with_a_mesh_in_memory_goes_through_json():
    mesh = {"mesh": trimesh.creation.box([0.1, 2, 2]), "position": WALL["position"]}
    spec = gym.envs.registration.EnvSpec.from_json(arm_env(SCENE | {"obstacles": [mesh]}).spec.to_json())
    assert hold(gym.make(spec), [0, 1, 0, 0, 0, 0], 30, q=START)[-1]["intervened"]


@pytest.mark.parametrize("margin", [0.005, 0.04])
def test_the_arm_stops_at_the_margin_by_the_true_clearance(margin):
    env = arm_env(SCENE, margin=margin, clearance=0.1, law="none+shield")
    infos = hold(env, [0, 0.3, 0, 0, 0, 0], 80, q=START)
    assert infos[0]["clearance"] == 0.1
    assert margin - 0.002 < infos[-1]["clearance"] < margin + 0.02
    to_the_wall = {pair for pair in env.unwrapped.judge.within(1.0) if "wall" in pair}
    assert infos[-1]["clearance"] == pytest.approx(env.unwrapped.physics.clearance(0.1, to_the_wall), abs=0.002)


def test_a_task_starts_observes_rewards_and_ends_an_episode_alone_and_in_a_vector():
    options = {"task": Rise, "action": "tip_velocity"}
    env, vector = gym.make(V1, **options), make_vec(V1, 3, **options)
    (first, info), firsts = env.reset(seed=2), vector.reset(seed=0)[0]
    assert info["q"].tolist() == START and (firsts[2] == first).all() and len(set(firsts[:, -2])) == 3
    for step in range(1, 60):
        observation, reward, terminated, _, info = env.step([0, 0, 1])
        assert vector.step([[0, 0, 1]] * 3)[1][2] == reward
        assert observation[-1] == pytest.approx(step * 0.05)
        if terminated:
            break
    assert info["is_success"] and observation[-2] < 0 < first[-2] and 1.0 < reward < 1.15
    with pytest.raises(ValueError, match="states no goal"):
        GoalObservation(env)


def test_a_task_cannot_move_the_arm():
    class Meddling(Task):
        def step(self, arm):
            arm.q[:] = arm.qd[:] = arm.pose_of("crate")[:] = 9
            with pytest.raises(AttributeError):
                arm.q = np.zeros(6)
            return arm.clearance([0, 1.5, 0, 0, 0, 0]) + arm.pose_of("crate")[2, 3], False

    env = gym.make(V1, task=Meddling)
    env.reset(seed=0, options={"q": START})
    _, reward, _, _, info = env.step(np.zeros(6))
    assert reward == 0.15 and info["q"] == pytest.approx(START, abs=1e-4)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"step": lambda self, arm: 1.0}, "must return a finite reward and True or False"),
        ({"step": lambda self, arm: (np.nan, False)}, "must return a finite reward"),
        ({"observe": lambda self, arm: [0.0] * (1 + (arm.time > 0))}, "returned 2 numbers, and at first 1"),
        ({"reset": lambda self, arm, rng: [9.0] * 6}, "the start from .*reset"),
        ({"step": Task.step}, "needs a method step"),
    ],
)
def test_a_faulty_task_is_named(methods, message):
    with pytest.raises(ValueError, match=message):
        hold(gym.make(V1, task=type("Faulty", (Rise,), methods)), np.zeros(6), 1)
