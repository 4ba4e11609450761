"""What an MJCF has fixed around its robot, as obstacles.

A MuJoCo body may hold a robot's foot, its table and a wall at once. So each fixed geom is judged alone: it becomes an
obstacle, unless it is the foot, and only the geoms that sit in it or on it are excused from it.
"""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.description import Description
from safe_el_env.formats.mjcf_solids import Geom, Solids
from safe_el_env.scene.model import FLOOR, Link, Obstacle, Robot
from safe_el_env.scene.pairs import POSES, TOUCH
from safe_el_env.scene.robot import check_part_count, leader_of

NEAR = 0.1  # m; a link that gets further than this from a geom does not sit on it
CLOSE = 0.025  # m; a fixed geom that a link never leaves by more is built against that link
CRAMPED = 0.01  # m; a link that is usually nearer than this has no room for its cover and the margin
FLUSH = 1e-4  # m; faces that overlap by less only slide on each other
FOOT_RADIUS = 0.25  # m; spheres would cover a larger geom too coarsely, so it is no foot

Pairs = set[frozenset[str]]
Gaps = dict[tuple[str, Geom], Array]  # from a fixed geom to a link: a row for each pose, a column for each of its geoms


@dataclass(frozen=True, eq=False)
class Fixtures:
    """The obstacles, the pairs that the file or their seats excuse, and the names of each divided body's parts."""

    obstacles: list[Obstacle] = field(default_factory=list)
    excused: Pairs = field(default_factory=set)
    parts: dict[str, list[str]] = field(default_factory=dict)

    def spread(self, pairs: Iterable[frozenset[str]]) -> Pairs:
        """Return pairs in which a body's name has given way to each of its parts."""
        sides = ([self.parts.get(name, [name]) for name in pair] for pair in pairs)
        return {frozenset((a, b)) for side in sides for a, b in itertools.product(*side) if a != b}


class _Part(NamedTuple):
    """Some of a link's geoms, by their places among its shapes."""

    name: str
    link: Link
    places: list[int]
    is_obstacle: bool


def _joint_positions(robot: Robot, tree: Description) -> list[dict[str, float]]:
    """Return some poses of all the file's joints. Each active joint is swept evenly, from one limit to the other."""
    qs = np.random.default_rng(0).permuted(np.linspace(*robot.span(), POSES), axis=0)
    leaders = {name: leader_of(tree, joint) for name, joint in tree.joints.items() if joint.kind != "fixed"}
    poses = []
    for q in qs.tolist():
        known = robot.locked | dict(zip(robot.joint_names, q))
        poses.append({name: ratio * known[leader] + offset for name, (leader, ratio, offset) in leaders.items()})
    return poses


def _gaps_of_near_pairs(robot: Robot, tree: Description, solids: Solids) -> Gaps:
    """Measure each moving link against each fixed geom, and keep the pairs that are `NEAR` in every pose."""
    fixed = [geom for link in robot.links if not link.body for geom in solids.geoms[link.name]]
    rows = {(link.name, geom): list[Array]() for link in robot.links if link.body for geom in fixed}
    for positions in _joint_positions(robot, tree):
        solids.place(positions)
        for name, geom in list(rows):
            gaps = solids.gaps(solids.geoms[name], geom)
            if gaps.min() > NEAR:
                del rows[name, geom]
            else:
                rows[name, geom].append(gaps)
    return {pair: np.array(gaps) for pair, gaps in rows.items()}


def _sits(gaps: Array, has_one_joint: bool) -> bool:
    """Return whether a solid, with these gaps in the poses, always touches a geom or only glides over it.

    Only the sweep of a single joint is fine enough to show that it never strikes the geom.
    """
    if gaps.max() <= TOUCH:
        return True
    return bool(has_one_joint and gaps.min() > -FLUSH and (np.ptp(gaps) <= TOUCH or np.median(gaps) < CRAMPED))


def _seats(robot: Robot, gaps: Gaps) -> Gaps:
    """Return for each near pair which of the link's geoms are excused from the fixed geom."""
    bodies, seats = {link.name: link.body for link in robot.links}, {}
    for (name, geom), table in gaps.items():
        has_one_joint = len({robot.bodies[body].source for body in robot.chain(bodies[name])}) == 1
        least = table.min(axis=1)
        glides = least.min() > -FLUSH and has_one_joint and _sits(least, has_one_joint)
        seats[name, geom] = np.array([glides or _sits(column, has_one_joint) for column in table.T])
    return seats


def _divide(link: Link, geoms: list[Geom], kinds: list[Hashable | None]) -> list[_Part]:
    """Gather the geoms of each kind into a part. One of the kind None is an obstacle by itself."""
    groups: dict[Hashable, list[int]] = {}
    for place, kind in enumerate(kinds):
        if kind is not None:
            groups.setdefault(kind, []).append(place)
    found = [(groups[kind], False) for kind in sorted(groups, key=bool)]  # the geoms that sit nowhere come first
    found += [([place], True) for place, kind in enumerate(kinds) if kind is None]
    parts = [_Part(f"{link.name}/{geoms[places[0]].name}", link, places, is_obstacle) for places, is_obstacle in found]
    if (groups or len(parts) == 1) and link.name != FLOOR:
        parts[0] = parts[0]._replace(name=link.name)
    return parts


