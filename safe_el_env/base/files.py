"""Atomic writes, and the disk cache of arrays."""

import contextlib
import functools
import hashlib
import logging
import os
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from safe_el_env.base.arrays import Array

PACKAGE = Path(__file__).resolve().parents[1]
DEFAULT_MEGABYTES = 1000.0  # the bound on the cache's size
# Only files with these names are ever removed, since the folder may hold a user's own.
_OURS = re.compile(r"[a-z]+-[0-9a-f]{32}\.npz|[\w.<>-]+\.(nbc|nbi)")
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


def _most_bytes() -> float:
    stated = os.environ.get("SAFE_EL_CACHE_MB") or DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(stated) >= 0:
            return 1e6 * float(stated)
    raise ValueError(f"SAFE_EL_CACHE_MB must be a number of megabytes, 0 or more, not {stated!r}")


def _prune(folder: Path, most: float) -> float:
    """Remove the files that have gone unused for longest, until a tenth of the bound is free. Return what is free."""
    files, kernels_used = [], dict[Path, float]()
    for path in (*folder.glob("data/*"), *folder.glob("kernels/**/*")):
        with contextlib.suppress(OSError):  # another process may have removed it
            if _OURS.fullmatch(path.name):
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
                if path.suffix != ".npz":  # a run that has loaded some of a folder's kernels will want the others
                    kernels_used[path.parent] = max(kernels_used.get(path.parent, 0.0), status.st_mtime)
    files = [(kernels_used.get(path.parent, used), size, path) for used, size, path in files]
    total = sum(size for _, size, _ in files)
    for _, size, path in sorted(files) if total > most else ():
        if total <= 0.9 * most:
            break
        with contextlib.suppress(OSError):
            path.unlink()
            total -= size
            path.with_suffix(".lock").unlink()
    return most - total


_unchecked: dict[tuple[Path, float], float] = {}  # for a cache and its bound, the bytes to add before the next look


@contextlib.contextmanager
def store(path: Path) -> Iterator[Path]:
    """Write a file of the cache as `atomic` does, and keep the cache within its bound."""
    folder, most = key = cache_folder(), _most_bytes()
    with atomic(path) as draft:
        yield draft
        _unchecked[key] = _unchecked.get(key, 0.0) - draft.stat().st_size
    if _unchecked[key] < 0:
        _unchecked[key] = min(_prune(folder, most), most / 20)  # other processes add to it too


def note_use(path: Path) -> None:
    with contextlib.suppress(OSError):  # a cache may be read-only
        os.utime(path)


@functools.cache
def _warn_of_unwritable(folder: Path, cause: str | None) -> None:
    log.warning("safe-el: cannot cache covers in %s (%s); set SAFE_EL_CACHE to a writable folder", folder, cause)


def _seal(name: str, arrays: dict[str, Array]) -> str:
    return digest(name, [(key, array.shape, array.tobytes()) for key, array in sorted(arrays.items())])


def cached(kind: str, key: object, build: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """Return the arrays stored under `key`; build and store them if they are absent or damaged."""
    _most_bytes()  # a bad bound is named even if nothing is stored
    name = digest(key, code_digest("base/*", "formats/*", "scene/*", "shapes/*", "robot/*", "collision/**/*"))
    path = cache_folder() / "data" / f"{kind}-{name}.npz"
    # A damaged archive can raise nearly anything, and every case has the same remedy.
    with contextlib.suppress(Exception):
        arrays = read_arrays(path)
        if str(arrays.pop("seal")) == _seal(name, arrays):
            note_use(path)
            return arrays
    arrays = build()
    try:
        with store(path) as draft:
            write_arrays(draft, {**arrays, "seal": _seal(name, arrays)})
    except OSError as error:
        _warn_of_unwritable(cache_folder(), error.strerror)
    return arrays
