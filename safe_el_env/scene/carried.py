"""An obstacle that the arm carries, as one more link."""

from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats.geometry import components, convex_hull, edges_of
from safe_el_env.formats.shapes import Shape, Visual
from safe_el_env.scene.model import Link, Obstacle, Robot

MAX_HULLS = 32


def link_frame(robot: Robot, link: str, where: str) -> tuple[int, Array]:
    """Return the body that a URDF link belongs to, and its pose in that body's frame."""
    if not isinstance(link, str) or link not in robot.frames:
        raise SceneError(f"{where}: {unknown('link', link, robot.frames)}")
    return robot.frames[link]


def convex_parts(shape: Shape) -> list[Shape]:
    """Return a primitive as it is, or the hull of each connected part of a mesh."""
    if shape.mesh is None:
        return [shape]
    vertices = shape.mesh.vertices
    labels = components(edges_of(shape.mesh.faces), len(vertices))
    groups = [vertices[labels == label] for label in np.unique(labels)] if labels.max() < MAX_HULLS else [vertices]
    return [replace(shape, mesh=convex_hull(group)) for group in groups]


def carried_link(obstacle: Obstacle, body: int, pose: Array) -> Link:
    """Return an obstacle at a pose on a body. As on any link, each connected part of a mesh becomes its hull."""
    shape = replace(obstacle.shape, pose=pose)
    return Link(obstacle.name, body, convex_parts(shape), [Visual(shape, obstacle.color)])


def gripping_pairs(robot: Robot, link: Link) -> set[frozenset[str]]:
    """Return the pairs of a carried link with those that may touch it: the holder, and its fingers."""
    bodies = {link.body}.union(*(robot.branch(palm) for palm in robot.palms if palm in robot.chain(link.body)))
    return {frozenset((link.name, each.name)) for each in robot.links if each.body in bodies and each is not link}


def holder_frame(robot: Robot, obstacle: Obstacle, where: str) -> tuple[int, Array]:
    """Return the body that holds an obstacle, and the pose of its `held_by` in that body's frame."""
    body, frame = link_frame(robot, obstacle.held_by, where)
    if robot.is_finger(body):
        raise SceneError(f"{where}: {obstacle.held_by!r} is a finger, which may stand anywhere; name the palm")
    return body, frame


def with_carried(robot: Robot, held: list[Obstacle], tip: str | None, where: str) -> Robot:
    """Return the robot with some obstacles as links. If `tip` names one, its origin becomes the tip."""
    for each in held:
        body, frame = holder_frame(robot, each, f"{where}: {each.name}: held_by")
        pose = frame @ each.shape.pose
        link = carried_link(each, body, pose)
        robot = replace(robot, links=[*robot.links, link], neighbours=robot.neighbours | gripping_pairs(robot, link))
        if tip == each.name:
            point, rotation = pose[:3, 3].copy(), pose[:3, :3].copy()
            robot = replace(robot, tip_link=tip, tip_body=body, tip_point=point, tip_rotation=rotation)
    return robot
