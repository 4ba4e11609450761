"""Atomic writes, and the disk cache of arrays."""

import contextlib
import functools
import hashlib
import logging
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from safe_el_env.base.arrays import Array

PACKAGE = Path(__file__).resolve().parents[1]
log = logging.getLogger("safe_el_env")


@contextlib.contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as draft:
        draft.write_bytes(text.encode())


def write_arrays(path: str | Path, arrays: dict[str, Any]) -> None:
    """Write an `.npz` file atomically."""
    with atomic(path) as draft, draft.open("wb") as stream:
        np.savez(stream, **arrays)


def read_arrays(path: str | Path) -> dict[str, Array]:
    """Read a whole `.npz` file. Its checksums are verified, and nothing is unpickled."""
    with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as stored:
        return dict(stored)


def digest(*parts: object) -> str:
    """Hash arrays by content, sequences by their items, and all else by `repr`."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype}{part.shape}".encode() + part.tobytes())
        else:
            total.update((digest(*part) if isinstance(part, list | tuple) else repr(part)).encode())
        total.update(b"\0")
    return total.hexdigest()[:32]


@functools.cache
def code_digest(*patterns: str) -> str:
    """Hash some of the package's source, so that nothing cached outlives the code that made it."""
    sources = [path for pattern in patterns for path in sorted(PACKAGE.glob(f"{pattern}.py"))]
    return digest([path.read_bytes() for path in sources])[:16]


def cache_folder() -> Path:
    """Return `$SAFE_EL_CACHE`, or the user's cache folder."""
    return Path(os.environ.get("SAFE_EL_CACHE") or platformdirs.user_cache_dir("safe-el-env"))


def _seal(name: str, arrays: dict[str, Array]) -> str:
    return digest(name, [(key, array.shape, array.tobytes()) for key, array in sorted(arrays.items())])


def cached(kind: str, key: object, build: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """Return the arrays stored under `key`; build and store them if they are absent or damaged."""
    name = digest(key, code_digest("base/*", "formats/*", "scene/*", "shapes/*", "robot/*", "collision/**/*"))
    path = cache_folder() / "data" / f"{kind}-{name}.npz"
    # A damaged archive can raise nearly anything, and every case has the same remedy.
    with contextlib.suppress(Exception):
        arrays = read_arrays(path)
        if str(arrays.pop("seal")) == _seal(name, arrays):
            return arrays
    arrays = build()
    try:
        write_arrays(path, {**arrays, "seal": _seal(name, arrays)})
    except OSError as error:
        log.warning("safe-el: cannot cache the %s (%s); set SAFE_EL_CACHE to a writable folder", kind, error)
    return arrays
