"""One step of the shield, from a checked command to the setpoint and its status."""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.laws.shaper import STREAM, TIP_STREAM
from safe_el_env.paper.cascade import Cascade
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.step import take_step
from safe_el_env.shield.grip import Grip
from safe_el_env.shield.stream import Streams
from safe_el_env.shield.watch import PathWatch


class Setpoint(NamedTuple):
    """What to send to the robot.

    Attributes:
        position: Where to be dt from now.
        velocity: The mean velocity that gets there from the last setpoint.
        status: "free", "slowed", "steered", "braking" or "lost".
    """

    position: Array
    velocity: Array
    status: str


class Stepper:
    """Takes the steps of a cascade that has a guard.

    Args:
        dt: The length of a step.
        can_fail: Whether the law is a user's.

    Attributes:
        follow: The same as `step` for a stream of joint positions, but quicker. It may return its argument.
    """

    def __init__(self, cascade: Cascade, guard: Guard, watch: PathWatch, dt: float, can_fail: bool) -> None:
        n, robot = len(guard.q), cascade.setup.robot
        self._cascade, self._guard, self._watch, self._dt = cascade, guard, watch, dt
        self._streams = Streams(guard, robot, cascade.shaper, watch)
        self._is_one_tick = guard.ticks == 1 and not can_fail  # which is straight, and never taken back
        self._shaped, self._safe = np.zeros(n), np.zeros(n)
        self._path = np.zeros((guard.ticks, n))  # the setpoint after each tick of a step
        self.follow = self._follow_with_grip if cascade.grip else self._follow
        self._is_held = False  # whether anything but a limit held the last step of a stream back

    def reset(self, q: Array) -> None:
        self._cascade.reset(q)
        self._watch.reset()
        self._streams.reset()
        self._is_held = False

    def step(self, kind: int, target: Array) -> Setpoint:
        """Follow any command for a step."""
        grip = self._cascade.grip
        return self._step_with(grip, kind, target) if grip else self._step_of_arm(kind, target)

    def _follow_with_grip(self, command: Array) -> Setpoint:
        return self.step(STREAM, command)

    def _step_of_arm(self, kind: int, target: Array) -> Setpoint:
        if kind == STREAM:
            return self._follow(target)
        return self._follow_tip(target) if kind == TIP_STREAM else self._chase(kind, target)

    def _step_with(self, grip: Grip, kind: int, target: Array) -> Setpoint:
        self._cascade.shaper.aim(kind, self._guard.q if kind == TIP_STREAM else target, 1.0)
        fingers, before = grip.next_positions(self._watch.measured), self._guard.q[grip.joints]
        position, velocity, status = self._step_of_arm(kind, target)
        grip.gripper.take(fingers)
        if status in ("free", "slowed") and (fingers != grip.wanted).any():
            status = "steered"
        if status == "free" and kind == STREAM and (fingers != target[grip.joints]).any():
            status = "slowed"
        position = position.copy()
        position[grip.joints], velocity[grip.joints] = fingers, (fingers - before) / self._dt
        return Setpoint(position, velocity, status)

    def _follow(self, command: Array) -> Setpoint:
        if self._streams.follow(command, velocity := np.empty(len(command))):
            return tuple.__new__(Setpoint, (command, velocity, "free"))  # skips a Python call
        setpoint = self._chase_stream(STREAM)
        is_there = setpoint.status == "slowed" and np.array_equal(setpoint.position, command)
        return setpoint._replace(status="free") if is_there else setpoint

    def _follow_tip(self, pose: Array) -> Setpoint:
        if self._streams.follow_tip(pose, self._is_held):
            self._is_held = False
            return Setpoint(self._guard.q.copy(), self._guard.v.copy(), "free")
        return self._chase_stream(TIP_STREAM)

    def _chase_stream(self, kind: int) -> Setpoint:
        guard, refusals = self._guard, self._guard.refusals
        position, velocity, status = self._chase(kind, self._streams.target)
        was_refused = guard.refusals > refusals
        if status != "lost" and not (status == "braking" and was_refused):
            status = "steered" if self._cascade.steered_ticks else "slowed"
        self._is_held = status != "slowed"
        return Setpoint(position, velocity, status)

    def _chase(self, kind: int, target: Array) -> Setpoint:
        """Take a step's ticks through the shaper, the law and the guard."""
        guard, cascade = self._guard, self._cascade
        if self._is_one_tick:
            self._take_ticks(kind, target, 1.0)
            is_changed, velocity = cascade.changed_ticks > 0, self._safe.copy()
        else:
            start = guard.q.copy()
            is_changed = self._take_ticks_at_some_pace(kind, target) or cascade.changed_ticks > 0
            velocity = (guard.q - start) / self._dt if guard.ticks > 1 else self._safe.copy()
        self._watch.add(self._path)
        status = (
            ("lost" if guard.is_lost else "braking") if cascade.braking_ticks else "steered" if is_changed else "free"
        )
        return tuple.__new__(Setpoint, (guard.q.copy(), velocity, status))

    def _take_ticks(self, kind: int, target: Array, pace: float) -> None:
        self._cascade.clear_counts()
        self._cascade.shaper.aim(kind, target, pace)
        self._cascade.take_ticks(self._path, self._shaped, self._safe)

    def _take_ticks_at_some_pace(self, kind: int, target: Array) -> bool:
        """Return whether the step had to be taken again, more slowly."""
        cascade, tries = self._cascade, 0
        shaped = cascade.shaper.shaped.copy()

        def try_pace(pace: float) -> int:
            nonlocal tries
            tries += 1
            cascade.shaper.resume(shaped)
            self._take_ticks(kind, target, pace)
            cascade.steered_ticks += tries > 1
            return cascade.braking_ticks

        try:
            take_step(self._guard, try_pace)
        except BaseException:
            cascade.shaper.resume(shaped)
            raise
        return tries > 1
