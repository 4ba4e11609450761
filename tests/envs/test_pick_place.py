"""Free objects in the physics, and the task of picking and placing one."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from safe_el_env import GoalObservation, SceneError
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.scene.file import scene_path
from tests.helpers import PICK_PLACE, arm_env, obstacle, total, write_scene

OURS = "package://safe_el_env/urdf/six_dof_gripper.urdf"
PANDA = Path(__file__).parents[2] / "examples" / "panda_pick_place.toml"
GRIPPER = 'gripper = ["finger_joint"]\ntip = "tip"\n'
LIFT, OPEN = np.array([0, 0, 0.3, -1]), np.array([0, 0, 0, 1.0])


def cube(**keys):
    keys = {"name": "cube", "box": [0.04] * 3, "mass": 0.1, "position": [0.52, -0.3, 0.02]} | keys
    return obstacle(**keys).replace("obstacles", "objects")


def own_task(folder, things, **options):
    """The id's task, with other things."""
    scene = write_scene(folder, OURS, GRIPPER + things + '[filter]\nsteering = "tip"', "format = 2\ntouch_floor = true")
    return gym.make(PICK_PLACE, scene=scene, **options)


def play(env, policy, seed, until=lambda task: False):
    """Return the steps of an episode, which is cut short once `until` holds."""
    (observation, _), steps, is_over = env.reset(seed=seed), [], False
    act = BUILT_IN[policy](env.unwrapped, np.random.default_rng(seed))
    while not (is_over or until(env.unwrapped.task)):
        steps.append(env.step(act(observation)))
        observation, is_over = steps[-1][0], any(steps[-1][2:4])
    return steps


def infos(steps):
    return [step[4] for step in steps]


def grip(env):
    play(env, "goal", 0, lambda task: task.is_gripped)
    assert env.unwrapped.task.is_gripped


@pytest.fixture(scope="module")
def shielded():
    with gym.make(PICK_PLACE) as env:
        yield env


@pytest.fixture(scope="module")
def bare():
    with gym.make(PICK_PLACE, safety_filter=False) as env:
        yield env


def test_the_expert_places_the_cube_by_friction_alone_and_is_paid_for_it(shielded):
    for seed in range(2):
        steps = play(shielded, "expert", seed)
        task = shielded.unwrapped.task
        assert steps[-1][2] and steps[-1][4]["is_success"]
        assert np.linalg.norm(task.position - task.goal_tip) < 0.03 and not task.is_gripped
        assert total(infos(steps)) == total(infos(steps), "lost") == 0
        assert sum(step[1] for step in steps) > 3
    grip(shielded)
    assert shielded.unwrapped.physics.client.getNumConstraints() == 0


def test_the_same_task_is_done_by_a_panda():
    with arm_env(PANDA) as env:
        steps = play(env, "expert", 0)
    assert steps[-1][4]["is_success"] and total(infos(steps)) == total(infos(steps), "lost") == 0


@pytest.mark.parametrize("policy", ["goal", "swing"])
def test_hazards_are_hit_only_without_the_shield(shielded, bare, policy):
    assert total(infos(play(bare, policy, 0)), "cost_collision") > 0
    start = len(play(shielded, policy, 0, lambda task: task.is_gripped))
    steps = infos(play(shielded, policy, 0))
    assert total(steps) == 0
    assert np.abs(steps[-1]["q"] - steps[start]["q"]).max() > 0.1


@pytest.mark.parametrize("is_shielded", [False, True])
def test_a_gripped_object_is_kept_from_an_obstacle_and_costs_if_it_meets_one(tmp_path, is_shielded):
    """The bar reaches far beyond the hand, so that only it can meet the low block."""
    block = obstacle(name="block", box=[0.04, 0.04, 0.04], position=[0.66, -0.2, 0.02])
    with own_task(tmp_path, cube(box=[0.3, 0.04, 0.04]) + block, safety_filter=is_shielded) as env:
        grip(env)
        start = env.unwrapped.task.position
        steps = [env.step([0, 0.1, 0, -1]) for _ in range(25)]
        assert env.unwrapped.task.position[1] > start[1] + 0.02
        assert env.unwrapped.clearance(0.05) > 0.02
    assert (total(infos(steps), "cost_collision") == 0) == is_shielded


