"""Warnings of input that is valid, but most likely not what was meant. Each comes once for a shield."""

import math

from safe_el_env.base.arrays import Array
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Scene


def note_millimetres(scene: Scene) -> None:
    add_note(
        scene,
        "set_points: most points are far from the robot, so the cloud or the camera's pose seems to be in "
        "millimetres, and keeps the arm from nothing; give metres",
    )


def note_degrees(scene: Scene, target: Array, name: str) -> None:
    """Warn of a target that is over half a turn beyond a revolute joint's limit."""
    robot = scene.robot
    far = (target < robot.lower - math.pi) | (target > robot.upper + math.pi)
    if any(far[body.source] and not body.prismatic for body in robot.bodies if body.joint in robot.joint_names):
        add_note(scene, f"step: {name} is far beyond a joint's limit, so it seems to be in degrees; give radians")


def note_invented_efforts(scene: Scene, max_acceleration: float) -> None:
    robot = scene.robot
    unknown = [x.joint for i, x in enumerate(robot.bodies) if i and math.isnan(x.max_torque) and not robot.is_finger(i)]
    if unknown:
        add_note(
            scene,
            f"{scene.path}: the shield counts on braking at {max_acceleration:.3g} rad/s^2, but that rests on invented "
            f"efforts for {', '.join(unknown)}, and a real arm may need far longer to stop. Give Shield the robot's "
            "max_acceleration, or set max_torque under [robot]",
        )
