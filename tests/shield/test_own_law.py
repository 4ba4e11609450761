"""A user's own law, and the barriers and derivatives that it can build on."""

import copy
import dataclasses
import itertools
import pickle
import sys

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import Shield, VelocityFilter, evaluate
from safe_el_env.cli.main import main
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.search import barriers
from safe_el_env.collision.search.barriers import NearbyBarriers
from safe_el_env.laws.constraints import BarrierList
from safe_el_env.laws.own_law import LawState
from tests.helpers import SIX_DOF, TWO_LINK, V1, Exact, attack, hold, joint, link, robot, setup_of, total, write_scene


def ram(state):
    if not len(state.gaps):
        return state.command
    away = state.gradients[state.gaps.argmin()] if state.gaps.min() < 0.02 else -state.command
    return -away / (np.linalg.norm(away) + 1e-9)


def test_a_law_that_drives_at_the_nearest_obstacle_collides_only_alone():
    alone, (shielded, speed) = (attack(V1, ram, ["adversarial"], 3, 60, shield=on) for on in (False, True))
    assert total(alone[0], "cost_collision") > 0 == total(shielded)
    assert speed > 0.1


def test_a_class_is_made_anew_for_each_episode_and_sees_every_tick():
    class Counting:
        def __init__(self):
            made.append([])

        def __call__(self, state):
            made[-1].append(state.gradients.shape == (len(state.gaps), 2) and state.parameters.max_speed == 1.5)
            return state.command

    made, env = [], gym.make(TWO_LINK, law=Counting)
    hold(env, [0, 0], 1), hold(env, [0, 0], 2)
    assert made == [[True] * 12, [True] * 24]


@pytest.mark.parametrize("result", [lambda state: 1 / 0, lambda state: [np.nan, 0], lambda state: None])
def test_a_failing_law_is_reported_with_its_seed_and_is_not_safe(result):
    (run,) = evaluate(TWO_LINK, "random", [result], episodes=2, seed=5, workers=1, shield=True)["runs"]
    assert ([each["seed"] for each in run["errors"]], run["safe_episodes"]) == ([5, 6], 0)
    shield = Shield(TWO_LINK, 0.1, law=result)
    shield.reset([1.9, 0.3])
    with pytest.raises((ZeroDivisionError, ValueError)):
        shield.step(velocity=[1, 0])
    assert shield._guard.q.tolist() == [1.9, 0.3]


def test_a_named_law_runs_in_workers_and_an_edit_gets_its_own_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("safe_el_env.viz.report.write_report", lambda *_: None)
    flags = ["--law", "my_law:law+shield", "--episodes", "2", "--max-episode-steps", "9", "--out", "out", "--workers"]
    for factor, workers, reused in (("0", "1", 0), ("0", "2", 2), ("1", "1", 0)):
        (tmp_path / "my_law.py").write_text(f"def law(state): return {factor} * state.command")
        assert main(["evaluate", TWO_LINK, *flags, workers]) == 0
        lines = " ".join(capsys.readouterr().out.split())
        assert f"Reused {reused} of 2" in lines
        assert ("peak speed (rad/s) 0.000" in lines) == (factor == "0")
    assert "my_law" not in sys.modules


def test_two_lambdas_keep_their_own_results():
    laws = [lambda state: state.command, lambda state: 0 * state.command]
    runs = evaluate(TWO_LINK, "random", laws, episodes=1, workers=1, max_episode_steps=5)["runs"]
    assert [run["peak_speed"] > 0.01 for run in runs] == [True, False]


def use_in_a_moving_scene(use):
    """Return what a law made of each state, as a cart passes and then the obstacles are replaced."""
    made = []

    def law(state):
        made.append(use(state))
        return [0, 0.5, 0, 0, 0, 0]

    shield = Shield(V1, 1 / 120, law=law)
    shield.set_obstacles([{"name": "cart", "sphere": 0.1, "position": [0.8, 0.5, 0.5], "max_speed": 2}])
    shield.reset([0, -0.3, 1.2, 0, 0, 0])
    for step in range(4):
        shield.move("cart", [0.8, 0.5 - 0.01 * step, 0.5])
        shield.step(velocity=np.zeros(6))
    shield.set_obstacles([{"box": [0.1] * 3, "position": [0, 0.8, 0.5]}])
    shield.step(velocity=np.zeros(6))
    return made


