"""The arithmetic between MuJoCo's ticks and the guard's. `Steering` calls these kernels in turn."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import accumulate, assign, clamp, excess, fill, inner, is_finite, shorten
from safe_el_env.drives.bounds import acceleration_along
from safe_el_env.hosts.mujoco.forces import (
    SHARE,
    SWEEPS,
    Actuators,
    Attempt,
    deceleration,
    errors,
    learn_from_bare_tick,
)
from safe_el_env.hosts.mujoco.inertia import Inertia
from safe_el_env.hosts.mujoco.landing import WARY, Landing, landing_share
from safe_el_env.laws.shaper import Ramp
from safe_el_env.proof import measured
from safe_el_env.proof.state import State
from safe_el_env.shield.watch import WITHIN, Comparison, furthest_stray, stray

LONGEST_STOP = 0.4  # rad; the deceleration is that of the pose at which a stop begins, so a faster arm is slowed
RETURN_RATE = 50.0  # 1/s; how fast the arms and the setpoint are drawn to each other
RETURN_SPEED = 0.2  # rad/s; a lost arm is led back no faster than this
NEAR_LIMIT = 10.0  # 1/s; a steered joint speeds up towards its limit only to this times the way that is left
# Of its deceleration, what is left to an arm that a contact drives on. One that is off the setpoint already may count
# on all of it, since the setpoint's own stop is then no better.
SHOVED, ASTRAY = 0.5, 1.0
WEAKER = 0.9  # a stop is proved anew once the actuators give less than this share of its deceleration
TAKEN, REFUSED, LANDING, NOT_FINITE = range(4)


class Memory(NamedTuple):
    """Joint vectors of the arms, and working memory.

    Attributes:
        q: Where the last tick left them. Likewise `v`.
        end: Where the last try of this tick took them.
        target: Where the law is asked to take the setpoint.
        change: What the bare tick did to each of the model's velocities.
        top_speed: The most that the law is asked for in this tick.
        spare: Room for a velocity.
        stated: The user's deceleration, or 0.
        only_avoid: Whether joint limits count only near what is avoided. With nothing to hit, they never count.
    """

    motors: Actuators
    inertia: Inertia
    attempt: Attempt
    q: Array
    v: Array
    end: Array
    target: Array
    change: Array
    top_speed: Array
    spare: Array
    stated: float
    only_avoid: int


def new_memory(motors: Actuators, inertia: Inertia, attempt: Attempt, stated: float | None, only_avoid: bool) -> Memory:
    q, v = motors.qpos[motors.joints["position"]], motors.qvel[motors.joints["dof"]]
    vectors = q, v, np.zeros(len(q)), np.zeros(len(q)), np.zeros(len(motors.qvel)), np.ones(1), np.zeros(len(q))
    return Memory(motors, inertia, attempt, *vectors, stated or 0.0, int(only_avoid))


@inlined
def _read(motors: Actuators, q: Array, v: Array) -> None:
    for j in range(len(q)):
        q[j], v[j] = motors.qpos[motors.joints[j].position], motors.qvel[motors.joints[j].dof]


@inlined
def _braking(memory: Memory, state: State, v: Array, least_share: float) -> float:
    found = deceleration(memory.motors, memory.inertia, v, memory.v, least_share)
    return memory.stated or min(found, state.bounds.max_acceleration)


@inlined
def _return_rate(state: State) -> float:
    return min(RETURN_RATE, 0.5 / state.dt)


@inlined
def _speed_at(share: float, v: Array) -> float:
    return share * math.sqrt(inner(v, v)) if share < 1 else math.inf


@entry
def is_where_it_was(memory: Memory) -> bool:
    same, motors = True, memory.motors
    for j in range(len(memory.q)):
        joint = motors.joints[j]
        same &= memory.q[j] == motors.qpos[joint.position] and memory.v[j] == motors.qvel[joint.dof]
    return same


@entry
def offer(memory: Memory, landing: Landing, state: State, is_new: bool, is_on: bool, is_calm: bool) -> int:
    """Return TAKEN if the guard takes the tick that MuJoCo has just tried.

    The setpoint `is_new` after a reset, and `is_on` the arms unless they have been steered off it.
    """
    end, v = memory.end, memory.attempt.reached
    _read(memory.motors, end, v)
    if not (is_finite(end) and is_finite(v)):
        return NOT_FINITE
    if is_new:
        braking = _braking(memory, state, memory.v, ASTRAY)
        measured.start_moving(state, braking, memory.stated or braking * WEAKER / SHARE)
    braking = _braking(memory, state, v, SHOVED)
    is_on &= excess(v, state.limits.max_velocity) <= 1
    stoppable = math.sqrt(2 * braking * LONGEST_STOP / max(inner(v, v), 1e-300))
    if stoppable < 1 and measured.is_all_distant(state, end, braking):
        stoppable = 1.0
    # A tick that is too fast to stand says little of how the arms will go, so their state from before it is judged.
    at, going = (end, v) if stoppable >= 1 else (memory.q, memory.v)
    gentle = landing_share(landing, at, going, braking, state.dt)
    memory.top_speed[0] = min(_speed_at(stoppable, v), _speed_at(gentle, going))
    is_unlimited = memory.only_avoid != 0 or len(state.geometry.pairs) == 0
    is_taken = is_unlimited and is_on and measured.take_distant_tick(state, end, braking)
    is_slow_enough = min(stoppable, gentle) == 1
    if is_taken or (is_on and is_calm and is_slow_enough and measured.take_measured_tick(state, end, braking)):
        _read(memory.motors, memory.q, memory.v)
        return TAKEN
    assign(memory.change, memory.motors.qvel, 1.0)
    measured.mark(state)
    landing.wary[0] = WARY
    return LANDING if gentle < 1 else REFUSED


@entry
def take_back(memory: Memory) -> None:
    """Note what the bare tick did to the velocities. MuJoCo has the state from before it again."""
    accumulate(memory.change, memory.motors.qvel, -1.0)


@inlined
def _within_limits(state: State, j: int, velocity: float, before: float) -> float:
    """Keep a joint from speeding up towards the end of its range, and within its velocity limit."""
    limits = state.bounds
    down, up = min(limits.lower[j] - state.q[j], 0.0), max(limits.upper[j] - state.q[j], 0.0)
    velocity = clamp(velocity, min(NEAR_LIMIT * down, before), max(NEAR_LIMIT * up, before))
    return clamp(velocity, -limits.max_velocity[j], limits.max_velocity[j])


@entry
def command(memory: Memory, ramp: Ramp, state: State) -> None:
    """Make the bare tick's velocity the command, as it would have been if each limit had pushed on its own joint.

    A joint that speeds up throws the others back. If it alone were held, they would be thrown at every tick.
    """
    learn_from_bare_tick(memory.motors, memory.inertia, memory.attempt)
    bare, metric, change = memory.attempt.reached, memory.attempt.metric, memory.spare
    fill(change, 0.0)
    for _ in range(SWEEPS):
        most = 0.0
        for j in range(len(bare)):
            free = bare[j] + change[j] - inner(metric[j], change) / metric[j, j]
            before, change[j] = change[j], _within_limits(state, j, free, state.v[j]) - bare[j]
            most = max(most, abs(change[j] - before))
        if most < 1e-7:
            break
    accumulate(change, bare, 1.0)
    shorten(change, memory.top_speed[0])
    for j in range(len(bare)):  # a setpoint that the arms cannot follow must not run away from them
        velocity = change[j] + _return_rate(state) * (memory.q[j] - state.q[j])
        ramp.feed[j] = _within_limits(state, j, velocity, state.v[j])
        memory.target[j] = state.q[j] + state.dt * ramp.feed[j]
    assign(ramp.shaped, ramp.feed, 1.0)


@entry
def want(memory: Memory, state: State, bare: Array, is_lost: bool, is_pulled: bool) -> float:
    """Choose the velocity that follows the setpoint, which has taken its tick already, and `is_pulled` towards it.

    A lost arm is asked to go no faster than it does, nor than at the velocity of the `bare` tick. Return the energy of
    that tick's error.
    """
    attempt = memory.attempt
    wanted, reached = attempt.wanted, memory.spare
    for j in range(len(wanted)):
        wanted[j] = is_pulled * _return_rate(state) * (state.q[j] - state.dt * state.v[j] - memory.q[j])
    if is_lost:
        shorten(wanted, RETURN_SPEED)
    accumulate(wanted, state.v, 1.0)
    if is_lost:
        shorten(wanted, max(math.sqrt(min(inner(memory.v, memory.v), inner(bare, bare))), RETURN_SPEED))
    assign(reached, attempt.reached, 1.0)
    assign(attempt.reached, bare, 1.0)
    energy = errors(attempt)[0]
    assign(attempt.reached, reached, 1.0)
    return energy


@entry
def miss(memory: Memory) -> tuple[float, float, float]:
    """Take in a steered try, and return its `errors`."""
    _read(memory.motors, memory.end, memory.attempt.reached)
    return errors(memory.attempt)


@entry
def stands(memory: Memory, state: State, has_missed: bool) -> bool:
    """Return whether a tick of the law may stand. If not, the setpoint has braked in it instead.

    The proof was of the setpoint's stop. That is not the arms' if they have missed it, or cannot brake so hard.
    """
    v = memory.attempt.reached
    braking = _braking(memory, state, v, ASTRAY if has_missed else SHOVED)
    if not (has_missed or braking < WEAKER * acceleration_along(state.bounds, state.v)):
        return True
    for j in range(len(v)):  # a joint that leans on its stop may be a little beyond it, which the watch will judge
        low, high = min(state.limits.lower[j], state.q[j]), max(state.limits.upper[j], state.q[j])
        memory.target[j] = clamp(memory.end[j], low, high)
        memory.spare[j] = v[j] * (memory.target[j] == memory.end[j])
    if measured.rejoin(state, memory.target, memory.spare, braking):
        return True
    measured.brake_instead(state)
    return False


@entry
def watch(memory: Memory, state: State, comparison: Comparison) -> tuple[bool, float]:
    """Return whether the arms have strayed from the setpoint, and a bound on how far they are from it."""
    return stray(comparison, state.q, memory.end) != WITHIN, furthest_stray(comparison, state.q, memory.end)


@entry
def settle(memory: Memory, state: State, may_rejoin: bool) -> bool:
    """Note where a steered tick has left the arms. Return whether the setpoint has rejoined them there."""
    braking = _braking(memory, state, memory.attempt.reached, ASTRAY)
    _read(memory.motors, memory.q, memory.v)
    return may_rejoin and measured.rejoin(state, memory.q, memory.v, braking)
