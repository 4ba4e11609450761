"""The judge of safety. It sees the true motion and the true solids, and nothing of the filter."""

from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.scene.model import Scene
from safe_el_env.scene.pairs import Pair
from safe_el_env.sim.contacts import Contacts

ROUNDING = 1e-9
AT_REST = 0.05  # rad/s; an arm whose active joints are slower than this is not moving
LIMITS = record_type(lower="f8", upper="f8", max_velocity="f8", active="i8", is_finger="i8")
# The first ticks of the present step have been `followed`, and something was `touched` in them. At the end of the last
# step, the arm was `touching` something, and its fingers were `jolted`.
MEMORY = record_type(followed="i8", touched="?", touching="?", jolted="?")


class Verdict(NamedTuple):
    """Which rules some ticks broke, and whether a contact began while the arm was moving."""

    collision: bool
    joint_limit: bool
    speed: bool
    at_fault: bool = False


class Rules(NamedTuple):
    """What the judge goes by. `travels` says for each row of the `shifts` whether its obstacle is on a path."""

    follow: Any
    limits: Array
    max_speed: float
    shifts: Array
    travels: Array
    began: Array
    memory: Array


@inlined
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


@entry
def _has_room(rules: Rules, path: Array, tick: int, room: float) -> bool:
    memory, first = rules.memory[0], rules.memory[0].followed
    touched, has_room = rules.follow(path[first : tick + 1], rules.shifts[first : tick + 1], rules.began[first:], room)
    memory.followed, memory.touched = tick, memory.touched or touched
    return has_room


@inlined
def _is_moving(limits: Array, state: Array) -> bool:
    squared_speed = 0.0
    for j in range(len(limits)):
        squared_speed += limits[j].active * state[1, j] ** 2
    return squared_speed > AT_REST**2


@inlined
def _is_at_fault(rules: Rules, path: Array) -> bool:
    """Only the arm's own motion can bring it to something that stands still."""
    at_fault = False
    for tick in range(len(path) - 1):
        is_moving = _is_moving(rules.limits, path[tick]) or _is_moving(rules.limits, path[tick + 1])
        for row in range(len(rules.travels)):
            at_fault |= rules.began[tick, row] and (is_moving or not rules.travels[row])
            rules.began[tick, row] = False
    return at_fault


@inlined
def _fingers_beyond_limits(limits: Array, state: Array) -> float:
    beyond = 0.0
    for j in range(len(limits)):
        if limits[j].is_finger:
            beyond = max(beyond, limits[j].lower - state[0, j], state[0, j] - limits[j].upper)
    return beyond


@entry
def _review(rules: Rules, path: Array, pushed: bool, run_into: bool, handles: bool) -> tuple[bool, bool, bool, bool]:
    memory, limits, last = rules.memory[0], rules.limits, len(path) - 1
    _has_room(rules, path, last, 0.0)
    at_fault = _is_at_fault(rules, path) if memory.touched else pushed and not memory.touching
    at_fault |= run_into and not memory.touching and _is_moving(limits, path[last])
    are_returning = _fingers_beyond_limits(limits, path[last]) < _fingers_beyond_limits(limits, path[0])
    memory.touching = memory.touched or pushed or run_into
    memory.jolted = handles or (memory.jolted and are_returning)
    memory.followed, memory.touched = 0, False
    joint_limit, speed = _break_limits(limits, rules.max_speed, path, not memory.jolted)
    return memory.touching, joint_limit, speed, at_fault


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

    A `path` has the state before a step's first tick and after each, with positions and velocities as rows.

    Attributes:
        contacts: Measures the true solids.
        left_out: Why each pair of names may touch.
        has_room: Given (path, tick, distance), follows the step as far as that tick. It returns whether all that can
            push the arm is then at least that far away.
        decide: Is `review` as kernels call it, with every argument, and with a plain tuple as its result.
    """

    def __init__(self, scene: Scene, max_speed: float, shifts: Array) -> None:
        self.contacts, self._shifts, self._memory = Contacts(scene), shifts, np.zeros(1, dtype=MEMORY)
        self.left_out, path = self.contacts.left_out, np.zeros((2, 2, 1))
        self._began = np.zeros((len(shifts) - 1, len(scene.obstacles) + 1), dtype=bool)
        travels = np.array([each.path is not None for each in scene.obstacles] + [False])
        follow = self.contacts.follow_to_room
        rules = Rules(follow, _limits(scene), float(max_speed), shifts, travels, self._began, self._memory)
        self.has_room = bind(_has_room, (rules,), path, 0, 0.0)
        self.decide = bind(_review, (rules,), path, False, False, False)

    def start(self, positions: Array) -> None:
        """Begin an episode, with the moving joints at `positions`."""
        self._memory[0], self._began[:] = (0, False, self.contacts.start(positions, self._shifts[-1]), False), False

    def within(self, distance: float) -> set[Pair]:
        """Return the pairs of names that may now be within a distance."""
        return self.contacts.within(distance)

    def review(self, path: Array, pushed: bool, run_into: bool = False, handles: bool = False) -> Verdict:
        """Judge a step.

        Args:
            pushed: Whether the physics reported a contact.
            run_into: Whether an obstacle on a path now touches a gripped object.
            handles: Whether the hand has touched what it may. That can jolt the fingers, so their limits do not count
                then, nor while a finger that it pushed beyond a limit is on its way back.
        """
        return Verdict(*self.decide(path, pushed, run_into, handles))
