"""The arms' joints and actuators, read into the tables that `forces.py` works on."""

import math
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.base.jit import bind
from safe_el_env.formats.mjcf_drives import added_damping
from safe_el_env.formats.mjcf_joints import Actuator, control_ranges, joint_actuators, joint_range, total_force_range
from safe_el_env.formats.mjcf_model import Model, is_disabled, library, name_of, word
from safe_el_env.hosts.mujoco.anatomy import WHERE
from safe_el_env.hosts.mujoco.forces import ACTUATOR, JOINT, Actuators, deceleration
from safe_el_env.hosts.mujoco.inertia import new_inertia

_POSES = 200
# How much of a joint's damping, a servo's kv and its kp each integrator takes at the end of the tick.
_IMPLICIT_SHARES = {"euler": (1, 0, 0), "rk4": (0.5, 0.5, 0.5), "implicit": (1, 1, 0), "implicitfast": (1, 1, 0)}


def implicit_shares(model: Model, integrator: str) -> Array:
    """An integrator that is not listed, such as "discrete", takes all of each."""
    shares = np.array(_IMPLICIT_SHARES.get(integrator, (1, 1, 1)), dtype=float)
    return shares * (integrator != "euler" or not is_disabled(model, "eulerdamp"))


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
            f"{WHERE}: the joint {name!r} has no actuator of its own that is enabled and has a gain, so the shield "
            "could not brake it. If it is a finger, name the arm's own joints with `joints`"
        )
    return own


def _dampings(model: Model) -> Array:
    """Return each joint's. Later releases split the flag "passive" in two."""
    is_off = is_disabled(model, "damper" if hasattr(library().mjtDisableBit, "mjDSBL_DAMPER") else "passive")
    return (model.dof_damping[model.jnt_dofadr] + added_damping(model)) * (not is_off)


def _dry_friction(model: Model, dof: int) -> tuple[float, float, float]:
    """Return `friction`, `grip` and `rate`, as MuJoCo derives them from a joint's solimp and solref."""
    if not model.dof_frictionloss[dof] or is_disabled(model, "frictionloss") or is_disabled(model, "constraint"):
        return 0.0, 0.0, 0.0
    (least, most), (time, damping) = model.dof_solimp[dof, :2].clip(1e-4, 0.9999), model.dof_solref[dof]
    rate = 2 / max(time, 2 * model.opt.timestep) if time > 0 else -damping
    return max(model.dof_frictionloss[dof], 0.0), least / (1 - least) / model.dof_invweight0[dof], rate / most


def read_actuators(model: Model, data: Any, joints: list[int]) -> Actuators:
    rows, actuators, every, dampings = [], list[Actuator](), joint_actuators(model), _dampings(model)
    for joint in joints:
        dof, own = int(model.jnt_dofadr[joint]), _own_actuators(model, joint, every)
        dry, span = _dry_friction(model, dof), (len(actuators), len(actuators) + len(own))
        kv, kp = (-sum(each.gear**2 * each.bias[term] for each in own) for term in (2, 1))
        limits = *total_force_range(model, joint), model.jnt_actgravcomp[joint]
        rows.append((model.jnt_qposadr[joint], dof, *span, *limits, dampings[joint], kv, kp, *dry, 0.0, 0.0))
        actuators += own
    table = np.array([tuple(getattr(each, key) for key in ACTUATOR.names or ()) for each in actuators], dtype=ACTUATOR)
    shares = implicit_shares(model, word("mjtIntegrator", model.opt.integrator))
    return Actuators(
        np.array(rows, dtype=JOINT), table, float(model.opt.timestep), shares, control_ranges(model), data.qpos,
        data.qvel, data.ctrl, data.actuator_force, data.actuator_moment, data.moment_rowadr, data.moment_rownnz,
        data.moment_colind, data.qfrc_actuator, data.qfrc_smooth, data.qfrc_constraint, data.qfrc_gravcomp,
    )  # fmt: skip


def usual_deceleration(model: Model, joints: list[int], layout: tuple[str, Array]) -> float:
    """Return the deceleration that the actuators exceed in a quarter of sampled poses and directions."""
    mujoco, rng, data = library(), np.random.default_rng(0), library().MjData(model)
    motors, found = read_actuators(model, data, joints), []
    positions, dofs = motors.joints["position"], motors.joints["dof"]
    ranges = np.array([joint_range(model, joint) for joint in joints])
    braking = bind(deceleration, (motors, new_inertia(model, data, joints, layout, {})), data.qvel, data.qvel, 1.0)
    lower, upper = np.nan_to_num(ranges, neginf=-np.pi, posinf=np.pi).T
    for q in rng.uniform(lower, upper, size=(_POSES, len(joints))):
        data.qpos[positions], data.qvel[dofs] = q, rng.normal(size=len(joints)) / math.sqrt(len(joints))
        for stage in ("kinematics", "comPos", "tendon", "makeM" if hasattr(mujoco, "mj_makeM") else "crb", "comVel"):
            getattr(mujoco, f"mj_{stage}")(model, data)  # all but the collisions, which random poses would flood
        mujoco.mj_passive(model, data)
        mujoco.mj_rne(model, data, 0, data.qfrc_bias)
        data.qfrc_smooth[:] = data.qfrc_passive - data.qfrc_bias
        found.append(braking(data.qvel[dofs], data.qvel[dofs], 1.0))
    return float(np.percentile(found, 75))
