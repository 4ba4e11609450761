"""Training, and saved models. All but the first tests need Stable-Baselines3."""

import csv
import json
import os
import pickle

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import GoalObservation, evaluate
from safe_el_env.cli.main import main
from safe_el_env.evaluation.normalization import read_normalizer
from safe_el_env.training.methods import METHODS, Price
from tests.helpers import TWO_LINK, V1

SHORT = {"episodes": 1, "workers": 1, "max_episode_steps": 10}


def test_only_the_lagrangian_price_follows_the_violations():
    fixed, adapting = Price(METHODS["penalty"]), Price(METHODS["lagrangian"])
    for price in (fixed, adapting):
        price.update(0.3)
    high = adapting.value
    adapting.update(0.0)
    assert (fixed.value, 0 < adapting.value < high) == (0.1, True)


def test_a_file_of_statistics_runs_no_code(tmp_path):
    class Makes:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / "a.pkl").write_bytes(pickle.dumps(Makes()))
    with pytest.raises(ValueError, match=r"a\.pkl: cannot be used"):
        read_normalizer(tmp_path / "a.pkl", None)
    assert not (tmp_path / "made").exists()


@pytest.mark.sb3
def test_the_command_trains_every_method_and_resumes(tmp_path, capsys):
    command = ["baselines", TWO_LINK, "--steps", "2100", "--seeds", "1", "--episodes", "3", "--out", str(tmp_path)]
    assert main([*command, "--workers", "1"]) == 0
    _, *rows = csv.reader((tmp_path / "table.csv").read_text().splitlines())
    assert [(row[0], row[2] != "0") for row in rows[:5]] == [(name, "shield" not in name) for name in METHODS]
    assert (tmp_path / "curves.png").stat().st_size > 10_000
    methods = json.loads((tmp_path / "methods.json").read_text())["methods"]
    assert [x["shielded"]["violating_episodes"]["mean"] for x in methods.values()] == [0] * 6
    assert methods["straight line"]["bare"]["return"] != methods["straight line"]["shielded"]["return"]
    before = json.loads((tmp_path / "shield-0.json").read_text())
    assert main([*command, "--workers", "1"]) == 0
    assert json.loads((tmp_path / "shield-0.json").read_text()) == before
    assert main([*command, "--workers", "1", "--payload", "0.1"]) == 2
    assert "other settings" in capsys.readouterr().err


@pytest.mark.sb3
def test_it_trains_through_a_users_wrappers_and_task_and_gives_intervals_over_seeds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_bench.py").write_text(
        "import gymnasium as gym, safe_el_env\n"
        "class Spin(safe_el_env.Task):\n    def step(self, arm): return arm.qd[0], False\n"
        "class Mute(gym.Wrapper):\n    def step(self, action): return *self.env.step(action)[:4], {}\n"
        "def make(): return Mute(gym.wrappers.FrameStackObservation(gym.make('SafeEL/SixDof-v1', task=Spin), 2))\n"
    )
    flags = "--method shield --steps 400 --seeds 2 --episodes 1 --workers 1 --max-episode-steps 10 --out out"
    assert main(["baselines", "my_bench:make", *flags.split()]) == 0
    (method,) = json.loads((tmp_path / "out" / "methods.json").read_text())["methods"].values()
    earned = method["shielded"]["return"]
    assert earned["ci95"] == pytest.approx(sorted(earned["by_seed"])) and len(set(earned["by_seed"])) == 2


def normalized(make):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    return VecNormalize(DummyVecEnv([make]))


def assert_evaluated_as_trained(model, envs, folder, wrap=lambda env: env):
    model.save(folder / "model")
    if not hasattr(model, "replay_buffer"):
        with pytest.raises(ValueError, match="trained with VecNormalize"):
            evaluate(TWO_LINK, folder / "model.zip", ["nearby"], **SHORT)
    envs.save(folder / "vecnormalize.pkl")
    env = wrap(gym.make(TWO_LINK))
    seen, _ = env.reset(seed=0)
    speeds = []
    for _ in range(10):
        seen = env.step(model.predict(envs.normalize_obs(seen), deterministic=True)[0])[0]
        speeds.append(np.linalg.norm(env.unwrapped.ticks.qd, axis=1).max())
    for stated, same in ((None, True), (False, False)):
        (run,) = evaluate(TWO_LINK, folder / "model.zip", ["nearby"], vec_normalize=stated, **SHORT)["runs"]
        assert (run["peak_speed"] == pytest.approx(max(speeds), rel=1e-5)) == same


@pytest.mark.sb3
def test_evaluate_applies_a_models_statistics_and_refuses_spaces_that_do_not_fit(tmp_path):
    from stable_baselines3 import PPO

    envs = normalized(lambda: gym.make(TWO_LINK))
    assert_evaluated_as_trained(PPO("MlpPolicy", envs, n_steps=128, seed=0).learn(128), envs, tmp_path)
    for scene, options, message in ((V1, {}, "observations of shape"), (TWO_LINK, {"action": "tip_twist"}, "actions")):
        with pytest.raises(ValueError, match=message):
            evaluate(scene, tmp_path / "model.zip", **SHORT, **options)


@pytest.mark.sb3
def test_her_relabels_goals_and_its_model_evaluates(tmp_path):
    from stable_baselines3 import SAC, HerReplayBuffer

    envs = normalized(lambda: GoalObservation(gym.make(TWO_LINK, max_episode_steps=20)))
    model = SAC(
        "MultiInputPolicy", envs, replay_buffer_class=HerReplayBuffer, buffer_size=500, learning_starts=100, seed=0
    )
    model.learn(120)
    assert set(model.replay_buffer.sample(200).rewards.flatten().tolist()) == {-1, 0}
    assert_evaluated_as_trained(model, envs, tmp_path, GoalObservation)


@pytest.mark.sb3
def test_an_off_policy_model_without_statistics_needs_none(tmp_path):
    from stable_baselines3 import TD3

    TD3("MlpPolicy", TWO_LINK, buffer_size=50, seed=0).learn(5).save(tmp_path / "model")
    assert evaluate(TWO_LINK, tmp_path / "model.zip", ["nearby"], **SHORT)["job"]["statistics"] == ""
