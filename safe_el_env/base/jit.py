"""Decorators for compiled code.

Kernels allocate nothing: callers hand them their scratch arrays. That lets Numba leave out
reference counting, which would otherwise cost more than the arithmetic.
"""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.core import event

from safe_el_env.base.bundles import bundled, is_compiled, type_of
from safe_el_env.base.calls import PLAIN_PYTHON, Bound
from safe_el_env.base.files import cache_folder, log
from safe_el_env.base.kernel_cache import KernelCache, kernel_folder
from safe_el_env.base.machine_code import PartCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
_njit: Any = numba.njit
_one_at_a_time = threading.RLock()
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "forceinline": False,  # left out, it is inherited from the first caller, and whole solvers are inlined
    "fastmath": {"contract", "nsz"},
}
_PART: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": PartCompiler}
Request = tuple[Any, tuple[Any, ...]]  # an entry, and the types of its arguments
_put_off: list[list[Request]] = []
entries: list[Any] = []


def kernel(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _njit(**_PART)(function)


def inlined(function: Function) -> Function:
    """Compile a short function into each of its callers."""
    return _njit(**(_PART | {"forceinline": True}))(function)


def entry(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls, and cache it on disk. Of several processes, only one compiles it."""
    compiled = _njit(**(_OPTIONS | options))(function)
    if PLAIN_PYTHON:
        return compiled
    cache = compiled._cache = KernelCache(function, kernel_folder(function.__module__.split(".")[1]))
    compile_now = compiled.compile

    def compile_in_turn(types: Any) -> Any:
        if tuple(types) in compiled.overloads or cache.has(types, compiled.targetctx):
            return compile_now(types)
        with cache.turn(types, compiled.targetctx):
            return compile_now(types)

    compiled.compile, compiled.compile_now = compile_in_turn, compile_now
    entries.append(compiled)
    return compiled


def threaded_entry(function: Function) -> Function:
    """Like `entry`, but other Python threads run meanwhile."""
    return entry(function, nogil=True)


def unfused_entry(function: Function) -> Function:
    """Like `entry`, but each product is rounded before it is added, as in NumPy."""
    return entry(function, fastmath=False)


def _bind_by_name(module: str, name: str, trailing: tuple[Any, ...], leading: tuple[Any, ...]) -> Callable[..., Any]:
    return bind(getattr(importlib.import_module(module), name), leading, *trailing)


def _uninterrupted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep other threads from a plain Python kernel's scratch, as the GIL does for a compiled one."""

    def call(*arguments: Any) -> Any:
        with _one_at_a_time:
            return function(*arguments)

    return call


def bind(function: Any, leading: tuple[Any, ...], *trailing: Any) -> Callable[..., Any]:
    """Fix an entry's leading arguments, with its named tuples as bundles.

    A call then skips Numba's check of types, so its arguments must have exactly those of the examples in `trailing`.
    """
    fixed = [bundled(each) for each in leading]
    types, compiled = tuple(map(type_of, (*fixed, *trailing))), None
    if PLAIN_PYTHON:
        bound = Bound(_uninterrupted(function), *fixed)
    elif _put_off:
        _put_off[-1].append((function, types))
        bound = Bound(lambda *arguments: function.compile(types)(*arguments), *fixed)
    else:
        bound, compiled = Bound(function.compile(types), *fixed), function.overloads[types]
    bound.origin, bound.compiled = (_bind_by_name, (function.__module__, function.__name__, trailing)), compiled
    return bound


def _join_by_name(module: str, name: str, trailing: tuple[Any, ...], leading: tuple[Any]) -> Callable[..., Any]:
    return join(getattr(importlib.import_module(module), name), leading[0], *trailing)


def join(function: Any, parts: Any, *trailing: Any) -> Callable[..., Any]:
    """Bind an entry that does nothing but call the functions in a named tuple, with the tuple's arrays.

    If some of them are written in Python, it runs as Python too. Those that are compiled give the same results either
    way, to the last bit.
    """
    if not PLAIN_PYTHON and all(map(is_compiled, filter(callable, parts))):
        return bind(function, (parts,), *trailing)
    bound = Bound(getattr(function, "py_func", function), parts)
    bound.origin, bound.compiled = (_join_by_name, (function.__module__, function.__name__, trailing)), None
    return bound


@contextlib.contextmanager
def putting_off() -> Iterator[list[Request]]:
    """Within this, `bind` compiles nothing until it is called. The list gets what it would have compiled."""
    _put_off.append([])
    try:
        yield _put_off[-1]
    finally:
        _put_off.pop()


def can_cache() -> bool:
    folder = cache_folder() / "kernels"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


@functools.cache
def _announce() -> None:
    then = "they are then cached" if can_cache() else "set SAFE_EL_CACHE to a writable folder to cache them"
    log.warning("safe-el: compiling kernels, which can take a minute; %s.", then)


class _Announcer(event.Listener):
    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("safe_el_env."):
            _announce()

    def on_end(self, happening: event.Event) -> None:
        """Stay silent: one notice covers every kernel."""


event.register("numba:compile", _Announcer())
