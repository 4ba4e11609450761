"""From the arm's covers and some obstacles to the `Covers` of a scene."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.collision.build.arm import ArmCovers, cover_arm
from safe_el_env.collision.build.carried import CarriedCover
from safe_el_env.collision.build.cores import CORE
from safe_el_env.collision.build.fingers import SweptFinger
from safe_el_env.collision.build.links import Barrier, LinkCover, against_world, between_links, covers_of
from safe_el_env.collision.build.obstacles import ObstacleTree, obstacle_tree
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.nodes import Forest
from safe_el_env.collision.search.geometry import FINGER, PROBE, SIGHTING
from safe_el_env.robot.kinematics import FRAME
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import FLOOR, Scene
from safe_el_env.scene.pairs import POSES, TOUCHING, Pair, all_pairs
from safe_el_env.shapes.solids import join_solids

# No obstacle can have these names: that of the point cloud, the start of that of several obstacles in one tree, and
# that of earlier versions of either.
CLOUD, GROUP, EARLIER = "\0cloud", "\0group", "\0earlier"
# For a link's name: fixed things of earlier scenes, which that link keeps clear of too.
Earlier = dict[str, list[ObstacleTree]]


@dataclass(frozen=True, eq=False)
class Parts:
    """All that a scene's covers are put together from. Vary them with `dataclasses.replace`.

    Attributes:
        ignored: The pairs of names that may touch.
        carried: Objects that the arm has picked up since its covers were made.
        touch_floor: Whether the hand may touch the floor. Against all that it may touch, its cores stand for it.
    """

    arm: ArmCovers
    obstacles: Sequence[ObstacleTree]
    ignored: Collection[frozenset[str]]
    floor: bool
    carried: Sequence[CarriedCover] = field(default_factory=tuple)
    touch_floor: bool = False

    @cached_property
    def touchable(self) -> set[str]:
        return {each.name for each in self.obstacles if each.touch} | ({FLOOR} if self.touch_floor else set())

    @cached_property
    def _hand(self) -> set[str]:
        """The names of its links, and of what it carries."""
        bodies = self.arm.kinematics.robot.hand_bodies()
        return {each.name for each in (*self.arm.links, *self.carried) if each.body in bodies}

    def with_needed_cores(self, arm: ArmCovers) -> ArmCovers:
        return arm.with_cores if self.touchable else arm

    def carried_cores(self, carried: Sequence[CarriedCover]) -> list[LinkCover]:
        return [each.core for each in carried if self.touchable and each.name in self._hand]

    @cached_property
    def loose(self) -> list[ObstacleTree]:
        return [each for each in self.obstacles if each.pose is not None]

    @cached_property
    def loose_rows(self) -> dict[str, int]:
        return {each.name: row for row, each in enumerate(self.loose)}

    @cached_property
    def poses(self) -> Array:
        """The loose obstacles' frames. Every `Covers` of these parts shares them."""
        poses = np.zeros(len(self.loose), dtype=FRAME)
        matrices = np.reshape([each.pose for each in self.loose], (-1, 4, 4))  # type: ignore[arg-type]
        poses["rotation"], poses["origin"] = matrices[:, :3, :3], matrices[:, :3, 3]
        return poses

    @cached_property
    def sightings(self) -> Array:
        """One for each of `poses`, and shared like them."""
        sightings = np.zeros(len(self.loose), dtype=SIGHTING)
        sightings["rest"] = sightings["reference"] = np.hstack([self.poses["rotation"], self.poses["origin"][:, None]])
        return sightings

    def take_over_poses(self, other: "Parts") -> None:
        """Write our poses and sightings to the arrays of other parts, which kernels are bound to, and use those."""
        if self.loose:
            other.poses[:], other.sightings[:] = self.poses, self.sightings
        vars(self).update(poses=other.poses, sightings=other.sightings)

    def has_link(self, name: str) -> bool:
        """Return whether a name is that of a link or a load, or of its core."""
        return any(each.name == name.removesuffix(CORE) for each in (*self.arm.links, *self.carried))

    def is_finger(self, name: str) -> bool:
        return any(each.name == name.removesuffix(CORE) and isinstance(each, SweptFinger) for each in self.arm.links)

    def counts(self, a: str, b: str) -> bool:
        """Return whether the cover or core called a is kept from b."""
        link = a.removesuffix(CORE)
        needs_core = b in self.touchable and link in self._hand
        return frozenset((link, b)) not in self.ignored and needs_core == (link != a)

    def _floor_barriers(self, things: Sequence[LinkCover], roots: dict[str, int]) -> list[Barrier]:
        return [against_world(each, FLOOR, roots) for each in things if self.floor and self.counts(each.name, FLOOR)]

    def _carried_barriers(self, carried: Sequence[LinkCover], arm: ArmCovers, roots: dict[str, int]) -> list[Barrier]:
        barriers = []
        for k, thing in enumerate(carried):
            barriers += self._floor_barriers([thing], roots)
            others = [each for each in (*arm.links, *carried[:k]) if each.body != thing.body]
            barriers += [between_links(thing, each, roots) for each in others if self.counts(thing.name, each.name)]
        return barriers

    def covers(
        self, merged: bool = True, with_harmless: bool = False, arm: ArmCovers | None = None,
        earlier: Earlier | None = None,
    ) -> Covers:  # fmt: skip
        """Put the parts together.

        Args:
            merged: Give each link one tree of all the fixed obstacles, so that distant ones cost nothing.
            with_harmless: Keep the pairs that are proved unable to touch.
            arm: The same arm as the shield has it, or with other joint limits.
        """
        arm, earlier = self.with_needed_cores(arm or self.arm), earlier or {}
        forest = Forest(arm.nodes)
        carried = [replace(x, kinematics=arm.kinematics) for x in self.carried] if arm.beyond.any() else self.carried
        dropped: Collection[Pair] = () if with_harmless else arm.harmless
        carried_cores = self.carried_cores(carried)
        roots = arm.roots | {each.name: forest.add(each.tree) for each in (*carried, *carried_cores)}
        roots |= {each.name: forest.add(each.nodes) for each in self.obstacles}
        recorded = {id(each): each for things in earlier.values() for each in things}  # links share most of them
        places = {key: forest.add(each.nodes) for key, each in recorded.items()}
        bodies = {each.name: len(arm.kinematics.joints) + k for k, each in enumerate(self.loose)}
        cores = *arm.cores, *carried_cores
        moving = [each for each in (*arm.links, *carried, *cores) if each.body]
        links = sorted(moving, key=lambda link: -link.body)
        barriers = []
        for link in links:
            near = [x for x in self.obstacles if self.counts(link.name, x.name) and (link.name, x.name) not in dropped]
            grouped = {x.name: x for x in near if merged and x.pose is None and x.name != CLOUD}
            group = "\0".join([GROUP, *grouped])
            if grouped and group not in roots:
                roots[group] = forest.join([roots[name] for name in grouped])
            if grouped:
                barriers.append(against_world(link, group, roots))
            apart = [x for x in near if x.name not in grouped]
            barriers += [against_world(link, x.name, roots, bodies.get(x.name, 0), x.max_speed) for x in apart]
        for link in (each for each in links if each.name in earlier):
            root = forest.join([places[id(each)] for each in earlier[link.name]])
            barriers.append(against_world(link, EARLIER, roots | {EARLIER: root}))
        barriers += [each for each in arm.by_spheres if each.names not in dropped and self.counts(*each.names)]
        barriers += self._carried_barriers(carried, arm, roots) + self._floor_barriers(cores, roots)
        # A search soon finds a small gap if it takes the cheap floor first, and outer links before inner ones.
        barriers.sort(key=lambda x: (x.names[1] != FLOOR, x.is_self, -(max(x.bodies) if x.is_self else x.bodies[0])))
        covers = covers_of(arm.kinematics, forest.nodes(), barriers + arm.by_balls)
        if self.touchable:
            free = {each.name for each in self.obstacles if each.is_free}
            covers.pairs["touches"] = [a.endswith(CORE) for a, _ in covers.names]
            covers.pairs["is_free"] = [b in free for _, b in covers.names]
        fingers = [each for each in (*arm.links, *arm.cores) if isinstance(each, SweptFinger)]
        for index, finger in enumerate(fingers):
            covers.pairs["fingers"][np.array(covers.names, dtype=object).reshape(-1, 2) == finger.name] = index
        closed = {roots[each.name]: each.solid for each in self.obstacles if each.solid}
        closed |= {places[key]: each.solid for key, each in recorded.items() if each.solid}
        meshes = {root: index for index, root in enumerate(closed)}
        probes = [
            (link.body, clump[:, :3], clump[0, 3], meshes[roots[each.name]], bodies.get(each.name, 0))
            for link in moving
            for each in self.obstacles
            if each.solid and self.counts(link.name, each.name)
            for clump in link.clumps
        ]
        return replace(
            covers, trees=forest.starts(), roots=roots, poses=self.poses, sightings=self.sightings,
            probes=np.array(probes, dtype=PROBE), solids=join_solids(list(closed.values())),
            meshes=np.array([meshes.get(root, -1) for root in forest.starts().tolist()], dtype=np.int64),
            fingers=concatenate([each.record(roots[each.name]) for each in fingers], FINGER),
        )  # fmt: skip


