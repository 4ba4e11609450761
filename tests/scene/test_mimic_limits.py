"""One limit for every joint is for mimic joints too."""

import numpy as np
import pytest

from safe_el_env import Shield
from tests.gantry import DT, MASS, drive, gantry_scene


@pytest.mark.parametrize("multiplier", [2, -2])
@pytest.mark.parametrize(("key", "limit", "order"), [("max_velocity", 0.2, 1), ("max_acceleration", 0.5, 2)])
def test_a_follower_keeps_a_limit_that_is_one_number(tmp_path, key, limit, order, multiplier):
    scene, urdf = gantry_scene(tmp_path, extra=f"{key} = {limit}"), tmp_path / "gantry.urdf"
    follower = f"""<link name="counterweight">{MASS}</link>
<joint name="follower" type="prismatic"><parent link="base"/><child link="counterweight"/><axis xyz="1 0 0"/>
<limit lower="-1" upper="1" effort="100" velocity="5"/><mimic joint="x" multiplier="{multiplier}"/></joint></robot>"""
    urdf.write_text(urdf.read_text().replace("</robot>", follower))
    shield = Shield(scene, DT)
    shield.reset([0, 0, 0])
    path = multiplier * drive(shield, 45, velocity=[0.5, 0, 0])[:, 0]
    assert 0.5 * limit < np.abs(np.diff(path, order)).max() / DT**order <= limit + 1e-9
