"""Compiled entries on disk.

A file's name follows from the source, the argument types, the libraries and the processor, and from no path or date.
So a cache can be copied, serves any install of the same code, and need not be writable.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import llvmlite
import numba
from numba.core import compiler, serialize

from safe_el_env.base.files import cache_folder, code_digest, digest, note_use, store

# The kernels of a layer can call or read its own source, and that of those before it.
LAYERS = (
    "base", "shapes", "robot", "drives", "sim", "collision", "laws", "proof", "paper", "shield", "hosts", "envs",
    "pictures",
)  # fmt: skip
PATIENCE = 120.0  # s for which a process waits for another one that is compiling the same entry
_SEAL_SIZE = hashlib.sha256().digest_size


@functools.cache
def kernel_folder(layer: str) -> Path:
    """Return the folder for a layer's entries. It is named after all the source that they can call."""
    sources = [f"{each}/**/*" for each in LAYERS[: LAYERS.index(layer) + 1]]
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__
    return cache_folder() / "kernels" / digest(code_digest("scene/model", *sources), versions)[:16]


def _seal(path: Path, content: bytes) -> bytes:
    """Damaged machine code would crash, not raise. A sound file in another's place counts as absent too."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + content).digest()


class KernelCache:
    """One entry's files, behind the methods that Numba calls on a cache."""

    def __init__(self, function: Any, folder: Path) -> None:
        self.cache_path, self._name = folder, f"{function.__module__.removeprefix('safe_el_env.')}.{function.__name__}"

    def _path(self, types: Any, context: Any) -> Path:
        return self.cache_path / f"{self._name}-{digest([*map(str, types)], context.codegen().magic_tuple())}.nbc"

    def has_any(self) -> bool:
        return any(self.cache_path.glob(f"{self._name}-*.nbc"))

    def has(self, types: Any, context: Any) -> bool:
        with contextlib.suppress(OSError):
            return self._path(types, context).exists()
        return False

    @contextlib.contextmanager
    def turn(self, types: Any, context: Any, patience: float = PATIENCE) -> Iterator[bool]:
        """Keep other processes from compiling the same at once. Yield False if one of them still is."""
        with contextlib.ExitStack() as held:
            is_ours = True
            try:
                self.cache_path.mkdir(parents=True, exist_ok=True)
                held.enter_context(filelock.FileLock(self._path(types, context).with_suffix(".lock"), patience))
            except filelock.Timeout:
                is_ours = False
            except (OSError, NotImplementedError):
                pass  # nothing can be locked here, so each process compiles for itself
            yield is_ours

    def load_overload(self, types: Any, context: Any) -> Any:
        context.refresh()
        path = self._path(types, context)
        with contextlib.suppress(Exception):  # whatever is wrong with the file, the remedy is to compile again
            stored = path.read_bytes()
            if stored[:_SEAL_SIZE] == _seal(path, stored[_SEAL_SIZE:]):
                note_use(path)
                return compiler.CompileResult._rebuild(context, *pickle.loads(stored[_SEAL_SIZE:]))
        return None

    def save_overload(self, types: Any, compiled: Any) -> None:
        path, content = self._path(types, compiled.target_context), serialize.dumps(compiled._reduce())
        with contextlib.suppress(OSError), store(path) as draft:  # on a full disk, say, the kernel still runs
            draft.write_bytes(_seal(path, content) + content)
