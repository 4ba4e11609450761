"""What a step would do. The step itself is taken, and then all that it may have changed is put back."""

import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.stepping import CannotBeUndone
from safe_el_env.shield.undo import Undo
from safe_el_env.sim.physics import Physics

if TYPE_CHECKING:
    from safe_el_env.envs.arm import ArmEnv


class _Fields(NamedTuple):
    q: Array
    intervened: Array
    correction: Array
    cost: Array


class Preview(_Fields):
    """What `info` would hold after each of some actions, a row for each. A field is an attribute, and a key too."""

    def __getitem__(self, key: Any) -> Any:
        return self._asdict()[key] if isinstance(key, str) else super().__getitem__(key)


class Previewer:
    """Tries actions on an arm. It serves for as long as it `fits`."""

    def __init__(self, arm: "ArmEnv") -> None:
        self._arm, self._stepping, shield = arm, arm.stepping, arm.cascade.shield
        roots = arm.stepping, arm.cascade, arm.plant, arm.judge, arm.scenery
        self._undo = Undo(roots, shield.guard if shield else None, arm.cascade.law, (Physics,))

    def fits(self) -> bool:
        return self._arm.stepping is self._stepping and self._undo.fits()

    def __call__(self, actions: Array) -> Preview:
        """`actions` are checked, and contiguous float64 rows."""
        arm, count = self._arm, len(actions)
        seen = Preview(np.zeros((count, len(arm.joint_names))), np.zeros(count, dtype=bool), *np.zeros((2, count)))
        moment = _Moment(arm, self._undo)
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


class _Moment:
    """An arm's state between two steps. Whenever a `with` block on it ends, the arm is in that state again."""

    def __init__(self, arm: "ArmEnv", undo: Undo) -> None:
        self._arm, self._undo, plant = arm, undo, arm.plant
        undo.save()
        self._generator = arm.np_random.bit_generator.state if plant.is_random else None
        self._physics = None if plant.flight else plant.physics.memory()
        self._tracked = arm.tracker.memory() if arm.tracker else None

    def __enter__(self) -> None:
        self._undo.__enter__()
        self._arm.stepping.is_trial, self._arm.plant.has_landed = True, False

    def __exit__(self, *exception: object) -> None:
        arm, plant = self._arm, self._arm.plant
        self._undo.__exit__()
        if self._physics:
            plant.physics.restore(self._physics)
        elif plant.has_landed:
            plant.physics.episode = None  # so that the next to need PyBullet hands its state over
        if self._generator:
            arm.np_random.bit_generator.state = self._generator
        if arm.tracker and self._tracked:
            arm.tracker.restore(self._tracked)
        arm.stepping.is_trial = False
