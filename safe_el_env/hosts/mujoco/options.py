"""The arguments of `MujocoShield`, as far as they can be checked without a model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from safe_el_env.base.arrays import finite_number
from safe_el_env.laws.choice import LawSource, flag, parse_law
from safe_el_env.laws.settings import RESHAPING

Names = str | Iterable[str]
Velocities = float | Mapping[str, float]


def _names(value: Names | None, argument: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f'{argument} must be a name or a list of names, such as ["a", "b*"], not {value!r}')
    return names


def _above_zero(value: Any, argument: str) -> float:
    if (number := finite_number(value, argument)) == 0:
        raise ValueError(f"{argument} must be above zero")
    return number


def _velocities(value: Velocities) -> Velocities:
    if not isinstance(value, Mapping):
        return _above_zero(value, "max_velocity, unless it maps joints' names to numbers,")
    return {name: _above_zero(limit, f"max_velocity of {name!r}") for name, limit in value.items()}


@dataclass(frozen=True)
class Options:
    """`MujocoShield` says what each is."""

    avoid: tuple[str, ...]
    joints: tuple[str, ...] | None
    hand: tuple[str, ...] | None
    margin: float
    law: LawSource
    max_acceleration: float | None
    active: bool
    only_avoid: bool = False
    max_velocity: Velocities | None = None
    detour: bool = False

    @classmethod
    def checked(
        cls, avoid: Names | None, joints: Names | None, hand: Names | None, margin: float, law: LawSource,
        max_acceleration: float | None, active: bool, only_avoid: bool, max_velocity: Velocities | None, detour: bool,
    ) -> "Options":  # fmt: skip
        if not 0 < (margin := finite_number(margin, "margin")) <= 0.5:
            raise ValueError(f"margin is in metres, and must be above 0 and at most 0.5, not {margin}")
        if parse_law(law).law in RESHAPING:
            raise ValueError(f"the law {law!r} needs a raster, which cannot follow a running model; use 'smooth'")
        return cls(
            _names(avoid, "avoid") or (),
            _names(joints, "joints"),
            _names(hand, "hand"),
            margin,
            law,
            None if max_acceleration is None else _above_zero(max_acceleration, "max_acceleration"),
            flag(active, "active"),
            flag(only_avoid, "only_avoid"),
            None if max_velocity is None else _velocities(max_velocity),
            flag(detour, "detour"),
        )
