"""Nothing that a law can write is read by the check."""

import numpy as np
import pytest

from safe_el_env import Shield
from safe_el_env.base.bundles import Bundle
from tests.helpers import ARMS, Exact, obstacle, write_scene

DOWN, LEAN = [0, -0.3, 0, -2.2, 0, 1.9, 0.785, 0.04], np.array([0, 1.0, 0, 0.5, 0, 0, 0, 0])
WALL = {"name": "wall", "box": [0.1, 2, 2], "position": [0.65, 0, 0]}
CART = {"name": "cart", "sphere": 0.1, "position": [-2, 0, 0], "max_speed": 0.1}


def arrays_of(thing):
    """Yield every array that a kernel can reach from a bundle."""
    if isinstance(thing, np.ndarray):
        yield thing
    elif isinstance(thing, Bundle):
        for field in thing.numba_type.fields:
            yield from arrays_of(getattr(thing, field))


def memory_of_the_law(shield):
    memory = shield._stepper.memory
    return [array for given in (memory.warm, memory.ramp, memory.tip, memory.shaped) for array in arrays_of(given)]


def make_all_seem_far(geometry):
    geometry.clear[:] = geometry.clear_ahead[:] = np.inf
    geometry.pairs["margin"], geometry.nodes["radius"], geometry.levers[:] = -1.0, -1.0, 0.0


def overwrite(arrays, rng):
    """Fill every number but the indices, with which the law would only crash itself."""
    for array in arrays:
        for part in [array[name] for name in array.dtype.names] if array.dtype.names else [array]:
            if part.dtype == float:
                part[...] = rng.choice([0.0, 1.0, -1e3, np.inf, np.nan])


def press(tmp_path, spoil, law="smooth"):
    """Return the least true distance on a drive at the wall, with the scene sent anew on the way."""
    scene = write_scene(tmp_path, ARMS["panda"], 'gripper = ["panda_finger_joint1"]' + obstacle(**WALL), "format = 2")
    shield, path = Shield(scene, 1 / 30, law=law), [DOWN]
    shield.reset(DOWN)
    for step in range(60):
        if step == 5:
            shield.set_obstacles([WALL, CART])
        spoil(shield, step)
        path.append(shield.step(velocity=LEAN).position)
    exact = Exact(scene)
    return exact.least(path, 4)[[other == "wall" for _, other in exact.names]].min(), shield


def test_the_law_shares_no_memory_with_the_check(tmp_path):
    _, shield = press(tmp_path, lambda *_: None)
    theirs, ours = memory_of_the_law(shield), [*arrays_of(shield._guard.state), *arrays_of(shield._guard.reader)]
    assert min(len(theirs), len(ours)) > 40
    assert not any(np.shares_memory(a, b) for a in theirs for b in ours)


def test_a_law_that_takes_all_for_far_is_stopped_and_would_not_be_if_it_could_tell_the_check(tmp_path):
    assert 0.005 <= press(tmp_path, lambda shield, _: make_all_seem_far(shield._guard.copy))[0] < 0.02
    assert press(tmp_path, lambda shield, _: make_all_seem_far(shield._guard.state.geometry))[0] == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_margin_holds_when_the_compiled_law_overwrites_all_its_memory(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def spoil(shield, step):
        make_all_seem_far(shield._guard.copy)
        if step >= 8 + 2 * seed:  # on the way to the wall, at speed
            overwrite(memory_of_the_law(shield), rng)

    assert 0.005 <= press(tmp_path, spoil)[0] < 0.15


def test_the_margin_holds_when_a_users_law_overwrites_all_that_it_is_given(tmp_path):
    def scribbling(state):
        for array in (state.q, state.qd, state.command, state.gaps, state.gradients):
            array[...] = np.inf
        return LEAN

    assert 0.005 <= press(tmp_path, lambda *_: None, scribbling)[0] < 0.02
