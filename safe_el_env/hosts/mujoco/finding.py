"""Where an environment keeps its MuJoCo simulation."""

import functools
import types
from typing import Any

from safe_el_env.formats.mjcf_model import Model, library

DEPTH, MOST_OBJECTS = 24, 5000
# Gymnasium's wrappers, robosuite, LIBERO and dm_control lead there by these, so they are tried before any other name.
_USUAL = ("env", "_env", "sim", "physics", "_physics", "robot_env", "data", "_data", "_ptr")
_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType)
Trail = tuple[str, ...]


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
