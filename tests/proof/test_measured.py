"""The setpoint that goes where a simulated robot went: whatever the robot does, the path keeps the margin."""

import numba
import numpy as np
import pytest

from safe_el_env import Shield
from safe_el_env.base.jit import bind
from safe_el_env.proof.measured import (
    brake_instead,
    mark,
    rejoin,
    take_distant_tick,
    take_expected_tick,
    take_measured_tick,
)
from safe_el_env.proof.tick import accepts, take_tick
from tests.helpers import Exact, write_scene
from tests.proof.test_stop import MARGIN, PRECISION, owed_distances, thin_things
from tests.proof.truth import random_arm

DT, ARMS = 1 / 240, range(3)
TICK, REJOIN, DISTANT, EXPECTED = range(4)


@numba.njit(_nrt=False)
def offer(state, q, v, deceleration, way, has_missed):
    """If the guard refuses where the robot went, it gets the robot's velocity as a proposal. That may be undone."""
    if way == REJOIN:
        is_taken = rejoin(state, q, v, deceleration)
    elif way == EXPECTED:
        is_taken = take_expected_tick(state, q, v)
    elif way == DISTANT:
        is_taken = take_distant_tick(state, q, deceleration)
    else:
        is_taken = take_measured_tick(state, q, deceleration)
    if not is_taken:
        mark(state)
        take_tick(state, accepts(state, v))
        if has_missed:
            brake_instead(state)
    return is_taken


def follow_a_wild_robot(folder, seed, spoil=lambda guard: None, ways=(TICK,) * 9 + (REJOIN,)):
    """Return by how much the path exceeds the margin, and how often each way of moving was taken and refused.

    Its velocity jumps, what its motors can give changes in every tick, and at times it is found a little way off.
    """
    rng = np.random.default_rng(seed)
    scene = write_scene(folder, random_arm(rng), "max_speed = 3" + thin_things(rng))
    exact, shield = Exact(scene), Shield(scene, DT, MARGIN, "none", max_acceleration=30.0)
    guard, owed, spares, counts = shield._guard, owed_distances(exact, shield), [], np.zeros((4, 2), dtype=int)
    for _ in range(8):
        path = [exact.free_pose(rng)]
        shield.reset(path[0])
        take = bind(offer, (guard.state,), guard.q, guard.v, 0.0, TICK, False)
        for tick in range(480):
            if tick % 120 == 0:
                velocity = rng.normal(0, 0.8, len(guard.q))
            spoil(guard)
            way = int(rng.choice(ways))
            q = guard.q + DT * velocity + (way == REJOIN) * rng.normal(0, 0.01, len(velocity))
            if way == EXPECTED:  # the robot has not moved yet, and is near the setpoint
                q = guard.q + rng.normal(0, 0.002, len(velocity))
            is_taken = take(q, velocity, rng.uniform(1.0, 30.0), way, bool(rng.random() < 0.2))
            counts[way, int(is_taken)] += 1
            if is_taken and way == EXPECTED:
                assert guard.q == pytest.approx(q + DT * velocity, abs=1e-12)
                path.append(q)
            elif is_taken:
                assert guard.q.tobytes() == q.tobytes()
            path.append(guard.q.copy())
        assert DISTANT in ways or ((exact.robot.lower <= path) & (path <= exact.robot.upper)).all()
        spares.append((exact.least(path, between=2) - owed).min())
    return min(spares), counts


@pytest.mark.parametrize("seed", ARMS)
def test_ticks_and_rejoins_keep_the_margin(tmp_path, seed):
    spare, counts = follow_a_wild_robot(tmp_path, seed)
    assert -PRECISION < spare < 0.02
    assert counts[:DISTANT].min() > 10


@pytest.mark.parametrize("seed", ARMS)
def test_ticks_far_from_everything_keep_the_margin(tmp_path, seed):
    spare, counts = follow_a_wild_robot(tmp_path, seed, ways=[DISTANT])
    assert spare > -PRECISION and counts[DISTANT].min() > 10


@pytest.mark.parametrize("seed", ARMS)
def test_the_ticks_that_torques_are_expected_to_give_keep_the_margin(tmp_path, seed):
    spare, counts = follow_a_wild_robot(tmp_path, seed, ways=[EXPECTED])
    assert -PRECISION < spare < 0.02 and counts[EXPECTED].min() > 10


@pytest.mark.parametrize("ways", [(TICK,) * 9 + (REJOIN,), [EXPECTED]])
def test_the_margin_is_lost_without_the_check(tmp_path, ways):
    def check_off(guard):
        guard.state.geometry.clear[:] = np.inf

    assert follow_a_wild_robot(tmp_path, 0, check_off, ways)[0] < -10 * PRECISION
