"""The cover of something that the arm has picked up."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.cores import CORE, link_core, quick_core
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.collision.build.links import HAND, LinkCover, link_tree, quick_link_tree
from safe_el_env.collision.build.obstacles import grown, moved
from safe_el_env.collision.build.spheres import shrunk
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.formats.shapes import Shape
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.carried import carried_link
from safe_el_env.scene.model import Obstacle


class Load:
    """An obstacle's spheres in its own frame, which serve any grasp of it. Each tree is made when first needed.

    A thorough fit is that of a link. It has the fewest spheres, but takes seconds the first time.
    """

    def __init__(self, obstacle: Obstacle, is_thorough: bool = False) -> None:
        self._link, self._uncertainty = carried_link(obstacle, 0, np.eye(4)), obstacle.uncertainty
        self._is_thorough = is_thorough

    @cached_property
    def tree(self) -> Array:
        meshes = [shape_mesh(shape) for shape in self._link.shapes]
        tolerance = max(HAND, np.ptp(np.vstack([mesh.vertices for mesh in meshes]), axis=0).max() / 150)
        if self._is_thorough:
            hulls = Hulls(self._link, tolerance)
            return grown(
                shrunk(link_tree(self._link, hulls, np.full(len(hulls.surface), tolerance))), self._uncertainty
            )
        return grown(quick_link_tree(meshes, tolerance), self._uncertainty)

    @cached_property
    def core(self) -> Array:
        return grown(link_core(self._link).tree if self._is_thorough else quick_core(self._link), self._uncertainty)

    def on(self, body: int, pose: Array, kinematics: Kinematics) -> "CarriedCover":
        """Return its cover at a pose in a body's frame."""
        return CarriedCover(self._link.name, body, moved(self.tree, pose), kinematics, self, pose)


@dataclass(frozen=True, eq=False)
class CarriedCover(LinkCover):
    load: Load
    pose: Array

    @cached_property
    def core(self) -> LinkCover:
        return LinkCover(self.name + CORE, self.body, moved(self.load.core, self.pose), self.kinematics)


@cache
def ready_kernels() -> None:
    """Fit a small load, so that no grasp in mid-motion waits for a compiler."""
    _ = Load(Obstacle("", Shape("box", np.eye(4), (0.01,) * 3), ())).tree
