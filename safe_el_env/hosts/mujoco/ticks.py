"""The arithmetic between MuJoCo's ticks and the guard's. `Steering` calls these kernels in turn."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import assign, inner
from safe_el_env.hosts.mujoco.actuators import Actuators, deceleration
from safe_el_env.hosts.mujoco.landing import Landing, landing_share
from safe_el_env.laws.shaper import Ramp
from safe_el_env.proof.measured import rejoin, take_measured_tick
from safe_el_env.proof.state import State
from safe_el_env.shield.watch import WITHIN, Comparison, furthest_stray, stray

LONGEST_STOP = 0.4  # rad; the deceleration is that of the pose at which a stop begins, so a faster arm is slowed
RETURN_RATE = 50.0  # 1/s; how fast the arms and the setpoint are drawn to each other


class Memory(NamedTuple):
    """Joint vectors of the arms, and working memory.

    Attributes:
        q: Where the last tick left them. Likewise `v`.
        reached: The velocity that the last try of this tick gave.
        wanted: The one that brings the arms to the setpoint.
        target: Where the law is asked to take the setpoint.
        change: The difference of the two velocities, for each of the model's degrees of freedom.
        stated: The user's deceleration, or 0.
    """

    q: Array
    v: Array
    reached: Array
    wanted: Array
    target: Array
    change: Array
    stated: float


def new_memory(motors: Actuators, stated: float | None) -> Memory:
    q, v = motors.qpos[motors.joints["position"]], motors.qvel[motors.joints["dof"]]
    return Memory(q, v, 0 * q, 0 * q, 0 * q, np.zeros(len(motors.qvel)), stated or 0.0)


@inlined
def _read(motors: Actuators, q: Array, v: Array) -> None:
    for j in range(len(q)):
        q[j], v[j] = motors.qpos[motors.joints[j].position], motors.qvel[motors.joints[j].dof]


@inlined
def _braking(motors: Actuators, memory: Memory, state: State) -> float:
    return memory.stated or min(deceleration(motors, memory.v), state.bounds.max_acceleration)


@inlined
def _return_rate(state: State) -> float:
    return min(RETURN_RATE, 0.5 / state.dt)


@entry
def is_where_it_was(motors: Actuators, memory: Memory) -> bool:
    same = True
    for j in range(len(memory.q)):
        joint = motors.joints[j]
        same &= memory.q[j] == motors.qpos[joint.position] and memory.v[j] == motors.qvel[joint.dof]
    return same


@entry
def offer(motors: Actuators, memory: Memory, landing: Landing, ramp: Ramp, state: State, may_take: bool) -> bool:
    """Return whether the guard takes the tick that MuJoCo has just tried. If not, make its velocity the command."""
    end, v, braking = memory.target, memory.reached, _braking(motors, memory, state)
    _read(motors, end, v)
    share = math.sqrt(2 * braking * LONGEST_STOP / max(inner(v, v), 1e-300))
    share = min(share, landing_share(landing, end, v, braking))
    if may_take and share == 1 and take_measured_tick(state, end, braking):
        _read(motors, memory.q, memory.v)
        return True
    for j in range(len(v)):  # a setpoint that the arms cannot follow must not run away from them
        ramp.feed[j] = share * v[j] + _return_rate(state) * (memory.q[j] - state.q[j])
        memory.target[j] = state.q[j] + state.dt * ramp.feed[j]
    assign(ramp.shaped, ramp.feed, 1.0)
    return False


@entry
def want(motors: Actuators, memory: Memory, state: State) -> None:
    """Choose the velocity that follows the setpoint, which has taken its tick already."""
    for j in range(len(memory.q)):
        memory.wanted[j] = state.v[j] + _return_rate(state) * (state.q[j] - state.dt * state.v[j] - memory.q[j])
        memory.change[motors.joints[j].dof] = memory.wanted[j] - memory.reached[j]


@entry
def miss(motors: Actuators, memory: Memory) -> float:
    """Return by how much a steered tick has missed the wanted velocity, and prepare for another try."""
    _read(motors, memory.target, memory.reached)
    for j in range(len(memory.q)):
        memory.change[motors.joints[j].dof] = memory.wanted[j] - memory.reached[j]
    return math.sqrt(inner(memory.change, memory.change))


@entry
def watch(motors: Actuators, memory: Memory, state: State, comparison: Comparison) -> tuple[bool, float]:
    """Return whether the arms have strayed from the setpoint, and a bound on how far they are from it."""
    _read(motors, memory.target, memory.reached)
    return stray(comparison, state.q, memory.target) != WITHIN, furthest_stray(comparison, state.q, memory.target)


@entry
def settle(motors: Actuators, memory: Memory, state: State, may_rejoin: bool) -> bool:
    """Note where a steered tick has left the arms. Return whether the setpoint has rejoined them there."""
    braking = _braking(motors, memory, state)
    _read(motors, memory.q, memory.v)
    return may_rejoin and rejoin(state, memory.q, memory.v, braking)
