"""The record of earlier scenes, which keeps their errors from adding up. docs/proof.md has the argument.

Coming no nearer to each version of a scene is not enough: a wall that tilts anew in each would let the arm work its
way in. So while a link is inside a margin, it also keeps clear of earlier versions. They are kept whole, and nothing
in one is ever matched with anything in another.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, copied
from safe_el_env.collision.build.cores import CORE
from safe_el_env.collision.build.obstacles import TIGHT_TOLERANCE, ObstacleTree, obstacle_tree
from safe_el_env.collision.build.parts import CLOUD, GROUP, Earlier, Parts
from safe_el_env.collision.nodes import PLANE, make_nodes
from safe_el_env.collision.search.points import Placed, are_near
from safe_el_env.formats.geometry import transform
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.sighting import outline, pose_matrix
from safe_el_env.proof.state import UNSTARTED

MOVERS = "\0movers"
OTHER_KIND = {GROUP: MOVERS, MOVERS: GROUP}  # an obstacle may be sent with a `max_speed`, and then without
KNOWN = 0.5  # of the margin; a point that is this near to something on record is taken for a point of that
ON = 1e-6  # m; a point that is this near to a piece lies on it
GONE = -1e3  # the radius of a piece that no longer counts
IN_THE_WORLD = np.eye(4)
FLOOR: Placed = make_nodes(PLANE), IN_THE_WORLD
Key = tuple[str, str]  # a link, and what is sent together: GROUP for the fixed obstacles, CLOUD or MOVERS


def _kind(thing: ObstacleTree) -> str | None:
    """A loose thing with no `max_speed` is free, or is placed exactly by a simulator."""
    if thing.pose is None:
        return CLOUD if thing.name == CLOUD else GROUP
    return MOVERS if thing.max_speed else None


def placed(thing: ObstacleTree) -> Placed:
    return thing.nodes, IN_THE_WORLD if thing.pose is None else thing.pose


def _content(thing: ObstacleTree) -> bytes:
    return thing.nodes.tobytes() + placed(thing)[1].tobytes()


def _made_fixed(thing: ObstacleTree) -> ObstacleTree:
    if thing.pose is None or thing.source is None:
        return thing
    return obstacle_tree(replace(thing.source.at(thing.pose), max_speed=0.0, spread=None), tight=True, keep=False)


def _could_be_among(thing: ObstacleTree, present: list[Placed], margin: float) -> bool:
    """If the thing is still there, then each of its points is within its uncertainty and two errors of these."""
    assert thing.source is not None
    shape, reach = thing.source.shape, thing.source.uncertainty + 2 * margin + TIGHT_TOLERANCE
    points = shape.mesh.vertices[:: len(shape.mesh.vertices) // 500 + 1] if shape.mesh else outline(shape)
    return bool(are_near(transform(shape.pose if thing.pose is None else thing.pose, points), present, reach).all())


def is_version(thing: ObstacleTree, of: ObstacleTree, margin: float) -> bool:
    """It must lie in the other's place, and more exactly so if it has another name."""
    error = margin if thing.name == of.name else KNOWN * margin / 2
    return thing.name != CLOUD and _could_be_among(thing, [placed(of)], error)


def _what_is_left(thing: ObstacleTree, present: list[Placed], margin: float) -> ObstacleTree | None:
    """Return a thing on record, unless it has surely gone. Of a cloud, return the pieces that have not."""
    if thing.name != CLOUD:
        return thing if _could_be_among(thing, present, margin) else None
    nodes = thing.nodes
    leaves = np.flatnonzero((nodes["left"] == 0) & (nodes["radius"] > GONE))
    centers, is_large = nodes["center"][leaves], nodes["half"][leaves].max(axis=1) > margin / 2
    is_there = are_near(centers, present, 2 * margin)
    is_there |= is_large & are_near(centers, present, 2 * margin + nodes["radius"][0])  # it may have closed a hole
    if is_there.all() or not is_there.any():
        return thing if is_there.any() else None
    (nodes := copied(nodes))["radius"][leaves[~is_there]] = GONE
    return thing._replace(nodes=nodes)


class _Version(NamedTuple):
    """A scene, with each loose thing at its pose then.

    `near` has the nearest points of those things, for each link that is inside a margin or may brake into one.
    """

    parts: Parts
    things: list[ObstacleTree]
    near: dict[Key, Array]
    is_stop_clear: bool

    def of(self, key: Key) -> list[ObstacleTree]:
        return [each for each in self.things if _kind(each) == key[1] and self.parts.counts(key[0], each.name)]

    def lacks(self, things: list[ObstacleTree], key: Key, margin: float) -> list[ObstacleTree]:
        left = set(map(id, self.what_is_left(things, key, margin))) if things else set()
        return [each for each in things if id(each) not in left]

    def what_is_left(self, things: list[ObstacleTree], key: Key, margin: float) -> list[ObstacleTree]:
        """Return some things on record, without what has surely gone from this version."""
        present, floor = self.of(key), []
        if key[1] == CLOUD:  # its points may have been left to the obstacles or the floor
            present, floor = present + self.of((key[0], GROUP)), [FLOOR] * self.parts.floor
        same, around = set(map(_content, present)), [*map(placed, present), *floor]
        left = (each if _content(each) in same else _what_is_left(each, around, margin) for each in things)
        return [each for each in left if each]

    def worth_keeping(self, key: Key, new: "_Version") -> list[ObstacleTree]:
        """Return its things, but only the unchanged ones if the link is outside the margins of all else that is new."""
        ours, theirs = ({_content(each): each for each in version.of(key)} for version in (self, new))
        changed = [placed(each) for content, each in theirs.items() if content not in ours]
        is_all_needed = key not in new.near or not new.is_stop_clear or are_near(new.near[key], changed, ON).any()
        return [each for content, each in ours.items() if is_all_needed or content in theirs]


