"""Decorators for compiled code.

Kernels allocate nothing: callers hand them their scratch arrays. That lets Numba leave out
reference counting, which would otherwise cost more than the arithmetic.
"""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
from numba.core import caching, event

from safe_el_env.base.bundles import bundled, type_of
from safe_el_env.base.files import atomic, cache_folder, code_digest, digest, log

Function = TypeVar("Function", bound=Callable[..., Any])
PLAIN_PYTHON = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
_njit: Any = numba.njit
_SEAL_SIZE = hashlib.sha256().digest_size
_one_at_a_time = threading.RLock()
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "forceinline": False,  # left out, it is inherited from the first caller, and whole solvers are inlined
    "fastmath": {"contract", "nsz"},
}
# The kernels of a layer can call or read its own source, and that of those before it.
_LAYERS = ("base", "shapes", "robot", "drives", "sim", "collision", "laws", "proof", "paper", "shield", "hosts", "envs")


def kernel(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile a short function into each of its callers."""
    return _njit(no_cpython_wrapper=True, **(_OPTIONS | {"forceinline": True}))(function)


def spliced(function: Function) -> Function:
    """Compile a function only as a part of its caller. On its own, all that it calls would be optimised again."""
    return _njit(no_cpython_wrapper=True, inline="always", **_OPTIONS)(function)


@functools.cache
def _kernel_folder(layer: str) -> str | None:
    sources = [f"{each}/**/*" for each in _LAYERS[: _LAYERS.index(layer) + 1]]
    folder = cache_folder() / "kernels" / code_digest("scene/model", *sources)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return str(folder) if os.access(folder, os.W_OK) else None


class _SealedFiles(caching.IndexDataCacheFile):
    """A kernel's index and data files, each after a checksum. Damaged machine code would crash, not raise.

    The checksum also covers where the file belongs, so a sound file in another's place counts as absent too.
    """

    def _seal(self, name: str, content: bytes) -> bytes:
        layer = Path(self._cache_path).parent.name
        place = digest(layer, name, self._source_stamp, numba.__version__, llvmlite.__version__)
        return hashlib.sha256(place.encode() + content).digest()

    def _load_data(self, name: str) -> Any:
        try:
            stored = Path(self._cache_path, name).read_bytes()
        except OSError:
            return None
        seal, content = stored[:_SEAL_SIZE], stored[_SEAL_SIZE:]
        return pickle.loads(content) if seal == self._seal(name, content) else None

    def _save_data(self, name: str, data: Any) -> None:
        content = self._dump(data)
        with atomic(Path(self._cache_path, name)) as draft:
            draft.write_bytes(self._seal(name, content) + content)

    def _load_index(self) -> Any:
        return self._load_data(self._index_name) or {}

    def _save_index(self, overloads: Any) -> None:
        self._save_data(self._index_name, overloads)

    def save(self, key: Any, data: Any) -> None:
        """Store the key too: two processes that start at once can give one file name to different signatures."""
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        return stored[1] if stored and stored[0] == key else None


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a sound file that this process cannot use: forget it, and compile again
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # such as a full disk; the kernel still runs
            super().save_overload(sig, data)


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
    compiled = _uninterrupted(function) if PLAIN_PYTHON else function.compile(tuple(map(type_of, (*fixed, *trailing))))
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
