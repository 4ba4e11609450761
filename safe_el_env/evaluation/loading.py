"""From the name of a policy to the policy."""

import inspect
import os
import pickle
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from safe_el_env.base.callables import callable_name, import_callable
from safe_el_env.base.errors import unknown
from safe_el_env.base.files import digest
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.models import ModelPolicy
from safe_el_env.evaluation.policies import BUILT_IN, Policy, why_not_built_in
from safe_el_env.evaluation.user_modules import FreshImports
from safe_el_env.laws.choice import is_own

PolicySource = str | Callable[..., Any]


def is_model(source: PolicySource) -> bool:
    return isinstance(source, str) and source.lower().endswith(".zip")


def normalize(source: PolicySource | os.PathLike[str]) -> PolicySource:
    """Make a model's path absolute, since workers and replays may start elsewhere."""
    name = os.fspath(source) if isinstance(source, os.PathLike) else source
    if isinstance(name, str) and name not in BUILT_IN and os.path.isfile(f"{name}.zip"):
        name = f"{name}.zip"  # Stable-Baselines3 adds the suffix when it saves
    return os.path.abspath(str(name)) if is_model(name) else name


def policy_name(source: PolicySource) -> str:
    return source if isinstance(source, str) else callable_name(source)


def _import(name: str, folder: str) -> Callable[..., Any]:
    if ":" not in name:
        raise ValueError(f"{unknown('policy', name, BUILT_IN)}; or module:callable, or a model's .zip")
    return import_callable(name, folder, "policy")


def is_built_in(source: PolicySource) -> bool:
    return isinstance(source, str) and source in BUILT_IN


def imports_for(policy: PolicySource | os.PathLike[str], others: Iterable[Any] = ()) -> FreshImports | None:
    """Return fresh imports if a user's code is named, which means what is on disk now. An object needs none.

    The `others` are laws, a task, and what makes the environment.
    """
    named_policy = not (callable(policy) or policy in tuple(BUILT_IN))
    names = [each for each in others if isinstance(each, str) and not each.startswith("safe_el_env")]
    return FreshImports() if named_policy or any(map(is_own, names)) else None


def policy_digest(source: PolicySource, folder: str, statistics: str = "") -> str:
    """Check that a policy can be found, and hash it, or the file that defines it, but not what that reads."""
    if is_built_in(source):
        return ""
    if is_model(source):
        if not os.path.isfile(str(source)):
            raise ValueError(f"{source}: no such model file")
        return digest(*(Path(path).read_bytes() for path in (str(source), statistics) if path))
    if isinstance(source, str):
        file = getattr(inspect.getmodule(_import(source, folder)), "__file__", None)
        return digest(Path(file).read_bytes()) if file and os.path.isfile(file) else ""
    if not callable(source):
        raise ValueError(f"a policy is a name or a callable, not {source!r}")
    try:
        return digest(cloudpickle.dumps(source))
    except (TypeError, pickle.PicklingError):  # it cannot be told from another, so it matches none
        return uuid.uuid4().hex


def policy_factory(
    source: PolicySource, folder: str, statistics: str, env: gym.Env[Any, Any]
) -> Callable[[int], Policy]:
    """Return a function that makes the policy for the episode of a seed."""
    arm = arm_of(env)
    if isinstance(source, str) and source in BUILT_IN:
        if reason := why_not_built_in(source, env):
            raise ValueError(f"the policy {source!r} {reason}; change that, or give a policy of your own")
        return lambda seed: BUILT_IN[source](arm, np.random.default_rng([seed, 1]))
    if is_model(source):
        policy = ModelPolicy(str(source), folder, statistics, env)
        return lambda seed: policy
    found: Any = _import(source, folder) if isinstance(source, str) else source
    return lambda seed: found() if isinstance(found, type) else found


def is_user_code(source: PolicySource, factory: Callable[[int], Policy]) -> bool:
    """Tell whether a policy depends on code that no digest covers, so that only playing it shows what it does."""
    if is_model(source):
        policy = factory(0)
        return not (isinstance(policy, ModelPolicy) and policy.has_stock_parts_only())
    return not is_built_in(source)
