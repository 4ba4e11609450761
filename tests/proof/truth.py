"""Random arms of beads, and exact distances from them to simple things. Nothing here uses the covers or a kernel."""

from dataclasses import dataclass, replace

import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

from tests.helpers import joint, link, robot


def text(numbers):
    return " ".join(f"{number:.3f}" for number in numbers)


def random_arm(rng):
    """Two branches of beads on a trunk, with a joint of every kind."""
    parents = ["base", "l0", "l1", "l2", "l1", "l4"]
    kinds = ["continuous", *rng.permutation(["revolute", "revolute", "prismatic", "mimic", "revolute"])]
    parts = [link("base", None)]
    for i, (parent, kind) in enumerate(zip(parents, kinds)):
        shape = rng.choice(['<sphere radius="0.015"/>', '<capsule radius="0.008" length="0.08"/>'])
        end = 0.2 if kind == "prismatic" else 2.5
        more = f'<limit lower="{-end}" upper="{end}" effort="100" velocity="{rng.uniform(1.5, 4):.2f}"/>'
        if kind == "mimic":
            kind, more = "continuous", '<limit effort="100" velocity="9"/><mimic joint="j0" multiplier="-2"/>'
        at = text(rng.normal(0, 0.13, 3) if i else [0, 0, 0.4])
        parts.append(link(f"l{i}", shape, text(rng.normal(0, 0.1, 3))))
        parts.append(joint(f"j{i}", parent, f"l{i}", kind, at, text(rng.normal(size=3)), more))
    return robot(*parts)


@dataclass(frozen=True)
class Bead:
    """A link or a carried ball: all within `radius` of some points of a body. A capsule has points along its axis."""

    body: int
    points: np.ndarray
    radius: float


def beads_of(arm):
    found = {}
    for each in arm.links:
        (shape,) = each.shapes
        along = np.linspace(-0.5, 0.5, 17 if shape.kind == "capsule" else 1) * sum(shape.size[1:])
        found[each.name] = Bead(each.body, shape.pose[:3, 3] + np.outer(along, shape.pose[:3, 2]), shape.size[0])
    return found


def body_poses(arm, qs):
    """Return each body's pose in each configuration."""
    poses = [np.tile(np.eye(4), (len(qs), 1, 1))]
    for body, position in zip(arm.bodies[1:], arm.expand(np.asarray(qs)).T):
        motion = poses[0].copy()
        if body.prismatic:
            motion[:, :3, 3] = np.outer(position, body.axis)
        else:
            motion[:, :3, :3] = Rotation.from_rotvec(np.outer(position, body.axis)).as_matrix()
        poses.append(poses[body.parent] @ body.origin @ motion)
    return poses


def placed(bead, poses):
    """Return a bead's points in the world, of shape (configurations, points, 3)."""
    return bead.points @ poses[bead.body][:, :3, :3].transpose(0, 2, 1) + poses[bead.body][:, None, :3, 3]


def distance_between(points, others):
    """Return the least distance in each configuration between two sets of points."""
    return np.linalg.norm(points[:, :, None] - others[..., None, :, :], axis=3).min(axis=(1, 2))


@dataclass(frozen=True)
class Thing:
    """A box with three `sides`, a capsule with a radius and a length, or a ball with a radius."""

    sides: tuple
    position: np.ndarray
    rotation: Rotation
    is_mesh: bool = False
    touch: bool = False

    @property
    def half_height(self):
        return self.sides[2] / 2 if len(self.sides) == 3 else self.sides[0] + sum(self.sides[1:]) / 2

    def distances(self, points):
        """Return the signed distance of the nearest point in each configuration."""
        local = (points - self.position) @ self.rotation.as_matrix()
        if len(self.sides) < 3:
            local[..., 2] = (np.abs(local[..., 2]) - sum(self.sides[1:]) / 2).clip(0)
            return np.linalg.norm(local, axis=2).min(axis=1) - self.sides[0]
        excess = np.abs(local) - np.divide(self.sides, 2)
        return (np.linalg.norm(excess.clip(0), axis=2) + excess.max(axis=2).clip(None, 0)).min(axis=1)

    def seen(self, rng, error):
        """Return it shifted and tilted, such that no point is off by more than `error`."""
        shift, tilt = (way / np.linalg.norm(way) for way in rng.normal(size=(2, 3)))
        share, furthest = (
            rng.choice([0.0, 0.5, 1.0]),
            np.linalg.norm(self.sides) / 2 if len(self.sides) == 3 else self.half_height,
        )
        turned = Rotation.from_rotvec(tilt * (1 - share) * error / furthest) * self.rotation
        return replace(self, position=self.position + share * error * shift, rotation=turned)

    def entry(self, rng):
        kind = ("sphere", "capsule", "box")[len(self.sides) - 1]
        shape = {"mesh": trimesh.creation.box(self.sides)} if self.is_mesh else {kind: np.squeeze(self.sides)}
        return shape | stated_pose(rng, self.position, self.rotation) | {"touch": self.touch}


def matrix(position, rotation):
    return np.block([[rotation.as_matrix(), np.c_[position]], [0, 0, 0, 1]])


def stated_pose(rng, position, rotation):
    """Return the keys of a pose, in any of the ways that there are."""
    way = rng.choice(["rpy", "rpy", "quat_xyzw", "quat_wxyz", "pose"])
    if way == "pose":
        return {"pose": matrix(position, rotation)}
    turn = rotation.as_euler("xyz") if way == "rpy" else np.roll(rotation.as_quat(), way == "quat_wxyz")
    return {"position": position, str(way): turn}
