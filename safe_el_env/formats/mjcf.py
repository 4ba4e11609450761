"""An MJCF file, which MuJoCo compiles, as the same links and joints as a URDF's."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np

from safe_el_env.base.errors import SceneError
from safe_el_env.formats import inertia, mjcf_joints
from safe_el_env.formats.description import Description, UrdfLink
from safe_el_env.formats.mjcf_drives import add_transmissions
from safe_el_env.formats.mjcf_encoding import not_utf8
from safe_el_env.formats.mjcf_geoms import colliding_bodies, geom_kind, geom_name, geom_shape, solid_geoms, visuals
from safe_el_env.formats.mjcf_joints import Coupling, body_joints, couplings, driven_joints, effort, joint_kind
from safe_el_env.formats.mjcf_model import Model, compile_mjcf, joints_of, library, name_of, pose_of, subtree
from safe_el_env.formats.mjcf_solids import Solids


def _inertial(model: Model, body: int) -> inertia.Inertial:
    principal = inertia.Inertial(float(model.body_mass[body]), np.zeros(3), np.diag(model.body_inertia[body]))
    return principal.placed(pose_of(model.body_ipos[body], model.body_iquat[body]))


def _add_drives(tree: Description, model: Model, joints: list[int], ties: dict[int, Coupling]) -> None:
    """Give each joint its force limit, its armature and its leader."""
    actuators = mjcf_joints.joint_actuators(model)
    for joint in joints:
        name, tie = name_of(model, "joint", joint), ties.get(joint)
        read = replace(tree.joints[name], effort=effort(model, joint, actuators))
        if tie and tie.leader >= 0:
            read = replace(read, mimic=(name_of(model, "joint", tie.leader), tie.ratio, tie.offset))
        elif tie:
            read = replace(read, lower=tie.offset, upper=tie.offset)
        tree.joints[name] = read
        if armature := float(model.dof_armature[model.jnt_dofadr[joint]]):
            tree.rotor_inertia[name] = armature


def describe(
    model: Model, path: Path, bodies: list[int], geoms: list[int], ties: dict[int, Coupling], drawn: bool
) -> Description:
    """Read some bodies, the world first and each after its parent. Their links are solid only in some geoms."""
    tree, where = Description(path, model.names.partition(b"\0")[0].decode(errors="replace")), str(path)
    for body in bodies:
        name, own = name_of(model, "body", body), [geom for geom in geoms if model.geom_bodyid[geom] == body]
        for joint in body_joints(model, body, where) if body else []:
            if joint.name in tree.joints or joint.child in tree.links:
                raise SceneError(f"{where}: {joint.name!r} is a name that this reader gives; rename it")
            tree.joints[joint.name], tree.links[joint.child] = joint, UrdfLink([], [], inertia.NOTHING)
        shapes = [geom_shape(model, geom, where) for geom in own]
        tree.links[name] = UrdfLink(shapes, visuals(model, body, where) if drawn else [], _inertial(model, body))
    _add_drives(tree, model, [joint for body in bodies for joint in joints_of(model, body)], ties)
    return tree


def _loose_bodies(model: Model, path: Path, notes: list[str]) -> set[int]:
    """Return the free and mocap bodies, and all on them, which are no part of a robot. Refuse one that is."""
    loose, driven = set[int](), driven_joints(model)
    for body in np.flatnonzero(model.body_parentid == 0)[1:].tolist():
        is_free = any(joint_kind(model, joint) == "free" for joint in joints_of(model, body))
        if not (is_free or model.body_mocapid[body] >= 0):
            continue
        what = f"the {'free' if is_free else 'mocap'} body {name_of(model, 'body', body)!r}"
        beyond = subtree(model, body)
        if any(joint in driven for each in beyond for joint in joints_of(model, each)):
            raise SceneError(f"{path}: {what} carries actuated joints, but only fixed-base arms are supported; fix it")
        if solid_geoms(model, beyond):
            notes.append(f"{path}: {what} is left out; to keep the arm from it, add it to the scene as an obstacle")
        loose.update(beyond)
    return loose


def _other_margins(model: Model, path: Path) -> list[str]:
    """Return a note for each margin that is not a geom's own."""
    margins = {
        f"the <pair> of {geom_name(model, a)} and {geom_name(model, b)}": margin
        for a, b, margin in zip(model.pair_geom1, model.pair_geom2, model.pair_margin)
        if margin > model.geom_margin[[a, b]].sum()
    }
    if model.opt.enableflags & int(library().mjtEnableBit.mjENBL_OVERRIDE) and model.opt.o_margin > 0:
        margins["<option o_margin>"] = model.opt.o_margin
    return [
        f"{path}: the margin of {1000 * margin:g} mm in {owner} is not kept; give the shield a margin that is larger"
        for owner, margin in margins.items()
    ]


def _read(model: Model, path: Path) -> tuple[Description, set[frozenset[str]], Solids]:
    notes = _other_margins(model, path)
    if model.nflex:
        raise SceneError(f"{path}: has a flex, which cannot be read; remove it")
    loose = _loose_bodies(model, path, notes)
    bodies = [body for body in range(model.nbody) if body not in loose]
    geoms = solid_geoms(model, bodies)
    for geom in [geom for geom in geoms if geom_kind(model, geom) == "plane"]:
        notes.append(f"{path}: the plane {geom_name(model, geom)} is left out; the scene's floor is the plane z = 0")
        geoms.remove(geom)
    joints = [joint for body in bodies for joint in joints_of(model, body)]
    for joint in joints:
        if joint_kind(model, joint) == "slide" and mjcf_joints.joint_range(model, joint) == mjcf_joints.ENDLESS:
            raise SceneError(f"{path}: the slide joint {name_of(model, 'joint', joint)!r} has no range; give it one")
    tree = describe(model, path, bodies, geoms, couplings(model, joints, str(path)), drawn=True)
    add_transmissions(tree, model, joints)
    names = {body: name_of(model, "body", body) for body in bodies}
    solid = [body for body in bodies if tree.links[names[body]].shapes]
    if ghosts := [names[x] for x in bodies if x not in solid and model.body_weldid[x] and tree.links[names[x]].visuals]:
        notes.append(f"{path}: no geom of {', '.join(ghosts)} collides, so nothing is kept from what is drawn there")
    tree.notes += notes
    collide = colliding_bodies(model)
    disabled = {frozenset((names[a], names[b])) for a, b in itertools.combinations(solid, 2) if not collide[a, b]}
    return tree, disabled, Solids(model, geoms)


def read_mjcf(path: Path) -> tuple[Description, set[frozenset[str]], Solids]:
    """Return a file's robot with whatever is fixed around it, the pairs of links that it lets touch, and its geoms."""
    model = compile_mjcf(path)
    try:
        return _read(model, path)
    except UnicodeDecodeError as error:
        raise not_utf8(path, error) from None
