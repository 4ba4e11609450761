"""What a step would do. The step itself is taken, and then all that it may have changed is put back."""

import copy
import functools
import types
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import Bundle, Call
from safe_el_env.collision.nodes import NODE
from safe_el_env.collision.search.barriers import ENTRY, HEAD
from safe_el_env.envs.stepping import CannotBeUndone
from safe_el_env.laws.own_law import OwnLaw
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.model import Obstacle, Robot, Scene
from safe_el_env.shapes.solids import Solids
from safe_el_env.sim.physics import Physics

if TYPE_CHECKING:
    from safe_el_env.envs.arm import ArmEnv

# These are large, and need not be put back. No step changes the trees or the scene, the fronts of a search change no
# result, and PyBullet has a `memory` of its own.
_LEFT_ALONE, _KINDS_LEFT_ALONE = (Setup, Scene, Robot, Obstacle, Solids, Physics), (NODE, ENTRY, HEAD)


class _Fields(NamedTuple):
    q: Array
    intervened: Array
    correction: Array
    cost: Array


class Preview(_Fields):
    """What `info` would hold after each of some actions, a row for each. A field is an attribute, and a key too."""

    def __getitem__(self, key: Any) -> Any:
        return self._asdict()[key] if isinstance(key, str) else super().__getitem__(key)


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


def _arrays_in(*roots: Any) -> Iterator[Array]:
    """Yield the arrays that some of our objects can reach, each whole and once."""
    left, seen = list(roots), set[int]()
    while left:
        thing = left.pop()
        while (
            isinstance(thing, np.ndarray)
            and isinstance(thing.base, np.ndarray)
            and thing.dtype not in _KINDS_LEFT_ALONE
        ):
            thing = thing.base
        if id(thing) in seen or isinstance(thing, _LEFT_ALONE):
            continue
        seen.add(id(thing))
        if not isinstance(thing, np.ndarray):
            left += _parts_of(thing)
        elif thing.size and thing.flags.writeable and not (thing.dtype in _KINDS_LEFT_ALONE or thing.dtype.hasobject):
            yield thing


class Previewer:
    """Tries actions on an arm. It serves for as long as it `fits`."""

    def __init__(self, arm: "ArmEnv") -> None:
        self._arm, self._made_for = arm, self._structure(arm)
        arrays = _arrays_in(arm.stepping, arm.cascade, arm.plant, arm.judge, arm.scenery)
        self._views = [each.ravel(order="K").view(np.uint8).data for each in arrays]
        self._saved = [memoryview(bytearray(len(view))) for view in self._views]

    @staticmethod
    def _structure(arm: "ArmEnv") -> list[Any]:
        """A guard has new arrays whenever it has new parts or covers."""
        guard = arm.cascade.shield and arm.cascade.shield.guard
        return [arm.stepping, guard and guard.parts, guard and guard.covers]

    def fits(self) -> bool:
        return all(now is then for now, then in zip(self._structure(self._arm), self._made_for))

    def __call__(self, actions: Array) -> Preview:
        """`actions` are checked, and contiguous float64 rows."""
        arm, count = self._arm, len(actions)
        seen = Preview(np.zeros((count, len(arm.joint_names))), np.zeros(count, dtype=bool), *np.zeros((2, count)))
        moment = _Moment(arm, self._views, self._saved)
        for i, action in enumerate(actions):
            try:
                with moment:
                    _note(seen, i, arm, action)
            except CannotBeUndone:
                with copy.deepcopy(arm) as twin:
                    _note(seen, i, twin, action)
        return seen


def _note(seen: Preview, i: int, arm: "ArmEnv", action: Array) -> None:
    arm.move(action)
    summary = arm.summary[0]
    seen.q[i], seen.cost[i] = arm.stepping.q, summary["cost"]
    seen.intervened[i], seen.correction[i] = summary["intervened"], summary["correction"]


def _copy(targets: list[memoryview], sources: list[memoryview]) -> None:
    for target, source in zip(targets, sources):
        target[:] = source


class _Moment:
    """An arm's state between two steps. Whenever a `with` block on it ends, the arm is in that state again."""

    def __init__(self, arm: "ArmEnv", views: list[memoryview], saved: list[memoryview]) -> None:
        self._arm, self._views, self._saved, plant = arm, views, saved, arm.plant
        _copy(saved, views)
        self._generator = arm.np_random.bit_generator.state if plant.is_random else None
        self._physics = None if plant.flight else plant.physics.memory()
        self._tracked = arm.tracker.memory() if arm.tracker else None
        self._law = arm.cascade.law if isinstance(arm.cascade.law, OwnLaw) else None
        self._instance = self._law.instance if self._law else None

    def __enter__(self) -> None:
        if self._law and not (self._instance is None and isinstance(self._law.source, type)):
            try:
                self._law.instance = copy.deepcopy(self._law.source if self._instance is None else self._instance)
            except Exception as error:  # an object's own copying can raise anything
                raise ValueError(
                    f"preview needs a copy of your law, which copy.deepcopy cannot make: {error}"
                ) from None
        self._arm.stepping.is_trial, self._arm.plant.has_landed = True, False

    def __exit__(self, *exception: object) -> None:
        arm, plant = self._arm, self._arm.plant
        _copy(self._views, self._saved)
        if self._physics:
            plant.physics.restore(self._physics)
        elif plant.has_landed:
            plant.physics.episode = None  # so that the next to need PyBullet hands its state over
        if self._generator:
            arm.np_random.bit_generator.state = self._generator
        if arm.tracker and self._tracked:
            arm.tracker.restore(self._tracked)
        if self._law:
            self._law.instance = self._instance
        arm.stepping.is_trial = False
