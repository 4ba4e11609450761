"""From a scene to its covers, through the disk cache."""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from safe_el_env.barriers.covers import PROBE, Covers
from safe_el_env.barriers.hulls import Hulls
from safe_el_env.barriers.kinematics import Kinematics
from safe_el_env.barriers.nodes import NODE, PLANE, SPHERE, Forest, make_nodes
from safe_el_env.barriers.pairs import (
    TOUCH,
    TOUCHING,
    Pair,
    all_pairs,
    may_always_touch,
    never_touches,
    room_needed,
)
from safe_el_env.barriers.patches import SKIN, obstacle_pieces
from safe_el_env.barriers.search import PAIR
from safe_el_env.barriers.solids import TRIANGLE, Solids, build_solids
from safe_el_env.barriers.spheres import cover
from safe_el_env.base.arrays import Array
from safe_el_env.base.files import cached
from safe_el_env.base.progress import progress
from safe_el_env.scene.file import add_note
from safe_el_env.scene.geometry import components, shape_mesh, transform
from safe_el_env.scene.model import FLOOR, Scene

MESH_TOLERANCE = 0.005
FINEST = 0.0005
MARGIN = 0.2  # of the tolerance, added to each sphere
POSES = 300


class _Builder:
    """Covers each link coarsely, judges each pair on sampled poses, and refines where it is tight."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.kinematics = scene, Kinematics(scene.robot)
        self.links = {link.name: link for link in scene.robot.links}
        # A raster adds margins of its own, so the covers of arms that can have one are finer.
        self.tolerance = 0.005 if len(scene.robot.joint_names) <= 3 else 0.01
        self.hulls = {name: Hulls(link, self.tolerance) for name, link in self.links.items()}
        self.tolerances = {name: np.full(len(h.surface), self.tolerance) for name, h in self.hulls.items()}
        self.forest = Forest()
        self.spheres: dict[str, Array] = {}
        self.roots = {
            each.name: self.forest.plant(obstacle_pieces(each, MESH_TOLERANCE)) for each in scene.obstacles
        }
        self.roots[FLOOR] = self.forest.plant(make_nodes(PLANE))
        self.closed = [each for each in scene.obstacles if each.shape.mesh and not each.hollow]
        self.solids = build_solids([shape_mesh(each.shape) for each in self.closed])
        self.left_out = {pair: why for pair, why in all_pairs(scene) if why}
        self.checked = [pair for pair, why in all_pairs(scene) if not why]
        self.qs = scene.robot.sample(np.random.default_rng(0), POSES)

    def cover_links(self, names: list[str]) -> Covers:
        """Cover some links, and return the trees so far, with no pairs."""
        with progress("covering links", len(names), "link") as bar:
            for name in names:
                found = cover(self.hulls[name], self.tolerances[name])
                centers, radii = found[:, :3], found[:, 3] + MARGIN * found[:, 4] + SKIN
                self.spheres[name] = np.column_stack([centers, radii])
                self.roots[name] = self.forest.plant(
                    make_nodes(SPHERE, len(found), center=centers, radius=radii)
                )
                bar.update()
        nothing = np.zeros(0, dtype=PAIR), np.zeros(0), np.zeros(0, dtype=PROBE)
        return Covers(self.kinematics, self.forest.nodes(), *nothing, self.solids, [], {})

    def body(self, name: str) -> int:
        return self.links[name].body if name in self.links else 0

    def pair_arrays(self, pairs: list[Pair]) -> dict[str, Array]:
        levers = np.zeros((len(pairs), len(self.scene.robot.joint_names)))
        for row, pair in zip(levers, pairs):
            for name, other in (pair, pair[::-1]):
                if name in self.links:
                    row += self.kinematics.levers(
                        self.body(name), self.spheres[name][:, :3], self.body(other)
                    )
        records = [
            (
                self.roots[a],
                self.roots[b],
                self.body(a),
                self.body(b),
                max(math.hypot(*row), 0.01),
                b in self.links,
            )
            for (a, b), row in zip(pairs, levers)
        ]
        return {"pairs": np.array(records, dtype=PAIR), "levers": levers}

    def alone(self, trees: Covers, pair: Pair) -> Covers:
        arrays = self.pair_arrays([pair])
        return replace(trees, pairs=arrays["pairs"], levers=arrays["levers"])

    def distances(self, trees: Covers, pair: Pair, cutoff: float, sample: int) -> list[Array]:
        poses, sides = self.kinematics.poses(self.qs[sample]), []
        for name, other in (pair, pair[::-1]):
            if name in self.links:
                pose = np.linalg.solve(poses[self.body(other)], poses[self.body(name)])
                points = transform(pose, self.hulls[name].surface)
                if other in self.links:
                    sides.append(self.hulls[other].distances(points, cutoff)[0])
                else:
                    sides.append(trees.point_gaps(self.roots[other], points, cutoff))
        return sides

    def judge(self, trees: Covers) -> list[str]:
        """Leave out the pairs that always touch, and return the links that need finer covers."""
        finer = {}
        for pair in list(self.checked):
            fatness = 2 * (1.3 * self.tolerance + SKIN)
            gaps = self.alone(trees, pair).gaps(self.qs, fatness)
            verdict = room_needed(gaps, fatness, functools.partial(self.distances, trees, pair, 2 * fatness))
            if isinstance(verdict, list):
                for name, room in zip(pair, verdict):
                    wanted = np.maximum(0.3 * (room - TOUCH), FINEST)
                    finer[name] = self.tolerances[name] = np.minimum(self.tolerances[name], wanted)
            elif verdict and may_always_touch(self.scene, self.links[pair[0]], pair[1]):
                self.left_out[pair] = verdict
                self.checked.remove(pair)
        return list(finer)

    def merged(self, pairs: list[Pair]) -> list[Pair]:
        """Give each link one tree of all its obstacles, so that distant ones cost nothing."""
        obstacles = {each.name for each in self.scene.obstacles}
        merged = []
        for link in dict.fromkeys(a for a, b in pairs if b in obstacles):
            names = [b for a, b in pairs if a == link and b in obstacles]
            group = "\0".join(["", *names])
            if group not in self.roots:
                self.roots[group] = self.forest.join([self.roots[name] for name in names])
            merged.append((link, group))
        return merged + [pair for pair in pairs if pair[1] not in obstacles]

    def probes(self) -> Array:
        found = []
        for name, spheres in self.spheres.items():
            if self.body(name) and all((name, each.name) in self.checked for each in self.closed):
                overlap = cdist(spheres[:, :3], spheres[:, :3]) < spheres[:, 3] + spheres[:, 3:]
                firsts = np.unique(components(np.argwhere(overlap), len(spheres)), return_index=True)[1]
                found += [(self.body(name), spheres[i, :3], spheres[i, 3]) for i in firsts]
        return np.array(found, dtype=PROBE)

    def build(self) -> dict[str, Array]:
        trees = self.cover_links(self.judge(self.cover_links(list(self.links))))
        pairs = self.merged([pair for pair in self.checked if not never_touches(self.alone(trees, pair))])
        spheres = [self.spheres[name] for name in self.links]
        blocked = [(self.alone(trees, pair).gaps(self.qs, 1e-9) < 0).mean() for pair in self.checked]
        return {
            "nodes": self.forest.nodes(),
            **self.pair_arrays(pairs),
            "probes": self.probes(),
            **self.solids._asdict(),
            "spheres": np.vstack(spheres),
            "sphere_ends": np.cumsum([len(each) for each in spheres]),
            "left_out": np.array([(*pair, why) for pair, why in self.left_out.items()], dtype=str),
            "jammed": np.array(
                [pair for pair, share in zip(self.checked, blocked) if share > 0.95], dtype=str
            ),
        }


def build_covers(scene: Scene) -> Covers:
    """Return a scene's covers, and note the pairs that the user should know about."""
    arrays = cached("covers", scene.geometry_digest(), lambda: _Builder(scene).build())
    left_out = {(a, b): why for a, b, why in arrays["left_out"].tolist()}
    for (link, other), why in left_out.items():
        if why == TOUCHING and other == FLOOR:
            add_note(
                scene,
                f"{scene.path}: link {link!r} touches the floor in every pose, so that contact is ignored",
            )
    for a, b in arrays["jammed"].tolist():
        add_note(
            scene,
            f"{scene.path}: {a!r} is in or against {b!r} in nearly every pose; move one of them, "
            f'or allow the contact with ignore_pairs = [["{a}", "{b}"]] under [robot]',
        )
    return Covers(
        Kinematics(scene.robot),
        arrays["nodes"].view(NODE),
        arrays["pairs"].view(PAIR),
        arrays["levers"],
        arrays["probes"].view(PROBE),
        Solids(arrays["triangles"].view(TRIANGLE), arrays["boxes"], arrays["starts"]),
        np.split(arrays["spheres"], arrays["sphere_ends"][:-1]),
        left_out,
    )