def _divide_fixed(link: Link, geoms: list[Geom], gaps: Gaps, seats: Gaps) -> list[_Part]:
    """A foot stays a link, since two links may be built closer than the margin, and a link and an obstacle not."""
    kinds: list[Hashable | None] = []
    for geom in geoms:
        near = [pair for pair in gaps if pair[1] == geom]
        is_foot = geom.radius <= FOOT_RADIUS and any(gaps[pair].min(axis=1).max() <= CLOSE for pair in near)
        seated = tuple((pair[0], seats[pair].tobytes()) for pair in near if seats[pair].any())
        kinds.append(seated if is_foot else None)
    return _divide(link, geoms, kinds)


def _divide_moving(link: Link, solids: Solids, gaps: Gaps, seats: Gaps) -> list[_Part]:
    """Set a hub apart from the rest of its link, if that rest could strike what the hub sits in."""
    geoms = solids.geoms[link.name]
    mixed = [pair for pair, sitting in seats.items() if pair[0] == link.name and not sitting.all()]
    mixed = [pair for pair in mixed if any(solids.collide(geom, pair[1]) for geom in geoms)]
    kinds: list[Hashable | None] = [
        tuple(pair[1] for pair in mixed if seats[pair][place] and gaps[pair][:, place].min() <= CLOSE)
        for place in range(len(geoms))
    ]
    return _divide(link, geoms, kinds)


def _with_own_names(parts: list[_Part], bodies: Iterable[str]) -> list[_Part]:
    """A body's name may hold a slash too, so that it is the name of another body's part."""
    taken, named = set(bodies), []
    for part in parts:
        name = part.name
        while name in taken and name != part.link.name:
            name += "'"
        taken.add(name)
        named.append(part._replace(name=name))
    return named


def _as_link(part: _Part) -> Link:
    visuals = part.link.visuals if part.name == part.link.name else []
    return Link(part.name, part.link.body, [part.link.shapes[place] for place in part.places], visuals)


def _as_obstacle(part: _Part, solids: Solids) -> Obstacle:
    (place,) = part.places
    geom = solids.geoms[part.link.name][place]
    return Obstacle(part.name, part.link.shapes[place], geom.color, uncertainty=geom.margin)


def _geoms_of(part: _Part, solids: Solids) -> list[Geom]:
    return [solids.geoms[part.link.name][place] for place in part.places]


def _note_margins(tree: Description, links: list[_Part], solids: Solids) -> None:
    margins = {part.name: max(geom.margin for geom in _geoms_of(part, solids)) for part in links}
    if names := [name for name, margin in margins.items() if margin]:
        tree.notes.append(
            f"{tree.path}: geoms of {', '.join(names)} have a margin of up to {1000 * max(margins.values()):g} mm, "
            "which is not kept; MuJoCo pushes from that far, so give the shield a margin that is larger"
        )


def _excuses(tree: Description, parts: list[_Part], solids: Solids, gaps: Gaps, seats: Gaps) -> tuple[Pairs, Pairs]:
    """Return the pairs of a moving and a fixed part that the model does not let collide, and those that are seated."""
    disabled, seated = Pairs(), Pairs()
    for moving, fixed in itertools.product([x for x in parts if x.link.body], [x for x in parts if not x.link.body]):
        names, others = frozenset((moving.name, fixed.name)), _geoms_of(fixed, solids)
        pairs = [(moving.link.name, geom) for geom in others]
        if not any(solids.collide(a, b) for a, b in itertools.product(_geoms_of(moving, solids), others)):
            disabled.add(names)
        elif all(pair in seats and seats[pair][moving.places].all() for pair in pairs):
            seated.add(names)
            least = np.min([gaps[pair][:, moving.places] for pair in pairs], axis=(0, 2))
            if least.min() < min(least.max(), 0.0) - CRAMPED:
                tree.notes.append(
                    f"{tree.path}: {moving.name!r} touches {fixed.name!r} in every pose, so it is not kept from going "
                    "deeper; give the part that sits there a geom of its own"
                )
    return disabled, seated


def split_off_fixtures(robot: Robot, tree: Description, solids: Solids) -> tuple[Robot, Fixtures]:
    """Return the robot without what is fixed around it, and that. What locked joints hold still is fixed too."""
    gaps = _gaps_of_near_pairs(robot, tree, solids)
    seats, parts = _seats(robot, gaps), list[_Part]()
    for link in robot.links:
        if link.body:
            parts += _divide_moving(link, solids, gaps, seats)
        else:
            parts += _divide_fixed(link, solids.geoms[link.name], gaps, seats)
    parts = _with_own_names(parts, robot.frames)
    links, obstacles = (
        [x for x in parts if not x.is_obstacle],
        [_as_obstacle(x, solids) for x in parts if x.is_obstacle],
    )
    _note_margins(tree, links, solids)
    names = {link.name: [x.name for x in parts if x.link is link] for link in robot.links}
    if FLOOR in names:
        names[FLOOR].append(FLOOR)
    disabled, seated = _excuses(tree, parts, solids, gaps, seats)
    # Two links are excused as neighbours. A link and an obstacle must be among the ignored pairs as well.
    excused = disabled | {pair for pair in seated if any(each.name in pair for each in obstacles)}
    fixtures, moving = Fixtures(obstacles, excused, names), {link.name for link in robot.links if link.body}
    neighbours = fixtures.spread(pair for pair in robot.neighbours if pair <= moving) | seated
    robot = replace(robot, links=list(map(_as_link, links)), neighbours=neighbours)
    check_part_count(tree, robot.links, robot.bodies)
    return robot, fixtures
