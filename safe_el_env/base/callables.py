"""Users' functions and classes, by name."""

import functools
import importlib
import os
import sys
from collections.abc import Callable
from typing import Any


def callable_name(function: Callable[..., Any]) -> str:
    named: Any = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


def search_in(folder: str) -> None:
    """Have imports look in a folder, after Python's own path."""
    if os.path.abspath(folder) not in sys.path:
        sys.path.append(os.path.abspath(folder))


def import_callable(name: str, folder: str, what: str) -> Callable[..., Any]:
    """Import "module:callable". The module is sought in `folder` after Python's own path."""
    module, _, attribute = name.partition(":")
    search_in(folder)
    try:
        found = functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        raise ValueError(f"cannot load the {what} {name!r}: {type(error).__name__}: {error}") from None
    if not callable(found):
        raise ValueError(f"the {what} {name!r} is not callable")
    return found
