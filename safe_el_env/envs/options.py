"""`gym.make`'s arguments in a form that JSON can hold, and that `gym.make` takes back."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_el_env.base.arrays import plain_number
from safe_el_env.drives.parameters import Parameters


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Parameters):
        return dataclasses.asdict(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return plain_options(value)
    if hasattr(value, "vertices") and hasattr(value, "faces"):
        return plain_options({"vertices": value.vertices, "faces": value.faces})
    value = plain_number(value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _plain(value) for name, value in options.items()}