class Record:
    """For each link that is inside a margin, the things of the earlier scenes that it obeys too."""

    def __init__(self, guard: Guard) -> None:
        self._guard, self._margin, self._sent_at = guard, guard.margins.margin, guard.places
        self._kept: dict[Key, list[ObstacleTree]] = {}
        self._put_down: dict[Key, list[ObstacleTree]] = {}  # what loads had, in case they are picked up again

    def has(self, kind: str) -> bool:
        return any(each == kind for _, each in self._kept)

    def _look(self) -> _Version:
        guard, parts, stop = self._guard, self._guard.parts, self._guard.doubtful_stop()
        poses = {each.name: pose for each, pose in zip(parts.loose, parts.poses) if each.max_speed}
        things = [x._replace(pose=pose_matrix(poses[x.name])) if x.name in poses else x for x in parts.obstacles]
        near: dict[Key, Array] = {}
        places = guard.places
        gaps = map(min, zip(*(guard.checker.gaps(q, 0.0) for q in places)))
        for k, ((link, other), gap) in enumerate(zip(guard.covers.names, gaps)):
            if gap >= 0 and stop is None:
                continue
            if kind := GROUP if other.startswith(GROUP) else CLOUD if other == CLOUD else MOVERS * (other in poses):
                points = [guard.checker.near_points(k, q) for q in (places if stop is None else stop)]
                near[link, kind] = np.vstack([near.get((link, kind), np.zeros((0, 3))), *points])
        return _Version(parts, things, near, stop is None)

    def _is_news(self, version: _Version, key: Key, kept: list[ObstacleTree]) -> bool:
        """Return whether a version has the link inside a margin at a place that the record does not know of."""
        return key in version.near and not are_near(version.near[key], [*map(placed, kept)], KNOWN * self._margin).all()

    def _extended(self, key: Key, old: _Version, new: _Version, has_moved: bool) -> list[ObstacleTree]:
        """The old version goes on record if the arm has moved inside its news, or if only the new one has any."""
        other = key[0], OTHER_KIND.get(key[1], "")
        kept = self._kept.get(key, []) + new.lacks(self._kept.get(other, []), other, self._margin)
        is_news = self._is_news(new, key, kept) or not (kept or new.is_stop_clear)
        if old.parts.has_link(key[0]) and (has_moved if self._is_news(old, key, kept) else is_news):
            opens_through = self._guard.let_go if old.parts.is_finger(key[0]) else ""
            sent = old.worth_keeping(key, new) + new.lacks(old.of(other), other, self._margin)
            kept += [_made_fixed(each) for each in sent if each.name != opens_through]
        return [*{_content(each): each for each in kept}.values()]

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Keep the record across a change of the guard's scene."""
        old = None if self._guard.mode == UNSTARTED else self._look()
        yield
        if old is not None:
            new, has_moved = self._look(), bool((self._guard.places != self._sent_at).any())
            self._kept = {key: things for key, things in self._kept.items() if key in old.near} | self._put_down
            self._sent_at, names = self._guard.places, {each.name for each in new.parts.obstacles}
            loads = [key for key in (*old.near, *self._put_down) if key[0].removesuffix(CORE) in names]
            self._put_down = {key: self._put_down.get(key) or self._extended(key, old, new, has_moved) for key in loads}
            extended = {key: self._extended(key, old, new, has_moved) for key in new.near}
            self._obey({key: new.what_is_left(kept, key, self._margin) for key, kept in extended.items()})

    def _obey(self, kept: dict[Key, list[ObstacleTree]]) -> None:
        """The guard has the present things already."""
        self._kept = {key: things for key, things in kept.items() if things}
        earlier, parts = Earlier(), self._guard.parts
        present = {_content(each): each.name for each in parts.obstacles if self._kept and each.pose is None}
        for (link, _), things in self._kept.items():
            names = (present.get(_content(each)) for each in things)
            if others := [each for each, name in zip(things, names) if not (name and parts.counts(link, name))]:
                earlier[link] = earlier.get(link, []) + others
        self._guard.obey(earlier)

    def forget_what_is_not_needed(self) -> None:
        """A link that is proved outside the margins, with its whole stop, needs no record."""
        needed = self._look().near
        if self._kept.keys() - needed.keys():
            self._obey({key: things for key, things in self._kept.items() if key in needed})

    def forget_thing(self, thing: ObstacleTree) -> None:
        """Take out the earlier versions of what the hand has picked up."""
        self._obey({key: [x for x in xs if not is_version(x, thing, self._margin)] for key, xs in self._kept.items()})

    def clear(self, q: Array) -> None:
        """Begin with no past, from q."""
        self._sent_at, self._put_down = q.copy(), {}
        self._obey({})
