"""The statistics that Stable-Baselines3's `VecNormalize` saved beside a model.

The file is a pickle, and loading one can run any code. So it is read with nothing imported: every class
and function that it names becomes a record of its arguments, and the arrays are rebuilt from those.
"""

import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array

_SHARED_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")


class _Record:
    """Stands for a call that the file asks for, and keeps what it is given."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        """Let it stand for an ordered dict, whose items are not needed."""


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return _Record


def _array(record: _Record) -> Array:
    if record.state is None:  # from pickle's protocol 5 on
        data, dtype, shape = record.arguments[:3]
    else:
        _, shape, dtype, _, data = record.state
    return np.frombuffer(bytes(data), {"f4": np.float32, "f8": np.float64}[dtype.arguments[0]]).reshape(shape)


def statistics_beside(model: Path, shared_too: bool) -> Path | None:
    """Find statistics by the model's name, or else by a name that any model in its folder may share."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", model.stem)  # as `CheckpointCallback` names them
    names = [f"{model.stem}_{name}" for name in _SHARED_NAMES] + [f"{checkpoint}.pkl", f"{model.stem}.pkl"]
    places = [model.with_name(name) for name in names]
    if shared_too:  # the RL Zoo has them in a folder of the model's name
        places += [folder / name for folder in (model.with_suffix(""), model.parent) for name in _SHARED_NAMES]
    return next((place for place in places if place.is_file()), None)


def _scaler(moments: _Record, settings: dict[str, Any], shape: Any) -> Callable[[Array], Array]:
    mean, spread = _array(moments.state["mean"]), np.sqrt(_array(moments.state["var"]) + settings["epsilon"])
    if mean.shape != shape:
        raise ValueError(f"they are for observations of shape {mean.shape}, and the model takes {shape}")
    limit = float(settings["clip_obs"])
    return lambda observation: ((observation - mean) / spread).clip(-limit, limit).astype(np.float32)


def read_normalizer(path: Path, space: Any) -> Callable[[Any], Any]:
    """Return what `VecNormalize` did to the observations of a space, which may be a dict."""
    try:
        with path.open("rb") as stream:
            settings = _Reader(stream).load().state
        if not settings["norm_obs"]:
            return lambda observation: observation
        moments = settings["obs_rms"]
        if not isinstance(moments, dict):
            return _scaler(moments, settings, space.shape)
        scalers = {key: _scaler(each, settings, space[key].shape) for key, each in moments.items()}
    except Exception as error:  # a damaged file can raise nearly anything
        raise ValueError(f"{path}: cannot be used as this model's VecNormalize statistics: {error}") from None
    return lambda goals: goals | {key: scale(goals[key]) for key, scale in scalers.items()}
