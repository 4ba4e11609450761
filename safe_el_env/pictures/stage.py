"""A scene as meshes that move with frames. Every picture but the PyBullet window's is made of these."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.formats.shapes import Color, Mesh
from safe_el_env.pictures.framing import Framing
from safe_el_env.pictures.looks import COVER_COLOR, link_looks, sphere_mesh
from safe_el_env.pictures.marks import Marks
from safe_el_env.robot.kinematics import Kinematics, each_joint_free
from safe_el_env.scene.model import Scene

GOAL, GOAL_RADIUS = (0.1, 0.75, 0.25, 1), 0.035  # the second is a share of the framing's size


class Prop(NamedTuple):
    """One that `is_ghost` is no solid: no depth shows it, and it casts no shadow. It may show through solids."""

    frame: int
    mesh: Mesh
    color: Color
    is_ghost: bool = False
    hidden_opacity: float = 0.0


class Snapshot(NamedTuple):
    """A moment, as pictures need it: the pose of each frame, whether it `is_shown`, and the marks if there are any."""

    poses: Array
    is_shown: Array
    marks: Marks | None = None


class Stage:
    """The frames are the arm's bodies, the obstacles, the objects, and last the goal."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.framing, self._kinematics = scene, Framing(scene), Kinematics(each_joint_free(scene.robot))
        looks, first = link_looks(scene), len(scene.robot.bodies)
        links = [(link.body, *look) for link in scene.robot.links for look in looks[link.name]]
        self.props = [Prop(body, shape_mesh(shape), (*color[:3], 1.0)) for body, shape, color in links]
        for frame, thing in enumerate((*scene.obstacles, *scene.objects), first):
            self.props.append(Prop(frame, shape_mesh(replace(thing.shape, pose=np.eye(4))), (*thing.color[:3], 1.0)))
        self.frames = first + len(scene.obstacles) + len(scene.objects) + 1
        goal = sphere_mesh(np.array([[0.0, 0.0, 0.0, GOAL_RADIUS * self.framing.size]]), 200)
        self.props.append(Prop(self.frames - 1, goal, GOAL, is_ghost=True, hidden_opacity=0.55))

    def covers(self, spheres: Sequence[Array]) -> list[Prop]:
        """Return props for each link's spheres."""
        return [Prop(x.body, sphere_mesh(each), COVER_COLOR, True) for x, each in zip(self.scene.robot.links, spheres)]

    def snapshot(self, positions: Array, things: Sequence[Array], is_present: Array, goal: Array | None) -> Snapshot:
        """`positions` are those of all the moving joints. `things` has the poses of the obstacles and objects."""
        poses = np.array([*self._kinematics.poses(positions), *things, np.eye(4)])
        is_shown, first = np.ones(self.frames, dtype=bool), len(self.scene.robot.bodies)
        is_shown[first : first + len(is_present)], is_shown[-1] = is_present, goal is not None
        poses[-1, :3, 3] = 0.0 if goal is None else goal
        return Snapshot(poses, is_shown)