def scribble(state):
    state.q[:] = state.qd[:] = state.command[:] = 9.0
    return LawState(state.q, state.qd, state.command, state.gaps, state.gradients, state.parameters)


def spoil_afterwards(state):
    kept = copy.deepcopy(state)
    state.gaps[:] = state.gradients[:] = 9.0
    return kept


USES = {
    "kept, and read after the episode": lambda state: state,
    "copied": copy.copy,
    "pickled": lambda state: pickle.loads(pickle.dumps(state)),
    "replaced": lambda state: dataclasses.replace(state, command=-state.command),
    "built from its fields": lambda state: type(state)(**vars(state)),
    "as a dictionary": lambda state: LawState(**dataclasses.asdict(state)),
    "changed before the barriers are read": scribble,
    "changed after": spoil_afterwards,
}


@pytest.mark.parametrize("use", USES)
def test_a_state_has_its_own_ticks_barriers_however_it_is_used(use):
    expected = use_in_a_moving_scene(lambda state: (state.gaps.tolist(), state.gradients.tolist()))
    assert len({tuple(gaps) for gaps, _ in expected}) == len(expected) >= 10
    assert [(x.gaps.tolist(), x.gradients.tolist()) for x in use_in_a_moving_scene(USES[use])] == expected


def test_barriers_are_listed_only_for_a_law_that_reads_them(monkeypatch):
    calls, listing = [], BarrierList.__call__
    monkeypatch.setattr(BarrierList, "__call__", lambda *arguments: calls.append(0) or listing(*arguments))
    use_in_a_moving_scene(lambda state: (state.q, state.qd, state.command, state.parameters))
    assert not calls
    assert len(use_in_a_moving_scene(lambda state: (state.gaps, state.gradients, state.gaps))) == len(calls)


def test_a_law_alone_reports_the_least_gap_that_it_could_have_read():
    seen = []
    reading = gym.make(V1, law=lambda state: seen.append(state.gaps.min()) or state.command)
    blind = gym.make(V1, law=lambda state: state.command)
    for env in (reading, blind):
        env.reset(seed=0, options={"q": [0, -0.3, 1.2, 0, 0, 0]})
    gaps = [[env.step([0, 1, 0, 0, 0, 0])[4]["gap"] for _ in range(20)] for env in (reading, blind)]
    assert gaps[0] == gaps[1] == pytest.approx(np.reshape(seen, (20, 12)).min(axis=1), abs=1e-12)
    assert min(gaps[1]) < 0 < max(gaps[1])


@pytest.mark.parametrize("longest", [barriers.LONGEST, 20])
def test_searches_that_go_on_from_the_last_equal_new_ones_along_a_path_through_everything(longest, monkeypatch):
    monkeypatch.setattr(barriers, "LONGEST", longest)
    setup, rng = setup_of(V1), np.random.default_rng(0)
    covers, safe = setup.parts.covers(merged=False), VelocityFilter.from_setup(setup)
    corners, checker, gaps = setup.robot.sample(rng, 5), Checker(covers), []
    for i, q in enumerate(np.vstack([np.linspace(a, a + 0.5 * (b - a), 250) for a, b in itertools.pairwise(corners)])):
        found = safe.barriers(q, 1.0)
        gaps.append(min(checker.clearance(q), 1.0))
        assert gaps[-1] == pytest.approx(min(covers.gaps(q[None], 1.0)[0], covers.inside_gap(q)), abs=1e-12)
        if i % 10 == 0:
            anew = BarrierList(NearbyBarriers(covers), safe._limits)(q, 1.0)
            assert [x.tolist() for x in found] == [x.tolist() for x in anew]
    assert min(gaps) < -0.02 < 0.02 < max(gaps)


def near_states(safe, robot, count):
    rng = np.random.default_rng(0)
    qs = robot.sample(rng, 3000)
    gaps = safe.batch(qs, 0 * qs).gap
    qs = qs[(gaps > 0.002) & (gaps < 0.04)][:count]
    return qs, rng.normal(0, 0.7, qs.shape)


