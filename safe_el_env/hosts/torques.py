"""Torques as commands. Each is applied as it is, or the controller follows the velocity that it would have given.

    share -> torque -> [a user's law] -> expected velocity -> the shield, or the paper's cascade -> inner loop

The expectation comes from the controller's model and its observer, and never from the true arm.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.bundles import bundled
from safe_el_env.base.calls import skip
from safe_el_env.base.jit import bind, entry, inlined, join
from safe_el_env.base.vectors import assign, clamp, fill, inner
from safe_el_env.drives.inner_loop import SLIP, InnerLoop, Model
from safe_el_env.hosts.torque_loop import new_controller
from safe_el_env.laws.choice import BARE, Choice
from safe_el_env.laws.own_law import OwnTorqueLaw
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import VELOCITY, aim_ramp
from safe_el_env.paper.cascade import OuterLoop
from safe_el_env.robot.dynamics import add_bias, fill_mass_matrix
from safe_el_env.robot.kinematics import place_bodies
from safe_el_env.scene.model import GRAVITY
from safe_el_env.shield.codes import EXPECTED

# When a torque is applied as it is: with no filter or a user's law alone, behind the shield, and behind our law alone.
ALWAYS, IF_TAKEN, IF_UNCHANGED = range(3)
ROUNDING = 1e-9
FOLLOWING = 0.7  # of a follower's torque limit; the rest keeps it level with its leader


class Motion(NamedTuple):
    """The model of the active joints in one state: mass @ qdd + bias = torque. A follower's own motor carries it along.

    Attributes:
        active: Where each active joint is among the moving ones.
        is_arm: Whether it takes a torque. A gripper's joint takes a velocity.
        asked: The commanded torque, and `unfiltered` the velocity that it would give.
        torque: That torque after a user's law, and `expected` its velocity, by its `accelerations`.
        is_applied: One flag, which says that this torque stands.
    """

    active: Array
    is_arm: Array
    max_torque: Array
    dt: float
    q: Array
    qd: Array
    mass: Array
    bias: Array
    asked: Array
    unfiltered: Array
    torque: Array
    expected: Array
    accelerations: Array
    is_applied: Array
    whole_mass: Array
    whole_bias: Array
    gravity: Array
    rest: Array
    reduced: Array


@entry
def _ask(motion: Motion, model: Model, shares: Array, state: Array) -> None:
    """Write the model in a measured state, and the torque of some shares on top of what holds against gravity."""
    place_bodies(model.joints, state[0], model.frames)
    fill_mass_matrix(model.joints, model.bodies, model.frames, motion.whole_mass)
    fill(motion.whole_bias, 0.0)
    fill(motion.gravity, 0.0)
    add_bias(model.joints, model.bodies, model.frames, state[1], GRAVITY, 1.0, motion.whole_bias)
    add_bias(model.joints, model.bodies, model.frames, motion.rest, GRAVITY, 1.0, motion.gravity)
    for j in range(len(shares)):
        i, limit = motion.active[j], motion.max_torque[j]
        drive, motion.q[j], motion.qd[j] = model.drives[i], state[0, i], state[1, i]
        drag = drive.damping * state[1, i] + drive.friction * clamp(state[1, i] / SLIP, -1.0, 1.0)
        motion.bias[j], share = motion.whole_bias[i] + drag, shares[j] if motion.is_arm[j] else 0.0
        motion.asked[j] = motion.torque[j] = clamp(motion.gravity[i] + share * limit, -limit, limit)
        fill(motion.mass[j], 0.0)
        for k in range(len(model.drives)):
            motion.mass[j, model.drives[k].source] += motion.whole_mass[i, k] * model.drives[k].ratio
        motion.mass[j, j] += drive.rotor_inertia


@inlined
def _solve(matrix: Array, x: Array) -> None:
    """Gauss-Jordan elimination, in place. With followers, the matrix is not quite symmetric."""
    for j in range(len(x)):
        for i in range(len(x)):
            factor = 0.0 if i == j else matrix[i, j] / matrix[j, j]
            x[i] -= factor * x[j]
            for k in range(j, len(x)):
                matrix[i, k] -= factor * matrix[j, k]
    for j in range(len(x)):
        x[j] /= matrix[j, j]


@inlined
def _inertial_torque(motion: Motion, model: Model, i: int, accelerations: Array) -> float:
    """Return what some accelerations of the arm's active joints ask of moving joint i."""
    torque = 0.0
    for k in range(len(model.drives)):
        j, inertia = model.drives[k].source, motion.whole_mass[i, k] + model.drives[i].rotor_inertia * (i == k)
        torque += inertia * model.drives[k].ratio * accelerations[j] * motion.is_arm[j]
    return torque


