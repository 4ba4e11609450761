"""One filter serves several threads."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from safe_el_env import VelocityFilter
from tests.helpers import TWO_LINK, V1

METHODS = {
    "barriers": lambda safe, q: safe.barriers(q, 0.3),
    "call": lambda safe, q: safe(q, -q),
    "batch": lambda safe, q: safe.batch([q, q / 2], [-q, q]),
    "jacobian": lambda safe, q: safe.jacobian([q], [-q]),
}


@pytest.fixture
def restless_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


def flat(result):
    return np.concatenate([np.ravel(part) for part in result]).tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scene", "solver"), [(V1, "compiled"), (TWO_LINK, "compiled"), (TWO_LINK, "osqp")])
def test_each_thread_gets_its_own_results(restless_threads, scene, solver, method):
    safe, call = VelocityFilter.from_scene(scene, solver=solver), METHODS[method]
    qs = np.random.default_rng(0).uniform(-1, 1, (6, len(safe.joint_names)))
    wanted, repeats = [flat(call(safe, q)) for q in qs], 1000 if (scene, method) == (V1, "barriers") else 10

    def count_wrong(q, right):
        return sum(flat(call(safe, q)) != right for _ in range(repeats))

    with ThreadPoolExecutor(len(qs)) as pool:
        assert sum(pool.map(count_wrong, qs, wanted)) == 0


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_used_filter_can_be_copied(duplicate):
    safe, q = VelocityFilter.from_scene(V1), np.full(6, 0.4)
    wanted = [flat(call(safe, q)) for call in METHODS.values()]
    twin = duplicate(safe)
    assert [flat(call(twin, q)) for call in METHODS.values()] == wanted
