"""Free flight: the arm's motion for as long as it meets nothing, without PyBullet.

PyBullet's tick depends only on the state at its start. If nothing is within contact range then, and no joint is at
a stop, it only adds up the acceleration that `Drives` has worked out already. So each tick is either taken here, or
left to PyBullet, and nothing is ever taken back.
"""

from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import clamp, fill
from safe_el_env.robot.kinematics import each_joint_free
from safe_el_env.scene.model import Robot
from safe_el_env.sim.drives import Drives
from safe_el_env.sim.judge import Judge
from safe_el_env.sim.physics import MAX_JOINT_SPEED

CONTACT_RANGE = 0.001  # m; PyBullet's own is a tenth of this, and its distances differ from the judge's by less
STOP_RANGE = 1e-6  # rad or m; PyBullet's stops act only once they are passed
FADED = 1e-7  # a torque, or an error of the velocity, that tells of no contact


class Course(NamedTuple):
    """A step's true states and torques, as `Plant` has them, with working memory.

    Attributes:
        stops: Rows of the least and the greatest position of each moving joint.
        reached: The velocities that `transmit` has found for the end of its tick.
        contact: The force that `Drives` takes a contact to exert. PyBullet has the ticks until that has faded.
        has_moved: One flag, which each tick sets.
    """

    has_room: Any
    transmit: Any
    path: Array
    torques: Array
    disturbance: Array
    stops: Array
    dt: float
    reached: Array
    contact: Array
    applied: Array
    transmitted: Array
    has_moved: Array


@entry
def _can_take(course: Course, tick: int) -> bool:
    q, is_within = course.path[tick, 0], True
    for j in range(len(q)):
        is_within &= course.stops[0, j] + STOP_RANGE < q[j] < course.stops[1, j] - STOP_RANGE
    for j in range(len(course.contact)):
        is_within &= abs(course.contact[j]) < FADED and abs(course.path[tick, 1, j] - course.reached[j]) < FADED
    return is_within and course.has_room(course.path, tick, CONTACT_RANGE)


@entry
def _take(course: Course, tick: int) -> None:
    before, after = course.path[tick], course.path[tick + 1]
    for j in range(len(course.applied)):
        course.applied[j] = course.torques[tick, j] + course.disturbance[j]
    fill(course.contact, 0.0)
    course.transmit(before, course.applied, course.transmitted)
    for j in range(len(course.applied)):
        after[1, j] = clamp(course.reached[j], -MAX_JOINT_SPEED, MAX_JOINT_SPEED)
        after[0, j] = before[0, j] + course.dt * after[1, j]
    course.has_moved[0] = True


class Flight:
    """Takes the ticks of a step that need no PyBullet.

    Attributes:
        can_take: Given a tick of the step, returns whether nothing can act on the arm in it but its motors and gravity.
        take: Given that tick, writes the state after it.
        has_moved: One flag, which says that PyBullet has been left behind. Its owner clears it.
    """

    def __init__(
        self, robot: Robot, drives: Drives, judge: Judge, path: Array, torques: Array, disturbance: Array, dt: float
    ) -> None:
        free, self.has_moved = each_joint_free(robot), np.zeros(1, dtype=bool)
        course = Course(
            judge.has_room, drives.transmit, path, torques, disturbance, np.array([free.lower, free.upper]), dt,
            drives.reached, drives.contact, 0 * disturbance, 0 * disturbance, self.has_moved,
        )  # fmt: skip
        self.can_take, self.take = bind(_can_take, (course,), 0), bind(_take, (course,), 0)
