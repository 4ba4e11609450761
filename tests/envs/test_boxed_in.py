"""An environment says so when it cannot show that its goal can be reached."""

import warnings

import numpy as np
import pytest

from safe_el_env import SceneWarning
from tests.gantry import gantry_scene
from tests.helpers import arm_env, obstacle

START = "[task]\nstart = [0, 0, 0]\n"
CAGE = "".join(
    obstacle(box=(0.14 - 0.12 * np.abs(side)).tolist(), position=(0.06 * side).tolist())
    for side in (*np.eye(3), *-np.eye(3))
)


def begin(folder, things):
    with arm_env(gantry_scene(folder, extra=START + things)) as env:
        env.reset(seed=0)


def test_a_start_that_is_boxed_in_draws_a_warning_and_an_open_one_does_not(tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*may not be reachable")
        begin(tmp_path, "")
    with pytest.warns(SceneWarning, match="may not be reachable"):
        begin(tmp_path, CAGE)
