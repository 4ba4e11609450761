"""A NumPy scalar, or an array of no dimensions, gives what the Python number of the same value gives."""

import dataclasses
import json
from typing import NamedTuple

import gymnasium as gym
import numba
import numpy as np
import pytest

from safe_el_env import Balls, Parameters, SafetyFilter, VelocityFilter, WaypointPolicy, evaluate
from safe_el_env.base.arrays import finite_number, whole_number
from safe_el_env.base.jit import bind
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.sent import SentObstacles
from tests.helpers import TWO_LINK

PYTHON = float, int, bool
KINDS = {
    "32 bits": (np.float32, np.int32, np.bool_),
    "narrow": (np.float16, np.uint8, np.bool_),
    "arrays": (lambda x: np.array(x, np.float32), np.array, np.array),
}
pytestmark = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def test_the_shared_checks_return_python_numbers_and_refuse_what_they_did(kind):
    real, whole, flag = kind
    found = finite_number(real(0.5), "x"), finite_number(flag(True), "x"), whole_number(whole(3), "x")
    assert [(type(x), x) for x in found] == [(float, 0.5), (float, 1.0), (int, 3)]
    for bad in (real(np.nan), real(-1), np.array([0.5]), np.array("1"), np.complex64(1)):
        with pytest.raises(ValueError, match="finite number"):
            finite_number(bad, "x")
    for bad in (real(2), flag(True), whole(0)):
        with pytest.raises(ValueError, match="whole number"):
            whole_number(bad, "x")


class Numbers(NamedTuple):
    scale: float
    count: int


@numba.njit
def product(numbers):
    return numbers.scale * numbers.count


def test_a_bundle_takes_them(kind):
    real, whole, _ = kind
    assert bind(product, (Numbers(real(0.5)[()], whole(3)[()]),))() == 1.5


def test_the_filter_takes_them(kind):
    def results(real, whole, flag):
        p = dataclasses.replace(Parameters.from_limits(real(1.5), real(7.0), whole(2)), gain=real(512))
        safe, q = VelocityFilter(Balls([[0.5, 0]], real(0.25), flag(True)), p), [real(0.125), whole(0)]
        found = safe(q, [whole(1), real(0.5)]).velocity, safe.batch([q], [q], whole(2)).velocity
        return p, p.alpha(real(0.5)), [x.tolist() for x in (*found, *safe.barriers(q, real(0.5)))]

    assert results(*kind) == results(*PYTHON)


def test_an_environment_and_its_wrappers_take_them(kind):
    def results(real, whole, flag):
        parameters = dataclasses.asdict(Parameters.from_limits(1.0, 8.0)) | {"gain": real(512)}
        bare = gym.make(
            TWO_LINK, safety_filter=flag(False), substeps=whole(6), terminate_on_violation=flag(True),
            payload=(real(0.25), real(0.5)), mass_error=real(0.125), parameters=parameters,
        )  # fmt: skip
        with SafetyFilter(bare, "smooth", real(0.5), shield=flag(False)) as env:
            observation, _ = env.reset(seed=whole(3))
            observation, reward, *_ = env.step(WaypointPolicy(env, gain=real(0.5))(observation))
            return observation.tolist(), reward, env.max_type_function(real(1.5)), json.loads(env.spec.to_json())

    assert results(*kind) == results(*PYTHON)


def test_an_evaluation_takes_them(kind):
    def results(real, whole, flag):
        summary = evaluate(
            TWO_LINK, "random", ["none"], episodes=whole(2), seed=whole(255), workers=whole(1),
            max_episode_steps=whole(3), payload=real(0.5), shield=flag(False),
        )  # fmt: skip
        return json.dumps([summary["seeds"], summary["job"]])

    assert results(*kind) == results(*PYTHON)


def test_an_obstacle_takes_them(kind):
    real, whole, flag = kind
    entry = {"sphere": real(0.25), "position": [whole(1), real(0.5), 0], "max_speed": whole(2), "hollow": flag(False)}
    (ball,) = SentObstacles(load_scene(TWO_LINK)).read([entry], [])
    assert (ball.shape.size, ball.shape.pose[:3, 3].tolist(), ball.max_speed) == ((0.25,), [1, 0.5, 0], 2)
