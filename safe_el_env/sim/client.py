"""One quiet connection to PyBullet, which can never reach another's world."""

import contextlib
import ctypes
import functools
import os
import subprocess
import sys
import threading
import uuid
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


class _OnFirstUse:
    """Stands for the module `pybullet`, and imports it when a name is first read. A `Shield` never reads one."""

    @functools.cached_property
    def _module(self) -> Any:
        with quiet():
            import pybullet
        return pybullet

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # such as a tool's look for `__wrapped__`
            raise AttributeError(name)
        value = vars(self)[name] = getattr(self._module, name)  # so that the next read is as quick as a module's
        return value


bullet: Any = _OnFirstUse()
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


class Connection:
    """An id of PyBullet's, for as long as it is ours, and -1 from then on.

    Anyone can disconnect an id, and the next `connect` gets it again. So ours is known by a token stored in its world.
    """

    def __init__(self, number: int) -> None:
        self.id = number
        self._mark: tuple[int, bytes] | None = None

    def mark(self, body: int) -> None:
        handle = bullet.addUserData(body, "safe_el_env", uuid.uuid4().hex, physicsClientId=self.id)
        self._mark = handle, bullet.getUserData(handle, self.id)

    def is_ours(self) -> bool:
        connected = self.id >= 0 and bullet.isConnected(self.id)
        if not connected or (self._mark and bullet.getUserData(self._mark[0], self.id) != self._mark[1]):
            self.id = -1
        return self.id >= 0

    def close(self) -> None:
        if self.is_ours():
            with quiet(), contextlib.suppress(bullet.error):
                bullet.disconnect(self.id)
        self.id = -1


class Client:
    """PyBullet's functions, bound to one connection. Once it is closed, by anyone, they raise `bullet.error`.

    The `id` of its `connection` is ours, and quicker to read.
    """

    def __init__(self, window: bool = False) -> None:
        with quiet():
            self.connection = Connection(bullet.connect(bullet.GUI if window else bullet.DIRECT))
        weakref.finalize(self, self.connection.close)
        if window:
            _windows.add(self)

    @property
    def id(self) -> int:
        """For direct calls of PyBullet, which are quicker. Ask `is_open` before a run of them."""
        return self.connection.id

    def mark(self, body: int) -> None:
        """Store a token on a body that is never removed, to tell this connection from a later one with its id."""
        self.connection.mark(body)

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a connection to PyBullet cannot be copied")

    def __getattr__(self, name: str) -> Any:
        return functools.partial(getattr(bullet, name), physicsClientId=self.id if self.is_open() else -1)

    def is_open(self) -> bool:
        """Return False once closed, by `close`, by `pybullet.disconnect` or by the user closing the window."""
        return self.connection.is_ours()

    @contextlib.contextmanager
    def until_closed(self) -> Iterator[None]:
        """End the block quietly if it fails because the user has closed the window."""
        try:
            yield
        except Exception:
            if self.is_open():
                raise

    def close(self) -> None:
        self.connection.close()
