"""What can be evaluated or trained on: a scene, any registered id, or a function that makes an environment."""

import functools
import importlib
import os
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from safe_el_env.base.arrays import whole_number
from safe_el_env.base.callables import import_callable, search_in
from safe_el_env.envs.arm import ArmEnv
from safe_el_env.envs.make import overriding
from safe_el_env.envs.safety_filter import SafetyFilter
from safe_el_env.envs.wrappers import SafetyGymnasiumAdapter, wrappers_of
from safe_el_env.laws.choice import BARE, SHIELDED, LawSource
from safe_el_env.scene.file import ANY_ARM, BUILT_IN, SceneSource, built_in_id

Env = gym.Env[Any, Any]
Maker = Callable[[], Env]
EnvSource = SceneSource | Maker


def names_a_maker(source: EnvSource) -> bool:
    """Tell a user's id, "module:id" or "module:function" from a scene's path, and from our own ids."""
    if not isinstance(source, str) or source.removeprefix("safe_el_env:") in (*BUILT_IN, ANY_ARM):
        return False
    module, colon, _ = source.partition(":")
    is_module = all(part.isidentifier() for part in module.split(".")) and module != "safe_el_env"
    is_file = os.path.exists(source) or source.lower().endswith(".toml")
    return not is_file and (source in gym.registry or bool(colon and is_module))


def maker_of(source: EnvSource, folder: str = ".") -> Maker | None:
    """Return what makes a user's environment, or None for a scene. A module is sought in `folder` too."""
    if callable(source) or not names_a_maker(source):
        return source if callable(source) else None
    name = str(source)
    if name not in gym.registry:
        module, _, name = name.partition(":")
        search_in(folder)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*Overriding environment")  # modules are imported afresh
                importlib.import_module(module)
        except Exception as error:
            raise ValueError(f"cannot load the environment {source!r}: {type(error).__name__}: {error}") from None
    if name in gym.registry:
        return functools.partial(gym.make, gym.registry[name], disable_env_checker=True)
    return import_callable(str(source), folder, "environment")


def filter_in(env: Env) -> SafetyFilter | None:
    return next((each for each in wrappers_of(env) if isinstance(each, SafetyFilter)), None)


def _with_time_limit(env: Env, steps: int | None) -> Env:
    limits = [each for each in wrappers_of(env) if isinstance(each, gym.wrappers.TimeLimit)]
    if steps is None and not limits:
        raise ValueError("the environment has no TimeLimit, so an episode may never end; give max_episode_steps")
    if steps is not None and not limits:
        return gym.wrappers.TimeLimit(env, steps)
    for each in limits:
        each._max_episode_steps = steps or each._max_episode_steps
    return env


def _is_shielded(law: LawSource, shield: bool | None) -> bool:
    return bool(shield) or (isinstance(law, str) and law.endswith(SHIELDED))


def _made_by(maker: Maker, law: LawSource | None, options: dict[str, Any]) -> Env:
    """The options go to the `gym.make` within, and the law takes the place of the environment's own."""
    steps, shield = options.pop("max_episode_steps", None), options.pop("shield", None)
    detour = options.pop("detour", None)
    with overriding(options):
        env = maker()
    if not (isinstance(env, gym.Env) and isinstance(env.unwrapped, ArmEnv)):
        raise ValueError(f"expected a single SafeEL environment, with or without wrappers, but got {env!r}")
    if any(isinstance(each, SafetyGymnasiumAdapter) for each in wrappers_of(env)):
        raise ValueError("the environment must step as Gymnasium's do; make it without SafetyGymnasiumAdapter")
    if law is not None and (own := filter_in(env)):
        own.choose_law(law, shield, _is_shielded(law, shield) and (own.choice.detour if detour is None else detour))
    elif law is not None and (law != BARE or shield):
        env = SafetyFilter(env, law, shield=shield, detour=bool(detour))
    return _with_time_limit(env, steps)


def make(source: EnvSource, law: LawSource | None, **options: Any) -> Env:
    """Make an environment with `gym.make`'s options. The law "none" gives the bare arm, and None the source's own.

    `detour` is left out for a law that has no shield, so that one set of options serves for a comparison.
    """
    if law is not None and not _is_shielded(law, options.get("shield")):
        options.pop("detour", None)
    whole_number(options.get("max_episode_steps", 1), "max_episode_steps")
    if maker := maker_of(source):
        return _made_by(maker, law, options)
    assert not callable(source)
    name = built_in_id(source)
    chosen: dict[str, Any] = {"safety_filter": False} if law == BARE and not options.get("shield") else {"law": law}
    scene: dict[str, Any] = {} if name else {"scene": source}
    return gym.make(name or ANY_ARM, disable_env_checker=True, **scene, **chosen, **options)
