"""Steps that are taken and then undone, by putting back the bytes of every array that they can reach."""

import copy
import functools
import types
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import Bundle, Call
from safe_el_env.collision.nodes import NODE
from safe_el_env.collision.search.barriers import ENTRY, HEAD
from safe_el_env.laws.own_law import OwnLaw
from safe_el_env.laws.setup import Setup
from safe_el_env.proof.guard import Guard
from safe_el_env.scene.model import Obstacle, Robot, Scene
from safe_el_env.shapes.solids import Solids

# These are large, and need not be put back. No step changes the trees or the scene, and the fronts of a search change
# no result.
_LEFT_ALONE, _KINDS_LEFT_ALONE = (Setup, Scene, Robot, Obstacle, Solids), (NODE, ENTRY, HEAD)


def _parts_of(thing: Any) -> list[Any]:
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args]
    if isinstance(thing, types.MethodType):
        return [thing.__self__]
    if isinstance(thing, Bundle | Call):
        return [value for name, value in vars(thing).items() if name != "_table"]
    if isinstance(thing, tuple | list | dict):
        return list(thing.values() if isinstance(thing, dict) else thing)
    is_ours = type(thing).__module__.startswith("safe_el_env.") and hasattr(thing, "__dict__")
    return list(vars(thing).values()) if is_ours else []


def _whole(thing: Any) -> Any:
    while isinstance(thing, np.ndarray) and isinstance(thing.base, np.ndarray) and thing.dtype not in _KINDS_LEFT_ALONE:
        thing = thing.base
    return thing


def _arrays_in(roots: Sequence[Any], left_alone: tuple[type, ...]) -> Iterator[Array]:
    """Yield the arrays that some of our objects can reach, each whole and once."""
    left, seen = list(roots), set[int]()
    while left:
        thing = _whole(left.pop())
        if id(thing) in seen or isinstance(thing, left_alone):
            continue
        seen.add(id(thing))
        if not isinstance(thing, np.ndarray):
            left += _parts_of(thing)
        elif thing.size and thing.flags.writeable and not (thing.dtype in _KINDS_LEFT_ALONE or thing.dtype.hasobject):
            yield thing


def _copy(targets: list[memoryview], sources: list[memoryview]) -> None:
    for target, source in zip(targets, sources):
        target[:] = source


class Undo:
    """Whenever a `with` block on it ends, the `roots` are as they were at the last `save`. It serves while it `fits`.

    A user's `law` is tried on a copy. Objects of the types `left_alone` are for the caller to put back.
    """

    def __init__(self, roots: Sequence[Any], guard: Guard | None, law: Any, left_alone: tuple[type, ...] = ()) -> None:
        self._guard, self._law = guard, law if isinstance(law, OwnLaw) else None
        self._instance: Any = None
        self._made_for, arrays = self._structure(), _arrays_in(roots, _LEFT_ALONE + left_alone)
        self._views = [each.ravel(order="K").view(np.uint8).data for each in arrays]
        self._saved = [memoryview(bytearray(len(view))) for view in self._views]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of its owner makes its own

    def _structure(self) -> list[Any]:
        """A guard has new arrays whenever it has new parts or covers."""
        return [self._guard.parts, self._guard.covers] if self._guard else []

    def fits(self) -> bool:
        return all(now is then for now, then in zip(self._structure(), self._made_for))

    def save(self) -> None:
        _copy(self._saved, self._views)
        self._instance = self._law.instance if self._law else None

    def __enter__(self) -> None:
        if self._law and not (self._instance is None and isinstance(self._law.source, type)):
            try:
                self._law.instance = copy.deepcopy(self._law.source if self._instance is None else self._instance)
            except Exception as error:  # an object's own copying can raise anything
                raise ValueError(
                    f"preview needs a copy of your law, which copy.deepcopy cannot make: {error}"
                ) from None

    def __exit__(self, *exception: object) -> None:
        _copy(self._views, self._saved)
        if self._guard:
            self._guard.forget_undone_covers()
        if self._law:
            self._law.instance = self._instance
