"""The package's error and warning, and the wording that they share."""

import difflib
from collections.abc import Iterable


class SceneError(ValueError):
    """A scene, robot, mesh or ball file cannot be used. The message names the file, place and mend."""


class SceneWarning(UserWarning):
    """Something in a scene was repaired or assumed. `safe-el check` lists these too."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """Return the message for a misspelt name: the nearest valid one, then all of them."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.0)
    if not nearest:
        return f"unknown {kind} {name!r}; there are none"
    return f"unknown {kind} {name!r}; did you mean {nearest[0]!r}? Valid: {', '.join(choices)}"


def missing_extra(what: str, extra: str) -> str:
    """Return the message for a feature whose optional dependency is not installed."""
    return f"{what} needs the '{extra}' extra; in the project's folder, run: pip install \".[{extra}]\""
