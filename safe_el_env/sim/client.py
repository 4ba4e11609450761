"""One quiet connection to PyBullet, which can never reach another's world."""

import contextlib
import ctypes
import functools
import os
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any

_redirecting = threading.RLock()  # descriptors belong to the process, not the thread


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        if stream:
            stream.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence what C code prints."""
    _flush()
    with _redirecting, open(os.devnull, "w") as sink, contextlib.ExitStack() as undo:
        for descriptor in (1, 2):
            with contextlib.suppress(OSError):  # a daemon may have closed it
                saved = os.dup(descriptor)
                undo.callback(os.close, saved)
                undo.callback(os.dup2, saved, descriptor)
                os.dup2(sink.fileno(), descriptor)
        undo.callback(_flush)
        yield


with quiet():
    import pybullet as bullet

_windows: "weakref.WeakSet[Client]" = weakref.WeakSet()


@functools.cache
def _display_works(display: str) -> bool:
    # PyBullet ends the process if it cannot open its window, so try that in another.
    probe = [sys.executable, "-c", "import pybullet as p; print(p.connect(p.GUI), 'opened'); p.disconnect()"]
    try:
        return bool(display) and b"0 opened" in subprocess.run(probe, capture_output=True, timeout=60).stdout
    except subprocess.TimeoutExpired:
        return False


def window_problem() -> str | None:
    """Return why a window cannot be opened, or None if it can."""
    if any(client.is_open() for client in _windows):
        return "PyBullet allows one window a process, and one is open"
    if sys.platform.startswith("linux") and not _display_works(os.environ.get("DISPLAY", "")):
        return "there is no display with OpenGL"
    return None


class Client:
    """PyBullet's functions, bound to one connection. Ids are reused, so a closed one is forgotten."""

    def __init__(self, window: bool = False) -> None:
        with quiet():
            self.id = bullet.connect(bullet.GUI if window else bullet.DIRECT)
        self._disconnect = weakref.finalize(self, _disconnect, self.id)
        if window:
            _windows.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a connection to PyBullet cannot be copied")

    def __getattr__(self, name: str) -> Any:
        return functools.partial(getattr(bullet, name), physicsClientId=self.id)

    def is_open(self) -> bool:
        """Return False once closed, by `close` or by the user closing the window."""
        return self.id >= 0 and bool(bullet.isConnected(self.id))

    @contextlib.contextmanager
    def until_closed(self) -> Iterator[None]:
        """End the block quietly if it fails because the user has closed the window."""
        try:
            yield
        except Exception:
            if self.is_open():
                raise

    def close(self) -> None:
        self._disconnect()
        self.id = -1


def _disconnect(client: int) -> None:
    with quiet(), contextlib.suppress(bullet.error):
        bullet.disconnect(client)
