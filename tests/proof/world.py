"""An arm and the things around it: the exact distance of each pair, and the terms on which the claim speaks of it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tests.helpers import Exact
from tests.proof.truth import Patch, beads_of, body_poses, distances_to, placed

MARGIN = 0.01
DEPTH = 0.005  # how far the hand may go into what it may touch
LEVEL = 1e-4  # what a sphere may lose of a gap that it also has in the middle pose
# The most by which a cover stands out from a bead, a mesh and a cloud.
STANDOUT, MESH_STANDOUT, CLOUD_STANDOUT = 0.0075, 0.003, 0.026
# By how much that varies around a ball and a capsule. The first link's cover is twice as coarse.
BALL_SLACK, CAPSULE_SLACK = 0.0015, 0.003
SPAN_SAMPLES = 25


@dataclass
class Thing:
    """A solid or a patch of points, which is sent again and again as one of a few versions.

    Few versions make "some version that was sent" a strong claim.

    Attributes:
        uncertainty: What is stated of a solid, or the padding of a patch.
        now: The version that was last sent.
        sent: All that have been.
    """

    truth: object
    versions: list
    uncertainty: float = 0.0
    touch: bool = False
    now: int = 0
    sent: set = field(default_factory=lambda: {0})

    @classmethod
    def of(cls, rng, truth, error=0.0, uncertainty=0.0, touch=False):
        return cls(
            truth, [truth.seen(rng, error) for _ in range(rng.integers(2, 6) if error else 1)], uncertainty, touch
        )

    @property
    def standout(self):
        return CLOUD_STANDOUT if isinstance(self.truth, Patch) else MESH_STANDOUT * (self.truth.kind == "mesh")

    def look_again(self, rng):
        self.now = int(rng.integers(len(self.versions)))
        self.sent.add(self.now)


class Pair(NamedTuple):
    """A bead, and another bead, the floor or one convex part of a thing."""

    bead: str
    other: str
    part: int = 0


class Terms(NamedTuple):
    """How the claim, which speaks of covers, reads for the solids of a pair.

    Attributes:
        margin: With any uncertainty.
        standout: The most by which the covers are nearer than the solids.
        slack: How much nearer the solids can come while the covers do not.
        thickness: What they can lose beside that once they overlap, as small spheres are never deep in a thin thing.
        radius: That of its balls. From deeper than that, a ball's centre is inside, and its cover tells no more depth.
        touch_from: If the bead may touch the thing, the distance from which its core is surely outside.
    """

    margin: float
    standout: float
    slack: float
    thickness: float
    radius: float
    touch_from: float | None

    def least(self, was):
        """Return how near the pair may come from a distance."""
        if self.touch_from is not None:
            return self.margin - MARGIN - DEPTH - LEVEL if was > self.touch_from else -math.inf
        unseen = self.thickness * (was < 0) + self.radius * (was < -self.radius)
        return min(self.margin, was - self.slack - unseen - LEVEL)


class World:
    """What is really there.

    Attributes:
        own_pairs: Those of two beads, or of a bead and the floor, that must keep the margin.
        growth: For each finger, how much further its cover stands out for being swept.
    """

    def __init__(self, scene, growth, self_margin=MARGIN):
        exact = Exact(scene)
        self.arm, self.beads, self.things = exact.robot, beads_of(exact.robot), {}
        self.own_pairs, self.growth = [Pair(*names) for names in exact.names], growth
        self.of_arm, self._self_margin, self._links = self.arm.arm_joints(), self_margin, set(self.beads)

    def carry(self, name, bead):
        arm = self.arm
        gripping = {bead.body}.union(*(arm.branch(palm) for palm in arm.palms if palm in arm.chain(bead.body)))
        others = [other for other, each in self.beads.items() if each.body not in gripping]
        self.own_pairs += [Pair(name, other) for other in [*others, "floor"]]
        self.beads[name] = bead

    def put_down(self, name):
        self.own_pairs = [pair for pair in self.own_pairs if name not in pair]
        del self.beads[name]

    def points(self, qs):
        poses = body_poses(self.arm, qs)
        return {name: placed(bead, poses) for name, bead in self.beads.items()}

    def distances(self, qs):
        """Return for each pair its distances, with a row for each version and a column for each configuration."""
        points, found = self.points(qs), {}
        for pair in self.own_pairs:
            if pair.other == "floor":
                apart = points[pair.bead][..., 2]
            else:
                apart = distances_to(points[pair.bead], points[pair.other]) - self.beads[pair.other].radius
            found[pair] = apart.min(axis=1)[None] - self.beads[pair.bead].radius
        starts = np.cumsum([0, *(len(bead.points) for bead in self.beads.values())])[:-1]
        together, radii = np.hstack(list(points.values())), [bead.radius for bead in self.beads.values()]
        for name, thing in self.things.items():
            apart = np.minimum.reduceat([each.distances(together) for each in thing.versions], starts, axis=3) - radii
            for part in range(apart.shape[1]):
                found |= {Pair(bead, name, part): apart[:, part, :, k] for k, bead in enumerate(self.beads)}
        return found

    def least_distances(self, qs, span):
        """Return lower bounds on `distances`, for fingers that are anywhere between the two ends of a span."""
        if not np.ptp(span, axis=0)[~self.of_arm].any():
            return self.distances(np.where(self.of_arm, qs, span[0]))
        spread = np.where(self.of_arm, np.asarray(qs)[:, None], np.linspace(*span, SPAN_SAMPLES))
        stride = max(np.linalg.norm(np.diff(each, axis=0), axis=2).max() for each in self.points(spread[0]).values())
        return {
            pair: found.reshape(len(found), len(qs), -1).min(axis=2) - stride / 2 * self.has_finger(pair)
            for pair, found in self.distances(np.vstack(spread)).items()
        }

    def gaps(self, qs, span, in_any_version=False):
        """Return by how much the covers of each pair are surely outside the margin, as the scene was last sent."""
        gaps = {}
        for pair, found in self.least_distances(qs, span).items():
            terms = self.terms(pair)
            nearest = found.min(axis=0) if in_any_version else found[self.version(pair.other)]
            gaps[pair] = nearest - terms.margin - terms.standout
        return gaps

    def version(self, name):
        return self.things[name].now if name in self.things else 0

    def has_finger(self, pair):
        return pair.bead in self.growth or pair.other in self.growth

    def terms(self, pair):
        thing = self.things.get(pair.other)
        uncertainty, standout = (thing.uncertainty, thing.standout) if thing else (0.0, 0.0)
        slack, thickness, radius = standout, 0.0, 0.0
        for name in {pair.bead, pair.other} & self.beads.keys():
            bead, growth = self.beads[name], self.growth.get(name, 0.0)
            is_capsule = len(bead.points) > 1
            standout += STANDOUT + growth
            slack += (CAPSULE_SLACK if is_capsule else BALL_SLACK) * (2 if bead.body == 1 else 1) + growth
            thickness += bead.radius * is_capsule
            radius += bead.radius * (not is_capsule)
        may_touch = thing and thing.touch and self.beads[pair.bead].body in self.arm.hand_bodies()
        touch_from = uncertainty + thing.standout + self.growth.get(pair.bead, 0.0) if may_touch else None
        margin = self._self_margin if {pair.bead, pair.other} <= self._links else MARGIN + uncertainty
        return Terms(margin, standout, slack, thickness, radius, touch_from)
