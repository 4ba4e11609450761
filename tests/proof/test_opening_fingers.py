"""What was proved of the fingers' travel does not outlive a change of the scene."""

import numpy as np
import pytest

from safe_el_env import Shield
from tests.gantry import DT, MASS, gantry_scene, sheet

MARGIN, OPEN, FINGER = 0.005, 0.04, 0.01
FACE = 0.045  # of what is put beside the fingers, which reach x = 0.02 when closed and 0.06 when open
BLOCK = {"name": "block", "box": [0.2, 0.2, 0.04], "position": [FACE + 0.1, 0, -0.08]}
CLOSED = [0, 0, 0, 0]


def tongs(folder):
    """Return a shield for the gantry with two balls for fingers, which open along x."""
    scene, urdf, parts = gantry_scene(folder, extra='gripper = ["right"]'), folder / "gantry.urdf", []
    for name, sign, mimic in (("right", 1, ""), ("left", -1, '<mimic joint="right"/>')):
        parts.append(f"""
<link name="{name}_finger">{MASS}<collision><geometry><sphere radius="{FINGER}"/></geometry></collision></link>
<joint name="{name}" type="prismatic"><parent link="tool"/><child link="{name}_finger"/>
<origin xyz="{sign * FINGER} 0 -0.08"/><axis xyz="{sign} 0 0"/>
<limit lower="0" upper="{OPEN}" effort="100" velocity="0.1"/>{mimic}</joint>""")
    urdf.write_text(urdf.read_text().replace("</robot>", "".join(parts) + "</robot>"))
    return Shield(scene, DT, MARGIN)


def send_block(shield):
    shield.set_obstacles([BLOCK])


def send_points(shield):
    assert shield.set_points(sheet(FACE + 0.005, half=0.02) - [0, 0, 0.08], radius=0.005, at=CLOSED) == 0


def park_cart(shield):
    shield.set_obstacles([BLOCK | {"max_speed": 0.02}])


@pytest.mark.parametrize("change", [send_block, send_points, park_cart])
@pytest.mark.parametrize(("is_measured", "pause"), [(False, 0), (False, 60), (True, 0)])
def test_fingers_keep_the_margin_from_what_came_while_they_were_closed(tmp_path, change, is_measured, pause):
    shield, widths = tongs(tmp_path), [OPEN]
    shield.reset([0, 0, 0, OPEN])

    def command(width, steps, is_tracked=False):
        for _ in range(steps):
            if is_tracked:
                shield.move("block", BLOCK["position"])
            measured = [0, 0, 0, widths[-1]] if is_measured else None
            position = shield.step(follow=[0, 0, 0, width], measured=measured).position
            assert position[:3] == pytest.approx(np.zeros(3), abs=1e-9)
            widths.append(position[3])
        return widths[-steps:]

    assert command(0, 13 + pause)[-1] == 0
    change(shield)
    widest = max(command(OPEN, 60, is_tracked=change is park_cart))
    assert FACE - 2 * FINGER - widest >= MARGIN
    assert widest > 0.005 or change is park_cart  # fingers may wait for as long as a cart could reach them

    shield.set_obstacles([])
    shield.set_points(np.empty((0, 3)))
    assert command(OPEN, 30)[-1] == OPEN > FACE - 2 * FINGER
