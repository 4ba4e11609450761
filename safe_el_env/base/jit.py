"""Decorators for compiled code.

Kernels allocate nothing: callers hand them their scratch arrays. That lets Numba leave out
reference counting, which would otherwise cost more than the arithmetic.
"""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import caching, event

from safe_el_env.base.bundles import PLAIN_PYTHON, bundled, type_of
from safe_el_env.base.files import cache_folder, code_digest, log

Function = TypeVar("Function", bound=Callable[..., Any])
_njit: Any = numba.njit
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "forceinline": False,  # left out, it is inherited from the first caller, and whole solvers are inlined
    "fastmath": {"contract", "nsz"},
}
# The source that the kernels of each layer can call or read.
_SHAPES = ("base/*", "scene/model", "shapes/*", "robot/*")
_LAWS = (*_SHAPES, "covers/*", "balls/*", "laws/*")
_CONTROL = (*_LAWS, "drives/*", "proof/*", "control/*")
_SOURCES = {
    "shapes": _SHAPES,
    "robot": _SHAPES,
    "covers": (*_SHAPES, "covers/*"),
    "drives": (*_SHAPES, "drives/*"),
    "laws": _LAWS,
    "proof": (*_SHAPES, "covers/*", "drives/bounds", "proof/*"),
    "control": _CONTROL,
    "sim": (*_SHAPES, "sim/*"),
    "envs": (*_CONTROL, "envs/ticks", "envs/wander", "envs/scenery", "envs/observation"),
}


def kernel(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a short function into each of its callers."""
    return _njit(no_cpython_wrapper=True, **(_OPTIONS | {"forceinline": True}))(function)


@functools.cache
def _kernel_folder(layer: str) -> str | None:
    folder = cache_folder() / "kernels" / code_digest(*_SOURCES[layer])
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return str(folder) if os.access(folder, os.W_OK) else None


class _Cache(caching.FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file: forget it, and compile again
            self.flush()
            return None


def entry(function: Function, nogil: bool = False) -> Function:
    """Compile a function that Python calls, and cache it on disk.

    Numba notices a change to the function's own file only, so the folder is named after all
    the source that it can call. It lies outside the package, which may be read-only.
    """
    compiled = _njit(nogil=nogil, **_OPTIONS)(function)
    folder = _kernel_folder(function.__module__.split(".")[1])
    if folder and not PLAIN_PYTHON:  # else each process compiles for itself
        config: Any = numba.config
        theirs, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            compiled._cache = _Cache(function)
        finally:
            config.CACHE_DIR = theirs
    return compiled


def threaded_entry(function: Function) -> Function:
    """Like `entry`, but other Python threads run meanwhile."""
    return entry(function, nogil=True)


class _Bound(functools.partial[Any]):
    """An entry with its leading arguments fixed. Copies and pickles bind again, as machine code cannot be sent."""

    origin: tuple[str, str, tuple[Any, ...]]

    def __reduce__(self) -> tuple[Any, ...]:
        return _bind_by_name, (*self.origin, self.args)


def _bind_by_name(module: str, name: str, trailing: tuple[Any, ...], leading: tuple[Any, ...]) -> Callable[..., Any]:
    return bind(getattr(importlib.import_module(module), name), leading, *trailing)


def bind(function: Any, leading: tuple[Any, ...], *trailing: Any) -> Callable[..., Any]:
    """Fix an entry's leading arguments, with its named tuples as bundles.

    A call then skips Numba's check of types, so its arguments must have exactly those of the examples in `trailing`.
    """
    fixed = [bundled(each) for each in leading]
    compiled = function if PLAIN_PYTHON else function.compile(tuple(map(type_of, (*fixed, *trailing))))
    bound = _Bound(compiled, *fixed)
    bound.origin = function.__module__, function.__name__, trailing
    return bound


@functools.cache
def _announce() -> None:
    then = "they are then cached" if _kernel_folder("robot") else "set SAFE_EL_CACHE to a writable folder to cache them"
    log.warning("safe-el: compiling kernels, which can take a minute; %s.", then)


class _Announcer(event.Listener):
    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("safe_el_env."):
            _announce()

    def on_end(self, happening: event.Event) -> None:
        """Stay silent: one notice covers every kernel."""


event.register("numba:compile", _Announcer())
