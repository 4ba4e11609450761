"""Pictures as observations: what they show, what they hide, and their depths against exact solids."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pybullet
import pytest
from gymnasium.utils.env_checker import check_env

from safe_el_env import CameraObservation, GoalObservation, SceneError, Shield, depth_to_points
from tests.helpers import ARMS, V1, Exact

BALL = {"name": "ball", "sphere": 0.1, "position": [0.6, 0.0, 0.5], "color": [1, 0, 1]}
SIDE = {"name": "side", "position": [1.2, -1.0, 0.9], "look_at": [0.6, 0.0, 0.5], "fov": 50}
UPRIGHT, LEAN = {"q": [0] * 6}, [0, 1, 0, 0, 0, 0]


def scene(*cameras, arm="ours"):
    return {"format": 2, "robot": {"urdf": ARMS[arm]}, "obstacles": [BALL], "cameras": list(cameras)}


def watched(names, *cameras, size=(96, 64), arm="ours", **options):
    return CameraObservation(gym.make("SafeEL/Arm-v0", scene=scene(*cameras, arm=arm), **options), names, size, True)


def points_of(env, seen, name):
    pose, fov = env.viewpoint(name)
    return depth_to_points(seen[f"{name}_depth"], fov) @ pose[:3, :3].T + pose[:3, 3]


def test_it_keeps_gymnasiums_rules_and_is_rebuilt_from_its_spec():
    env = CameraObservation(gym.make(V1), ["front", "wrist"], size=(48, 36), depth=True)
    check_env(env, skip_render_check=True)
    seen, _ = env.reset(seed=0)
    shapes = {"front": (36, 48, 3), "front_depth": (36, 48), "wrist": (36, 48, 3), "wrist_depth": (36, 48)}
    assert {key: x.shape for key, x in seen.items() if key != "state"} == shapes
    assert (seen["state"] == gym.make(V1).reset(seed=0)[0]).all()
    twins = gym.make(env.spec), copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    assert all((twin.reset(seed=0)[0]["wrist"] == seen["wrist"]).all() for twin in twins)
    assert {"desired_goal", "front"} <= set(CameraObservation(GoalObservation(gym.make(V1))).reset(seed=0)[0])


def test_depths_lie_on_the_ball_and_the_floor_and_the_ball_is_where_the_camera_looks():
    seen, _ = (env := watched("side", SIDE)).reset(seed=0, options=UPRIGHT)
    points, is_ball = points_of(env, seen, "side"), (seen["side"][..., 0] > 50) & (seen["side"][..., 1] < 10)
    assert np.argwhere(is_ball).mean(axis=0) == pytest.approx([31.5, 47.5], abs=0.3)
    assert np.linalg.norm(points[is_ball] - BALL["position"], axis=1) == pytest.approx(0.1, abs=0.003)
    assert points[-1, :, 2] == pytest.approx(0.0, abs=1e-5)
    assert (seen["side_depth"][0, -1] == 0) and (seen["side_depth"] > 0).mean() > 0.7


def test_the_arms_depths_are_pybullets():
    seen, _ = (env := watched("side", SIDE | {"look_at": [0, 0, 0.5]}, size=(160, 120))).reset(seed=1)
    pose, fov = env.viewpoint("side")
    client, near, far = pybullet.connect(pybullet.DIRECT), 0.1, 10.0
    arm = pybullet.loadURDF("urdf/six_dof.urdf", useFixedBase=True, physicsClientId=client)
    joints = [j for j in range(pybullet.getNumJoints(arm, client)) if pybullet.getJointInfo(arm, j, client)[3] >= 0]
    for joint, position in zip(joints, seen["state"][:6]):
        pybullet.resetJointState(arm, joint, position, physicsClientId=client)
    view = pybullet.computeViewMatrix(pose[:3, 3], pose[:3, 3] + pose[:3, 2], -pose[:3, 1])
    lens = pybullet.computeProjectionMatrixFOV(fov, 160 / 120, near, far)
    buffer = np.reshape(pybullet.getCameraImage(160, 120, view, lens, physicsClientId=client)[3], (120, 160))
    pybullet.disconnect(client)
    errors = (seen["side_depth"] - far * near / (far - (far - near) * buffer))[buffer < 0.9999]
    assert len(errors) > 300 and np.median(np.abs(errors)) < 0.01


def test_its_points_keep_a_shield_that_knows_no_obstacle_off_the_ball():
    above = {"name": "above", "position": [0.3, -0.3, 1.3], "look_at": BALL["position"]}
    seen, info = (env := watched("above", above, size=(160, 160))).reset(seed=0, options=UPRIGHT)
    pose, fov = env.viewpoint("above")
    least = {}
    for sees in (False, True):
        (shield := Shield(scene() | {"obstacles": []}, 1 / 30)).reset(info["q"])
        shield.set_points(depth_to_points(sees * seen["above_depth"], fov), camera=pose)
        path = np.array([shield.step(position=LEAN).position for _ in range(60)])
        least[sees] = Exact(scene()).least(path).min()
    assert least[False] <= 0 < least[True] and path[-1, 1] > 0.3


def test_a_picture_shows_the_goal_and_nothing_of_the_filter_or_the_cost():
    shielded, bare = (watched("front", safety_filter=x, render_mode="rgb_array", show_covers=x) for x in (True, False))
    for env, key in ((shielded, "intervened"), (bare, "cost")):
        env.reset(seed=0, options=UPRIGHT | {"goal": [1, 1, 0, 0, 0, 0]})
        seen, *_, info = next(step for step in (env.step(LEAN) for _ in range(60)) if step[4][key])
        calm = watched("front").reset(seed=0, options={"q": info["q"], "goal": [1, 1, 0, 0, 0, 0]})[0]
        assert (seen["front"] == calm["front"]).all()
    other = watched("front").reset(seed=0, options={"q": info["q"], "goal": [-1, 1, 0, 0, 0, 0]})[0]
    assert (other["front"] != calm["front"]).any() and (other["front_depth"] == calm["front_depth"]).all()


@pytest.mark.parametrize("arm", ["ours", "panda", "xarm", "iiwa"])
def test_the_wrist_camera_moves_with_the_hand_and_is_not_inside_it(arm):
    env, offsets = watched("wrist", arm=arm), []
    for seed in (0, 7, 9):
        seen, info = env.reset(seed=seed)
        offsets.append(
            np.linalg.norm(env.viewpoint("wrist").pose[:3, 3] - env.unwrapped.setup.kinematics.tip(info["q"]))
        )
        assert ((seen["wrist_depth"] == 0) | (seen["wrist_depth"] > 0.15)).mean() > 0.3
        kinematics, pose = env.unwrapped.setup.kinematics, env.viewpoint("wrist").pose
        assert pose[:3, 2] @ (kinematics.poses(info["q"])[-1, :3, 2 - (arm == "ours")]) > 0.7  # the flange's axis
    assert np.ptp(offsets) < 0.03 and offsets[0] < 0.3


def test_a_goal_shows_even_behind_something():
    env = CameraObservation(gym.make("SafeEL/Reach3-v0"))
    for seed in range(25):
        red, green, blue = env.reset(seed=seed)[0]["front"].astype(int).transpose(2, 0, 1)
        assert ((green > red + 10) & (green > blue + 20)).sum() >= 8


def test_a_scenes_own_front_serves_frames_too():
    env = watched("front", SIDE | {"name": "front"}, render_mode="rgb_array", render_size=(96, 64), marks=False)
    assert (env.reset(seed=0)[0]["front"] == env.render()).all(axis=2).mean() > 0.8


@pytest.mark.parametrize(
    ("cameras", "words"),
    [
        ([SIDE, SIDE], "two cameras"),
        ([SIDE | {"name": "state"}], "name"),
        ([SIDE | {"fov": 0.8}], "degrees"),
        ([SIDE | {"link": "elbow?"}], "elbow"),
        ([SIDE | {"rpy": [0, 0, 1]}], "only one"),
        ([SIDE | {"look_at": SIDE["position"]}], "another point"),
        ([SIDE | {"lookat": [0, 0, 0]}], "look_at"),
    ],
)
def test_a_bad_camera_is_refused(cameras, words):
    with pytest.raises(SceneError, match=words):
        watched("front", *cameras)


def test_bad_arguments_are_refused_by_name():
    env = gym.make(V1)
    for arguments, words in (({"cameras": ["wrsit"]}, "wrist"), ({"cameras": []}, "front"), ({"size": 84}, "size")):
        with pytest.raises(ValueError, match=words):
            CameraObservation(env, **arguments)
    with pytest.raises(ValueError, match="shape"):
        depth_to_points(np.zeros((4, 4, 1)), 45)


@pytest.mark.sb3
def test_stable_baselines_trains_on_it_with_no_further_wrapper():
    from stable_baselines3 import PPO

    env = CameraObservation(gym.make("SafeEL/Reach1-v0"), ["front", "wrist"], size=(40, 40), depth=True)
    model = PPO("MultiInputPolicy", env, n_steps=64, batch_size=32, n_epochs=1, seed=0)
    network = model.policy.features_extractor.extractors["wrist"]
    before = [x.detach().clone() for x in network.parameters()]
    model.learn(128)
    assert before and all((x != y).any() for x, y in zip(before, network.parameters()))
