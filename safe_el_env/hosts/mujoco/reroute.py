"""Sends the steps of one MuJoCo simulation elsewhere, for a while.

Suites call `mujoco.mj_step`, or `mj_step1` and `mj_step2`, through the module. So while any simulation is rerouted,
two of the module's names are ours. They pass every other simulation's calls on as they are.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from safe_el_env.formats.mjcf_model import Model, library
from safe_el_env.hosts.mujoco.steering import Step

Route = Callable[[Step, Step], None]
_lock = threading.Lock()
_routes: dict[int, Route] = {}  # by the identity of the data
_replaced: dict[str, tuple[Any, Any]] = {}  # for each name, what the module had, and what it was given


def _switches(step: Any, finish: Any) -> dict[str, Any]:
    def mj_step(m: Model, d: Any, nstep: int = 1) -> None:
        if (route := _routes.get(id(d))) is None:
            step(m, d, nstep)
        else:
            for _ in range(nstep):
                route(step, finish)

    def mj_step2(m: Model, d: Any) -> None:
        if (route := _routes.get(id(d))) is None:
            finish(m, d)
        else:
            route(finish, finish)

    return {"mj_step": (step, mj_step), "mj_step2": (finish, mj_step2)}


@contextlib.contextmanager
def rerouted(data: Any, route: Route) -> Iterator[None]:
    """Have each tick of the data call `route`, with the function that was called for it and the true `mj_step2`."""
    mujoco = library()
    with _lock:
        if id(data) in _routes:
            raise RuntimeError("this simulation is being stepped behind a ShieldedEnv already; wrap it only once")
        if not _routes:
            _replaced.update(_switches(mujoco.mj_step, mujoco.mj_step2))
            for name, (_, ours) in _replaced.items():
                setattr(mujoco, name, ours)
        _routes[id(data)] = route
    try:
        yield
    finally:
        with _lock:
            del _routes[id(data)]
            for name, (theirs, ours) in () if _routes else _replaced.items():
                if getattr(mujoco, name) is ours:  # else someone else has replaced it since, and will restore ours
                    setattr(mujoco, name, theirs)
