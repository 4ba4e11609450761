"""Detours in our environments."""

import gymnasium as gym
import pytest

from safe_el_env import evaluate, make_vec
from safe_el_env.cli.main import main
from tests.envs.test_levels import follow
from tests.envs.test_preview import previewed_episode
from tests.helpers import PICK_PLACE, V1, assert_safe_and_needed, total

REACH = "SafeEL/Reach3-v0"


def test_the_blind_script_picks_and_places_only_with_detours():
    for detour in (False, True):
        infos, _ = follow(gym.make(PICK_PLACE, detour=detour), 1000, 160)
        assert (infos[-1]["is_success"], total(infos), "detour" in infos[0]) == (detour, 0, detour)
    assert all(info["intervened"] for info in infos if info["detour"]) and total(infos, "detour") > 10


def test_an_episode_with_no_stall_is_the_one_without_detours():
    plain, led = (follow(gym.make("SafeEL/Reach1-v0", detour=detour), 0)[0] for detour in (False, True))
    assert total(led, "intervened") > 0 == total(led, "detour")
    assert [info["q"].tolist() for info in plain] == [info["q"].tolist() for info in led]


def test_hostile_commands_are_safe_with_detours():
    assert_safe_and_needed(REACH, "smooth+shield", ["adversarial"], seeds=3, steps=120, detour=True)


def test_a_preview_and_a_vector_take_the_same_detours():
    assert total(previewed_episode(gym.make(REACH, detour=True), "goal", 50), "detour") > 5
    env, vector, led = gym.make(REACH, detour=True), make_vec(REACH, 2, detour=True), 0
    observation, _ = env.reset(seed=1)
    vector.reset(seed=0)
    for _ in range(60):
        observations, *_, infos = vector.step([observation[36:39]] * 2)
        observation, *_, info = env.step(observation[36:39])
        assert (observations[1] == observation).all() and infos["detour"][1] == info["detour"]
        led += info["detour"]
    assert led > 5


def test_the_picture_shows_the_way():
    env, blue = gym.make(REACH, detour=True, render_mode="rgb_array"), []
    for steps in (2, 30):
        follow(env, 0, steps)
        blue.append((env.render() == (26, 115, 242)).all(axis=2).sum())
    assert blue[0] == 0 < 100 < blue[1]


def test_an_evaluation_gives_detours_to_the_laws_that_have_the_shield(tmp_path, capsys):
    flags = ["evaluate", REACH, "--policy", "goal", "--episodes", "2", "--workers", "1", "--out", str(tmp_path)]
    assert main([*flags, "--detour"]) == 0
    assert next(x for x in capsys.readouterr().out.splitlines() if x.startswith("success")).endswith("100.0%")
    with pytest.raises(ValueError, match="none of the laws has it"):
        evaluate(REACH, "goal", ["none", "smooth"], detour=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"safety_filter": False}, "only the shield"),
        ({"law": "smooth"}, "only the shield"),
        ({"action": "torque"}, "needs another action"),
        ({"detour": "yes"}, "True or False"),
    ],
)
def test_what_cannot_take_detours_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(V1, **{"detour": True} | options)