@inlined
def _spare_followers(motion: Motion, model: Model, torque: Array, accelerations: Array) -> None:
    """A mimic joint has a motor of its own. Scale the acceleration down to what that can follow, with its torque."""
    share = 1.0
    for i in range(len(model.drives)):
        drive = model.drives[i]
        if motion.is_arm[drive.source] and motion.active[drive.source] != i:
            room = max(FOLLOWING * drive.max_torque - abs(motion.whole_bias[i]) - drive.friction, 0.0)
            share = min(share, room / max(abs(_inertial_torque(motion, model, i, accelerations)), 1e-300))
    for j in range(len(torque) if share < 1 else 0):
        lessened = torque[j] - (1 - share) * inner(motion.mass[j], accelerations)
        torque[j] = clamp(lessened, -motion.max_torque[j], motion.max_torque[j])
    assign(accelerations, accelerations, share)


@entry
def _expect(motion: Motion, model: Model, shares: Array, torque: Array, out: Array) -> None:
    """Bring a torque within its limits, and write the velocity that a tick of it should give."""
    for j in range(len(out)):
        torque[j] = clamp(torque[j], -motion.max_torque[j], motion.max_torque[j])
        out[j] = (torque[j] - motion.bias[j] + model.memory[motion.active[j]].disturbance) * motion.is_arm[j]
        for k in range(len(out)):
            motion.reduced[j, k] = motion.mass[j, k] if motion.is_arm[j] and motion.is_arm[k] else 1.0 * (j == k)
    _solve(motion.reduced, out)
    _spare_followers(motion, model, torque, out)
    assign(motion.accelerations, out, 1.0)
    for j in range(len(out)):
        out[j] = motion.qd[j] + motion.dt * out[j] if motion.is_arm[j] else shares[j]


@entry
def _decide(motion: Motion, rule: int, tries: Array, reference: Array, shaped: Array, safe: Array) -> None:
    """After the controller's tick, note whether the torque stands. v_c is what the commanded one would have given."""
    is_applied = rule != IF_TAKEN or tries[0] == 0
    for j in range(len(safe) if rule == IF_UNCHANGED else 0):
        is_applied &= not motion.is_arm[j] or abs(safe[j] - motion.expected[j]) < ROUNDING / len(safe)
    for j in range(len(safe)):
        if motion.is_arm[j]:
            shaped[j] = motion.unfiltered[j]
        if motion.is_arm[j] and is_applied:
            safe[j], reference[j] = motion.expected[j], motion.qd[j]  # so followers get feedback on their lag alone
    motion.is_applied[0] = is_applied


@entry
def _apply(motion: Motion, model: Model, u: Array) -> None:
    """Put a torque that stands in place of the inner loop's, and tell its observer.

    Followers and fingers have motors of their own, which get what the arm's acceleration asks of them on top.
    """
    for i in range(len(u) if motion.is_applied[0] else 0):
        drive, torque = model.drives[i], u[i] + _inertial_torque(motion, model, i, motion.accelerations)
        is_commanded = motion.active[drive.source] == i and motion.is_arm[drive.source]
        torque = motion.torque[drive.source] if is_commanded else clamp(torque, -drive.max_torque, drive.max_torque)
        model.memory[i].surplus += torque - u[i]
        u[i] = torque


class Offering(NamedTuple):
    ask: Any
    law: Any
    expect: Any
    aim: Any
    steer: Any
    decide: Any
    motion: Motion


