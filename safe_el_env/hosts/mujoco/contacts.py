"""What MuJoCo's own contacts say: which are forbidden, and what the fingers hold. It knows nothing of the guard."""

from typing import Any

import numpy as np

from safe_el_env.formats.mjcf_model import Model, name_of, subtree
from safe_el_env.hosts.mujoco.anatomy import Anatomy, is_free
from safe_el_env.hosts.mujoco.arms import may_touch

LET_GO = 0.1  # s; a grasp rattles, so a thing is held until it has been out of it for this long
BodyPair = tuple[int, int]


def _pairs(model: Model, geoms: Any) -> set[BodyPair]:
    """Return the bodies of some contacts, both ways round. A flex has no geom, and belongs to the task."""
    bodies = model.geom_bodyid[geoms[(geoms >= 0).all(axis=1)]].tolist()
    return {pair for a, b in bodies for pair in ((a, b), (b, a))}


def seated_pairs(model: Model, anatomy: Anatomy, solved: Any) -> set[BodyPair]:
    """Return where the first link of an arm starts in contact with something fixed, in which it is built to turn."""
    touching = _pairs(model, solved.contact.geom) if solved.ncon else set()
    hubs = [first for first in anatomy.bases if first not in anatomy.hands]
    return {(a, b) for a, b in touching if model.body_weldid[a] in hubs and b in anatomy.fixed}


class ContactJudge:
    """Reads the contacts after each tick.

    Attributes:
        forbidden: The names of each two bodies that have made a forbidden contact.
        held: For each free body that is held, the palm.
    """

    def __init__(self, model: Model, data: Any, anatomy: Anatomy, seated: set[BodyPair]) -> None:
        self._model, self._data, self._anatomy = model, data, anatomy
        moving, hands = anatomy.moving(model), anatomy.hand_bodies
        self._arms = [body for body in (*moving, *anatomy.base_bodies) if body not in hands]
        self._table = table = np.zeros((model.nbody, model.nbody), dtype=bool)
        table[np.ix_(moving, [*moving, *anatomy.base_bodies, *anatomy.avoided])] = True
        table[np.ix_(self._arms, anatomy.fixed)] = True
        table &= ~may_touch(model, anatomy)
        for pair in seated:
            table[pair] = False
        self._jaws: dict[int, tuple[int, int]] = {}  # for a body, its palm and the first body of its jaw
        for palm, hand in anatomy.hands.items():
            fingers = anatomy.fingers(palm)
            self._jaws |= dict.fromkeys(hand if len(fingers) == 1 else (), (palm, palm))
            self._jaws |= {body: (palm, finger) for finger in fingers for body in subtree(model, finger)}
        loose = (body for body in range(model.nbody) if is_free(model, body) and body not in anatomy.avoided)
        self._things = {body: int(model.body_rootid[body]) for body in loose}
        self._listed, self._suspects = b"", list[BodyPair]()
        self._gripped: dict[int, int] = {}
        self._last_gripped: dict[int, float] = {}
        self.forbidden: set[tuple[str, str]] = set()
        self.held: dict[int, int] = {}

    def _is_forbidden(self, a: int, b: int) -> bool:
        is_held = self._things.get(a) in self.held
        return bool(self._table[a, b]) or (is_held and (b in self._arms or b in self._anatomy.avoided))

    def _sort(self, pairs: set[BodyPair]) -> None:
        jaws: dict[tuple[int, int], set[int]] = {}
        for a, b in pairs:
            if a in self._jaws and b in self._things:
                palm, jaw = self._jaws[a]
                jaws.setdefault((self._things[b], palm), set()).add(jaw)
        self._last_gripped |= dict.fromkeys(self._gripped, self._data.time)
        gripping = sorted(key for key, found in jaws.items() if len(found) > 1)
        self._gripped = dict(gripping) | dict(each for each in gripping if each in self.held.items())
        self.held |= self._gripped
        self._suspects = [pair for pair in pairs if self._is_forbidden(*pair)]

    def judge(self) -> bool:
        """Return whether the last tick had a forbidden contact. The list seldom changes, so that is seen first."""
        contact = self._data.contact
        geoms = contact.geom
        if (listed := geoms.tobytes()) != self._listed:
            self._listed = listed
            self._sort(_pairs(self._model, geoms))
        if len(self.held) > len(self._gripped):
            self._let_go()
        if not self._suspects:
            return False
        acting = _pairs(self._model, geoms[(contact.exclude == 0) | (contact.dist < 0)])  # others are only near
        found = [sorted(pair) for pair in self._suspects if pair in acting and self._is_forbidden(*pair)]
        self.forbidden.update((name_of(self._model, "body", a), name_of(self._model, "body", b)) for a, b in found)
        return bool(found)

    def _let_go(self) -> None:
        for thing in [each for each in self.held if each not in self._gripped]:
            if self._data.time - self._last_gripped[thing] > LET_GO:
                del self.held[thing]
