"""Array types, and checks on numbers that come from callers."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
JointValues: TypeAlias = "ArrayLike | Mapping[str, Any]"


def record_type(**fields: Any) -> "np.dtype[Any]":
    """Return a dtype whose elements have the fields as attributes, in kernels and in plain Python alike.

    A field is a type, or a type and a shape. It cannot share a name with an attribute of arrays, such as `size`.
    """
    return np.dtype((np.record, list(fields.items())))


def concatenate(parts: Sequence[Array], dtype: "np.dtype[Any]") -> Array:
    """Join flat arrays of one record type, or none. NumPy would drop the type, and take long over the fields."""
    as_bytes = [np.ascontiguousarray(part).view(np.uint8) for part in parts]
    return np.concatenate([np.zeros(0, dtype=np.uint8), *as_bytes]).view(dtype)


def copied(array: Array) -> Array:
    """Copy a contiguous array by its bytes, which for records is far quicker."""
    return concatenate([array.ravel()], array.dtype).reshape(array.shape)


def _by_name(values: Mapping[str, Any], name: str, joints: Sequence[str] | None) -> list[Any]:
    if joints is None:
        raise ValueError(f"{name} must be a list of numbers, since it has no joint names to go by")
    if missing := [joint for joint in joints if joint not in values]:
        has = ", ".join(map(repr, values)) or "no keys"
        raise ValueError(f"{name} lacks {', '.join(map(repr, missing))}; it has {has}")
    return [values[joint] for joint in joints]


def joint_vector(value: JointValues, size: int, name: str, joints: Sequence[str] | None = None) -> Array:
    """Return a float64 copy of `value`, or raise `ValueError` unless it is `size` finite numbers.

    A mapping gives them by the names in `joints`. Its other names are ignored.
    """
    if type(value) is not np.ndarray and isinstance(value, Mapping):  # the first test is far quicker
        value = _by_name(value, name, joints)
    try:
        vector = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {size} numbers, not {value!r}") from None
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {vector.shape}")
    if not (math.isfinite(sum(vector.tolist())) or np.isfinite(vector).all()):  # the sum is quicker, but can overflow
        raise ValueError(f"{name} must be finite, not {vector}")
    return vector


def plain_number(value: Any) -> Any:
    """Return a NumPy number or flag, or an array of no dimensions, as Python's own; and anything else as it is."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.floating):
        return float(value)  # `item` would leave a long double as it is
    return value.item() if isinstance(value, np.integer | np.bool_) else value


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an `int`, or raise `ValueError` unless it is an integer of at least `least`."""
    value = plain_number(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def finite_number(value: Any, name: str, least: float = 0.0) -> float:
    """Return `value` as a `float`, or raise `ValueError` unless it is a finite number of at least `least`."""
    value = plain_number(value)
    if not isinstance(value, numbers.Real) or not least <= float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number, {least:g} or more, not {value!r}")
    return float(value)


def wrapped(angles: Array, where: ArrayLike) -> Array:
    """Return angles brought into [-pi, pi) where a flag is set, and else as they are."""
    return np.where(where, (angles + np.pi) % (2 * np.pi) - np.pi, angles)
