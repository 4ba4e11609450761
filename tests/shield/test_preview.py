"""`Shield.preview` gives what following a chunk would, and changes nothing."""

import copy

import numpy as np
import pytest

from safe_el_env import Shield
from tests.gantry import gantry, wall


class Tiring:
    """A law with a memory."""

    def __init__(self):
        self.share = 1.0

    def __call__(self, state):
        self.share *= 0.995
        return self.share * state.command * (state.gaps.min() > -1)


def alike(ours, theirs):
    return len(ours) == len(theirs) and all(np.array_equal(a, b) for x, y in zip(ours, theirs) for a, b in zip(x, y))


@pytest.mark.parametrize("options", [{}, {"rate": 500, "detour": True}, {"law": Tiring}])
def test_it_foretells_the_steps_and_leaves_no_trace(options):
    shield, rng = Shield("SafeEL/PickPlace-v0", 1 / 30, **options), np.random.default_rng(0)
    shield.reset(q := np.array([0, 0.3, 1.5, -0.23, -1.57, 0, 0.02]))
    twin, statuses = copy.deepcopy(shield), set()
    for _ in range(8):
        chunks = q + np.cumsum(rng.normal([0, 0.03, 0, 0, 0, 0, 0], [*[0.02] * 6, 0.005], (3, 15, 7)), axis=1)
        seen = [shield.preview(chunk) for chunk in chunks]
        assert shield.held_by == twin.held_by
        ours, theirs = ([each.step(follow=row) for row in chunks[1]] for each in (shield, twin))
        assert alike(ours, theirs) and alike(ours, seen[1]) and not alike(ours, seen[0])
        q, statuses = ours[-1].position, statuses | {each.status for each in ours}
    assert statuses & {"steered", "braking"}
    assert alike(copy.deepcopy(shield).preview(chunks[0]), shield.preview(chunks[0]))


def test_it_keeps_the_record_of_a_link_that_is_inside_a_margin(tmp_path):
    shield = gantry(tmp_path, [wall(0.033)])
    shield.set_obstacles([wall(0.024)])
    shield.step(follow=[0, 0, 0])
    chunk = np.outer(np.arange(20) ** 2, [-2e-4, 0, 0])
    seen = shield.preview(chunk)
    assert shield._guard.earlier
    assert alike(seen, [shield.step(follow=row) for row in chunk]) and not shield._guard.earlier


def test_a_bad_chunk_is_refused_by_its_row(tmp_path):
    shield = gantry(tmp_path)
    for chunk, words in (
        ([[0, 0, 0], [0, np.nan, 0]], "row 1"),
        ([0, 0, 0], "row 0"),
        (3, "chunk"),
        ({"x": 0}, "chunk"),
    ):
        with pytest.raises(ValueError, match=words):
            shield.preview(chunk)
    assert shield.preview([]) == [] and shield.preview([{"x": 0, "y": 0, "z": 1e-4}])[0].position[2] == 1e-4
