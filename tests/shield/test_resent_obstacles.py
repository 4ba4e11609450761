"""Obstacles that are sent again at new poses are changed in place. That must make no difference but in time."""

import numpy as np
import pytest

from safe_el_env import SceneError, Shield
from safe_el_env.collision.build.shift import Shifter
from safe_el_env.collision.nodes import BOUNDS, core_bounds
from safe_el_env.scene.poses import plain_pose, read_pose
from safe_el_env.scene.table import Table
from tests.helpers import V1

UPRIGHT = np.array([0, -0.3, 1.2, 0, 0, 0])
SHAPES = [{"box": [0.1, 0.3, 0.1]}, {"sphere": 0.08}, {"cylinder": [0.05, 0.3]}, {"capsule": [0.04, 0.2]}]
HOOP = {"mesh": "package://safe_el_env/assets/hoop.stl", "position": [-0.7, 0, 0.5]}
CART = {"name": "cart", "sphere": 0.05, "max_speed": 0.2}


def frames(count, drift):
    """Yield a mesh, a cart, a wall in front of the arm, and other primitives. All but the mesh wander."""
    rng = np.random.default_rng(0)
    positions, angles = rng.uniform([0.7, -0.8, 0], [1.2, 0.8, 1], (8, 3)), rng.normal(size=(8, 3))
    for _ in range(count):
        positions, angles = positions + rng.normal(0, drift, (8, 3)), angles + rng.normal(0, drift, (8, 3))
        wall = {"box": [0.1, 0.8, 1.5], "position": rng.uniform(-0.004, 0.004, 3) + np.array([0.6, 0, 0.75])}
        others = [SHAPES[i % 4] | {"position": positions[i], "rpy": angles[i]} for i in range(7)]
        yield [HOOP, CART | {"position": positions[7] + [0, 2, 0]}, wall, *others]


def press(drift):
    """Return each step's setpoint, status, clearance and earlier versions, and how often the guard was assembled."""
    shield, assembled, steps = Shield(V1, 1 / 30, law="none"), [], []
    shield.reset(UPRIGHT)
    for obstacles in frames(80, drift):
        shield.set_obstacles(obstacles)
        position, _, status = shield.step(velocity=[0, 0.5, 0, 0, 0, 0])
        steps.append((position, shield.clearance(position + 0.1), (status, sorted(shield._guard.earlier))))
        nodes = shield._guard.covers.nodes
        assembled.append(shield._guard.covers)
        assert shield._guard.copy.nodes.tobytes() == nodes.tobytes()
        inner = nodes[nodes["kind"] == BOUNDS]
        for side in ("left", "right"):
            (low, high), (least, most) = core_bounds(inner), core_bounds(nodes[inner[side]])
            assert (low <= least + 1e-12).all() and (most <= high + 1e-12).all()
            assert (nodes[inner[side]]["radius"] <= inner["radius"]).all()
    return *zip(*steps), len(set(assembled)) - 1


@pytest.mark.parametrize("drift", [0.002, 0.04])
def test_a_change_in_place_gives_the_setpoints_of_a_new_assembly(drift, monkeypatch):
    positions, clearances, states, assembled = press(drift)
    monkeypatch.setattr(Shifter, "shift", lambda *_: False)
    anew = press(drift)
    assert np.array(positions) == pytest.approx(np.array(anew[0]), abs=1e-9)
    assert (clearances, states) == (pytest.approx(anew[1]), anew[2])
    assert any(earlier for _, earlier in states) and len({status for status, _ in states}) > 1
    assert assembled < 40 < 79 <= anew[3]


def test_an_obstacle_that_jumps_against_the_arm_makes_it_brake():
    shield, ball = Shield(V1, 1 / 30), {"sphere": 0.05}
    shield.reset(UPRIGHT)
    shield.set_obstacles([ball | {"position": [2, 0, 1]}])
    covers = shield._guard.covers
    q = [shield.step(velocity=[1, 0, 0, 0, 0, 0]) for _ in range(10)][-1].position
    shield.set_obstacles([ball | {"position": shield._setup.kinematics.tip(q)}])
    assert shield._guard.covers is covers
    assert shield.step(velocity=[1, 0, 0, 0, 0, 0]).status == "braking"


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"position": [1, 0, np.nan]}, "position must be"),
        ({"position": [True, 0, 1]}, "position must be"),
        ({"position": [1, 0]}, "position must be"),
        ({"position": [1, 0, 1], "quat_xyzw": [0, 0, 0, 2]}, "length 1"),
        ({"position": [1, 0, 1], "rpy": [0, 0, 0], "quat_wxyz": [1, 0, 0, 0]}, "only one of"),
        ({"position": [1, 0, 1], "pose": np.eye(4)}, "only one of"),
        ({"position": [1, 0, 1], "sphere": True}, "sphere must be"),
        ({"position": [1, 0, 1], "held_by": "nothing"}, "held_by"),
    ],
)
def test_a_bad_value_for_a_known_shape_is_refused_and_changes_nothing(bad, cause):
    shield = Shield(V1, 1 / 30)
    shield.set_obstacles([HOOP, {"sphere": 1, "position": [1.7, 0, 1]}])
    before, (hoop, _) = shield.clearance(UPRIGHT), shield._guard.parts.obstacles
    with pytest.raises(SceneError, match=f"obstacle 2.*{cause}"):
        shield.set_obstacles([HOOP | {"position": [-0.8, 0, 0.5]}, {"sphere": 1} | bad])
    assert shield.clearance(UPRIGHT) == before
    shield.set_obstacles([HOOP])
    assert shield._guard.parts.obstacles[0] is hoop


def test_the_quick_reading_of_a_pose_agrees_with_the_full_one_and_with_scipy():
    from scipy.spatial.transform import Rotation

    for turn in Rotation.random(20, random_state=0):
        xyzw = 1.01 * turn.as_quat()
        ways = {"rpy": turn.as_euler("xyz"), "quat_xyzw": xyzw, "quat_wxyz": np.roll(xyzw, 1)}
        for key, value in ways.items():
            values = {"position": [1, -2.5, 3], key: value.tolist()}
            assert plain_pose(values) == pytest.approx(read_pose(Table(values, "", None)), abs=1e-14)
            assert plain_pose(values)[:3, :3] == pytest.approx(turn.as_matrix(), abs=1e-12)
