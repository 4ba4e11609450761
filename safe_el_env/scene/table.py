"""A TOML table whose values are checked as they are read."""

import math
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats.reading import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


_PLAIN = frozenset((float, int, str, bool))


def as_in_toml(value: Any) -> Any:
    """Return a copy of Python's data with the types that a TOML file would give. Anything else stays as it is."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, (list, tuple)):
        return list(value) if _PLAIN.issuperset(map(type, value)) else [as_in_toml(item) for item in value]
    if isinstance(value, Mapping):
        return {key: as_in_toml(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


class Table:
    """`where` is the file and table, for messages. `keys` are those allowed; None allows any."""

    def __init__(self, values: object, where: str, keys: Sequence[str] | None) -> None:
        if not isinstance(values, dict):
            raise SceneError(f"{where} must be a table of keys and values, not {values!r}")
        self.values: dict[str, Any] = values
        self.where = where
        for key in values:
            if keys is not None and key not in keys:
                raise SceneError(f"{where}: {unknown('key', key, keys)}")

    @classmethod
    def read(cls, path: Path) -> "Table":
        """Read a file's top table."""
        text = read_text(path)
        try:
            return cls(tomllib.loads(text.replace("\xa0", " ")), str(path), None)
        except (ValueError, RecursionError) as error:
            hint = "; write paths with / or in 'single quotes'" if "\\" in text else ""
            if text.lstrip().startswith("<"):
                hint = '; a URDF is named from a scene file, as [robot] urdf = "..."'
            elif "\u201c" in text or "\u2018" in text:
                hint = "; use straight quotes"
            raise SceneError(f"{path}: not valid TOML: {error}{hint}") from None

    def refuse(self, key: str, expected: str) -> NoReturn:
        found = f"not {self.values[key]!r}" if key in self.values else "but it is missing"
        raise SceneError(f"{self.where}: {key} must be {expected}, {found}")

    def table(self, key: str, keys: Sequence[str] | None) -> "Table":
        return Table(self.values.get(key, {}), f"{self.where}: [{key}]", keys)

    def flag(self, key: str, default: bool) -> bool:
        value = self.values.get(key, default)
        return value if isinstance(value, bool) else self.refuse(key, "true or false")

    def text(self, key: str, choices: Sequence[str] = ()) -> str | None:
        value = self.values.get(key)
        if value is not None and (not isinstance(value, str) or "\0" in value):
            self.refuse(key, "text in quotes")
        if value is not None and choices and value not in choices:
            raise SceneError(f"{self.where}: {unknown(key, value, choices)}")
        return value

    def texts(self, key: str) -> list[str] | None:
        value = self.values.get(key)
        value = [value] if isinstance(value, str) else value
        if value is not None and not (isinstance(value, list) and all(isinstance(x, str) for x in value)):
            self.refuse(key, 'a list of names, such as ["a", "b"]')
        return value

    def items(self, key: str) -> list[Any]:
        value = self.values.get(key, [])
        return value if isinstance(value, list) else self.refuse(key, "a list")

    def number(self, key: str, above: float = -math.inf) -> float:
        value = self.values.get(key, math.nan)
        if not _is_number(value) or value <= above:
            self.refuse(key, "a finite number" + (f" above {above:g}" if above > -math.inf else ""))
        return float(value)

    def amount(self, key: str) -> float:
        """Read a number from 0 up, which is 0 if it is not given."""
        value = self.values.get(key, 0.0)
        return float(value) if _is_number(value) and value >= 0 else self.refuse(key, "a finite number, 0 or more")

    def positive(self, key: str) -> float | None:
        return self.number(key, above=0.0) if key in self.values else None

    def vector(self, key: str, size: int, default: Sequence[float] | None = None) -> Array:
        value = self.values.get(key, default and list(default))
        if not (isinstance(value, list) and len(value) == size and all(map(_is_number, value))):
            self.refuse(key, f"a list of {size} finite numbers")
        return np.array(value, dtype=float)