def left_out(scene: Scene, arm: ArmCovers) -> dict[Pair, str]:
    """Return why each pair of names has no barrier, where that is because it may touch."""
    return {pair: why for pair, why in all_pairs(scene) if why} | dict.fromkeys(arm.touching, TOUCHING)


def _note_jams(scene: Scene, parts: Parts) -> None:
    covers, qs = parts.covers(merged=False), scene.robot.sample(np.random.default_rng(0), POSES)
    for k, (a, b) in enumerate(covers.names):
        pair, a = covers.only([k]), a.removesuffix(CORE)
        if (pair.gaps(qs[:8], 1e-9) < 0).mean() > 0.5 and (pair.gaps(qs, 1e-9) < 0).mean() > 0.95:
            add_note(
                scene,
                f"{scene.path}: {a!r} is in or against {b!r} in nearly every pose; move one of them, "
                f'or allow the contact with ignore_pairs = [["{a}", "{b}"]] under [robot]',
            )


def note_protrusions(scene: Scene, parts: Parts) -> None:
    for link, amount in parts.with_needed_cores(parts.arm).protrusions.items():
        add_note(
            scene,
            f"{scene.path}: link {link!r} is too thin or too large for a fine core, so it may stop up to "
            f"{1000 * amount:.1f} mm short of what it may touch",
        )


def scene_parts(scene: Scene, tight: bool, may_hurry: bool = False) -> Parts:
    """Return the parts of a scene's covers, and note the pairs that the user should know about."""
    trees = [obstacle_tree(each, tight) for each in scene.obstacles]
    arm = cover_arm(scene, tight, may_hurry)
    parts = Parts(arm, trees, scene.ignore_pairs, scene.floor, touch_floor=scene.touch_floor)
    for link, other in parts.arm.touching:
        if other == FLOOR:
            add_note(scene, f"{scene.path}: link {link!r} touches the floor in every pose, so that contact is ignored")
    for link in parts.arm.coarse_links:
        add_note(
            scene, f"{scene.path}: link {link!r} is too large to cover finely, so it keeps further from everything"
        )
    for a, b in parts.arm.coarse_pairs:
        add_note(
            scene, f"{scene.path}: {a!r} and {b!r} could not be rasterized finely, so some clear poses are blocked"
        )
    note_protrusions(scene, parts)
    _note_jams(scene, parts)
    return parts
