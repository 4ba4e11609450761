"""An MJCF file, which MuJoCo compiles, as the same links and joints as a URDF's."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np

from safe_el_env.base.errors import SceneError
from safe_el_env.formats import inertia, mjcf_joints
from safe_el_env.formats.description import Description, UrdfLink
from safe_el_env.formats.mjcf_geoms import colliding_bodies, geom_kind, geom_name, geom_shape, solid_geoms, visuals
from safe_el_env.formats.mjcf_joints import Coupling, body_joints, couplings, driven_joints, effort, joint_kind
from safe_el_env.formats.mjcf_model import Model, compile_mjcf, joints_of, name_of, pose_of, subtree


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


def read_mjcf(path: Path) -> tuple[Description, set[frozenset[str]]]:
    """Return a file's robot, with whatever is fixed around it, and the pairs of solid links that it lets touch."""
    model, notes = compile_mjcf(path), list[str]()
    if model.nflex:
        raise SceneError(f"{path}: has a flex, which cannot be read; remove it")
    loose = _loose_bodies(model, path, notes)
    bodies = [body for body in range(model.nbody) if body not in loose]
    geoms = solid_geoms(model, bodies)
    for geom in [geom for geom in geoms if geom_kind(model, geom) == "plane"]:
        notes.append(f"{path}: the plane {geom_name(model, geom)} is left out; the scene's floor is the plane z = 0")
        geoms.remove(geom)
    ties = couplings(model, [joint for body in bodies for joint in joints_of(model, body)], str(path))
    tree = describe(model, path, bodies, geoms, ties, drawn=True)
    names = {body: name_of(model, "body", body) for body in bodies}
    solid = [body for body in bodies if tree.links[names[body]].shapes]
    if ghosts := [names[x] for x in bodies if x not in solid and model.body_weldid[x] and tree.links[names[x]].visuals]:
        notes.append(f"{path}: no geom of {', '.join(ghosts)} collides, so nothing is kept from what is drawn there")
    tree.notes += notes
    collide = colliding_bodies(model)
    return tree, {frozenset((names[a], names[b])) for a, b in itertools.combinations(solid, 2) if not collide[a, b]}
