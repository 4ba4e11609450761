"""A first run compiles on every core.

An entry is compiled for the types of its arguments, which a run learns only as it builds them, and it builds the
slowest to compile last. So other processes build the same things for an arm with no solids, which takes no time, and
begin at that end. They leave their entries in the cache. Nothing depends on them: the run compiles what they do not.
"""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from numba.core import event

from safe_el_env.base.calls import PLAIN_PYTHON
from safe_el_env.base.cores import usable_cores
from safe_el_env.base.jit import Request, can_cache, entries, putting_off
from safe_el_env.base.kernel_cache import LAYERS
from safe_el_env.base.progress import progress
from safe_el_env.drives.tuning import TICK
from safe_el_env.laws.choice import Choice
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.file import load_scene
from safe_el_env.shield import step
from safe_el_env.shield.watch import ROUGH

MOST_HELPERS = 7  # with more, they would all wait for the slowest entry
_HELPER = """
import json, os, sys, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()  # it ends with its parent
sys.path[:] = json.loads(sys.argv[1])
from {} import rehearse
rehearse()
"""
_SLOWEST: Any = step._take_step


def bare_setup() -> Setup:
    """Return the setup of an arm with nothing to cover."""
    scene = load_scene("SafeEL/SixDof-v1")
    return Setup(replace(scene, robot=replace(scene.robot, links=[]), obstacles=[]))


def compile_what_is_free(requests: list[Request]) -> None:
    """Compile, from the last to the first, the entries that no other process has taken."""
    for function, types in reversed(requests):
        if not function._cache.has(types, function.targetctx):
            with function._cache.turn(types, function.targetctx, patience=0.0) as is_ours:
                if is_ours:
                    function.compile_now(types)


def rehearse() -> None:
    """Compile what a `Stepper` needs."""
    with putting_off() as requests:
        step.Stepper(bare_setup(), Choice("smooth", True), TICK, ROUGH)
    compile_what_is_free(sorted(requests, key=lambda request: request[0] is _SLOWEST))


@contextlib.contextmanager
def _helpers(module: str) -> Iterator[None]:
    cache = _SLOWEST._cache
    command = [sys.executable, "-c", _HELPER.format(module), json.dumps([*map(str, sys.path)])]
    environment, quiet = os.environ | {"SAFE_EL_CACHE": str(cache.cache_path.parents[1])}, subprocess.DEVNULL
    with contextlib.ExitStack() as running:
        is_first = running.enter_context(cache.turn((), _SLOWEST.targetctx, patience=0.0))  # of several workers
        can_help = is_first and can_cache() and sys.executable and not getattr(sys, "frozen", False)
        with contextlib.suppress(OSError):
            for _ in range(min(usable_cores() - 1, MOST_HELPERS) if can_help else 0):
                helper = subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
                running.enter_context(helper)
                running.callback(helper.kill)
        yield


class _Counter(event.Listener):
    """Shows how many of some entries are ready. A run needs most of them, but not all."""

    def __init__(self, bar: Any, functions: list[Any]) -> None:
        self._bar, self._left = bar, functions

    def on_start(self, happening: event.Event) -> None:
        """Wait for its end."""

    def on_end(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] in self._left:
            before, self._left = len(self._left), [x for x in self._left if not (x.overloads or x._cache.has_any())]
            self._bar.update(before - len(self._left))


@contextlib.contextmanager
def head_start(module: str = __name__) -> Iterator[None]:
    """If the shield's step has yet to be compiled, show a bar, and have other cores run a module's `rehearse`."""
    if PLAIN_PYTHON or _SLOWEST.overloads or _SLOWEST._cache.has_any():
        yield
        return
    layers = set(LAYERS[: LAYERS.index(module.split(".")[1]) + 1]) - {"paper"}
    needed = [x for x in entries if x.__module__.split(".")[1] in layers and ".mujoco." not in x.__module__]
    with (
        _helpers(module),
        progress("compiling", len(needed), "kernel", smoothing=0.0) as bar,
        event.install_listener("numba:compile", _Counter(bar, needed)),
    ):
        yield
