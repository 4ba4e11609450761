"""What the actuators of a MuJoCo model can give: how hard they can brake, and the controls for a change of velocity."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.errors import SceneError
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import clamp
from safe_el_env.formats.mjcf_joints import Actuator, joint_actuators, joint_range, total_force_range
from safe_el_env.formats.mjcf_model import Model, is_disabled, library, name_of, word
from safe_el_env.hosts.mujoco.anatomy import WHERE

SHARE = 0.7  # of the deceleration that the actuators give, what a stop may use; the pose changes on the way
DRAG_SPEED = 0.25  # friction and damping are counted as at this share of the speed, since they fade in a stop
LEAST, MOST = 0.5, 60.0  # rad/s^2; the bounds on the deceleration of a stop
BAD_CONTROL = 1e10  # MuJoCo takes all controls for 0 if one is beyond this
STIFFEST = 1.4  # of a joint's inertia, the most that a limited servo's damping times the tick is known to work at
_POSES = 200
# A joint has the actuators from `first` to before `last`, and gets from `low` to `high` of them in all.
#   implicit  is the damping that the integrator takes at the new velocity, times the tick
#   friction  bounds the dry friction, which MuJoCo gives as -grip * (acceleration + rate * velocity) until it slips
JOINT = record_type(
    position="i8", dof="i8", first="i8", last="i8", low="f8", high="f8", damping="f8", implicit="f8", friction="f8",
    grip="f8", rate="f8",
)  # fmt: skip
ACTUATOR = record_type(
    control="i8", output="i8", gear="f8", gain="f8", bias=("f8", 3), control_range=("f8", 2), force_range=("f8", 2)
)


class Actuators(NamedTuple):
    """The arms' joints and actuators, and views of MuJoCo's own arrays.

    `product` is MuJoCo's inertia matrix times some velocities, which the caller of a kernel has written.
    """

    joints: Array
    actuators: Array
    dt: float
    qpos: Array
    qvel: Array
    ctrl: Array
    actuator_force: Array
    qfrc_bias: Array
    qfrc_passive: Array
    product: Array


@inlined
def _bias(actuator: Any, q: float, v: float) -> float:
    return actuator.bias[0] + actuator.gear * (actuator.bias[1] * q + actuator.bias[2] * v)


@inlined
def _force_at(actuator: Any, control: float, q: float, v: float) -> float:
    return clamp(actuator.gain * control + _bias(actuator, q, v), actuator.force_range[0], actuator.force_range[1])


@inlined
def _torque_range(motors: Actuators, joint: Any, q: float, v: float) -> tuple[float, float]:
    low = high = 0.0
    for k in range(joint.first, joint.last):
        actuator = motors.actuators[k]
        one = actuator.gear * _force_at(actuator, actuator.control_range[0], q, v)
        other = actuator.gear * _force_at(actuator, actuator.control_range[1], q, v)
        low, high = low + min(one, other), high + max(one, other)
    return max(low, joint.low), min(high, joint.high)


@inlined
def _friction(joint: Any, v: float, acceleration: float) -> float:
    return clamp(-joint.grip * (acceleration + joint.rate * v), -joint.friction, joint.friction)


@entry
def deceleration(motors: Actuators, before: Array) -> float:
    """Return how hard a straight stop from `qvel` may brake. `product` is of `qvel`.

    MuJoCo's forces are those at the joint velocities `before`.
    """
    speed = 0.0
    for j in range(len(motors.joints)):
        speed += motors.qvel[motors.joints[j].dof] ** 2
    most, speed = math.inf, math.sqrt(speed)
    for j in range(len(motors.joints) if speed > 0 else 0):
        joint = motors.joints[j]
        v, inertia = DRAG_SPEED * motors.qvel[joint.dof], motors.product[joint.dof] / speed
        load = motors.qfrc_bias[joint.dof] - motors.qfrc_passive[joint.dof] - joint.damping * before[j]
        drag = joint.damping * v - _friction(joint, v, 0.0)
        low, high = _torque_range(motors, joint, motors.qpos[joint.position], v)
        if inertia > 0:
            most = min(most, (load + max(drag, 0.0) - low) / inertia)
        elif inertia < 0:
            most = min(most, (load + min(drag, 0.0) - high) / inertia)
    return clamp(SHARE * most, LEAST, MOST)


@inlined
def _drop_bad_controls(ctrl: Array) -> None:
    is_sound = True
    for k in range(len(ctrl)):
        is_sound &= abs(ctrl[k]) <= BAD_CONTROL
    for k in range(0 if is_sound else len(ctrl)):
        ctrl[k] = 0.0


@entry
def write_controls(motors: Actuators, reached: Array, wanted: Array) -> None:
    """Set the controls with which a tick that has `reached` some velocities gives the `wanted` ones instead.

    The state is that before the tick, the forces are the tick's, and `product` is of the velocities' difference.
    Contacts are taken to push as they did, so a hand that presses on a table does not press ever harder.
    """
    _drop_bad_controls(motors.ctrl)
    for j in range(len(motors.joints)):
        joint, given = motors.joints[j], 0.0
        q, v = motors.qpos[joint.position], motors.qvel[joint.dof]
        for k in range(joint.first, joint.last):
            given += motors.actuators[k].gear * motors.actuator_force[motors.actuators[k].output]
        more = (motors.product[joint.dof] + joint.implicit * (wanted[j] - reached[j])) / motors.dt
        more -= _friction(joint, v, (wanted[j] - v) / motors.dt) - _friction(joint, v, (reached[j] - v) / motors.dt)
        missing = clamp(clamp(given, joint.low, joint.high) + more, joint.low, joint.high) - given
        for k in range(joint.first, joint.last):
            actuator = motors.actuators[k]
            force = motors.actuator_force[actuator.output]
            asked = clamp(force + missing / actuator.gear, actuator.force_range[0], actuator.force_range[1])
            control = (asked - _bias(actuator, q, v)) / actuator.gain
            motors.ctrl[actuator.control] = clamp(control, actuator.control_range[0], actuator.control_range[1])
            missing -= actuator.gear * (_force_at(actuator, motors.ctrl[actuator.control], q, v) - force)


def _own_actuators(model: Model, joint: int, actuators: list[Actuator]) -> list[Actuator]:
    name, own = name_of(model, "joint", joint), [each for each in actuators if each.joint == joint]
    for each in own:
        if each.oddity:
            raise SceneError(
                f"{WHERE}: the actuator {each.name!r} has {each.oddity}, so the shield cannot set its force within a "
                "tick; use a motor, position or velocity actuator"
            )
    own = [each for each in own if each.gain and each.gear]
    if not own or is_disabled(model, "actuation"):
        raise SceneError(
            f"{WHERE}: the joint {name!r} has no actuator of its own, so the shield could not brake it; give it one. "
            "If it is a finger, name the arm's own joints with `joints`"
        )
    return own


def _implicit_damping(model: Model, dof: int, own: list[Actuator]) -> float:
    integrator, damping = word("mjtIntegrator", model.opt.integrator), float(model.dof_damping[dof])
    if integrator == "euler":
        return 0.0 if is_disabled(model, "eulerdamp") else damping
    return 0.0 if integrator == "rk4" else damping - sum(each.gear**2 * each.bias[2] for each in own)


def read_actuators(model: Model, data: Any, joints: list[int], solved: Any) -> Actuators:
    """`solved` is other data of the model, in which MuJoCo has listed the constraints."""
    rows, actuators, every = [], list[Actuator](), joint_actuators(model)
    is_friction = solved.efc_type == int(library().mjtConstraint.mjCNSTR_FRICTION_DOF)
    frictions = {int(solved.efc_id[row]): row for row in np.flatnonzero(is_friction)}
    for joint in joints:
        dof, own = int(model.jnt_dofadr[joint]), _own_actuators(model, joint, every)
        row, span = frictions.get(dof), (len(actuators), len(actuators) + len(own))
        dry = (0, 0, 0) if row is None else (model.dof_frictionloss[dof], solved.efc_D[row], solved.efc_KBIP[row, 1])
        damping = model.dof_damping[dof], model.opt.timestep * _implicit_damping(model, dof, own)
        rows.append((model.jnt_qposadr[joint], dof, *span, *total_force_range(model, joint), *damping, *dry))
        actuators += own
    table = np.array([tuple(getattr(each, key) for key in ACTUATOR.names or ()) for each in actuators], dtype=ACTUATOR)
    views = data.qpos, data.qvel, data.ctrl, data.actuator_force, data.qfrc_bias, data.qfrc_passive
    return Actuators(np.array(rows, dtype=JOINT), table, float(model.opt.timestep), *views, np.zeros(model.nv))


def too_stiff(model: Model, motors: Actuators) -> list[str]:
    """Return the joints whose response within a tick jumps by more than steering can follow when they saturate."""
    joints, is_limited = motors.joints, np.isfinite(motors.actuators["force_range"]).any(axis=1)
    ratios = (joints["implicit"] - motors.dt * joints["damping"]) * model.dof_invweight0[joints["dof"]]
    stiff = joints["dof"][(ratios > STIFFEST) & (is_limited[joints["first"]] | np.isfinite(joints["high"]))]
    return [name_of(model, "joint", joint) for joint in model.dof_jntid[stiff]]


def usual_deceleration(model: Model, joints: list[int], solved: Any) -> float:
    """Return the deceleration that the actuators exceed in a quarter of sampled poses and directions."""
    mujoco, rng, data = library(), np.random.default_rng(0), library().MjData(model)
    motors, found = read_actuators(model, data, joints, solved), []
    positions, dofs = motors.joints["position"], motors.joints["dof"]
    ranges = np.array([joint_range(model, joint) for joint in joints])
    braking = bind(deceleration, (motors,), data.qvel)
    lower, upper = np.nan_to_num(ranges, neginf=-np.pi, posinf=np.pi).T
    for q in rng.uniform(lower, upper, size=(_POSES, len(joints))):
        data.qpos[positions], data.qvel[dofs] = q, rng.normal(size=len(joints)) / math.sqrt(len(joints))
        for stage in ("kinematics", "comPos", "tendon", "makeM" if hasattr(mujoco, "mj_makeM") else "crb", "comVel"):
            getattr(mujoco, f"mj_{stage}")(model, data)  # all but the collisions, which random poses would flood
        mujoco.mj_passive(model, data)
        mujoco.mj_rne(model, data, 0, data.qfrc_bias)
        mujoco.mj_mulM(model, data, motors.product, data.qvel)
        found.append(braking(data.qvel[dofs]))
    return float(np.percentile(found, 75))
