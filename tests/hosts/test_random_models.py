"""The property test of `MujocoShield`. `SAFE_EL_EPISODES` sets how many episodes it plays, bare and shielded."""

import os

import mujoco
import numpy as np
import pytest

from tests.hosts.random_models import Cell, play

SEEDS = range(int(os.environ.get("SAFE_EL_EPISODES", 60)))

pytestmark = pytest.mark.usefixtures("quiet")


def test_bare_arms_touch_and_every_contact_is_counted():
    episodes = [play(seed, active=False) for seed in SEEDS]
    touched = sum(bool(each.touched) for each in episodes)
    print(f"MuJoCo {mujoco.__version__}, bare: {touched} of {len(SEEDS)} touch")
    assert [seed for seed in SEEDS if episodes[seed].uncounted] == []
    assert touched >= len(SEEDS) / 2


def test_shielded_arms_touch_nothing_keep_moving_and_are_seldom_lost():
    episodes = [play(seed, active=True) for seed in SEEDS]
    lost, travel = [seed for seed in SEEDS if episodes[seed].lost], [each.travel for each in episodes]
    print(f"MuJoCo {mujoco.__version__}, shielded: lost {lost}, median travel {np.median(travel):.1f} rad")
    assert {f"{seed}, {Cell(seed)}": episodes[seed].touched for seed in SEEDS if episodes[seed].touched} == {}
    assert len(lost) <= max(0.0099 * len(SEEDS), 1)
    assert np.median(travel) > 2 and np.percentile(travel, 10) > 0.5
    assert sum(each.edits for each in episodes) > len(SEEDS) / 2
