"""The shield in the environments, over every law."""

import json

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import SafetyStatistics
from safe_el_env.cli.main import main
from safe_el_env.laws.settings import LAWS
from tests.helpers import SIX_DOF, TWO_LINK, assert_safe_and_needed, hold, total

AT_THE_SHELF = {"q": [0, -0.3, 1.2, 0, 0, 0], "goal": [1] * 6}


@pytest.mark.parametrize("law", [*LAWS, "none"])
def test_every_law_is_safe_behind_the_shield(law):
    assert_safe_and_needed(TWO_LINK, f"{law}+shield", ("random", "bang-bang", "adversarial"), seeds=2)


@pytest.mark.parametrize(("law", "inner_loop"), [("smooth", "torque"), ("smooth", "servo"), ("none", "torque")])
def test_six_joints_are_safe_behind_the_shield(law, inner_loop):
    assert_safe_and_needed(SIX_DOF, f"{law}+shield", inner_loop=inner_loop)


def test_the_flag_and_the_suffix_agree_and_a_named_law_runs_alone():
    runs = [
        hold(gym.make(SIX_DOF, **options), [0, 1, 0, 0, 0, 0], 20, **AT_THE_SHELF)[-1]
        for options in (
            {"shield": True},
            {"law": "smooth+shield"},
            {"law": "smooth", "shield": True},
            {"law": "smooth"},
        )
    ]
    assert [np.array_equal(info["q"], runs[0]["q"]) for info in runs] == [True, True, True, False]
    assert ["braking" in info for info in runs] == [True, True, True, False]
    with pytest.raises(ValueError, match="drop one"):
        gym.make(SIX_DOF, law="smooth+shield", shield=False)


def test_none_only_brakes_and_info_and_the_statistics_say_when():
    env = SafetyStatistics(gym.make(SIX_DOF, law="none+shield", max_episode_steps=30))
    infos = hold(env, [0, 1, 0, 0, 0, 0], 30, **AT_THE_SHELF)
    assert (infos[0]["braking"], infos[-1]["braking"], total(infos), total(infos, "lost")) == (False, True, 0, 0)
    assert np.delete(infos[-1]["q"] - AT_THE_SHELF["q"], 1) == pytest.approx(0, abs=1e-4)
    assert 0 <= infos[-1]["gap"] < 0.001
    assert infos[-1]["episode_safety"]["braking_ticks"] == total(infos, "braking_ticks") > 100


def test_an_arm_that_leaves_the_margin_is_reported_and_the_setpoint_waits():
    env = SafetyStatistics(gym.make(SIX_DOF, shield=True, payload=5, max_episode_steps=20))
    infos = hold(env, [1, 0, 0, 0, 0, 0], 20, q=[1.0, 0.5, 1.0, 0.3, 0.8, 0.2], goal=[-1] * 6)
    assert all(info["lost"] and info["braking"] for info in infos[2:])
    assert infos[-1]["episode_safety"]["lost_ticks"] == total(infos, "lost_ticks")
    assert not infos[-1]["applied_action"].any()


def test_the_commands_take_shielded_laws(tmp_path, capsys):
    laws, out = ["none", "none+shield", "nearby+shield"], str(tmp_path / "out")
    options = ["--policy", "adversarial", "--episodes", "2", "--workers", "1", "--max-episode-steps", "50"]
    assert main(["evaluate", TWO_LINK, "--law", *laws, *options, "--out", out]) == 0
    runs = json.loads((tmp_path / "out" / "summary.json").read_text())["runs"]
    assert [(run["law"], run["violating_episodes"] > 0) for run in runs] == list(zip(laws, [True, False, False]))
    assert runs[0]["braking_ticks"] == runs[1]["lost_episodes"] == 0 < runs[1]["braking_ticks"]
    assert "ticks of braking" in (tmp_path / "out" / "report.html").read_text()
    assert main(["replay", out, "--law", "none+shield", "--out", str(tmp_path / "a.gif")]) == 0
    captured = capsys.readouterr()
    assert "none+shield: seed 0, 50 steps, cost 0" in captured.out
    assert "not exactly" not in captured.err
    assert main(["evaluate", TWO_LINK, "--law", "smoth+shield"]) == 2
    assert "did you mean 'smooth'" in capsys.readouterr().err
