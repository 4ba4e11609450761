"""Release 0.3.0's behaviour and stored files. The expected values are that release's, and must not be renewed."""

import json
import shutil

import numpy as np
import pytest

from safe_el_env import Shield
from safe_el_env.cli.main import main
from tests.released.cases_0_3 import CELL, FILES, QUERIES, RUNS, answers, gripper_spheres, pick_and_place, setpoints

RELEASED = json.loads((FILES / "behaviour.json").read_text())


@pytest.fixture(scope="module")
def has_other_spheres():
    """Whether the rounding of the processor's BLAS routines chose other spheres, as good, to cover the gripper."""
    return gripper_spheres() != pytest.approx(RELEASED["gripper_spheres"], abs=1e-6)


@pytest.mark.parametrize("name", RELEASED["episodes"])
def test_a_seed_gives_the_released_episode_of_picking_and_placing(name, has_other_spheres):
    now, then = pick_and_place(name), RELEASED["episodes"][name]
    assert now["first"] == pytest.approx(then["first"], abs=1e-6)
    assert now["outcome"] == then["outcome"]
    assert abs(now["interventions"] - then["interventions"]) <= 3 * has_other_spheres
    assert np.array(now["steps"]) == pytest.approx(np.array(then["steps"]), abs=0.1 if has_other_spheres else 1e-5)


@pytest.mark.parametrize("name", RUNS)
def test_the_shield_gives_the_released_setpoints_and_statuses(name):
    now, then = setpoints(name), RELEASED["runs"][name]
    assert now["statuses"] == then["statuses"]
    assert np.array(now["steps"]) == pytest.approx(np.array(then["steps"]), abs=1e-5)


@pytest.mark.parametrize("name", QUERIES)
def test_the_shield_gives_the_released_answers(name, has_other_spheres):
    now, then = answers(name), RELEASED["queries"][name]
    assert (now["joint_names"], now["is_clear"]) == (then["joint_names"], then["is_clear"])
    assert np.array(now["tip_pose"]) == pytest.approx(np.array(then["tip_pose"]), abs=1e-8)
    assert now["clearance"] == pytest.approx(then["clearance"], abs=0.002 if has_other_spheres else 1e-6)


def test_released_results_replay(tmp_path, capsys):
    folder = shutil.copytree(FILES / "results", tmp_path / "results")
    assert main(["replay", str(folder), "--seed", "9", "--out", str(tmp_path / "episode.gif")]) == 0
    assert "seed 9, 88 steps, cost 0, return 4.086" in capsys.readouterr().out


def test_the_released_scene_gives_the_released_clearance():
    assert Shield(CELL, 1 / 30).clearance([0, -0.3, 1.2, 0.4, 0, 0, 0.02]) == pytest.approx(0.040, abs=0.002)
