"""Release 0.2.0's behaviour and stored files. The expected values are that release's, and must not be renewed."""

import json
import shutil

import numpy as np
import pytest

from safe_el_env import Shield
from safe_el_env.cli.main import main
from tests.helpers import CARRY, setup_of
from tests.released.cases_0_2 import CELL, EPISODES, FILES, SHIELDS, episode, setpoints

RELEASED = json.loads((FILES / "behaviour.json").read_text())
# In these scenes, the rounding of the processor's BLAS routines decides between spheres that cover a link equally well,
# in the release as it does now. With other spheres than the recorded ones, the arm slides a little differently.
SUMS_OF_THE_SPHERES = {"Carry": (CARRY, 640.17036), "a user's scene": (CELL, 555.88742)}


def has_the_recorded_spheres(name):
    if name not in SUMS_OF_THE_SPHERES:
        return True
    scene, recorded = SUMS_OF_THE_SPHERES[name]
    return np.abs(np.vstack(setup_of(scene).spheres)).sum() == pytest.approx(recorded, abs=1e-4)


@pytest.mark.parametrize("name", EPISODES)
def test_a_seed_gives_the_released_start_goal_and_shielded_trajectory(name):
    now, then = episode(name), RELEASED["episodes"][name]
    assert now["first"] == pytest.approx(then["first"], abs=1e-6)
    has_other_spheres = not has_the_recorded_spheres(name)
    assert abs(now["interventions"] - then["interventions"]) <= 3 * has_other_spheres
    assert np.array(now["steps"]) == pytest.approx(np.array(then["steps"]), abs=0.1 if has_other_spheres else 1e-5)


@pytest.mark.parametrize("name", SHIELDS)
def test_the_shield_gives_the_released_setpoints(name):
    now, then = setpoints(name), RELEASED["shields"][name]
    assert now["limits"] == pytest.approx(then["limits"], abs=1e-6)
    assert now["statuses"] == then["statuses"]
    assert np.array(now["steps"]) == pytest.approx(np.array(then["steps"]), abs=1e-5)


def test_released_results_replay(tmp_path, capsys):
    folder = shutil.copytree(FILES / "results", tmp_path / "results")
    choice = ["--law", "smooth+shield", "--seed", "6"]
    assert main(["replay", str(folder), *choice, "--out", str(tmp_path / "episode.gif")]) == 0
    assert "seed 6, 31 steps, cost 0, return 2.843" in capsys.readouterr().out


def test_the_released_scene_gives_the_released_shield():
    assert Shield(CELL, 1 / 30).max_acceleration == pytest.approx(7.100, abs=5e-4)
