"""The arithmetic between MuJoCo's ticks and the guard's. `Steering` calls these kernels in turn."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import entry, inlined
from safe_el_env.base.vectors import add, assign, dot, inner, mat, norm, rotate, sub, vec
from safe_el_env.collision.search.geometry import Geometry
from safe_el_env.collision.search.segment import Sweep
from safe_el_env.hosts.mujoco.actuators import Actuators, deceleration, write_controls
from safe_el_env.hosts.mujoco.landing import Landing, landing_share
from safe_el_env.laws.shaper import Ramp
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.measured import rejoin, take_measured_tick
from safe_el_env.proof.state import State
from safe_el_env.robot.kinematics import place_bodies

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
        balls: Rows (body, x, y, z, radius) that hold the covers.
        stated: The user's deceleration, or 0.
    """

    q: Array
    v: Array
    reached: Array
    wanted: Array
    target: Array
    change: Array
    kept: Array
    balls: Array
    frames: Array
    stated: float


def new_memory(motors: Actuators, guard: Guard, q: Array, v: Array, stated: float | None) -> Memory:
    roots = [(link.body, link.tree[0]) for link in (*guard.parts.arm.links, *guard.parts.carried) if link.body]
    balls = np.array([(body, *root["center"], root["radius"]) for body, root in roots])
    (reached, wanted, target), kept = np.zeros((3, len(q))), np.zeros((2, len(q)))
    frames = guard.covers.kinematics.new_frames()
    return Memory(q, v, reached, wanted, target, np.zeros(len(motors.qvel)), kept, balls, frames, stated or 0.0)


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
        same &= (
            memory.q[j] == motors.qpos[motors.joints[j].position] and memory.v[j] == motors.qvel[motors.joints[j].dof]
        )
    return same


@entry
def offer(
    motors: Actuators, memory: Memory, landing: Landing, ramp: Ramp, state: State, geometry: Geometry, sweep: Sweep,
    may_take: bool,
) -> bool:  # fmt: skip
    """Return whether the guard takes the tick that MuJoCo has just tried. If not, make its velocity the command."""
    end, v, braking = memory.target, memory.reached, _braking(motors, memory, state)
    _read(motors, end, v)
    share = math.sqrt(2 * braking * LONGEST_STOP / max(inner(v, v), 1e-300))
    share = min(share, landing_share(landing, end, v, braking))
    if may_take and share == 1 and take_measured_tick(state, geometry, sweep, end, braking):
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
def drive(motors: Actuators, memory: Memory) -> None:
    write_controls(motors, memory.reached, memory.wanted)


@entry
def miss(motors: Actuators, memory: Memory) -> float:
    """Return by how much a steered tick has missed the wanted velocity, and prepare for another try."""
    _read(motors, memory.target, memory.reached)
    for j in range(len(memory.q)):
        memory.change[motors.joints[j].dof] = memory.wanted[j] - memory.reached[j]
    return math.sqrt(inner(memory.change, memory.change))


@entry
def stray(motors: Actuators, memory: Memory, state: State, geometry: Geometry) -> float:
    """Bound how far any point of the covers is from where the setpoint puts it."""
    _read(motors, memory.target, memory.reached)
    place_bodies(geometry.joints, state.q, geometry.frames)
    place_bodies(geometry.joints, memory.target, memory.frames)
    furthest = 0.0
    for k in range(len(memory.balls)):
        ball = memory.balls[k]
        ours, theirs = geometry.frames[int(ball[0])], memory.frames[int(ball[0])]
        a, b = mat(ours.rotation), mat(theirs.rotation)
        change = sub(a[0], b[0]), sub(a[1], b[1]), sub(a[2], b[2])
        turn = math.sqrt((dot(change[0], change[0]) + dot(change[1], change[1]) + dot(change[2], change[2])) / 2)
        shift = add(sub(vec(ours.origin), vec(theirs.origin)), rotate(change, vec(ball[1:])))
        furthest = max(furthest, norm(shift) + turn * ball[4])
    return furthest


@entry
def settle(motors: Actuators, memory: Memory, state: State, geometry: Geometry, sweep: Sweep, may_rejoin: bool) -> bool:
    """Note where a steered tick has left the arms. Return whether the setpoint has rejoined them there."""
    braking = _braking(motors, memory, state)
    _read(motors, memory.q, memory.v)
    return may_rejoin and rejoin(state, geometry, sweep, memory.q, memory.v, braking, memory.kept)
