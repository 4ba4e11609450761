from dataclasses import replace

import numpy as np
import pytest

from safe_el_env import Balls, Parameters, VelocityFilter
from safe_el_env.laws.constraints import make_limits, new_rows
from safe_el_env.laws.settings import LAWS, make_settings
from safe_el_env.paper import reference
from safe_el_env.paper.reference import _add_constraints
from tests.helpers import SIX_DOF, TWO_LINK, attack, setup_of

PAPER = Parameters.paper_simulation()
CREASE = Balls([[0.2, 0.07], [0.2, -0.07]], 0.1745)
CORNER = np.array([0.2 - np.sqrt(0.1745**2 - 0.07**2), 0])


def near_states(safe, count, seed=0):
    """States whose gap is small, with full-size commands. Among a raster's balls, many lie in creases."""
    rng, balls, p = np.random.default_rng(seed), safe.balls, safe.parameters
    chosen, n = rng.integers(len(balls), size=400 * count), balls.centers.shape[1]
    outward, commands = rng.normal(size=(2, len(chosen), n))
    radii = balls.margins[chosen, None] + p.nearby_range * rng.random((len(chosen), 1)) ** 2
    qs = balls.centers[chosen] + radii * outward / np.linalg.norm(outward, axis=1, keepdims=True)
    commands *= p.command_limit / np.linalg.norm(commands, axis=1, keepdims=True)
    keep = np.flatnonzero(safe.batch(qs, commands).gap >= 0)[:count]
    assert len(keep) == count
    return qs[keep], commands[keep]


def assert_equal_to_osqp(compiled, osqp, qs, commands):
    ours, theirs = compiled.batch(qs, commands), osqp.batch(qs, commands)
    assert np.abs(ours.velocity - theirs.velocity).max() < 1e-6
    assert np.array_equal(ours.feasible, theirs.feasible)
    assert ours.gap == pytest.approx(theirs.gap, abs=1e-9)
    assert (np.abs(ours.velocity - commands).max(axis=1) > 1e-3).mean() > 0.2


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("scene", ["SafeEL/TwoLinkPaper-v0", TWO_LINK])
def test_compiled_laws_equal_osqp_near_a_raster(scene, law):
    compiled, osqp = (VelocityFilter.from_scene(scene, law, solver=solver) for solver in ("compiled", "osqp"))
    assert_equal_to_osqp(compiled, osqp, *near_states(compiled, 100))


@pytest.mark.parametrize("law", LAWS)
def test_compiled_laws_equal_osqp_in_a_crease_and_in_three_dimensions(law):
    rng = np.random.default_rng(0)
    qs = CORNER - [0.002, 0] + rng.uniform(-0.002, 0.002, (60, 2))
    filters = [VelocityFilter(CREASE, PAPER, law, solver) for solver in ("compiled", "osqp")]
    assert_equal_to_osqp(*filters, qs, rng.uniform([0, -0.1], [0.24, 0.1], (60, 2)))
    balls, p = Balls(rng.normal(0, 0.1, (30, 3)), 0.15), Parameters.from_limits(1, 20, 3)
    filters = [VelocityFilter(balls, p, law, solver) for solver in ("compiled", "osqp")]
    assert_equal_to_osqp(*filters, *near_states(filters[0], 25))


@pytest.fixture(scope="module")
def pressed():
    """States of the six-joint arm in which the filter acts, and commands near what it was given."""
    infos = [
        info for info in attack(SIX_DOF, None, ["adversarial", "self-collision"], seeds=3)[0] if info["gap"] < 0.02
    ]
    qs, rng = np.array([info["q"] for info in infos]), np.random.default_rng(0)
    commands = rng.normal(size=qs.shape)
    return qs, 1.4 * commands / np.linalg.norm(commands, axis=1, keepdims=True)


@pytest.mark.parametrize("law", ["smooth", "standard"])
def test_the_tree_search_equals_osqp_on_every_row(pressed, law):
    filters = [VelocityFilter.from_scene(SIX_DOF, law, solver=solver) for solver in ("compiled", "osqp")]
    every = len(pressed[0]) // 25
    assert_equal_to_osqp(*filters, pressed[0][::every], pressed[1][::every])


def quotients(safe, qs, commands, step):
    way = np.random.default_rng(1).normal(size=qs.shape)
    here, there = (
        safe.batch(qs, commands),
        safe.batch(qs + step * way / np.linalg.norm(way, axis=1, keepdims=True), commands),
    )
    both = here.feasible & there.feasible
    assert both.mean() > 0.95
    return np.linalg.norm(here.velocity - there.velocity, axis=1)[both] / step


@pytest.mark.parametrize("step", [1e-3, 1e-5, 1e-7])
def test_the_difference_quotient_of_reshaped_is_bounded(step):
    safe = VelocityFilter.from_scene("SafeEL/TwoLinkPaper-v0", "reshaped")
    assert 40 < quotients(safe, *near_states(safe, 1500), step).max() < 90  # docs/results.md publishes 83


@pytest.mark.parametrize("step", [1e-3, 1e-5, 1e-7])
def test_the_difference_quotient_of_smooth_is_bounded(pressed, step):
    safe, qs = VelocityFilter.from_scene(SIX_DOF), pressed[0].repeat(10, axis=0)
    commands = np.random.default_rng(0).permutation(pressed[1].repeat(10, axis=0))
    slope = safe.parameters.knee_speed / safe.parameters.knee_gap
    assert 1 < quotients(safe, qs, commands, step).max() < slope * np.sqrt(safe.parameters.penalty)


