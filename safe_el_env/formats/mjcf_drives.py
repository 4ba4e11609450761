"""The inertia, damping and friction that a MuJoCo model's actuators and tendons add to its joints."""

from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.description import Description
from safe_el_env.formats.mjcf_joints import output_of
from safe_el_env.formats.mjcf_model import Model, name_of, word

_ON_JOINTS = ("joint", "jointinparent")


def _values(model: Model, key: str, count: int) -> Array:
    """Return one of the model's arrays, or zeros if this release of MuJoCo does not have it yet."""
    return np.array(getattr(model, key, np.zeros(count)), dtype=float)


def _from_actuators(model: Model, quantity: str, transmissions: tuple[str, ...], count: int) -> Array:
    """Return what each joint or tendon gets through the gears. An actuator that is switched off still counts."""
    total = np.zeros(count)
    for index, value in enumerate(_values(model, f"actuator_{quantity}", len(model.actuator_trntype))):
        if word("mjtTrn", model.actuator_trntype[index]) in transmissions:
            total[model.actuator_trnid[index, 0]] += value * model.actuator_gear[output_of(model, index), 0] ** 2
    return total


def _of_tendons(model: Model, quantity: str) -> Array:
    own = _values(model, f"tendon_{quantity}", model.ntendon)
    return own + _from_actuators(model, quantity, ("tendon",), model.ntendon)


def _tendon_ratios(model: Model) -> Array:
    """Return the size of each joint's coefficient in each tendon. The row of a spatial tendon is zero."""
    ratios = np.zeros((model.ntendon, model.njnt))
    for tendon in range(model.ntendon):
        for wrap in range(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon]):
            if word("mjtWrap", model.wrap_type[wrap]) == "joint":
                ratios[tendon, model.wrap_objid[wrap]] += model.wrap_prm[wrap]
    return np.abs(ratios)


def _added(model: Model, quantity: str, ratios: Array) -> Array:
    """A tendon couples its joints. Each is given the most that it can feel, which is when all move together."""
    by_tendons = (_of_tendons(model, quantity) * ratios.sum(axis=1)) @ ratios
    return by_tendons + _from_actuators(model, quantity, _ON_JOINTS, model.njnt)


def added_damping(model: Model) -> Array:
    """Return what each joint's own actuators add to its damping."""
    return _from_actuators(model, "damping", _ON_JOINTS, model.njnt)


def _unread(model: Model, ratios: Array) -> list[str]:
    """Return words for what resists the joints, but fits no constant of a joint."""
    found = []
    owners = {"joint": ("dof", model.dof_jntid), "tendon": ("tendon", None), "actuator": ("actuator", None)}
    for kind, (prefix, indices) in owners.items():
        terms = getattr(model, f"{prefix}_dampingpoly", np.zeros((0, 1)))
        for row in np.flatnonzero(terms.any(axis=1)).tolist():
            name = name_of(model, kind, row if indices is None else indices[row])
            found.append(f"the nonlinear damping of the {kind} {name!r}")
    resists = (_of_tendons(model, "armature") + _of_tendons(model, "damping") + model.tendon_frictionloss) > 0
    for tendon in np.flatnonzero(resists & ~ratios.any(axis=1)).tolist():
        found.append(f"the armature, damping and friction of the spatial tendon {name_of(model, 'tendon', tendon)!r}")
    for index, gain in enumerate(model.actuator_gaintype):
        if word("mjtGain", gain) == "dcmotor":
            found.append(f"the back-EMF, cogging and friction of the DC motor {name_of(model, 'actuator', index)!r}")
    return found


def add_transmissions(tree: Description, model: Model, joints: list[int]) -> None:
    """Add to some joints what their actuators and tendons bring, and note what cannot be added."""
    ratios = _tendon_ratios(model)
    armature, damping = _added(model, "armature", ratios), _added(model, "damping", ratios)
    friction = model.tendon_frictionloss @ ratios
    for joint in joints:
        name = name_of(model, "joint", joint)
        read = tree.joints[name]
        tree.joints[name] = replace(
            read,
            damping=read.damping + max(float(damping[joint]), 0.0),
            friction=read.friction + float(friction[joint]),
        )
        if armature[joint] > 0:
            tree.rotor_inertia[name] = tree.rotor_inertia.get(name, 0.0) + float(armature[joint])
    if unread := _unread(model, ratios):
        tree.notes.append(
            f"{tree.path}: not read: {'; '.join(unread)}. If that weakens the arm, give max_acceleration under [robot]"
        )
