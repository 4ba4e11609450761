"""Random arms of beads, and exact distances from them to simple things. Nothing here uses the covers or a kernel."""

import functools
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


def gantry(has_fingers):
    """Three slides and a wrist that carry a ball. It can go exactly along a wall, as a random arm cannot."""
    slide = '<limit lower="-0.4" upper="0.4" effort="100" velocity="1"/>'
    parts = [link(name, None) for name in ("base", "l0", "l1", "l2")]
    parts.append(link("l3", '<sphere radius="0.015"/>', "0 0 0"))
    parts.append(joint("j0", "base", "l0", "prismatic", "0 0 0.55", "1 0 0", slide))
    parts.append(joint("j1", "l0", "l1", "prismatic", "0 0 0", "0 1 0", slide))
    parts.append(joint("j2", "l1", "l2", "prismatic", "0 0 0", "0 0 1", slide))
    parts.append(joint("j3", "l2", "l3", "revolute", "0 0 0", "0 0 1"))
    travel = '<limit lower="0" upper="0.05" effort="100" velocity="0.2"/>'
    for i, side, mimic in [(4, 1, ""), (5, -1, '<mimic joint="j4"/>')] * has_fingers:
        parts.append(link(f"l{i}", '<sphere radius="0.01"/>', "0 0 0"))
        parts.append(joint(f"j{i}", "l3", f"l{i}", "prismatic", f"0 {side / 100} -0.06", f"0 {side} 0", travel + mimic))
    return robot(*parts)


def unit(vector):
    return vector / (np.linalg.norm(vector) + 1e-12)


def matrix(position, rotation=None):
    pose = np.eye(4)
    pose[:3, 3] = position
    if rotation is not None:
        pose[:3, :3] = rotation.as_matrix()
    return pose


def facing(rng, up):
    """Return a random rotation that takes the z axis to `up`."""
    return Rotation.align_vectors([up], [[0, 0, 1]])[0] * Rotation.from_rotvec([0, 0, rng.uniform(0, 7)])


@dataclass(frozen=True)
class Bead:
    """A link or a load: all within `radius` of some points of a body. A capsule has points along its axis."""

    body: int
    points: np.ndarray
    radius: float

    @classmethod
    def of(cls, body, size, pose):
        """Return a ball of one size, or a capsule of two, at a pose in a body's frame."""
        along = np.linspace(-0.5, 0.5, 17 if len(size) > 1 else 1) * sum(size[1:])
        return cls(body, pose[:3, 3] + np.outer(along, pose[:3, 2]), size[0])


def beads_of(arm):
    return {each.name: Bead.of(each.body, shape.size, shape.pose) for each in arm.links for shape in each.shapes}


@functools.cache
def _generator(axis, is_prismatic):
    """Return the matrix whose exponential is a joint's motion."""
    generator = np.zeros((4, 4))
    if is_prismatic:
        generator[:3, 3] = axis
    else:
        generator[:3, :3] = np.cross(np.eye(3), axis)
    return generator


def body_poses(arm, qs):
    """Return each body's pose in each configuration."""
    poses = [np.broadcast_to(np.eye(4), (len(qs), 4, 4))]
    for body, position in zip(arm.bodies[1:], arm.expand(np.asarray(qs)).T[..., None, None]):
        generator = _generator(tuple(body.axis), body.prismatic)
        first = body.origin @ generator
        motion = position * first if body.prismatic else np.sin(position) * first
        poses.append(poses[body.parent] @ (body.origin + motion + (1 - np.cos(position)) * (first @ generator)))
    return poses


def placed(bead, poses):
    """Return a bead's points in the world, of shape (configurations, points, 3)."""
    return bead.points @ poses[bead.body][:, :3, :3].transpose(0, 2, 1) + poses[bead.body][:, None, :3, 3]