def test_reshaped_velocities_meet_the_barrier_of_every_ball():
    safe = VelocityFilter.from_scene("SafeEL/TwoLinkPaper-v0", "reshaped")
    for q, command in zip(*near_states(safe, 200)):
        offsets = safe.balls.centers - q
        distances = np.linalg.norm(offsets, axis=1)
        assert (
            offsets @ safe(q, command).velocity / distances <= PAPER.alpha(distances - 0.1745) - 0.0105 + 1e-9
        ).all()


@pytest.mark.parametrize("law", LAWS)
def test_open_space_leaves_a_command_untouched_and_speed_is_bounded(law):
    for balls in (CREASE, Balls(np.zeros((0, 2)), 0.1)):
        safe = VelocityFilter(balls, PAPER, law)
        assert safe([-1, 0], [0.2, 0.1]).velocity.tolist() == [0.2, 0.1]
        assert 0.3 < np.linalg.norm(safe([-1, 0], [1e300, -1e300]).velocity) <= PAPER.max_speed


@pytest.mark.parametrize("solver", ["compiled", "osqp"])
@pytest.mark.parametrize("law", LAWS)
def test_an_infeasible_state_brakes_says_so_and_allows_retreat(law, solver):
    safe = VelocityFilter(Balls([[0.1, 0], [-0.1, 0]], 0.1745), PAPER, law, solver)
    result = safe([0, 0], [0.2, 0])
    assert not result.feasible
    assert result.gap == pytest.approx(-0.0745)
    assert result.velocity == pytest.approx([0, 0], abs=1e-9)
    assert 0.01 < safe([0, 0], [0, 0.2]).velocity[1] < 0.1


def test_osqps_answer_to_an_infeasible_problem_is_not_believed():
    assert reference.solve(np.array([[1.0, 0], [-1, 0]]), np.array([-1.0, -1]), np.zeros(2)) is None


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "start", [[0.2, 0.07], [0.1, 0.02], CORNER, [-0.1, 0.0]], ids=["centre", "inside", "crease", "behind"]
)
def test_awkward_starts_settle_without_chatter_and_can_retreat(law, start):
    safe, q = VelocityFilter(CREASE, PAPER, law), np.array(start)
    for command, ticks in (([-0.2, 0], 500), ([0.2, 0], 2000)):
        velocities = []
        for _ in range(ticks):
            velocities.append(safe(q, command).velocity)
            q = q + velocities[-1] / 240
        assert np.abs(np.diff(velocities[-100:], axis=0)).max() < 1e-3
        assert safe(q, command).gap >= 0
    assert safe(q, [-0.2, 0]).velocity[0] < -0.15


@pytest.mark.parametrize("solver", ["compiled", "osqp"])
def test_a_result_depends_on_its_arguments_alone(solver):
    safe, q, command = VelocityFilter(CREASE, PAPER, solver=solver), CORNER - [0.001, 0], np.array([0.2, 0.1])
    first = safe(q, command)
    for other in np.random.default_rng(0).uniform(-0.2, 0.2, (10, 2)):
        safe(other, -other)
    assert np.array_equal(safe(q, command).velocity, first.velocity)
    assert command.tolist() == [0.2, 0.1]


@pytest.mark.parametrize("scene", [TWO_LINK, SIX_DOF])
def test_a_batch_equals_single_calls(scene):
    safe, rng = VelocityFilter.from_scene(scene), np.random.default_rng(0)
    qs = setup_of(scene).robot.sample(rng, 500)
    commands = rng.uniform(-1, 1, qs.shape)
    singles = list(zip(*map(safe, qs, commands)))
    for threads in (1, 3):
        assert all(map(np.array_equal, safe.batch(np.asfortranarray(qs), commands, threads), singles))
    assert safe.batch(qs[:0], commands[:0]).velocity.shape == (0, qs.shape[1])
    commands[7, 0] = np.nan
    with pytest.raises(ValueError, match="row 7"):
        safe.batch(qs, commands)


@pytest.mark.parametrize("bad", [[np.nan, 0], [np.inf, 0], [0], [[0, 0]], "ab", None])
def test_bad_arguments_raise(bad):
    safe = VelocityFilter(CREASE, PAPER)
    for arguments in ((bad, [0, 0]), ([0, 0], bad)):
        with pytest.raises(ValueError, match="must"):
            safe(*arguments)


def test_bad_construction_raises():
    for build in (
        lambda: Balls([1, 2], 0.1),
        lambda: Balls([[np.nan, 0]], 0.1),
        lambda: Balls([[0, 0]], 0),
        lambda: replace(PAPER, basis_cosine=1),
        lambda: replace(PAPER, gain=np.nan),
        lambda: VelocityFilter(CREASE, PAPER, "nearbi"),
        lambda: VelocityFilter(CREASE, PAPER, solver="daqp"),
    ):
        with pytest.raises(ValueError, match=r"must|did you mean"):
            build()


def test_the_joints_rows_are_their_equation():
    robot, p = setup_of(SIX_DOF).robot, setup_of(SIX_DOF).parameters
    settings, limits = make_settings("smooth", p), make_limits(6, p.max_speed, robot)
    limits["weight"][2], rows = 4.0, new_rows(12, 6)  # a slow joint
    for q in robot.sample(np.random.default_rng(0), 50):
        count, least = _add_constraints(settings, limits, q, rows)
        gaps = np.column_stack([limits["upper"] - q, q - limits["lower"]]).ravel()
        weights = limits["weight"].repeat(2)
        normals = np.kron(np.eye(6), [[1], [-1]]) * weights[:, None]
        bounds = np.minimum(p.alpha(gaps * weights), p.max_speed) - p.robust_margin
        needed = (weights > 1) | (bounds < p.max_speed - p.robust_margin)
        assert np.c_[rows.normals, rows.bounds][:count] == pytest.approx(np.c_[normals, bounds][needed])
        assert least == gaps.min()
