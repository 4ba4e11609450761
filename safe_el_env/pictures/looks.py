"""What is drawn for each link."""

from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import convex_hull, join, shape_mesh, spiral
from safe_el_env.formats.shapes import Color, Mesh, Shape
from safe_el_env.formats.urdf import GREY, load_mesh_file
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Link, Scene

Look = tuple[Shape, Color]
COVER_COLOR = (0.2, 0.8, 0.5, 0.35)


def _own_looks(scene: Scene, link: Link) -> list[Look]:
    looks = []
    try:
        for visual in link.visuals:
            shape = visual.geometry
            if not isinstance(shape, Shape):
                shape = Shape("mesh", shape.pose, mesh=join(load_mesh_file(shape, f"link {link.name!r}")))
            looks.append((shape, visual.color))
    except SceneError as error:
        add_note(scene, f"the collision shapes of {link.name!r} are drawn in place of its visuals: {error}")
        looks = []
    return looks or [(shape, GREY) for shape in link.shapes]


def sphere_mesh(spheres: Array, corners: int = 60) -> Mesh:
    """Return one mesh for some rows of a centre and a radius."""
    ball = convex_hull(spiral(corners))
    return join([Mesh(ball.vertices * sphere[3] + sphere[:3], ball.faces) for sphere in spheres])


def link_looks(scene: Scene, covers: list[Array] | None = None) -> dict[str, list[Look]]:
    """Read the visual meshes, and add each link's cover spheres if they are given."""
    looks = {}
    for index, link in enumerate(scene.robot.links):
        own = [(replace(s, kind="mesh", pose=np.eye(4), mesh=shape_mesh(s)), c) for s, c in _own_looks(scene, link)]
        own.sort(key=lambda look: np.ptp(shape_mesh(look[0]).vertices, axis=0).max())  # the window uses the last colour
        if covers:
            own.append((Shape("mesh", np.eye(4), mesh=sphere_mesh(covers[index])), COVER_COLOR))
        looks[link.name] = own
    return looks
