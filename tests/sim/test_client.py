"""An environment never reaches a world that is not its own."""

import copy
import gc
import pickle

import gymnasium as gym
import pybullet
import pytest

from tests.helpers import TWO_LINK

USES = [
    lambda env: env.reset(seed=1),
    lambda env: env.step([1, 0]),
    lambda env: env.render(),
    lambda env: env.unwrapped.clearance(0.1),
    copy.deepcopy,
    pickle.dumps,
]


def started():
    env = gym.make(TWO_LINK, safety_filter=False, disable_env_checker=True)
    env.reset(seed=0)
    return env


def disconnected():
    gc.collect()  # so that no lower id comes free meanwhile
    env = started()
    number = env.unwrapped.physics.client.id
    pybullet.disconnect(number)
    return env, number


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("heir", ["nobody", "env", "user"])
def test_every_use_after_a_disconnect_is_refused(heir, use):
    env, number = disconnected()
    other = started() if heir == "env" else None
    if heir == "user":
        assert pybullet.connect(pybullet.DIRECT) == number
        pybullet.addUserData(pybullet.createMultiBody(physicsClientId=number), "a", "b", physicsClientId=number)
    try:
        assert other is None or other.unwrapped.physics.client.id == number
        with pytest.raises(gym.error.ClosedEnvironmentError):
            use(env)
    finally:
        if heir == "user":
            pybullet.disconnect(number)


@pytest.mark.parametrize("closes", [True, False])
def test_closing_or_dropping_it_leaves_the_next_owner_connected(closes):
    env, number = disconnected()
    assert pybullet.connect(pybullet.DIRECT) == number
    if closes:
        env.close()
    del env
    gc.collect()
    assert pybullet.isConnected(number)
    pybullet.disconnect(number)


@pytest.mark.parametrize("closes", [True, False])
def test_closing_or_dropping_it_frees_its_own_connection(closes):
    env = started()
    number = env.unwrapped.physics.client.id
    if closes:
        env.close()
    else:
        del env
        gc.collect()
    assert not pybullet.isConnected(number)