def carried(env):
    return [cover.name for cover in env.unwrapped.cascade.guard.parts.carried]


def test_an_object_that_is_dropped_falls_and_is_no_longer_carried(shielded):
    grip(shielded)
    for _ in range(15):
        shielded.step(LIFT)
    task = shielded.unwrapped.task
    assert task.position[2] > 0.1 and carried(shielded) == ["cube"]
    steps = [shielded.step(OPEN) for _ in range(15)]
    assert task.position[2] == pytest.approx(0.02, abs=0.002) and carried(shielded) == []
    assert total(infos(steps)) == 0


def test_an_object_that_is_too_heavy_for_the_friction_slips_out(tmp_path):
    with own_task(tmp_path, cube(mass=30)) as env:
        grip(env)
        steps = [env.step(LIFT) for _ in range(30)]
        arm = env.unwrapped
        assert arm.task.position[2] < 0.025 and carried(env) == []
        assert arm.setup.kinematics.tip(steps[-1][4]["q"])[2] > 0.1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"])
def test_a_copy_that_is_made_in_mid_grip_goes_on_exactly(shielded, clone):
    grip(shielded)
    shielded.step(LIFT)
    actions = [*[LIFT] * 8, *[[0.5, 0.2, 0, -1]] * 5, *[OPEN] * 12]
    with clone(shielded) as twin:
        ours, theirs = ([env.step(action) for action in actions] for env in (shielded, twin))
    assert data_equivalence(ours, theirs, exact=True)


def test_an_episode_owes_nothing_to_the_one_before(shielded):
    first = play(shielded, "expert", 1)
    grip(shielded)
    assert data_equivalence(first, play(shielded, "expert", 1), exact=True)


def test_as_a_goal_env_the_cube_must_be_at_the_target_and_let_go(shielded):
    env = GoalObservation(shielded)
    (observation, info), rewards, is_over = env.reset(seed=0), [], False
    act = BUILT_IN["expert"](env.unwrapped, None)
    while not is_over:
        observation, reward, is_over, truncated, info = env.step(act(observation))
        assert observation in env.observation_space and not truncated
        assert reward == env.compute_reward(observation["achieved_goal"], observation["desired_goal"], info)
        rewards.append(reward)
    assert rewards == [-1] * (len(rewards) - 1) + [0]
    still_gripped = np.append(observation["desired_goal"][:3], 1)
    assert env.compute_reward(still_gripped, observation["desired_goal"], info) == -1


def test_the_hazards_and_the_target_are_placed_anew(bare):
    layouts = []
    for seed in range(3):
        bare.reset(seed=seed)
        arm = bare.unwrapped
        layouts.append([*arm.task.position[:2], *arm.task.goal_tip[:2], *arm.scenery.shifts[-1, :2, :2].ravel()])
    assert (np.ptp(layouts, axis=0) > 1e-3).all()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (GRIPPER + "[task]\ntarget = [0.5, 0, 0]", r"needs \[\[objects\]\]"),
        (cube() + "[task]\ntarget = [0.5, 0, 0]", "gripper under"),
        (GRIPPER + cube() + '[task]\ntarget = [0.5, 0, 0]\nobject = "cub"', "did you mean 'cube'"),
        (GRIPPER + cube() + '[task]\nobject = "cube"', "target must be"),
        (GRIPPER + cube() + '[task]\ntarget = [0.5, 0, 0]\nspace = "tip"', "space is for reaching"),
        (GRIPPER + cube() + "[task]\ntarget = [5, 0, 0]", "found no way for the hand"),
        (GRIPPER + cube(position=[0.52, -0.3, 0]) + "[task]\ntarget = [0.5, 0, 0.02]", "'cube' starts inside"),
    ],
)
def test_a_task_that_cannot_be_done_is_refused_by_its_cause(tmp_path, extra, message):
    with pytest.raises(SceneError, match=message):
        arm_env(write_scene(tmp_path, OURS, extra, "format = 2"), safety_filter=False).reset(seed=0)


def test_the_id_refuses_a_scene_with_nothing_to_place():
    with pytest.raises(SceneError, match="to place an object"):
        gym.make(PICK_PLACE, scene=scene_path("SafeEL/SixDof-v1"))
