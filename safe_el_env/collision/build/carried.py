"""The cover of something that the arm has picked up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.cores import CORE, link_core
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.collision.build.links import HAND, LinkCover, link_tree
from safe_el_env.collision.build.obstacles import grown, moved
from safe_el_env.collision.build.spheres import shrunk
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.carried import carried_link
from safe_el_env.scene.model import Obstacle


class Load:
    """An obstacle's spheres in its own frame, which serve any grasp of it. Each tree is made when first needed."""

    def __init__(self, obstacle: Obstacle) -> None:
        self._link, self._uncertainty = carried_link(obstacle, 0, np.eye(4)), obstacle.uncertainty

    @cached_property
    def tree(self) -> Array:
        size = np.ptp(np.vstack([shape_mesh(shape).vertices for shape in self._link.shapes]), axis=0).max()
        hulls = Hulls(self._link, tolerance := max(HAND, size / 150))
        return grown(shrunk(link_tree(self._link, hulls, np.full(len(hulls.surface), tolerance))), self._uncertainty)

    @cached_property
    def core(self) -> Array:
        return grown(link_core(self._link).tree, self._uncertainty)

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
