"""Release 0.3.0's `MujocoShield`. The expected values are that release's, and must not be renewed."""

import json

import mujoco
import numpy as np
import pytest

from tests.released.cases_0_3_mujoco import EPISODES, FILES, episode

RECORD = FILES / f"mujoco-{mujoco.__version__}.json"
IS_RECORDED = RECORD.exists()
RELEASED = json.loads((RECORD if IS_RECORDED else FILES / "mujoco-4.2.0.json").read_text())


@pytest.mark.parametrize("name", EPISODES)
def test_the_shield_gives_the_released_episode(name):
    now, then = episode(name), RELEASED[name]
    assert (now["cost"], now["statuses"]) == (then["cost"], then["statuses"])
    assert now["interventions"] == pytest.approx(then["interventions"], rel=0.02 if IS_RECORDED else 0.2)
    # Where the shield acts, rounding may choose other spheres to cover a box, or move a contact by a tick.
    tolerance = 1e-3 if then["interventions"] else 1e-6
    assert np.array(now["states"]) == pytest.approx(np.array(then["states"]), abs=tolerance if IS_RECORDED else 0.05)
