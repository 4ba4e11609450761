"""What the actuators can give: how hard they can brake, and the controls for a wanted velocity.

Both start from the forces of a tick that MuJoCo has just taken. So gravity compensation, applied forces, springs and
edited masses count as MuJoCo counted them. Over a tick of length h, a change of the torques changes the velocities by

    A dv / h = d torque,    A = M + h (damping + kv + h kp),

where each integrator takes only a share of the last three.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import accumulate, assign, clamp, fill, inner
from safe_el_env.hosts.mujoco.inertia import Inertia, gather

SHARE = 0.7  # of the deceleration that the actuators give, what a stop may use; the pose changes on the way
SLIGHT = 0.15  # loads, drag and implicit damping that take less than this share of it come out of the rest
DRAG_SPEED = 0.25  # friction and damping are counted as at this share of the speed, since they fade in a stop
LEAST, MOST = 0.5, 60.0  # rad/s^2; the bounds on the deceleration of a stop
BAD_CONTROL = 1e10  # MuJoCo takes all controls for 0 if one is beyond this once it is clamped
# From MuJoCo 3.5, a servo at its force limit loses its implicit damping, and the same force then throws a light joint.
# So a steered force stays inside its limits by this share of them, unless that damping is slight.
INSIDE = 1e-6
MISS = 0.02  # rad/s; a steered tick whose velocity is further off than this has missed
PROBE = 0.02  # rad/s; about how much a probe of the response changes a velocity
SWEEPS = 60
# A joint has the actuators from `first` to before `last`, and gets from `low` to `high` of them in all.
#   compensates  says that the force which compensates gravity counts towards those limits
#   other        is what else counted towards them in the last tick: that force, and other actuators such as a cup
#   inside       is the share of each limit by which its forces stay inside
#   friction     bounds the dry friction, which MuJoCo gives as -grip * (acceleration + rate * velocity) until it slips
JOINT = record_type(
    position="i8", dof="i8", first="i8", last="i8", low="f8", high="f8", compensates="f8", damping="f8", kv="f8",
    kp="f8", friction="f8", grip="f8", rate="f8", inside="f8", other="f8",
)  # fmt: skip
ACTUATOR = record_type(
    control="i8", output="i8", gear="f8", gain="f8", bias=("f8", 3), control_range=("f8", 2), force_range=("f8", 2)
)


class Actuators(NamedTuple):
    """The arms' joints and actuators, and views of MuJoCo's own arrays.

    `shares` are those of damping, kv and kp that the integrator takes. `control_ranges` has all of the model's.
    """

    joints: Array
    actuators: Array
    dt: float
    shares: Array
    control_ranges: Array
    qpos: Array
    qvel: Array
    ctrl: Array
    actuator_force: Array
    actuator_moment: Array
    moment_rowadr: Array
    moment_rownnz: Array
    moment_colind: Array
    qfrc_actuator: Array
    qfrc_smooth: Array
    qfrc_constraint: Array
    qfrc_gravcomp: Array


class Attempt(NamedTuple):
    """The last try of a tick, and the plan for the next.

    Attributes:
        torque: What the try had from the actuators, and `reached` the velocity that it gave.
        momentum: MuJoCo's inertia matrix times the bare tick's change of all velocities, which the caller writes.
        wanted: The velocity that is aimed at, and `short` what the actuators' limits will add to it.
        metric: A / h, by which tries are compared.
        response: The same, unless it has been measured in this tick. `rubs` is then 0, as it has the friction in it.
        needed: The torque that the wanted velocity would take.
    """

    torque: Array
    reached: Array
    momentum: Array
    wanted: Array
    short: Array
    metric: Array
    response: Array
    rubs: Array
    needed: Array


def new_attempt(n: int, nv: int) -> Attempt:
    torque, reached, wanted, short, needed = (np.zeros(n) for _ in range(5))
    return Attempt(torque, reached, np.zeros(nv), wanted, short, np.zeros((n, n)), np.zeros((n, n)), np.ones(1), needed)


@inlined
def _bias(actuator: Any, q: float, v: float) -> float:
    return actuator.bias[0] + actuator.gear * (actuator.bias[1] * q + actuator.bias[2] * v)


@inlined
def _within(joint: Any, low: float, high: float) -> tuple[float, float]:
    return low * (1 - math.copysign(joint.inside, -low)), high * (1 - math.copysign(joint.inside, high))


@inlined
def _force_range(joint: Any, actuator: Any, q: float, v: float) -> tuple[float, float]:
    low, high = _within(joint, actuator.force_range[0], actuator.force_range[1])
    one = clamp(actuator.gain * actuator.control_range[0] + _bias(actuator, q, v), low, high)
    other = clamp(actuator.gain * actuator.control_range[1] + _bias(actuator, q, v), low, high)
    return min(one, other), max(one, other)


@kernel
def _find_other_torques(motors: Actuators) -> None:
    for j in range(len(motors.joints)):
        joint = motors.joints[j]
        joint.other = joint.compensates * motors.qfrc_gravcomp[joint.dof]
        for k in range(joint.first, joint.last):
            joint.other -= motors.actuators[k].gear * motors.actuator_force[motors.actuators[k].output]
    for row in range(len(motors.actuator_force)):
        for k in range(motors.moment_rowadr[row], motors.moment_rowadr[row] + motors.moment_rownnz[row]):
            for j in range(len(motors.joints)):
                if motors.joints[j].dof == motors.moment_colind[k]:
                    motors.joints[j].other += motors.actuator_moment[k] * motors.actuator_force[row]


@inlined
def _torque_range(motors: Actuators, joint: Any, q: float, v: float) -> tuple[float, float]:
    low = high = joint.other
    for k in range(joint.first, joint.last):
        (least, most), gear = _force_range(joint, motors.actuators[k], q, v), motors.actuators[k].gear
        low, high = low + min(gear * least, gear * most), high + max(gear * least, gear * most)
    least, most = _within(joint, joint.low, joint.high)
    return clamp(low, least, most), clamp(high, least, most)


@inlined
def _implicit(motors: Actuators, joint: Any) -> tuple[float, float]:
    """Return the torque that the integrator takes off for a unit change of velocity, and for a unit new velocity."""
    return motors.shares[0] * joint.damping + motors.shares[1] * joint.kv, motors.shares[2] * motors.dt * joint.kp


@inlined
def _friction(joint: Any, v: float, acceleration: float) -> float:
    return clamp(-joint.grip * (acceleration + joint.rate * v), -joint.friction, joint.friction)


@inlined
def _hardest(mass: float, load: float, drag: float, low: float, high: float) -> float:
    """Return the deceleration at which a joint needs the end of its range of torques."""
    if mass == 0:
        return math.inf
    return (load + max(drag, 0.0) - low) / mass if mass > 0 else (load + min(drag, 0.0) - high) / mass


@entry
def deceleration(motors: Actuators, inertia: Inertia, velocity: Array, before: Array, least_share: float) -> float:
    """Return how hard a straight stop from a velocity may brake. MuJoCo's forces are those at the velocity `before`.

    A contact that drives a joint on fades in the stop, so it is taken to leave `least_share` of that.
    """
    plain = true = shoved = math.inf
    speed = math.sqrt(inner(velocity, velocity))
    gather(inertia)
    _find_other_torques(motors)
    for j in range(len(motors.joints) if speed > 0 else 0):
        joint, v = motors.joints[j], DRAG_SPEED * velocity[j]
        damping, spring = _implicit(motors, joint)
        mass = inner(inertia.matrix[j], velocity) / speed
        added = (inner(inertia.of_loads[j], velocity) + motors.dt * (damping + spring) * velocity[j]) / speed
        load = motors.qfrc_actuator[joint.dof] - motors.qfrc_smooth[joint.dof] - joint.damping * before[j]
        drag = (joint.damping + spring) * v - _friction(joint, v, 0.0)
        low, high = _torque_range(motors, joint, motors.qpos[joint.position], v)
        plain = min(plain, _hardest(mass, load, drag, low, high))
        hindrance = (joint.damping + spring) * velocity[j] - _friction(joint, velocity[j], 0.0)
        hindrance *= (mass + added) * velocity[j] < 0  # where the other joints' braking drags this one back
        true = min(true, _hardest(mass + added, load + inertia.weight[j] + hindrance, drag, low, high))
        shove = max(motors.qfrc_constraint[joint.dof] * velocity[j], 0.0) * math.copysign(1 / speed, velocity[j])
        shoved = min(shoved, _hardest(mass, load - shove, drag, low, high))
    true = min(true, max(shoved, least_share * plain))
    return clamp(SHARE * (plain if abs(true - plain) < SLIGHT * plain else true), LEAST, MOST)


@kernel
def learn_from_bare_tick(motors: Actuators, inertia: Inertia, attempt: Attempt) -> None:
    """Take the bare tick for the first try. The state is that before it, and the forces are the tick's.

    Whatever force did not go into the change of momentum was taken off by the integrator. That depends on the release,
    and on which servos were at their limits. So `torque` becomes the one that would have done the same within them.
    """
    gather(inertia)
    _find_other_torques(motors)
    n, is_loaded, effect, unexplained = len(motors.joints), False, 0.0, attempt.needed
    for j in range(n):
        is_loaded |= inertia.of_loads[j, j] > SLIGHT * inertia.matrix[j, j]
    for j in range(n):
        joint, reached = motors.joints[j], attempt.reached[j]
        damping, spring = _implicit(motors, joint)
        assign(attempt.response[j], inertia.matrix[j], 1 / motors.dt)
        accumulate(attempt.response[j], inertia.of_loads[j], is_loaded / motors.dt)
        attempt.response[j, j] += damping + spring
        assign(attempt.metric[j], attempt.response[j], 1.0)
        joint.inside = INSIDE if damping + spring > SLIGHT * attempt.response[j, j] else 0.0
        force = motors.qfrc_smooth[joint.dof] + motors.qfrc_constraint[joint.dof]
        taken_off = force - attempt.momentum[joint.dof] / motors.dt
        unexplained[j] = damping * (reached - motors.qvel[joint.dof]) + spring * reached - taken_off
        attempt.torque[j], effect = (
            motors.qfrc_actuator[joint.dof],
            effect + (unexplained[j] / attempt.response[j, j]) ** 2,
        )
    attempt.rubs[0] = 1.0
    if effect > MISS**2:
        accumulate(attempt.torque, unexplained, 1.0)


@inlined
def _drop_bad_controls(motors: Actuators) -> None:
    is_sound, ctrl, ranges = True, motors.ctrl, motors.control_ranges
    for k in range(len(ctrl)):
        is_sound &= not math.isnan(ctrl[k]) and abs(clamp(ctrl[k], ranges[k, 0], ranges[k, 1])) <= BAD_CONTROL
    for k in range(0 if is_sound else len(ctrl)):
        ctrl[k] = 0.0


@inlined
def _find_torques(motors: Actuators, attempt: Attempt) -> None:
    """A joint whose actuators fall short gets all that they give, and the others still reach their own velocities.

    Were each torque only clamped, the others' would throw them, as they count on that joint to keep up.
    """
    short, response = attempt.short, attempt.response
    fill(short, 0.0)
    for _ in range(SWEEPS):
        change = 0.0
        for j in range(len(short)):
            joint, before = motors.joints[j], short[j]
            low, high = _torque_range(motors, joint, motors.qpos[joint.position], motors.qvel[joint.dof])
            asked = attempt.needed[j] + inner(response[j], short) - response[j, j] * before
            attempt.torque[j] = clamp(asked, low, high)
            short[j] = (attempt.torque[j] - asked) / response[j, j]
            change = max(change, abs(short[j] - before))
        if change < 1e-7:
            break


@inlined
def _set_controls(motors: Actuators, joint: Any, torque: float) -> None:
    """Several actuators on one joint begin as they were, and each in turn takes on what is missing."""
    q, v, missing = motors.qpos[joint.position], motors.qvel[joint.dof], torque - joint.other
    for k in range(joint.first, joint.last):
        low, high = _force_range(joint, motors.actuators[k], q, v)
        missing -= motors.actuators[k].gear * clamp(motors.actuator_force[motors.actuators[k].output], low, high)
    for k in range(joint.first, joint.last):
        actuator = motors.actuators[k]
        low, high = _force_range(joint, actuator, q, v)
        force = clamp(motors.actuator_force[actuator.output], low, high)
        asked = clamp(force + missing / actuator.gear, low, high)
        control = (asked - _bias(actuator, q, v)) / actuator.gain
        motors.ctrl[actuator.control] = clamp(control, actuator.control_range[0], actuator.control_range[1])
        missing -= actuator.gear * (asked - force)


@entry
def write_controls(motors: Actuators, attempt: Attempt) -> None:
    """Set the controls that come nearest to the wanted velocity, going by the last try. The state is that before it.

    Contacts are taken to push as they did, so a hand that presses on a table does not press ever harder.
    """
    wanted, reached = attempt.wanted, attempt.reached
    _drop_bad_controls(motors)
    for j in range(len(wanted)):
        joint = motors.joints[j]
        v = motors.qvel[joint.dof]
        rubbing = _friction(joint, v, (wanted[j] - v) / motors.dt) - _friction(joint, v, (reached[j] - v) / motors.dt)
        more = inner(attempt.response[j], wanted) - inner(attempt.response[j], reached)
        attempt.needed[j] = attempt.torque[j] + more - attempt.rubs[0] * rubbing
    _find_torques(motors, attempt)
    for j in range(len(wanted)):
        _set_controls(motors, motors.joints[j], attempt.torque[j])


@entry
def expect_release(motors: Actuators, attempt: Attempt) -> bool:
    """If the last try was to move away from what pushed on it, plan the next as if that were gone. Return whether so.

    A contact or a joint's stop takes up nearly all of a change of torque, until it lets go altogether.
    """
    relief = 0.0
    for j in range(len(motors.joints)):
        relief += motors.qfrc_constraint[motors.joints[j].dof] * (attempt.wanted[j] - attempt.reached[j])
    for j in range(len(motors.joints) if relief > 0 else 0):
        attempt.torque[j] += motors.qfrc_constraint[motors.joints[j].dof]
    return relief > 0


@entry
def write_probe(motors: Actuators, attempt: Attempt, probed: int) -> float:
    """Set the controls of the last try, but with a little more or less torque at one joint. Return how much."""
    change = 0.0
    for j in range(len(motors.joints)):
        joint, torque = motors.joints[j], attempt.torque[j]
        low, high = _torque_range(motors, joint, motors.qpos[joint.position], motors.qvel[joint.dof])
        if j == probed:
            step = PROBE * attempt.metric[j, j] * (1 if high - torque >= torque - low else -1)
            change = clamp(torque + step, low, high) - torque
        _set_controls(motors, joint, torque + change * (j == probed))
    return change


@kernel
def errors(attempt: Attempt) -> tuple[float, float, float]:
    """Return how far the last try is from the wanted velocity: as an energy, and as a speed. Then from the planned."""
    energy = missed = surprise = 0.0
    for j in range(len(attempt.wanted)):
        error = attempt.reached[j] - attempt.wanted[j]
        energy += error * (inner(attempt.metric[j], attempt.reached) - inner(attempt.metric[j], attempt.wanted))
        missed, surprise = missed + error**2, surprise + (error - attempt.short[j]) ** 2
    return energy, math.sqrt(missed), math.sqrt(surprise)
