"""Finds an environment's MuJoCo simulation, and sends its steps elsewhere for a while.

Suites call `mujoco.mj_step`, or `mj_step1` and `mj_step2`, through the module. So while any simulation is rerouted,
two of the module's names are ours. They pass every other simulation's calls on as they are.
"""

import functools
import threading
import types
from collections.abc import Callable
from typing import Any, Protocol

from safe_el_env.formats.mjcf_model import Model, library
from safe_el_env.hosts.mujoco.steering import Step

DEPTH, MOST_OBJECTS = 24, 5000
# Gymnasium's wrappers, robosuite, LIBERO and dm_control lead there by these, so they are tried before any other name.
_USUAL = ("env", "_env", "sim", "physics", "_physics", "robot_env", "data", "_data", "_ptr")
_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType)
Trail = tuple[str, ...]
_lock = threading.RLock()
_routes: tuple["Route", ...] = ()  # it is replaced whole, so that other threads can read it
_replaced: dict[str, tuple[Any, Any]] = {}  # for each name, what the module had, and what it was given


class Route(Protocol):
    """Takes the ticks of one simulation."""

    def claims(self, data: Any) -> bool:
        """Return whether some data are that simulation's, which may have been made anew in this very step."""

    def take_tick(self, model: Model, data: Any, step: Step, finish: Step) -> None:
        """`step` is the true function that was called, and `finish` the true `mj_step2`."""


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


def data_at(env: object, trail: Trail) -> Any:
    """Return the data, or None while the environment is between two simulations."""
    return functools.reduce(lambda holder, name: getattr(holder, name, None), trail, env)


def simulation_at(env: object, trail: Trail) -> tuple[Model, Any]:
    """Data know the model that they were made for. An environment may step them with a copy, kept beside them."""
    holder, data = data_at(env, trail[:-1]), data_at(env, trail)
    beside = getattr(holder, "__dict__", {}).get(trail[-1].replace("data", "model"))
    return beside if isinstance(beside, library().MjModel) else data.model, data


def _switches(step: Any, finish: Any) -> dict[str, Any]:
    def route_of(d: Any) -> Route | None:
        for route in _routes:
            if route.claims(d):
                return route
        return None

    def mj_step(m: Model, d: Any, nstep: int = 1) -> None:
        if (route := route_of(d)) is None:
            step(m, d, nstep)
        else:
            for _ in range(nstep):
                route.take_tick(m, d, step, finish)

    def mj_step2(m: Model, d: Any) -> None:
        if (route := route_of(d)) is None:
            finish(m, d)
        else:
            route.take_tick(m, d, finish, finish)

    return {"mj_step": (step, mj_step), "mj_step2": (finish, mj_step2)}


def _release(route: Route) -> None:
    global _routes
    mujoco = library()
    with _lock:
        _routes = tuple(each for each in _routes if each is not route)
        for name, (theirs, ours) in () if _routes else _replaced.items():
            if getattr(mujoco, name) is ours:  # else someone else has replaced it since, and will restore ours
                setattr(mujoco, name, theirs)


def rerouted(data: Any, route: Route, call: Callable[[], Any]) -> Any:
    """Return what a call does, while the route takes the ticks of the data."""
    global _routes
    mujoco = library()
    if any(each is not route and each.claims(data) for each in _routes):
        raise RuntimeError("this simulation is being stepped behind a ShieldedEnv already; wrap it only once")
    try:
        try:
            with _lock:
                if not _routes:
                    _replaced.update(_switches(mujoco.mj_step, mujoco.mj_step2))
                    for name, (_, ours) in _replaced.items():
                        setattr(mujoco, name, ours)
                _routes += (route,)
            return call()
        finally:
            _release(route)
    except BaseException:
        _release(route)  # Ctrl-C may have come in the midst of the first
        raise
