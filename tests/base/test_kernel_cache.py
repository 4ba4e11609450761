"""A cached kernel is loaded only if it is the very file that was written."""

import numpy as np
import pytest

from safe_el_env.base import jit


def double(x):
    return 2 * x


def triple(x):
    return 3 * x


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Call a function as a new process would. Return its result, and whether it came from the cache."""
    monkeypatch.setattr(jit, "_kernel_folder", lambda layer: str(tmp_path))

    def call(function, x):
        monkeypatch.setattr(function, "__module__", __name__ if "." in __name__ else f"tests.{__name__}")
        kernel = jit.entry(function)
        return kernel(x), bool(kernel.stats.cache_hits)

    return call


def zeroed(content):
    return content[: len(content) // 2] + bytes(64) + content[len(content) // 2 + 64 :]


DAMAGE = {"zeroed": zeroed, "cut": lambda x: x[:-9], "empty": lambda x: b"", "longer": lambda x: x + b"\0"}


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_rebuilt(run, tmp_path, suffix, damage):
    assert run(double, 4) == (8, False)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [run(double, 4), run(double, 4)] == [(8, False), (8, True)]


@pytest.mark.parametrize("suffixes", [["nbc"], ["nbi"], ["nbc", "nbi"]])
def test_another_kernels_file_is_not_taken(run, tmp_path, suffixes):
    assert [run(double, 4), run(triple, 4)] == [(8, False), (12, False)]
    for suffix in suffixes:
        ours, theirs = sorted(tmp_path.rglob(f"*.{suffix}"))
        ours.write_bytes(theirs.read_bytes())
    assert [run(double, 4), run(double, 4)] == [(8, False), (8, True)]


def test_two_processes_may_give_one_file_name_to_different_signatures(run, tmp_path):
    run(double, 4)
    (index,) = tmp_path.rglob("*.nbi")
    first = index.read_bytes()
    index.unlink()  # the second process looked before the first had written
    run(double, np.float32(0.5))
    index.write_bytes(first)
    assert run(double, 2**40 + 1) == (2**41 + 2, False)


def test_a_file_that_cannot_be_replaced_does_not_stop_the_kernel(run, tmp_path):
    run(double, 4)
    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert run(double, 4) == (8, False)
