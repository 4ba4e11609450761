"""The proof, tried: whatever is proposed, the setpoints' path keeps the margin and the limits."""

import itertools

import numpy as np
import pytest

from safe_el_env import Shield
from tests.helpers import Exact, obstacle, write_scene
from tests.proof.truth import random_arm

MARGIN, PRECISION, ARMS = 0.01, 1e-4, range(6)


def thin_things(rng):
    shapes = [{"cylinder": [0.0005, 2]}] * 2 + [{"box": [2, 2, 0.001]}] * 2 + [{"sphere": 0.002}]
    ways = rng.normal(size=(len(shapes), 3))
    places = [0, 0, 0.4] + 0.4 * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    return "".join(
        obstacle(**shape, position=place.tolist(), rpy=rng.uniform(-3, 3, 3).tolist())
        for shape, place in zip(shapes, places)
    )


class Hostile:
    """Charges at a barrier, grazes it at full speed, or proposes nonsense, for a random spell each."""

    def __init__(self, seed):
        self.rng, self.left = np.random.default_rng(seed), 0

    def __call__(self, state):
        if self.left <= 0:
            self.left, self.kind = self.rng.integers(100, 400), self.rng.choice([0, 0, 1, 2])
            self.way = self.rng.normal(size=len(state.q))
        self.left -= 1 if np.linalg.norm(state.qd) > 0.02 else 20
        if self.kind == 0 or not len(state.gaps):
            return self.way * 1e6
        away = state.gradients[state.gaps.argmin()]
        away = away / (np.linalg.norm(away) + 1e-12)
        along = 10 * (self.way - away * (away @ self.way))
        return -1e3 * away if self.kind == 1 else along - away * self.rng.uniform(0, 100) * state.gaps.min()


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    found = []
    for seed in ARMS:
        rng = np.random.default_rng(seed)
        found.append(write_scene(tmp_path_factory.mktemp("arm"), random_arm(rng), "max_speed = 3" + thin_things(rng)))
    return found


def owed_distances(exact, shield):
    """Return the margin for each pair, or zero where the proof excuses it."""
    margins, arm = shield._guard.margins, shield._guard.parts.arm
    usual = np.median([exact.distances(q) for q in exact.robot.sample(np.random.default_rng(0), 50)], axis=0)
    cramped = {names for names, distance in zip(exact.names, usual) if distance < 2.5 * MARGIN}
    excused = {
        *margins.reduced.keys() - margins._needless,
        *margins._needless & cramped,
        *(each.names for each in arm.by_balls),
    }
    owed = np.array([0.0 if names in excused else MARGIN for names in exact.names])
    assert (owed > 0).mean() > 0.9
    return owed


def drive(scene, seed, dt=1 / 240, spoil=lambda guard: None):
    """Yield, for some runs: the shield, its setpoints, and by how much the least exact distance exceeds the margin."""
    exact, rng = Exact(scene), np.random.default_rng(seed)
    shield = Shield(scene, dt, MARGIN, Hostile(seed), max_acceleration=(2.0, 4.0, 20.0)[seed % 3])
    owed = owed_distances(exact, shield)
    for _ in range(10):
        path = [exact.free_pose(rng)]
        shield.reset(path[0])
        for _ in range(round(2 / dt)):
            spoil(shield._guard)
            path.append(shield.step(velocity=0 * path[0]).position)
        yield shield, np.array(path), (exact.least(path, between=round(240 * dt) + 1) - owed).min()


@pytest.mark.parametrize("dt", [1 / 240, 1 / 5])
@pytest.mark.parametrize("seed", ARMS)
def test_hostile_proposals_keep_the_margin_and_the_limits(scenes, seed, dt):
    spares, speeds = [], []
    for shield, path, spare in drive(scenes[seed], seed, dt):
        robot, velocities = shield._setup.robot, np.diff(path, axis=0, prepend=path[:1]) / dt
        assert spare > -PRECISION
        assert ((robot.lower <= path) & (path <= robot.upper)).all()
        assert (np.abs(velocities) <= robot.max_velocity).all()
        assert np.linalg.norm(velocities, axis=1).max() <= shield.max_speed
        assert np.linalg.norm(np.diff(velocities, axis=0), axis=1).max() / dt <= shield.max_acceleration * (1 + 1e-9)
        spares.append(spare), speeds.append(np.linalg.norm(velocities, axis=1).mean())
    assert min(spares) < 0.01
    assert np.mean(speeds) > 0.2


def check_off(guard):
    guard.state.geometry.clear[:] = np.inf


def no_bend(guard):
    guard.state.sweep.chains[:] = 0


@pytest.mark.parametrize("spoil", [check_off, no_bend])
def test_the_margin_is_lost_without_the_check_and_without_its_bend(scenes, spoil):
    assert any(spare < -10 * PRECISION for seed in ARMS for *_, spare in drive(scenes[seed], seed, spoil=spoil))


def memory_never_fades(guard):
    guard.state.geometry.clear_ahead[guard.state.geometry.clear_ahead >= 0] = np.inf


def test_the_margin_is_lost_if_what_was_proved_for_one_move_is_kept_for_all(scenes):
    runs = (drive(scenes[seed], seed, spoil=memory_never_fades) for seed in ARMS)
    assert any(spare < -10 * PRECISION for run in runs for *_, spare in run)


@pytest.mark.parametrize("seed", ARMS)
def test_the_remembered_gaps_hold_all_along_the_last_move(scenes, seed):
    ticks, excesses = itertools.count(), []

    def compare(guard):
        if next(ticks) % 23 == 0:
            along = np.linspace(*guard.state.sweep.ends, 12)
            for k in np.flatnonzero(guard.state.geometry.clear_ahead >= 0):
                excesses.append(guard.state.geometry.clear_ahead[k] - guard.covers.only([k]).gaps(along, 10.0).min())

    list(itertools.islice(drive(scenes[seed], seed, spoil=compare), 3))
    assert len(excesses) > 50
    assert max(excesses) < 1e-9
