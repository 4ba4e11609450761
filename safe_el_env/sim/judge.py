"""The judge of safety. It sees the true motion and the true solids, and nothing of the filter."""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry
from safe_el_env.scene.model import Scene
from safe_el_env.scene.pairs import Pair
from safe_el_env.sim.contacts import Contacts

ROUNDING = 1e-9
AT_REST = 0.05  # rad/s; an arm whose active joints are slower than this is not moving
LIMITS = record_type(lower="f8", upper="f8", max_velocity="f8", active="i8", is_finger="i8")


class Verdict(NamedTuple):
    """Which rules some ticks broke, and whether a contact began while the arm was moving."""

    collision: bool
    joint_limit: bool
    speed: bool
    at_fault: bool = False


@entry
def _break_limits(limits: Array, max_speed: float, path: Array, with_fingers: bool) -> tuple[bool, bool]:
    """Return whether any state after the first breaks a position limit, and whether any breaks a speed limit."""
    within = slow = True
    for t in range(1, len(path)):
        squared_speed = 0.0
        for j in range(len(limits)):
            limit, position, velocity = limits[j], path[t, 0, j], path[t, 1, j]
            if limit.is_finger and not with_fingers:
                continue
            within &= limit.lower - ROUNDING <= position <= limit.upper + ROUNDING
            slow &= abs(velocity) <= limit.max_velocity
            squared_speed += limit.active * velocity**2
        slow &= squared_speed <= max_speed**2
    return not within, not slow


def _limits(scene: Scene) -> Array:
    """An active joint has the limits that the filter is given, and a follower its own. A gripper is in no norm."""
    robot, rows = scene.robot, []
    for body in robot.bodies[1:]:
        j, is_finger = body.source, body.source in robot.gripper
        if body.joint in robot.joint_names:
            rows.append((robot.lower[j], robot.upper[j], robot.max_velocity[j], not is_finger, is_finger))
        else:
            rows.append((body.lower, body.upper, body.max_velocity, False, is_finger))
    return np.array(rows, dtype=LIMITS)


class Judge:
    """Judges every moving joint, through each tick and at its end.

    `shifts` has where the obstacles are in each step, as `Contacts` takes them. Their owner keeps them up to date.
    `left_out` says why each pair of names may touch.
    """

    def __init__(self, scene: Scene, max_speed: float, shifts: Array) -> None:
        self._contacts, self._shifts, limits = Contacts(scene), shifts, _limits(scene)
        self.left_out, self._active, self._touching = self._contacts.left_out, limits["active"] > 0, False
        self._limits, self._is_finger, self._is_jolted = limits, limits["is_finger"] > 0, False
        self._break_limits = bind(_break_limits, (limits, max_speed), np.zeros((2, 2, 1)), True)
        self._began = np.zeros((len(shifts) - 1, len(scene.obstacles) + 1), dtype=bool)
        self._travels = np.array([each.path is not None for each in scene.obstacles] + [False])

    def start(self, positions: Array) -> None:
        """Begin an episode, with the moving joints at `positions`."""
        self._contacts.start(positions, self._shifts[-1])
        self._touching, self._is_jolted = bool(self._contacts.within(0.0)), False

    def within(self, distance: float) -> set[Pair]:
        """Return the pairs of names that may now be within a distance."""
        return self._contacts.within(distance)

    def _is_at_fault(self, path: Array) -> bool:
        """Only the arm's own motion can bring it to something that stands still."""
        if not np.count_nonzero(self._began):
            return False
        moving = np.linalg.norm(path[:, 1, self._active], axis=1) > AT_REST
        at_fault = (self._began & ((moving[:-1] | moving[1:])[:, None] | ~self._travels)).any()
        self._began[:] = False
        return bool(at_fault)

    def _fingers_are_returning(self, path: Array) -> bool:
        limits, ends = self._limits[self._is_finger], path[[0, -1], 0][:, self._is_finger]
        before, after = np.maximum(limits["lower"] - ends, ends - limits["upper"]).max(axis=1, initial=0.0)
        return bool(after < before)

    def review(self, path: Array, pushed: bool, run_into: bool = False, handles: bool = False) -> Verdict:
        """Judge a step.

        Args:
            path: The state before its first tick and after each, with positions and velocities as rows.
            pushed: Whether the physics reported a contact.
            run_into: Whether an obstacle on a path now touches a gripped object.
            handles: Whether the hand has touched what it may. That can jolt the fingers, so their limits do not count
                then, nor while a finger that it pushed beyond a limit is on its way back.
        """
        touched = self._contacts.follow(path, self._shifts, self._began)
        at_fault = self._is_at_fault(path) if touched else pushed and not self._touching
        if run_into and not self._touching:
            at_fault |= bool(np.linalg.norm(path[-1, 1, self._active]) > AT_REST)
        self._touching = touched or pushed or run_into
        self._is_jolted = handles or (self._is_jolted and self._fingers_are_returning(path))
        joint_limit, speed = self._break_limits(path, not self._is_jolted)
        return Verdict(self._touching, joint_limit, speed, at_fault)
