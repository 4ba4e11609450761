"""Release 0.1.0's behaviour and stored files. The expected values are that release's, and must not be renewed."""

import json
import shutil

import numpy as np
import pytest

from safe_el_env import Balls, VelocityFilter
from safe_el_env.cli.main import main
from tests.released.cases import EPISODES, FILES, FILTERS, episode, filter_results

RELEASED = json.loads((FILES / "behaviour.json").read_text())


@pytest.mark.parametrize("name", EPISODES)
def test_a_seed_gives_the_released_start_goal_and_filtered_trajectory(name):
    now, then = episode(name), RELEASED["episodes"][name]
    assert now["first"] == pytest.approx(then["first"], abs=1e-6)
    assert now["interventions"] == then["interventions"]
    assert np.array(now["steps"]) == pytest.approx(np.array(then["steps"]), abs=1e-5)


@pytest.mark.parametrize("name", FILTERS)
def test_the_filter_gives_the_released_results(name):
    assert np.array(filter_results(name)) == pytest.approx(np.array(RELEASED["filters"][name]), abs=1e-7)


def test_released_results_replay(tmp_path, capsys):
    folder = shutil.copytree(FILES / "results", tmp_path / "results")
    assert main(["replay", str(folder), "--law", "smooth", "--out", str(tmp_path / "episode.gif")]) == 0
    assert "seed 3, 87 steps, cost 0, return 2.193" in capsys.readouterr().out


def test_released_balls_open_whole_and_equal_todays():
    stored, today = Balls.load(FILES / "balls.npz"), VelocityFilter.from_scene("SafeEL/TwoLinkPaper-v0").balls
    assert len(stored) == 3042
    assert stored.centers == pytest.approx(today.centers)
    assert stored.margins == pytest.approx(today.margins)
