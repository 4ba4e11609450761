"""A camera sees the arm too, and the arm is not an obstacle to itself."""

import numpy as np
import pytest

from tests.gantry import RADIUS, gantry, sheet

CAMERA = np.eye(4)
CAMERA[2, 3] = 1.0
_WAYS = np.random.default_rng(0).normal(size=(600, 3))
TOP_OF_THE_BALL = RADIUS * (_WAYS / np.linalg.norm(_WAYS, axis=1, keepdims=True))[_WAYS[:, 2] > 0]


def watched(shield, target, others):
    """Send each frame before the step that reports the pose in it, with no `at`. Return the last position."""
    q = np.zeros(3)
    for _ in range(75):
        shield.set_points(np.vstack([TOP_OF_THE_BALL + q, others]) - CAMERA[:3, 3], camera=CAMERA)
        q = shield.step(position=target, measured=q).position
    return q


@pytest.mark.parametrize("target", [[-0.3, 0.3, 0], [0.2, -0.2, 0.3]])
def test_the_arm_does_not_stall_on_its_own_points(tmp_path, target):
    assert watched(gantry(tmp_path), target, np.empty((0, 3))) == pytest.approx(target)


def test_the_points_of_a_wall_among_its_own_still_stop_it(tmp_path):
    gap = 0.3 - RADIUS - watched(gantry(tmp_path), [0.4, 0, 0], sheet(0.3, half=0.08))[0]
    assert 0.015 <= gap < 0.03
