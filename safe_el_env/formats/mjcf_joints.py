"""The joints of a MuJoCo model, with the equalities that couple them and the actuators that drive them."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import make_pose, turn
from safe_el_env.formats.mjcf_model import Model, ancestry, is_disabled, joints_of, name_of, pose_of, word
from safe_el_env.formats.urdf_joints import UrdfJoint

ENDLESS = (-math.inf, math.inf)


class Actuator(NamedTuple):
    """One that drives a single joint. `control` and `output` are its places in `ctrl` and `actuator_force`.

    `oddity` says what makes its force anything but gain * ctrl + bias . (1, length, velocity), if anything does.
    """

    name: str
    joint: int
    control: int
    output: int
    gear: float
    gain: float
    bias: tuple[float, ...]
    control_range: tuple[float, ...]
    force_range: tuple[float, ...]
    oddity: str


class Coupling(NamedTuple):
    """A joint is held at `ratio` times its leader's position, plus `offset`. A leader of -1 locks it."""

    leader: int
    ratio: float
    offset: float


def joint_kind(model: Model, joint: int) -> str:
    return word("mjtJoint", model.jnt_type[joint])


def joint_range(model: Model, joint: int) -> tuple[float, ...]:
    is_limited = model.jnt_limited[joint] and not is_disabled(model, "limit")
    return tuple(model.jnt_range[joint].tolist()) if is_limited else ENDLESS


def total_force_range(model: Model, joint: int) -> tuple[float, ...]:
    """Return the bounds that a joint puts on what all its actuators give."""
    return tuple(model.jnt_actfrcrange[joint].tolist()) if model.jnt_actfrclimited[joint] else ENDLESS


def _oddity(model: Model, index: int) -> str:
    dynamics, gain = word("mjtDyn", model.actuator_dyntype[index]), word("mjtGain", model.actuator_gaintype[index])
    bias = word("mjtBias", model.actuator_biastype[index])
    found = {
        f"dyntype {dynamics}": dynamics != "none",
        f"gaintype {gain}": gain != "fixed",
        f"biastype {bias}": bias not in ("none", "affine"),
        "a plugin": model.actuator_plugin[index] >= 0,
        "a delay": hasattr(model, "actuator_delay") and model.actuator_delay[index] > 0,
    }
    return next((what for what, applies in found.items() if applies), "")


def enabled_actuators(model: Model, *transmissions: str) -> list[int]:
    groups, kinds = model.actuator_group.tolist(), [word("mjtTrn", kind) for kind in model.actuator_trntype]
    is_off = [0 <= group < 31 and model.opt.disableactuator >> group & 1 for group in groups]
    return [index for index, kind in enumerate(kinds) if kind in transmissions and not is_off[index]]


def control_ranges(model: Model) -> Array:
    """Return the least and the greatest value to which MuJoCo clamps each control."""
    is_clamped = (model.actuator_ctrllimited != 0) & (not is_disabled(model, "clampctrl"))
    return np.where(is_clamped[:, None], model.actuator_ctrlrange, ENDLESS)


def output_of(model: Model, actuator: int) -> int:
    """Return an actuator's place in `actuator_force`. Since MuJoCo 4, it may have several outputs and controls."""
    return int(model.actuator_outadr[actuator]) if hasattr(model, "actuator_outadr") else actuator


def joint_actuators(model: Model) -> list[Actuator]:
    found, controls = [], control_ranges(model).tolist()
    for index in enabled_actuators(model, "joint", "jointinparent"):
        control = int(model.actuator_ctrladr[index]) if hasattr(model, "actuator_ctrladr") else index
        output = output_of(model, index)
        bias = model.actuator_biasprm[index, :3] * (word("mjtBias", model.actuator_biastype[index]) == "affine")
        forces = tuple(model.actuator_forcerange[index].tolist()) if model.actuator_forcelimited[index] else ENDLESS
        places = name_of(model, "actuator", index), int(model.actuator_trnid[index, 0]), control, output
        gains = float(model.actuator_gear[output, 0]), float(model.actuator_gainprm[index, 0]), tuple(bias.tolist())
        found.append(Actuator(*places, *gains, tuple(controls[control]), forces, _oddity(model, index)))
    return found


def driven_joints(model: Model) -> set[int]:
    """Return the joints that an actuator drives, by itself or through a fixed tendon."""
    driven = {each.joint for each in joint_actuators(model)}
    for tendon in model.actuator_trnid[enabled_actuators(model, "tendon"), 0]:
        wraps = range(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon])
        driven |= {int(model.wrap_objid[k]) for k in wraps if word("mjtWrap", model.wrap_type[k]) == "joint"}
    return driven


def effort(model: Model, joint: int, actuators: list[Actuator]) -> float:
    """Return the most that a joint's actuators give in the weaker direction, or NaN if nothing bounds that."""
    own, total = [each for each in actuators if each.joint == joint and each.gear], np.zeros(2)
    for each in own:
        is_motor = each.gain and not (any(each.bias) or each.oddity)
        asked = sorted(each.gain * end for end in each.control_range) if is_motor else ENDLESS
        total += np.sort(each.gear * np.clip(asked, each.force_range[0], each.force_range[1]))
    least, most = total_force_range(model, joint)
    low, high = np.clip(total if own else ENDLESS, least, most).tolist()
    return min(-low, high) if 0 < min(-low, high) < math.inf else math.nan