@entry
def _offer(parts: Offering, state: Array, shaped: Array, safe: Array) -> bool:
    motion = parts.motion
    parts.ask(state)
    parts.expect(motion.asked, motion.unfiltered)
    parts.law()
    parts.expect(motion.torque, motion.expected)
    parts.aim()
    must_restart = parts.steer(state, shaped, safe)
    parts.decide(shaped, safe)
    return must_restart


def _new_motion(setup: Setup, dt: float) -> Motion:
    active, moving = setup.dynamics.active, len(setup.dynamics.offsets)
    n, limits = len(active), setup.tuning.motors.max_torque[active]
    vectors = {name: np.zeros(n) for name in ("q", "qd", "bias", "asked", "unfiltered", "torque", "expected")}
    vectors["accelerations"] = np.zeros(n)
    vectors |= {name: np.zeros(moving) for name in ("whole_bias", "gravity", "rest")}
    motion = Motion(
        active, setup.robot.arm_joints(), limits, dt, mass=np.zeros((n, n)), reduced=np.zeros((n, n)),
        whole_mass=np.zeros((moving, moving)), is_applied=np.zeros(1, dtype=bool), **vectors,
    )  # fmt: skip
    return bundled(motion)


class Torques:
    """A `Controller` whose commands are shares of the torque limits, and for a gripper's joints velocities.

    Attributes:
        follower: The controller of velocities, which checks each torque, and takes over if it refuses one.
    """

    def __init__(self, setup: Setup, dt: float, choice: Choice, solver: str = "compiled") -> None:
        if choice.detour:
            raise ValueError("a torque does not say where the arm is to go, so detour=True needs another action")
        for_velocities = choice._replace(law=BARE) if callable(choice.law) else choice
        self.follower = follower = new_controller(setup, dt, for_velocities, solver)
        self.ramp, self.shield, self.law = follower.ramp, follower.shield, follower.law
        self._motion = motion = _new_motion(setup, dt)
        self._rule = IF_TAKEN if choice.shield else ALWAYS if for_velocities.law == BARE else IF_UNCHANGED
        self._wrappers: list[Callable[[Any], Any]] = []
        if callable(choice.law):
            shielded = (self.ramp.brisk, self.shield.guard.present_covers) if self.shield else None
            self.law = OwnTorqueLaw(choice.law, setup, shielded, (motion.mass, motion.bias, motion.max_torque))

    @property
    def inner(self) -> InnerLoop:
        return self.follower.inner

    @inner.setter
    def inner(self, inner: InnerLoop) -> None:
        self.follower.inner = inner

    def wrap_filter(self, wrapper: Callable[[Any], Any]) -> None:
        self._wrappers.append(wrapper)

    def reset(self, q: Array, qd: Array | float = 0.0) -> None:
        self.follower.reset(q, qd)
        if self.law:
            self.law.reset()

    def _ask_law(self, law: OwnTorqueLaw) -> None:
        motion, counts = self._motion, self.follower.counts[0]
        counts.gap = law.propose(motion.q, motion.qd, motion.asked, motion.torque, float(counts.gap))[1]

    def outer_loop(self, kind: int, target: Array) -> OuterLoop:
        motion, model, q, state = self._motion, bundled(self.inner.model), self._motion.q, np.zeros((2, 1))
        loop = self.follower.outer_loop(EXPECTED if self.shield else VELOCITY, motion.expected)
        tries = self.shield.progress["tries"] if self.shield else np.zeros(1, dtype=np.int64)
        parts = Offering(
            bind(_ask, (motion, model, target), state),
            functools.partial(self._ask_law, self.law) if isinstance(self.law, OwnTorqueLaw) else skip,
            bind(_expect, (motion, model, target), q, q),
            skip if self.shield else bind(aim_ramp, (self.ramp, VELOCITY, motion.expected, 1.0)),
            loop.steer, bind(_decide, (motion, self._rule, tries, loop.reference), q, q), motion,
        )  # fmt: skip
        steer = join(_offer, parts, state, q, q)
        for wrapper in self._wrappers:
            steer = wrapper(steer)
        return loop._replace(steer=steer, amend=bind(_apply, (motion, model), q))
