"""Evaluations of dicts, tasks, and users' own ids and functions; and what is measured of the motion."""

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import SafetyGymnasiumAdapter, evaluate
from safe_el_env.cli.main import main
from safe_el_env.training.seeds import bootstrap
from tests.helpers import ARMS, CLUTTERED, V1

SHORT = {"episodes": 1, "workers": 1}
MODULE = """
import gymnasium as gym
from safe_el_env import Task

class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        observation, _, *rest = self.env.step(action)
        return observation, 7.0, *rest

class Low(Task):
    def step(self, arm):
        return REWARD, False

def make(**options):
    return Repeat(gym.make("SafeEL/Reach3-v0", law="standard+shield", max_episode_steps=40, **options))

gym.register("Repeated-v0", make)
REWARD = 1.0
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_cell.py").write_text(MODULE)
    yield tmp_path / "my_cell.py"
    gym.registry.pop("Repeated-v0", None)


@pytest.mark.parametrize("name", ["my_cell:make", "my_cell:Repeated-v0"])
def test_a_users_environment_keeps_its_wrappers_and_its_law_is_set_beside_none(module, name):
    bare, own = evaluate(name, "goal", **SHORT)["runs"]
    assert (bare["law"], own["law"]) == ("none", "standard+shield")
    assert (bare["violating_episodes"], own["violating_episodes"]) == (1, 0)
    assert (own["mean_return"], own["ticks"]) == (7 * 20, 12 * 40)


def test_a_function_gets_options_and_a_filter_that_it_did_not_ask_for():
    def make():
        return gym.wrappers.ClipReward(gym.make(V1, safety_filter=False), 2.0, 3.0)

    (run,) = evaluate(make, "random", ["smooth+shield"], max_episode_steps=5, substeps=2, **SHORT)["runs"]
    assert (run["mean_return"], run["ticks"]) == (10, 10) and run["filter_time_us"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        ("CartPole-v1", "expected a single SafeEL environment"),
        (lambda: gym.make(V1).unwrapped, "has no TimeLimit"),
        ("no_such_module:make", "cannot load the environment"),
        (lambda: SafetyGymnasiumAdapter(gym.make(V1)), "without SafetyGymnasiumAdapter"),
        (lambda: gym.wrappers.RescaleAction(gym.make(V1), np.float32(0), np.float32(1)), "a wrapper has changed"),
    ],
)
def test_what_cannot_be_evaluated_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        evaluate(make, **SHORT)


@pytest.mark.parametrize(
    ("name", "action", "policy", "lacking"),
    [
        (V1, "tip_velocity", "expert", "a target"),
        (V1, "tip_velocity", "swing", "a target"),
        ("SafeEL/PickPlace-v0", "joint_velocity", "goal", "the action 'tip_velocity'"),
    ],
)
def test_a_picking_script_is_refused_where_it_cannot_pick(name, action, policy, lacking):
    with pytest.raises(ValueError, match=f"the policy '{policy}' picks and places, so it needs {lacking}"):
        evaluate(lambda: gym.make(name, action=action), policy, **SHORT)


def test_a_dict_and_a_named_task_replay_from_elsewhere_and_an_edit_is_noticed(module, monkeypatch, capsys):
    scene = {"format": 2, "robot": {"urdf": ARMS["ours"], "position": np.zeros(3)}}
    options = {"task": "my_cell:Low", "max_episode_steps": 2, "out": module.parent / "out", **SHORT}
    assert evaluate(scene, "random", ["none"], **options)["runs"][0]["mean_return"] == 2
    module.write_text(MODULE.replace("REWARD = 1.0", "REWARD = 2.0"))
    with pytest.warns(UserWarning, match="went differently"):
        assert evaluate(scene, "random", ["none"], **options)["runs"][0]["mean_return"] == 4
    monkeypatch.chdir(module.parent / "out")
    assert main(["replay", ".", "--out", "a.gif"]) == 0
    printed = capsys.readouterr()
    assert "return 4.0000" in printed.out and "not exactly" not in printed.err and (options["out"] / "a.gif").exists()


def test_stalls_go_by_progress_and_obstacles_have_a_clearance_of_their_own():
    def run(name, policy, **options):
        return evaluate(name, policy, ["smooth+shield"], max_episode_steps=120, **SHORT | options)["runs"][0]

    stuck = run("SafeEL/Reach3-v0", "goal", episodes=4)
    assert stuck["stalled_episodes"] == 4 and stuck["least_obstacle_clearance"] < 0.02
    to_and_fro = iter(np.tile([[1, 0, 0], [-1, 0, 0]], (60, 1)))
    idle = run(CLUTTERED, lambda observation: next(to_and_fro))
    assert idle["stalled_episodes"] == 0
    assert idle["least_clearance"] < 0.04 < idle["least_obstacle_clearance"]


def test_the_bootstrap_interval_is_near_the_normal_one_for_many_seeds():
    values = np.random.default_rng(0).normal(5, 2, 100)
    half = 1.96 * values.std() / 10
    assert bootstrap(values) == pytest.approx(values.mean() + np.array([-half, half]), abs=0.03)
