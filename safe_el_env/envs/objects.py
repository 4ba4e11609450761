"""The free objects of an environment: where they start, what the policy sees of them, and what the shield is told."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.laws.setup import Setup
from safe_el_env.proof.world import World
from safe_el_env.scene.model import Obstacle
from safe_el_env.sim.physics import Physics

LAYOUTS = 30  # how often objects with a spread are placed anew, if they are sunk into something
MOVED, SLIPPED = 1e-4, 5e-4  # m by which a point of a free or a gripped object moves before the shield is told
TOP_SPEED, TOP_SPIN = 5.0, 30.0  # the most that is observed


def extent(thing: Obstacle) -> float:
    """Return how far its furthest point is from its origin."""
    return float(np.linalg.norm(shape_mesh(thing.at(np.eye(4)).shape).vertices, axis=1).max())


class Objects:
    """Places and observes a world's objects.

    `bounds` has the greatest size of each value of `observe`.
    """

    def __init__(self, setup: Setup, physics: Physics) -> None:
        self._scene, self._physics, (self._center, reach) = setup.scene, physics, setup.kinematics.reach
        one = np.repeat([2 * reach, 1.0, 1.0, TOP_SPEED, TOP_SPIN, 1.0], [3, 3, 3, 3, 3, 1])
        self.bounds = np.tile(one, len(setup.scene.objects))

    def draw(self, rng: np.random.Generator) -> None:
        """Place them for a new episode, clear of the arm and the obstacles if they can be."""
        objects = self._scene.objects
        for _ in range(LAYOUTS):
            poses = [each.shape.pose.copy() for each in objects]
            for each, pose in zip(objects, poses):
                pose[:3, 3] += 0.0 if each.spread is None else rng.uniform(-1, 1, 3) * each.spread
            self._physics.objects.place(poses)
            self._sunk = self._physics.objects.first_sunk()
            if self._sunk is None:
                return

    def require_clear(self, has_arm_moved: bool) -> None:
        if (sunk := self._physics.objects.first_sunk() if has_arm_moved else self._sunk) is not None:
            raise SceneError(
                f"{self._scene.path}: {sunk!r} starts inside the arm, an obstacle, the floor or another "
                "object; move it, or give the arm a start that is clear of it"
            )

    def observe(self, out: Array) -> None:
        bodies, parts = self._physics.objects, list[ArrayLike]()
        for k, holder in enumerate(bodies.holders):
            pose = bodies.pose(k)
            parts += [pose[:3, 3] - self._center, pose[:3, 0], pose[:3, 1], bodies.velocities(k), [holder > 0]]
        np.concatenate(parts, out=out)


class ObjectTracker:
    """Tells a shield's world where the objects are and which are gripped, as a robot's camera and gripper would."""

    def __init__(self, setup: Setup, world: World, physics: Physics) -> None:
        scene, self._setup, self._world, self._physics = setup.scene, setup, world, physics
        self._names = [each.name for each in scene.objects]
        self._weights = [np.array([*[extent(each)] * 3, 1.0]) for each in scene.objects]
        # What the world was last told of each: who holds it, and its pose in that body's frame or else in the world.
        self._holders, self._poses = [0] * len(self._names), [each.shape.pose for each in scene.objects]
        # Where each was when it was last compared with that, and how far it could go from there and not have moved.
        self._unmoved: dict[int, tuple[Sequence[float], Sequence[float], float]] = {}

    def memory(self) -> tuple[Any, ...]:
        """Return all that `follow_free` changes beside the world's arrays, for `restore`."""
        return [*self._poses], {**self._unmoved}

    def restore(self, memory: tuple[Any, ...]) -> None:
        self._poses, self._unmoved = [*memory[0]], {**memory[1]}

    def _change(self, k: int, pose: Array) -> float:
        return float(np.abs((pose - self._poses[k]) * self._weights[k]).max())

    def _move(self, k: int, pose: Array) -> None:
        self._poses[k] = pose
        self._unmoved.pop(k, None)
        self._world.put(self._names[k], pose)

    def _may_have_moved(self, k: int) -> bool:
        """Twice a quaternion's change bounds that of any unit vector, and no lever is longer than the extent."""
        if k not in self._unmoved:
            return True
        (position, turn), (was_at, was_turned, spare) = self._physics.objects.placing(k), self._unmoved[k]
        return math.dist(position, was_at) + 2 * self._weights[k].item(0) * math.dist(turn, was_turned) >= spare

    def follow_free(self, distance: float = MOVED) -> None:
        """Tell of those that are not gripped, if they have moved by over a distance."""
        for k, holder in enumerate(self._holders):
            if not holder and self._may_have_moved(k):
                if (change := self._change(k, pose := self._physics.objects.pose(k))) > distance:
                    self._move(k, pose)
                else:
                    self._unmoved[k] = *self._physics.objects.placing(k), 0.99 * (distance - change)

    def follow_grips(self, q: Array) -> None:
        """Tell of each that has been gripped, has slipped or was dropped, with the arm at q."""
        world, bodies = self._world, self._physics.objects
        for k, (name, holder) in enumerate(zip(self._names, bodies.holders)):
            if self._holders[k] not in (0, holder):
                world.detach(name, q)
                self._holders[k] = 0
                self._move(k, bodies.pose(k))
            if not holder:
                continue
            in_hand = np.linalg.solve(self._setup.kinematics.poses(q)[holder], bodies.pose(k))
            if not self._holders[k]:
                self._move(k, bodies.pose(k))
                world.attach(name, self._setup.robot.finger_base(holder), q)
                self._holders[k], self._poses[k] = holder, in_hand
            elif self._change(k, in_hand) > SLIPPED:
                world.slip(name, in_hand)
                self._poses[k] = in_hand

    def begin(self, q: Array) -> None:
        """Take in everything anew."""
        self.follow_grips(q)
        self._unmoved.clear()
        self.follow_free(-1.0)
