"""From a command to the gripper's next setpoint. Its joints keep their own limits, and are in no norm."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.drives.bounds import gripper_speeds
from safe_el_env.hosts.torque_loop import RETURN_RATE
from safe_el_env.laws.shaper import POSITION, STREAM, TIP_VELOCITY, VELOCITY, Shaper
from safe_el_env.proof.gripper import Gripper
from safe_el_env.proof.guard import Guard
from safe_el_env.scene.model import Robot

ROOM_SHARE = 0.01  # of its range, which our torque loop needs before a finger's limit


def _finger_limits(robot: Robot, tracked: bool) -> tuple[Array, Array, Array]:
    """Return the least and greatest position of each of the gripper's joints, and its speed."""
    joints = list(robot.gripper)
    room = ROOM_SHARE * tracked * (robot.upper - robot.lower)[joints]
    speeds = (0.9 if tracked else 1 - 1e-9) * gripper_speeds(robot)  # so that rounding keeps the limit
    return robot.lower[joints] + room, robot.upper[joints] - room, speeds


class BareGrip:
    """Without the shield, adds the fingers' velocities to a shaped velocity of the tip. They stop at their limits."""

    def __init__(self, robot: Robot, shaper: Shaper) -> None:
        self._shaper, self._joints = shaper, np.array(robot.gripper)
        self._lower, self._upper, self._speeds = _finger_limits(robot, tracked=True)

    def advance(self, q: Array, shaped: Array) -> None:
        if self._shaper.aimed()[0] == TIP_VELOCITY:
            now, wanted = q[self._joints], self._shaper.fingers[self._joints]
            eased = wanted.clip(RETURN_RATE * (self._lower - now), RETURN_RATE * (self._upper - now))
            shaped[self._joints] = eased.clip(-self._speeds, self._speeds)


class Grip:
    """Drives the gripper by the shaper's command, once for each step of the guard.

    Args:
        tracked: Whether our inner loop drives the fingers. They then slow down before they stop.

    Attributes:
        wanted: Where the command would have put the fingers in the last step.
    """

    def __init__(self, guard: Guard, robot: Robot, shaper: Shaper, tracked: bool) -> None:
        self._guard, self._shaper, self._duration = guard, shaper, guard.ticks * guard.dt
        self.gripper = Gripper(guard, robot, self._duration)
        self.joints = joints = self.gripper.joints
        self._lower, self._upper, self._speeds = _finger_limits(robot, tracked)
        self._easing = min(RETURN_RATE * self._duration, 1.0) if tracked else 1.0
        self.wanted = np.zeros(len(joints))

    def next_positions(self, measured: Array | None) -> Array:
        """Return where the fingers may be after the next step."""
        (kind, target), now = self._shaper.aimed(), self._guard.q[self.joints]
        lower, upper = np.minimum(self._lower, now), np.maximum(self._upper, now)
        if kind in (POSITION, STREAM):
            goal, reach = target[self.joints].clip(lower, upper), self._speeds * self._duration
        else:
            velocity = (target if kind == VELOCITY else self._shaper.fingers)[self.joints]
            goal, reach = np.where(velocity > 0, upper, lower), np.minimum(abs(velocity), self._speeds) * self._duration
        reach = np.minimum(reach, self._easing * np.abs(goal - now))
        self.wanted = np.where(np.abs(goal - now) <= reach, goal, now + np.copysign(reach, goal - now))
        return self.gripper.allowed(self.wanted, measured)

    def track(self, measured: Array, positions: Array, shaped: Array, safe: Array, reference: Array) -> None:
        """Take a tick to some positions. Write the gripper's part of v_c, v* and the inner loop's velocity."""
        joints, now = self.joints, self._guard.q[self.joints]
        shaped[joints], safe[joints] = (self.wanted - now) / self._duration, (positions - now) / self._duration
        reference[joints] = (safe[joints] + RETURN_RATE * (now - measured[joints])).clip(-self._speeds, self._speeds)
        self.gripper.take(positions)
