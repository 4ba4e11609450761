"""Things of the task that the robot has set going. Such a thing counts as the robot against what is avoided."""

from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.mjcf_model import Model
from safe_el_env.hosts.mujoco.anatomy import Anatomy
from safe_el_env.hosts.mujoco.contacts import BodyPair, Touches

AT_REST = 0.01  # m/s and rad/s
NUDGE = 0.001  # m; an avoided body that a thing leant on already is disturbed once it has moved this far


class Pushes:
    """A thing is pushed from when the robot, or another pushed thing, touches it, until it is alone and at rest."""

    def __init__(self, model: Model, data: Any, anatomy: Anatomy, things: dict[int, int]) -> None:
        self._data, self._things = data, things
        self._robot, self._avoided = set(anatomy.moving(model)), set(anatomy.avoided)
        self._pushed: dict[int, dict[int, Array]] = {}  # for each, where the avoided bodies were that it lay against
        self._before: frozenset[BodyPair] | None = None

    def _reached(self, seeds: set[int], acting: frozenset[BodyPair]) -> set[int]:
        """Return some things, and all that they or the robot touch, directly or through other things."""
        things, found = self._things, set(seeds)
        while more := {
            things[b] for a, b in acting if b in things and (a in self._robot or things.get(a) in found)
        }.difference(found):
            found |= more
        return found

    def update(self, touches: Touches, held: dict[int, int]) -> None:
        """Take the contacts of the last tick."""
        if touches.acting is self._before or not self._avoided:
            return
        before, things = touches.acting if self._before is None else self._before, self._things
        self._before = touches.acting
        for thing in self._reached({*self._pushed, *held}, touches.acting).difference(self._pushed):
            against = [b for a, b in before if things.get(a) == thing and b in self._avoided]
            self._pushed[thing] = {body: self._data.xpos[body].copy() for body in against}

    def broken(self, touches: Touches) -> list[BodyPair]:
        """Return where a pushed thing strikes an avoided body, or has moved one that it lay against."""
        if not self._pushed:
            return []
        pairs = ((a, b) for a, b in touches.acting if b in self._avoided and self._things.get(a) in self._pushed)
        return [(a, b) for a, b in pairs if self._is_harm(self._pushed[self._things[a]], b)]

    def _is_harm(self, against: dict[int, Array], body: int) -> bool:
        return body not in against or bool(np.linalg.norm(self._data.xpos[body] - against[body]) > NUDGE)

    def forget_those_at_rest(self, held: dict[int, int]) -> None:
        if self._pushed and self._before is not None:
            moving = {thing for thing in self._pushed if np.abs(self._data.cvel[thing]).max() > AT_REST}
            kept = self._reached({*moving, *held}, self._before)
            self._pushed = {thing: against for thing, against in self._pushed.items() if thing in kept}
