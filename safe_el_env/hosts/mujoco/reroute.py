"""Finds an environment's MuJoCo simulation, and sends its steps elsewhere for a while.

Suites call `mujoco.mj_step`, or `mj_step1` and `mj_step2`, through the module. So while any simulation is rerouted,
two of the module's names are ours. They pass every other simulation's calls on as they are.
"""

import contextlib
import functools
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

from safe_el_env.formats.mjcf_model import Model, library
from safe_el_env.hosts.mujoco.steering import Step

DEPTH, MOST_OBJECTS = 24, 5000
# Gymnasium's wrappers, robosuite, LIBERO and dm_control lead there by these, so they are tried before any other name.
_USUAL = ("env", "_env", "sim", "physics", "_physics", "robot_env", "data", "_data", "_ptr")
_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType)
Trail = tuple[str, ...]
Route = Callable[[Step, Step], None]
_lock = threading.Lock()
_routes: dict[int, Route] = {}  # by the identity of the data
_replaced: dict[str, tuple[Any, Any]] = {}  # for each name, what the module had, and what it was given


def _search(env: object, names: tuple[str, ...] | None) -> Trail | None:
    """Return the shortest chain of attributes that leads to data. Without `names`, any attribute is tried."""
    pending, seen = list[tuple[Trail, object]]([((), env)]), {id(env)}
    for trail, thing in pending:
        if isinstance(thing, library().MjData):
            return trail
        if len(trail) < DEPTH and len(pending) < MOST_OBJECTS and not isinstance(thing, _OPAQUE):
            for name, value in getattr(thing, "__dict__", {}).items():
                if id(value) not in seen and (names is None or name in names):
                    seen.add(id(value))
                    pending.append(((*trail, name), value))
    return None


def find_trail(env: object) -> Trail:
    """Return the attributes that lead to the simulation. They stay the same when a reset builds a new one."""
    trail = _search(env, _USUAL) or _search(env, None)
    if not trail:
        raise TypeError(
            f"found no mujoco.MjData in {env!r}. ShieldedEnv needs an environment on the `mujoco` package, in this "
            "process; for another simulator, use Shield"
        )
    return trail


def simulation_at(env: object, trail: Trail) -> tuple[Model, Any]:
    data: Any = functools.reduce(getattr, trail, env)
    return data.model, data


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
