"""A depth camera that sees a patch of points, and perhaps the arm."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from tests.proof.truth import matrix

POINT_RADIUS = 0.01


@dataclass
class Camera:
    """Its points are in the frame of `pose`, or in the world's if that is None."""

    pose: np.ndarray | None
    padding: float
    min_neighbours: int
    shows_arm: bool

    @classmethod
    def random(cls, rng):
        pose = matrix(rng.normal(size=3), Rotation.from_quat(rng.normal(size=4))) if rng.random() < 0.5 else None
        return cls(pose, rng.choice([0.01, 0.02]), rng.integers(2), rng.random() < 0.6)

    def frame(self, rng, world, q, with_fingers):
        """Return the arguments of `set_points` but for `at`, with the arm at q."""
        patch = world.things.get("cloud")
        image = patch.versions[patch.now].points if patch else np.zeros((0, 3))
        if self.shows_arm:
            image = np.vstack([image.reshape(-1, 3), *_on_the_arm(rng, world, q, with_fingers)])
        if self.pose is not None:
            image = (image - self.pose[:3, 3]) @ self.pose[:3, :3]
        options = {"padding": self.padding, "camera": self.pose, "min_neighbours": self.min_neighbours}
        return {"cloud": image, "radius": POINT_RADIUS, **options}


def _on_the_arm(rng, world, q, with_fingers):
    for name, (axis,) in world.points([q]).items():
        if with_fingers or name not in world.growth:
            ways = rng.normal(size=(17, 3))
            yield axis + world.beads[name].radius * ways / np.linalg.norm(ways, axis=1, keepdims=True)
