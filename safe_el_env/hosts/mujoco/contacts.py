"""What MuJoCo's own contacts say, and which of them are forbidden. It knows nothing of the guard."""

from typing import Any, NamedTuple

import numpy as np

from safe_el_env.formats.mjcf_model import Model, name_of
from safe_el_env.hosts.mujoco.anatomy import Anatomy, is_free
from safe_el_env.hosts.mujoco.links import Links, in_one_gripper

_REMEMBERED = 512
BodyPair = tuple[int, int]


class Touches(NamedTuple):
    """Pairs of bodies, each both ways round: those that MuJoCo lists as `near`, and of those the ones that push."""

    near: frozenset[BodyPair]
    acting: frozenset[BodyPair]


def flex_bodies(model: Model, flex: int) -> list[int]:
    """Return the bodies that a flex hangs on."""
    vertices = model.flex_vertbodyid[model.flex_vertadr[flex] :][: model.flex_vertnum[flex]]
    nodes = model.flex_nodebodyid[model.flex_nodeadr[flex] :][: model.flex_nodenum[flex]]
    return sorted({*vertices.tolist(), *nodes.tolist()} - {-1})


def flex_owner(model: Model, anatomy: Anatomy, flex: int) -> int:
    """Return the body that a flex counts as: an avoided one, or else one that is not fixed."""
    return max(flex_bodies(model, flex), key=lambda body: (body in anatomy.avoided, body not in anatomy.fixed))


def things_of(model: Model, anatomy: Anatomy) -> dict[int, int]:
    """Return for each body of the task the thing that it moves with: a free body, or a door."""
    known = {*anatomy.moving(model), *anatomy.base_bodies, *anatomy.fixed, *anatomy.avoided}
    bodies = (body for body in range(model.nbody) if body not in known)
    return {body: int((model.body_rootid if is_free(model, body) else model.body_weldid)[body]) for body in bodies}


class ContactReader:
    """Reads the contacts of any data of a model. The lists repeat, so the same list gives the same object."""

    def __init__(self, model: Model, anatomy: Anatomy, links: Links) -> None:
        self._bodies, self._seats = model.geom_bodyid.tolist(), links.seats
        self._flexes = [flex_owner(model, anatomy, flex) for flex in range(model.nflex)]
        self._known: dict[tuple[bytes, ...], Touches] = {}

    def read(self, data: Any) -> Touches:
        contact = data.contact
        geoms, excluded = contact.geom, contact.exclude.tobytes()
        overlaps = (contact.dist < 0).tobytes() if any(excluded) else b""
        key = geoms.tobytes(), excluded, overlaps, contact.flex.tobytes() if self._flexes else b""
        if key not in self._known:
            if len(self._known) > _REMEMBERED:
                self._known.clear()
            near, acting = set[BodyPair](), set[BodyPair]()
            acts = (contact.exclude == 0) | (contact.dist < 0)
            for (a, b), flexes, is_acting in zip(geoms.tolist(), contact.flex.tolist(), acts.tolist()):
                if (a, b) not in self._seats and (b, a) not in self._seats:
                    first, second = (self._bodies[x] if x >= 0 else self._flexes[y] for x, y in zip((a, b), flexes))
                    near |= {(first, second), (second, first)}
                    acting |= {(first, second), (second, first)} if is_acting else set()
            self._known[key] = Touches(frozenset(near), frozenset(acting))
        return self._known[key]


class Rules:
    """Which bodies of the robot, and which that it holds, may not touch which others."""

    def __init__(self, model: Model, anatomy: Anatomy, only_avoid: bool) -> None:
        moving, hands = anatomy.moving(model), anatomy.hand_bodies
        arms = [] if only_avoid else [body for body in (*moving, *anatomy.base_bodies) if body not in hands]
        self._table = table = np.zeros((model.nbody, model.nbody), dtype=bool)
        table[np.ix_(moving, [*moving, *anatomy.base_bodies])] = not only_avoid
        table[np.ix_(moving, anatomy.avoided)] = True
        table[np.ix_([body for body in arms if body in moving], anatomy.fixed)] = True
        table &= ~in_one_gripper(model, anatomy)
        self._kept_from_loads, self._welds = {*arms, *anatomy.avoided}, model.body_weldid.tolist()
        self._last: tuple[object, object, list[BodyPair]] = None, None, []

    def broken(self, touches: Touches, holders: dict[int, int]) -> list[BodyPair]:
        """Return the forbidden pairs. `holders` gives the link that holds each carried body."""
        if touches is not self._last[0] or holders is not self._last[1]:
            found = [(a, b) for a, b in touches.acting if self._table[a, b] or self._strikes(a, b, holders)]
            self._last = touches, holders, found
        return self._last[2]

    def _strikes(self, load: int, other: int, holders: dict[int, int]) -> bool:
        return load in holders and other in self._kept_from_loads and self._welds[other] != holders[load]


def named(model: Model, pair: BodyPair) -> tuple[str, str]:
    return name_of(model, "body", min(pair)), name_of(model, "body", max(pair))
