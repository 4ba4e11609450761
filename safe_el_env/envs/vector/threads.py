"""Many calls of one kind, shared out among threads. Each thread takes the next that is left, so none waits for long."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
from numba import extending, types

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import Call
from safe_el_env.base.calls import WORD
from safe_el_env.base.jit import bind, threaded_entry

_intrinsic: Any = extending.intrinsic


@_intrinsic
def _take_turn(context: Any, counter: Any) -> Any:
    """Return `counter[0]`, and add 1 to it, before any other thread can."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, WORD(1), "seq_cst")

    return types.int64(counter), emit


@_intrinsic
def _call_at(context: Any, example: Any, address: Any) -> Any:
    """Return the call whose table is at an address, and whose type is that of an example."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], WORD.as_pointer())

    return example(example, address), emit


class _Table(NamedTuple):
    example: Any
    addresses: Array


@threaded_entry
def _call_each(table: _Table, chosen: Array, rows: Array, results: Array, counter: Array) -> None:
    turn = _take_turn(counter)
    while turn < len(chosen):
        i = chosen[turn]
        results[i] = _call_at(table.example, table.addresses[i])(rows[i])
        turn = _take_turn(counter)


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets its own."""
    return ThreadPoolExecutor(workers, "safe-el")


class Batch:
    """Compiled functions that each take a float64 vector, return an integer, and write to no shared memory."""

    def __init__(self, functions: Sequence[Callable[[Array], int]], threads: int) -> None:
        self._calls, self._threads, numbers = [Call(each) for each in functions], threads, np.zeros(1, dtype=np.int64)
        if len({each.numba_type for each in self._calls}) != 1:
            raise TypeError("the functions of a batch must all be of one type")
        table = _Table(functions[0], np.array(self._calls, dtype=np.int64))
        self._call_each = bind(_call_each, (table,), numbers, np.zeros((2, 2)), numbers, numbers)

    def __call__(self, chosen: Array, rows: Array) -> Array:
        """Call the functions at some int64 indices, each with its row of a contiguous array. Return their results."""
        results, counter = np.zeros(len(rows), dtype=np.int64), np.zeros(1, dtype=np.int64)
        arguments, helpers = (chosen, rows, results, counter), []
        try:
            for _ in range(min(self._threads, len(chosen)) - 1):
                helpers.append(_pool(self._threads - 1, os.getpid()).submit(self._call_each, *arguments))
            self._call_each(*arguments)
        finally:
            wait([each for each in helpers if not each.cancel()])
        return results[chosen]