def equality_bodies(model: Model, equality: int) -> list[int]:
    """Return the bodies that an equality ties together. A tendon ties all that it passes."""
    kind = word("mjtEq", model.eq_type[equality])
    ends = [int(end) for end in (model.eq_obj1id[equality], model.eq_obj2id[equality]) if end >= 0]
    if kind in ("connect", "weld"):
        return model.site_bodyid[ends].tolist() if word("mjtObj", model.eq_objtype[equality]) == "site" else ends
    if kind != "tendon":
        return model.jnt_bodyid[ends].tolist() if kind == "joint" else []
    owners = {"joint": model.jnt_bodyid, "site": model.site_bodyid}
    wraps = [k for end in ends for k in range(model.tendon_adr[end], model.tendon_adr[end] + model.tendon_num[end])]
    kinds = {k: word("mjtWrap", model.wrap_type[k]) for k in wraps}
    return [int(owners[kinds[k]][model.wrap_objid[k]]) for k in wraps if kinds[k] in owners]


def active_equalities(model: Model, data: Any = None) -> list[int]:
    """Return those that hold in some data, or else at the start."""
    is_active = model.eq_active0 if data is None else data.eq_active
    return [] if is_disabled(model, "equality") else np.flatnonzero(is_active).tolist()


def coupling(model: Model, equality: int) -> Coupling | None:
    """Return what an equality makes of its first joint, or None if it is no straight line between joints."""
    follower, leader, terms = model.eq_obj1id[equality], int(model.eq_obj2id[equality]), model.eq_data[equality, :5]
    if word("mjtEq", model.eq_type[equality]) != "joint" or (leader >= 0 and terms[2:].any()):
        return None
    references, ratio = model.qpos0[model.jnt_qposadr], float(terms[1]) if leader >= 0 else 0.0
    return Coupling(leader, ratio, float(references[follower] + terms[0] - ratio * references[leader]))


def couplings(model: Model, joints: Collection[int], where: str) -> dict[int, Coupling]:
    """Return which of some joints follow others. Refuse any other equality that holds them."""
    found, moved = dict[int, Coupling](), set(model.jnt_bodyid[list(joints)].tolist())
    for equality in active_equalities(model):
        ends = equality_bodies(model, equality)
        if not any(moved.intersection(ancestry(model, body)) for body in ends):
            continue
        kind, follower = word("mjtEq", model.eq_type[equality]), int(model.eq_obj1id[equality])
        what = f"{where}: the {kind} equality {name_of(model, 'equality', equality)!r}"
        if kind != "joint":
            names = " and ".join(repr(name_of(model, "body", body)) for body in dict.fromkeys(ends))
            raise SceneError(f"{what} closes a loop through {names}; only trees of links are supported, so remove it")
        if (tie := coupling(model, equality)) is None:
            raise SceneError(f"{what} is not linear; only the first two numbers of its polycoef may be other than 0")
        if follower in found or follower not in joints or not (tie.leader < 0 or tie.leader in joints):
            name = name_of(model, "joint", follower)
            raise SceneError(f"{what} ties {name!r} twice, or to something else; remove it")
        found[follower] = tie
    return found


def _read_joint(model: Model, joint: int, ends: tuple[str, str], origin: Array, where: str) -> UrdfJoint:
    name, kind, dof = name_of(model, "joint", joint), joint_kind(model, joint), model.jnt_dofadr[joint]
    if kind not in ("hinge", "slide"):
        mend = "make it three hinges" if kind == "ball" else "only fixed-base arms are supported, so remove it"
        raise SceneError(f"{where}: {name!r} is a {kind} joint; {mend}")
    (lower, upper), axis, back = joint_range(model, joint), model.jnt_axis[joint].copy(), np.eye(4)
    reference = model.qpos0[model.jnt_qposadr[joint]]  # the position at which the file draws it
    if kind == "slide":
        back[:3, 3] = -reference * axis
    else:
        back[:3, :3] = turn(axis, -reference)
    return UrdfJoint(
        name, "prismatic" if kind == "slide" else "continuous" if math.isinf(lower) else "revolute", *ends,
        origin @ back, axis, lower, upper, damping=max(float(model.dof_damping[dof]), 0.0),
        friction=float(model.dof_frictionloss[dof]),
    )  # fmt: skip


def body_joints(model: Model, body: int, where: str) -> list[UrdfJoint]:
    """Return joints from a body's parent to the body: each of its own, at its anchor, and then a fixed one.

    The links between them are named after the joints that move them.
    """
    name, parent = name_of(model, "body", body), name_of(model, "body", model.body_parentid[body])
    origin, found = pose_of(model.body_pos[body], model.body_quat[body]), []
    for joint in joints_of(model, body):
        child, anchor = f"<{name_of(model, 'joint', joint)}>", model.jnt_pos[joint]
        found.append(_read_joint(model, joint, (parent, child), origin @ make_pose(anchor), where))
        parent, origin = child, make_pose(-anchor)
    return [*found, UrdfJoint(f"<{name}>", "fixed", parent, name, origin, np.zeros(3))]