def _lengths(vectors):
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def distances_to(points, others):
    """Return how far each point is from the nearest of some others, in each configuration."""
    squares = _lengths(others)[..., None, :] ** 2 - 2 * points @ others.swapaxes(-1, -2)
    return np.sqrt(np.maximum(squares.min(axis=-1) + _lengths(points) ** 2, 0))


def _signed(excess):
    """Return the signed distance of a point that is this far beyond each pair of faces."""
    return _lengths(np.maximum(excess, 0)) + np.minimum(functools.reduce(np.maximum, np.moveaxis(excess, -1, 0)), 0)


@functools.cache
def _mesh(size, offsets):
    return trimesh.util.concatenate([trimesh.creation.box(size, matrix(offset)) for offset in offsets])


@dataclass(frozen=True)
class Solid:
    """A box, a sphere, a capsule or a cylinder, with the size that a scene file gives it, or a mesh of like boxes.

    Attributes:
        offsets: Where its convex parts are, in its own frame.
    """

    kind: str
    size: tuple
    pose: np.ndarray
    offsets: tuple = ((0, 0, 0),)

    @property
    def half(self):
        """Half the sides of the box around a part."""
        if self.kind in ("box", "mesh"):
            return np.divide(self.size, 2)
        radius, length = self.size[0], sum(self.size[1:])
        return np.array([radius, radius, length / 2 + radius * (self.kind != "cylinder")])

    def distances(self, points):
        """Return the signed distance of each point from each part, with the parts first."""
        local = (points - self.pose[:3, 3]) @ self.pose[:3, :3]
        if self.kind in ("box", "mesh"):
            return np.array([_signed(np.abs(local - offset) - self.half) for offset in self.offsets])
        outward, upward = _lengths(local[..., :2]), np.abs(local[..., 2]) - sum(self.size[1:]) / 2
        if self.kind == "cylinder":
            return _signed(np.stack([outward - self.size[0], upward], axis=-1))[None]
        return np.hypot(outward, np.maximum(upward, 0))[None] - self.size[0]

    def moved(self, shift):
        return replace(self, pose=matrix(shift) @ self.pose)

    def mirrored(self):
        """Return a like thing that crosses it, and has the same bounding box."""
        pose = self.pose.copy()
        pose[:3, :3] *= np.outer([-1, 1, 1], [1, -1, 1])
        return replace(self, pose=pose)

    def seen(self, rng, error):
        """Return it shifted, tilted and spun, such that no point of the solid is off by more than `error`."""
        share = 1.0 if self.kind == "sphere" else rng.choice([0.0, 0.5, 1.0])
        furthest = np.linalg.norm(self.half + np.abs(self.offsets).max(axis=0))
        tilt = Rotation.from_rotvec(unit(rng.normal(size=3)) * (1 - share) * error / furthest)
        spin = Rotation.from_rotvec([0, 0, rng.uniform(0, 7) * (self.kind == "cylinder" and error > 0)])
        return replace(self, pose=self.pose @ matrix(share * error * unit(rng.normal(size=3)), tilt * spin))

    def entry(self, rng):
        shape = _mesh(self.size, self.offsets) if self.kind == "mesh" else np.squeeze(self.size)
        return {self.kind: shape} | stated_pose(rng, self.pose)


@dataclass(frozen=True)
class Patch:
    """An image of points, of shape (height, width, 3)."""

    points: np.ndarray

    def distances(self, points):
        return distances_to(points, self.points.reshape(-1, 3))[None]

    def seen(self, rng, error):
        return Patch(self.points + rng.uniform(-1, 1, self.points.shape) * error / np.sqrt(3))


def stated_pose(rng, pose):
    """Return the keys of a pose, in any of the ways that there are."""
    way = ("pose", "pose", "rpy", "quat_xyzw", "quat_wxyz")[rng.integers(5)]
    if way == "pose":
        return {"pose": pose}
    rotation = Rotation.from_matrix(pose[:3, :3])
    turn = rotation.as_euler("xyz") if way == "rpy" else np.roll(rotation.as_quat(), way == "quat_wxyz")
    return {"position": pose[:3, 3], way: turn}
