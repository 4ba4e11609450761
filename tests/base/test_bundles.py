"""Kernels read a bundle as they would read its named tuple."""

import copy
import gc
import pickle
from typing import NamedTuple

import numba
import numpy as np
import pytest

from safe_el_env.base.arrays import record_type
from safe_el_env.base.bundles import Bundle, is_compiled, type_of
from safe_el_env.base.calls import skip
from safe_el_env.base.jit import bind, join


class Inner(NamedTuple):
    records: np.ndarray
    scale: float


class Outer(NamedTuple):
    grid: np.ndarray
    row: int
    inner: Inner
    out: np.ndarray


@numba.njit
def weigh(outer, more):
    for j in range(outer.grid.shape[1]):
        outer.out[j] += outer.inner.scale * outer.grid[outer.row, j] + outer.inner.records[j].weight + more
    return len(outer.inner.records)


def example(grid):
    records = np.zeros(7, dtype=record_type(flag="?", weight="f8"))
    records["weight"] = np.arange(7) / 8
    return Outer(grid, 2, Inner(records, 0.25), np.zeros(grid.shape[1]))


GRID = np.random.default_rng(0).normal(size=(5, 6))


@pytest.mark.parametrize("grid", [GRID, GRID.T, GRID[::-1, ::2], np.broadcast_to(GRID[0], (4, 6)), np.zeros((3, 0))])
def test_a_kernel_reads_and_writes_arrays_of_any_layout_as_plain_python_does(grid):
    plain, compiled = example(grid), example(grid)
    assert bind(weigh, (compiled,), 1.0)(3.0) == weigh.py_func(plain, 3.0) == 7
    assert compiled.out == pytest.approx(plain.out)


def test_a_bound_kernel_keeps_its_arrays_alive():
    outer = example(GRID.copy())
    out, bound = outer.out, bind(weigh, (outer,), 1.0)
    del outer
    gc.collect()
    litter = [np.full(shape, np.nan) for shape in [GRID.shape, 14] * 100]
    bound(0.0)
    assert out == pytest.approx(0.25 * GRID[2] + np.arange(6) / 8)
    assert np.isnan(litter[0]).all()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_writes_to_its_own_arrays(duplicate):
    outer = example(GRID)
    twin, bound = duplicate((outer, bind(weigh, (outer,), 1.0)))
    bound(1.0)
    assert twin.out.all()
    assert not outer.out.any()


def test_fields_of_other_types_make_another_type_and_unsupported_ones_are_refused():
    assert type_of(Bundle(example(GRID))) == type_of(Bundle(example(2 * GRID)))
    assert type_of(Bundle(example(GRID))) != type_of(Bundle(example(GRID.astype(np.float32))))
    with pytest.raises(TypeError, match="a bundle holds"):
        Bundle(example(GRID)._replace(row="two"))


class Parts(NamedTuple):
    weigh: object
    unused: object
    amounts: np.ndarray


@numba.njit
def weigh_each(parts, first):
    total = 0
    for k in range(first, len(parts.amounts)):
        total += parts.weigh(parts.amounts[k]) + parts.unused(k, parts.amounts)
    return total


@pytest.mark.parametrize("in_python", [False, True])
def test_joined_calls_do_the_same_compiled_and_in_python_and_in_a_copy(in_python):
    outer, plain = example(GRID), example(GRID)
    bound = bind(weigh, (outer,), 1.0)
    joined = join(weigh_each, Parts(bound.__call__ if in_python else bound, skip, np.arange(3.0)), 0)
    assert is_compiled(joined) != in_python
    assert joined(1) == weigh.py_func(plain, 1.0) + weigh.py_func(plain, 2.0) == 14
    assert outer.out == pytest.approx(plain.out)
    if not in_python:
        twin, again = pickle.loads(pickle.dumps((outer, joined)))
        again(0)
        assert outer.out == pytest.approx(plain.out)
        assert (twin.out != outer.out).all()


def test_a_kernel_is_not_given_a_function_that_is_written_in_python():
    with pytest.raises(TypeError, match="a kernel cannot call"):
        bind(weigh_each, (Parts(abs, skip, np.arange(3.0)),), 0)
