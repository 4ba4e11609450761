"""Which bodies are the hand and its fingers. Only they may touch what it carries, so in doubt they are few."""

import itertools
import math
from dataclasses import replace

import numpy as np

from safe_el_env.base.errors import SceneError, unknown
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


def _palm_at_tip(robot: Robot) -> int:
    """Return the tip's body, or the one on which the tip's finger sits."""
    chain = robot.chain(robot.tip_body)
    for fork, own in itertools.pairwise(chain):
        others = [index for index, body in enumerate(robot.bodies) if body.parent == fork and index != own]
        if fork in robot.forks_near_tip() and any(_are_fingers(robot, own, other) for other in others):
            return fork
    return robot.tip_body


def _gripper_joints(robot: Robot, names: list[str], where: str) -> tuple[int, ...]:
    """A follower stands for its leader."""
    sources = {body.joint: body.source for body in robot.bodies[1:]}
    for name in names:
        if name not in sources:
            locked = f"{name!r} is locked; unlock it, or leave it out"
            raise SceneError(f"{where}: {locked if name in robot.locked else unknown('moving joint', name, sources)}")
        if math.isinf(robot.lower[sources[name]]):
            raise SceneError(f"{where}: {name!r} has no position limits; give it some")
    return tuple(sorted({sources[name] for name in names}))


def _check_fingers(robot: Robot, where: str) -> None:
    for index, body in enumerate(robot.bodies[1:], 1):
        parent = robot.bodies[body.parent]
        if robot.is_finger(body.parent) and parent.source != body.source:
            raise SceneError(
                f"{where}: {body.joint!r} lies beyond {parent.joint!r} and does not mimic it, but one joint must move "
                "all of a finger; lock one of the two, or leave the finger out of gripper"
            )
        if robot.is_finger(index) and not body.parent:
            raise SceneError(f"{where}: {body.joint!r} sits on the base, but an arm must carry a gripper")


def with_hand(robot: Robot, hand: str | None, gripper: list[str], where: str) -> Robot:
    """Return the robot with its palms and gripper. The fingers may touch each other, and their palm."""
    robot = replace(robot, gripper=_gripper_joints(robot, gripper, f"{where}: gripper"))
    _check_fingers(robot, f"{where}: gripper")
    bases = {robot.finger_base(body) for body in range(len(robot.bodies)) if robot.is_finger(body)}
    palms = bases or {_palm_at_tip(robot)}
    if hand is not None:
        palms = {robot.finger_base(link_frame(robot, hand, f"{where}: hand")[0])}
        if palms == {0}:
            raise SceneError(f"{where}: hand: no active joint moves {hand!r}, so the whole robot would be the hand")
    closing = {
        frozenset((a.name, b.name))
        for a, b in itertools.permutations(robot.links, 2)
        if robot.is_finger(a.body) and robot.finger_base(a.body) == robot.finger_base(b.body)
    }
    return replace(robot, palms=tuple(sorted(palms)), neighbours=robot.neighbours | closing)
