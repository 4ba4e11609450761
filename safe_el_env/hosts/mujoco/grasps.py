"""What the arms carry: free bodies between two fingers, on a weld, or on a suction cup."""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.mjcf_joints import active_equalities, enabled_actuators, equality_bodies, output_of
from safe_el_env.formats.mjcf_model import Model, ancestry, subtree, word
from safe_el_env.hosts.mujoco.anatomy import Anatomy, is_free
from safe_el_env.hosts.mujoco.contacts import Touches

LET_GO = 0.1  # s; a grasp rattles, so a thing is held until it has been out of it for this long
AWAY = 0.02  # m; or until it has moved this far in the hand since


class Grasps:
    """Follows what is held.

    Attributes:
        held: For each free body that is held, the link that holds it. For a finger, that is its palm.
        holders: The same for those bodies and all on them. It is a new dict after each change.
    """

    def __init__(self, model: Model, data: Any, anatomy: Anatomy, things: dict[int, int]) -> None:
        self._model, self._data, self._time = model, data, data.time
        self._free = {body: thing for body, thing in things.items() if is_free(model, body)}
        self._links = {
            body: next(int(model.body_weldid[each]) for each in ancestry(model, body) if each in anatomy.links)
            for body in anatomy.moving(model)
        }
        self._jaws: dict[int, tuple[int, int]] = {}  # for a body, its palm and the first body of its jaw
        for palm, hand in anatomy.hands.items():
            fingers = anatomy.fingers(palm)
            self._jaws |= dict.fromkeys(hand if len(fingers) == 1 else (), (palm, palm))
            self._jaws |= {body: (palm, finger) for finger in fingers for body in subtree(model, finger)}
        self._gripped: dict[int, int] = {}
        self._last_gripped: dict[int, tuple[float, Array]] = {}  # when, and where in the hand
        self.held: dict[int, int] = {}
        self.holders: dict[int, int] = {}
        self.read_model()

    def read_model(self) -> None:
        """Read the suction cups and the welds again."""
        model = self._model
        cups = [(output_of(model, x), int(model.actuator_trnid[x, 0])) for x in enabled_actuators(model, "body")]
        self._cups = [(output, body) for output, body in cups if body in self._links or body in self._free]
        adhesion = getattr(model, "geom_adhesion", np.zeros(model.ngeom))  # early releases have none
        self._sticky = set(model.geom_bodyid[adhesion > 0].tolist())
        active = active_equalities(model, self._data)
        ends = (equality_bodies(model, x) for x in active if word("mjtEq", model.eq_type[x]) in ("weld", "connect"))
        self._welds = [(bodies[0], bodies[-1]) for bodies in ends]
        self._seen: object = None

    def _by_fingers(self, touches: Touches) -> dict[int, int]:
        jaws: dict[tuple[int, int], set[int]] = {}
        for a, b in touches.near:
            if a in self._jaws and b in self._free:
                palm, jaw = self._jaws[a]
                jaws.setdefault((self._free[b], palm), set()).add(jaw)
        gripping = sorted(key for key, found in jaws.items() if len(found) > 1)
        return dict(gripping) | dict(each for each in gripping if each in self.held.items())

    def _gripping(self, touches: Touches, sucking: set[int]) -> dict[int, int]:
        """What is joined to something that is held is held too."""
        found = self._by_fingers(touches)
        joined = [*self._welds, *(pair[::-1] for pair in self._welds), *(x for x in touches.near if sucking & {*x})]
        while True:
            holders = self._links | {body: found[thing] for body, thing in self._free.items() if thing in found}
            more = {self._free[b]: holders[a] for a, b in sorted(joined) if a in holders and b in self._free}
            if more.keys() <= found.keys():
                return found
            found = more | found

    def _place(self, data: Any, thing: int, link: int) -> Array:
        place: Array = (data.xpos[thing] - data.xpos[link]) @ data.xmat[link].reshape(3, 3)
        return place

    def _rattles(self, data: Any, thing: int, link: int) -> bool:
        time, place = self._last_gripped[thing]
        return 0 <= self._data.time - time <= LET_GO and math.dist(self._place(data, thing, link), place) <= AWAY

    def update(self, touches: Touches, data: Any) -> None:
        """Take the contacts of the last tick, and some data in which MuJoCo has found them."""
        if self._data.time < self._time:  # MuJoCo's own reset switches the welds too
            self.read_model()
        self._time = self._data.time
        sucking = [body for output, body in self._cups if self._data.actuator_force[output] > 0]
        if (touches, sucking) != self._seen:
            self._seen, self._gripped = (touches, sucking), self._gripping(touches, self._sticky.union(sucking))
        if not (self.held or self._gripped):
            return
        for thing, link in self._gripped.items():
            self._last_gripped[thing] = self._data.time, self._place(data, thing, link)
        loose = {x: link for x, link in self.held.items() if x not in self._gripped and self._rattles(data, x, link)}
        if (held := loose | self._gripped) != self.held:
            self.held, self.holders = held, {body: held[thing] for body, thing in self._free.items() if thing in held}
