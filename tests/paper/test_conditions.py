from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import nnls

from safe_el_env import Balls, Parameters
from safe_el_env.paper import conditions
from safe_el_env.paper.basis import achieved_cosine, positive_basis

PAPER, MARGINS = Parameters.paper_simulation(), (0.1745, 0.1745)


@pytest.mark.parametrize("p", [PAPER, Parameters.paper_experiment()])
def test_both_repaired_sets_meet_the_outer_loops_conditions(p):
    assert [c.name for c in conditions.parameter_conditions(p, MARGINS) if not c.held] == []


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"pair_distance": 0.25}, "conditiona1"),
        ({"robust_margin": 0.1}, "conditiona3"),
        ({"basis_cosine": 0.9}, "conditionb1"),
        ({"knee_speed": 34.5506 * 0.0091}, "conditionb2"),  # as printed
        ({"phi_slope": 0.1}, "conditionb3"),
        ({"nearby_range": 0.02}, "df"),
    ],
)
def test_each_condition_can_fail(change, name):
    found = {c.name: c for c in conditions.parameter_conditions(replace(PAPER, **change), MARGINS)}
    assert not found[name].held
    assert found[name].slack < 0


def test_the_gain_and_distance_conditions_go_both_ways():
    assert [conditions.gain_condition(replace(PAPER, gain=k), (0.0175, 0.8), 2).held for k in (800, 1e7)] == [
        False,
        True,
    ]
    box = np.full(2, -9), np.full(2, 9)
    found = [conditions.distance_condition(PAPER, Balls([[0, 0], [x, 0]], 0.1745), *box, 2000) for x in (0.1, 0.3)]
    assert [c.held for c in found] == [True, False]
    assert found[1].slack == pytest.approx(0.1561 - 0.3)


@pytest.mark.parametrize(("joints", "cosine"), [(1, 0.9), (2, 0.9965), (3, 0.981), (3, 0.9965)])
def test_every_direction_is_a_positive_combination_of_its_neighbours(joints, cosine):
    basis = positive_basis(joints, cosine)
    assert np.linalg.norm(basis, axis=1) == pytest.approx(1)
    for direction in np.random.default_rng(0).normal(size=(300, joints)):
        unit = direction / np.linalg.norm(direction)
        assert nnls(basis[basis @ unit >= cosine].T, unit)[1] < 1e-9


def test_the_papers_basis_has_77_directions_and_fewer_would_not_do():
    basis = positive_basis(2, 0.9965)
    assert len(basis) == 77
    assert achieved_cosine(basis[1:]) < 0.9965
    assert achieved_cosine(basis[:30]) == -1


def test_w_is_negative_when_safe_and_positive_inside_a_margin():
    with gym.make("SafeEL/TwoLinkPaper-v0") as env:
        w = env.get_wrapper_attr("max_type_function")
        env.reset()
        env.step([0.5, -0.5])
        assert w() < 0
        _, info = env.reset(options={"q": [1.6, -0.95]})
        assert w() == pytest.approx(-info["gap"])
        assert w() > 0
        with pytest.raises(ValueError, match="defined only for"):
            w(1000)
