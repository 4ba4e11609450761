"""The robot's geoms as links, and which geoms are built to touch, which neither the guard nor the judge minds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.mjcf_geoms import KINDS, colliding_geoms, contact_margins, geom_kind, solid_geoms
from safe_el_env.formats.mjcf_joints import joint_range
from safe_el_env.formats.mjcf_model import Model, ancestry, joints_of, library, name_of, subtree
from safe_el_env.hosts.mujoco.anatomy import Anatomy

SOCKET = 0.025  # m; a geom that always stays this near to one of the base turns in that
STEADY = 0.003  # m; a geom whose distance from another changes by less than this in all turns on it
GRAZING = 1e-4  # m
_POSES = 24
GeomPair = tuple[int, int]


class Link(NamedTuple):
    """Geoms that the guard treats alike. A finger is one link, however many bodies it has from `body` on."""

    name: str
    body: int
    geoms: list[int]


@dataclass(frozen=True)
class Links:
    """`seats` pairs each geom of an arm's first link with those that it is built to turn in."""

    solids: list[Link]
    seats: frozenset[GeomPair]

    @property
    def geoms(self) -> list[int]:
        return [geom for link in self.solids for geom in link.geoms]

    def meet(self, model: Model, anatomy: Anatomy, others: list[int]) -> Array:
        """Return for each link and each of some geoms whether they can make a contact that they are not built for."""
        ours, bodies = self.geoms, model.geom_bodyid
        counts = colliding_geoms(model, ours, others) & ~in_one_gripper(model, anatomy)[bodies[ours]][:, bodies[others]]
        for a, b in (pair for seat in self.seats for pair in (seat, seat[::-1])):
            counts[np.ix_(np.equal(ours, a), np.equal(others, b))] = False
        return np.array([counts[np.isin(ours, link.geoms)].any(axis=0) for link in self.solids])


def in_one_gripper(model: Model, anatomy: Anatomy) -> Array:
    """Return for each two bodies whether they are a palm and its fingers."""
    allowed = np.zeros((model.nbody, model.nbody), dtype=bool)
    for holder in {int(model.body_weldid[model.body_parentid[root]]) for root in anatomy.swept}:
        rigid = np.flatnonzero(model.body_weldid == holder).tolist()
        roots = [root for root in anatomy.swept if model.body_parentid[root] in rigid]
        gripper = rigid + [body for root in roots for body in subtree(model, root)]
        allowed[np.ix_(gripper, gripper)] = True
    return allowed


def sampled_poses(model: Model, joints: list[int], count: int) -> Array:
    """Return the same rows of `qpos` at every call, with each joint at each of `count` even steps of its range."""
    rng, poses = np.random.default_rng(0), np.tile(model.qpos0, (count, 1))
    for joint in joints:
        low, high = np.nan_to_num(joint_range(model, joint), neginf=-np.pi, posinf=np.pi)
        poses[:, model.jnt_qposadr[joint]] = rng.permutation(np.linspace(low, high, count))
    return poses


def _first_solids(model: Model, anatomy: Anatomy) -> list[int]:
    """Return the geoms of the links that have no other solid link between them and the world."""
    geoms = solid_geoms(model, anatomy.links)
    welds = model.body_weldid[model.geom_bodyid[geoms]].tolist()
    return [geom for geom, weld in zip(geoms, welds) if not set(ancestry(model, weld)[1:]).intersection(welds)]


def _seats(model: Model, spare: Any, anatomy: Anatomy) -> frozenset[GeomPair]:
    """A wall that a link only starts against is no seat, so the link is turned through its range to tell."""
    mujoco, hubs, margins = library(), _first_solids(model, anatomy), contact_margins(model)
    others = solid_geoms(model, [*anatomy.base_bodies, *anatomy.fixed])
    others = [geom for geom in others if geom_kind(model, geom) in (*KINDS, "plane")]
    distances: dict[GeomPair, list[float]] = {
        (hubs[i], others[j]): [] for i, j in np.argwhere(colliding_geoms(model, hubs, others))
    }
    bodies = {body for hub in hubs for body in ancestry(model, model.geom_bodyid[hub])}
    joints = {joint for body in bodies for joint in joints_of(model, body)}
    for spare.qpos[:] in sampled_poses(model, sorted(joints), _POSES):
        mujoco.mj_kinematics(model, spare)
        for (a, b), found in list(distances.items()):
            pushing = margins[a] + margins[b]
            found.append(mujoco.mj_geomDistance(model, spare, a, b, 2 * SOCKET + pushing, None) - pushing)
            if found[-1] > SOCKET:
                del distances[a, b]

    def is_seat(other: int, found: list[float]) -> bool:
        if min(found) > GRAZING:
            return model.geom_bodyid[other] in anatomy.base_bodies
        return max(found) <= max(GRAZING, min(found) + STEADY)

    return frozenset(pair for pair, found in distances.items() if is_seat(pair[1], found))


def find_links(model: Model, spare: Any, anatomy: Anatomy) -> Links:
    """A body is split where its geoms have different seats, so that none is excused for another. It spoils `spare`."""
    seats, solids = _seats(model, spare, anatomy), []
    for body in (*anatomy.base_bodies, *anatomy.links):
        groups: dict[frozenset[int], list[int]] = {}
        for geom in solid_geoms(model, [body]):
            groups.setdefault(frozenset(sum(seat) - geom for seat in seats if geom in seat), []).append(geom)
        for k, geoms in enumerate(groups.values()):
            solids.append(Link(name_of(model, "body", body) + f" (part {k + 1})" * (k > 0), body, geoms))
    fingers = (Link(name_of(model, "body", x), x, solid_geoms(model, subtree(model, x))) for x in anatomy.swept)
    return Links(solids + [each for each in fingers if each.geoms], seats)
