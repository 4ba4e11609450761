"""`preview` gives what the step will give, and changes nothing."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env.envs.actions import ACTIONS
from safe_el_env.evaluation.policies import BUILT_IN
from tests.helpers import PICK_PLACE, TWO_LINK, V1

NOISE = {"position_noise": 1e-4, "velocity_noise": 0.005, "torque_disturbance": 0.02, "payload": (0, 2)}


class Smoothing:
    """A law with memory."""

    last = 0.0

    def __call__(self, state):
        self.last = 0.9 * self.last + 0.1 * state.command
        return self.last


def previewed_episode(env, policy_name, steps):
    """Preview before each step, and hold both to a twin that never previews. Return the infos."""
    arm, rng, infos = env.unwrapped, np.random.default_rng(0), []
    observation, _ = env.reset(seed=1)
    twin, policy = copy.deepcopy(env), BUILT_IN[policy_name](arm, np.random.default_rng(1))
    for _ in range(steps):
        action, other = policy(observation), rng.uniform(-1, 1, arm.actions.size)
        seen = arm.preview([other, action, -other])
        observation, reward, *_, info = env.step(action)
        expected = twin.step(action)
        assert (observation == expected[0]).all() and reward == expected[1]
        assert (seen.q[1] == info["q"]).all() and seen.cost[1] == info["cost"]
        assert seen.intervened[1] == info.get("intervened", False) and seen["correction"][1] == info.get(
            "correction", 0
        )
        infos.append(info)
    return infos


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((V1, {"action": action}) for action in ACTIONS),
        (V1, NOISE),
        (V1, {"physics": "pybullet"}),
        (V1, {"law": Smoothing, "shield": True}),
        (V1, {"law": Smoothing(), "shield": True}),
        (TWO_LINK, {}),
        ("SafeEL/Track3-v0", {}),
    ],
)
def test_it_equals_the_step_that_follows_and_leaves_no_trace(name, options):
    infos = previewed_episode(gym.make(name, **options), "adversarial", 40)
    assert any(info["intervened"] for info in infos)


def test_it_foresees_the_bare_arms_crash():
    infos = previewed_episode(gym.make("SafeEL/Reach3-v0", safety_filter=False), "goal", 40)
    assert infos[0]["cost"] == 0 < sum(info["cost"] for info in infos)


def test_it_leaves_the_picture_as_it_is_in_a_contact():
    env = gym.make("SafeEL/Reach2-v0", render_mode="rgb_array", safety_filter=False)
    env.reset(seed=3)
    while not env.step([0.3, 0, -1])[4]["cost"]:
        pass
    before = env.render()
    env.unwrapped.preview([[0, 0, 1]])
    assert (env.render() == before).all()


def test_it_leaves_a_grasp_as_it_is():
    env = gym.make(PICK_PLACE)
    previewed_episode(env, "goal", 45)
    assert env.unwrapped.task.is_gripped


def test_bad_actions_and_a_call_before_reset_are_refused():
    arm = gym.make(V1).unwrapped
    with pytest.raises(gym.error.ResetNeeded):
        arm.preview(np.zeros((1, 6)))
    arm.reset(seed=0)
    for actions, message in ((np.zeros(6), r"shape \(N, 6\)"), ([[0] * 6, [np.nan] * 6], "row 1")):
        with pytest.raises(ValueError, match=message):
            arm.preview(actions)
    assert arm.preview(np.zeros((0, 6))).q.shape == (0, 6)
