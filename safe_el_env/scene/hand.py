"""Which bodies are the hand. Only they may touch what it carries, so in doubt it is the fewer."""

import itertools
import math

import numpy as np

from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.scene.carried import link_frame
from safe_el_env.scene.model import Robot

LONGEST_FINGER, USUAL_ARM = 0.25, 1.6  # m; a longer arm may have longer fingers in proportion
FINGER_SHARE = 0.4  # the most of the whole chain's length that a finger has
ALIKE = 1.5  # two fingers' lengths and ranges differ by less than this factor


def _travel(robot: Robot, body: int) -> float:
    joint = robot.bodies[body]
    return abs(joint.ratio) * float(robot.upper[joint.source] - robot.lower[joint.source])


def _length(robot: Robot, body: int) -> float:
    """Bound how far the solids of a body, and of all beyond it, reach from where its joint is mounted."""
    shapes = [shape for link in robot.links if link.body == body for shape in link.shapes]
    reaches = [np.linalg.norm(shape_mesh(shape).vertices, axis=1).max() for shape in shapes]
    for index, child in enumerate(robot.bodies):
        if child.parent == body:
            reaches.append(np.linalg.norm(child.origin[:3, 3]) + _length(robot, index))
    return float(max(reaches, default=0.0)) + (_travel(robot, body) if robot.bodies[body].prismatic else 0.0)


def _are_fingers(robot: Robot, a: int, b: int) -> bool:
    """Two branches are fingers if they are short, and are geared together or alike."""
    whole, lengths = _length(robot, robot.chain(a)[0]), sorted(_length(robot, body) for body in (a, b))
    if lengths[1] > min(LONGEST_FINGER * max(whole / USUAL_ARM, 1.0), FINGER_SHARE * whole):
        return False
    first, second, travels = robot.bodies[a], robot.bodies[b], sorted(_travel(robot, body) for body in (a, b))
    is_alike = lengths[1] <= ALIKE * lengths[0] and travels[1] <= ALIKE * travels[0] and travels[1] <= math.pi
    return first.source == second.source or (first.prismatic == second.prismatic and is_alike)


def find_palm(robot: Robot, hand: str | None, where: str) -> int:
    """Return the body of the link `hand`. By default it is the tip's, or the one on which the tip's finger sits."""
    if hand is not None:
        body = link_frame(robot, hand, f"{where}: hand")[0]
        if not body:
            raise SceneError(f"{where}: hand: no active joint moves {hand!r}, so the whole robot would be the hand")
        return body
    chain = robot.chain(robot.tip_body)
    for fork, own in itertools.pairwise(chain):
        others = [index for index, body in enumerate(robot.bodies) if body.parent == fork and index != own]
        if fork in robot.forks_near_tip() and any(_are_fingers(robot, own, other) for other in others):
            return fork
    return robot.tip_body