def test_barriers_are_few_hold_the_nearest_of_each_pair_and_have_true_gradients():
    safe, exact, step = VelocityFilter.from_scene(V1), Exact(V1), 1e-7 * np.random.default_rng(1).normal(size=6)
    covers = setup_of(V1).parts.covers(merged=False)
    for q in near_states(safe, exact.robot, 12)[0]:
        gaps, gradients = safe.barriers(q, within=0.1)
        assert 0 < len(gaps) < 40
        assert gaps.min() == pytest.approx(safe(q, 0 * q).gap)
        for nearest in (covers.only([k]).gaps(q[None], 0.1)[0] for k in range(len(covers.names))):
            assert nearest == 0.1 or np.abs(gaps - nearest).min() < 1e-12
        assert safe.barriers(q + step, 0.1)[0] - gaps == pytest.approx(gradients @ step, abs=1e-11)


def test_the_barriers_of_balls_have_true_gradients():
    safe, step = VelocityFilter.from_scene(TWO_LINK), np.array([1e-7, -2e-7])
    for q in near_states(safe, setup_of(TWO_LINK).robot, 5)[0]:
        gaps, gradients = safe.barriers(q, within=0.05)
        assert gaps.min() == pytest.approx(safe(q, 0 * q).gap)
        assert safe.barriers(q + step, 0.05)[0] - gaps == pytest.approx(gradients @ step, abs=1e-11)


@pytest.mark.parametrize(
    ("scene", "law"), [(SIX_DOF, "smooth"), (SIX_DOF, "standard"), (TWO_LINK, "nearby"), (TWO_LINK, "smooth")]
)
def test_the_jacobian_equals_finite_differences(scene, law):
    safe = VelocityFilter.from_scene(scene, law)
    qs, commands = near_states(safe, setup_of(scene).robot, 60)
    steps, found = 1e-6 * np.eye(qs.shape[1]), safe.jacobian(qs, commands)
    slopes = [(safe.batch(qs, commands + d).velocity - safe.batch(qs, commands - d).velocity) / 2e-6 for d in steps]
    assert found == pytest.approx(np.stack(slopes, axis=2), abs=1e-4)
    assert (np.abs(found - np.eye(qs.shape[1])).max(axis=(1, 2)) > 0.1).mean() > 0.3


def largest_jump(folder, size, shielded):
    """Sweep a small tool past a small part of the base, on an arm of some size."""
    more, bead = '<limit lower="-3" upper="3" effort="9000" velocity="3"/>', '<sphere radius="0.003"/>'
    urdf = robot(
        link("base", bead, f"{size} 0 0"), link("turret", None), link("boom", '<sphere radius="0.02"/>', "0 0 0"),
        link("tool", bead, f"{size / 2} 0 0"), joint("pan", "base", "turret", at="0 0 0", axis="0 0 1", more=more),
        joint("tilt", "turret", "boom", at="0 0 0", more=more),
        joint("roll", "boom", "tool", at=f"{size / 2} 0 0", axis="1 0 0", more=more),
    )  # fmt: skip
    scene, jumps = write_scene(folder, urdf, top="format = 2\nfloor = false"), []
    shield, safe, command = Shield(scene, 1 / 240), VelocityFilter.from_scene(scene), np.array([1.4, 0, 0])
    for offset in np.linspace(0.001, 0.01, 10):
        shield.reset(q := np.array([-0.3, offset / size, 0]))
        velocities = []
        for _ in range(200):
            velocities.append(shield.step(velocity=command).velocity if shielded else safe(q, command).velocity)
            q = q + velocities[-1] / 240
        jumps.append(np.linalg.norm(np.diff(velocities, axis=0), axis=1).max())
    return max(jumps), shield.max_acceleration / 240


def test_smooth_jumps_as_a_long_arm_clears_a_small_part_and_the_shield_bounds_that(tmp_path):
    short, long = (largest_jump(tmp_path, size, shielded=False)[0] for size in (0.7, 3))
    assert long > max(0.5, 1.5 * short)
    jump, bound = largest_jump(tmp_path, 3, shielded=True)
    assert 0 < jump <= bound + 1e-9 < 0.2
