"""The arms of a MuJoCo model as one robot, in a scene with nothing else."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import digest
from safe_el_env.formats import inertia
from safe_el_env.formats.description import Description, UrdfLink
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.formats.mjcf import describe
from safe_el_env.formats.mjcf_geoms import colliding_bodies, geom_content, solid_geoms
from safe_el_env.formats.mjcf_joints import joint_range
from safe_el_env.formats.mjcf_model import Model, ancestry, joints_of, name_of, subtree
from safe_el_env.formats.urdf_joints import UrdfJoint
from safe_el_env.hosts.mujoco.anatomy import WHERE, Anatomy
from safe_el_env.hosts.mujoco.fingers import finger_range, swept_shapes
from safe_el_env.scene.model import Robot, Scene, Task
from safe_el_env.scene.robot import build_robot

# MuJoCo's limits are soft, so a joint that rests on one is a little beyond it. This much is taken to be within.
GIVE = {"revolute": 0.01, "prismatic": 0.002}


def link_bodies(model: Model, anatomy: Anatomy) -> dict[str, list[int]]:
    """Return the bodies that each solid link stands for. A finger is one link, however many it has."""
    groups = [[body] for body in (*anatomy.base_bodies, *anatomy.links)] + [subtree(model, x) for x in anatomy.swept]
    return {name_of(model, "body", group[0]): group for group in groups if solid_geoms(model, group)}


def may_touch(model: Model, anatomy: Anatomy) -> Array:
    """Return for each two bodies of the robot whether they are built to touch: in a gripper, or a hub and its base."""
    allowed = np.zeros((model.nbody, model.nbody), dtype=bool)
    rigid = {body: np.flatnonzero(model.body_weldid == body).tolist() for body in anatomy.links}
    for holder in {int(model.body_weldid[model.body_parentid[root]]) for root in anatomy.swept}:
        roots = [root for root in anatomy.swept if model.body_parentid[root] in rigid[holder]]
        gripper = rigid[holder] + [body for root in roots for body in subtree(model, root)]
        allowed[np.ix_(gripper, gripper)] = True
    for first, base in anatomy.bases.items():
        allowed[np.ix_(rigid[first], base)] = allowed[np.ix_(base, rigid[first])] = True
    return allowed


def _exempt_pairs(model: Model, anatomy: Anatomy) -> set[frozenset[str]]:
    counts, links = colliding_bodies(model) & ~may_touch(model, anatomy), link_bodies(model, anatomy)
    pairs = itertools.combinations(links, 2)
    return {frozenset((a, b)) for a, b in pairs if not counts[np.ix_(links[a], links[b])].any()}


def _frames(model: Model, anatomy: Anatomy) -> list[int]:
    """Return the links, and all the bodies between them and the world."""
    return sorted({body for link in anatomy.links for body in ancestry(model, link)})


def fingerprint(model: Model, anatomy: Anatomy) -> str:
    """Hash all that the robot's covers depend on. It is far quicker than reading the robot."""
    bodies = sorted({*_frames(model, anatomy), *anatomy.moving(model)})
    joints = [joint for body in bodies for joint in joints_of(model, body)]
    names = {body: name_of(model, "body", body) for body in bodies}
    geoms = solid_geoms(model, [*anatomy.base_bodies, *anatomy.moving(model)])
    return digest(
        [(name, names[model.body_parentid[body]], int(model.body_jntnum[body])) for body, name in names.items()],
        [model.body_pos[bodies], model.body_quat[bodies], model.qpos0[model.jnt_qposadr[joints]]],
        [model.jnt_type[joints], model.jnt_pos[joints], model.jnt_axis[joints]],
        [(joint_range if joint in anatomy.joints else finger_range)(model, joint) for joint in joints],
        [(names[model.geom_bodyid[geom]], geom_content(model, geom)) for geom in geoms],
        [name_of(model, "joint", joint) for joint in anatomy.joints],
        [names[palm] for palm in anatomy.hands],
        sorted(map(sorted, _exempt_pairs(model, anatomy))),
    )


def _describe(model: Model, anatomy: Anatomy) -> Description:
    geoms = solid_geoms(model, [*anatomy.base_bodies, *anatomy.links])
    tree = describe(model, Path(WHERE), _frames(model, anatomy), geoms, {}, drawn=False)
    for name, joint in tree.joints.items():
        give = GIVE.get(joint.kind, 0.0)
        tree.joints[name] = replace(joint, lower=joint.lower - give, upper=joint.upper + give)
    for root in anatomy.swept:
        name, parent = name_of(model, "body", root), name_of(model, "body", model.body_parentid[root])
        tree.links[name] = UrdfLink(swept_shapes(model, root), [], inertia.NOTHING)
        tree.joints[f"<{name}>"] = UrdfJoint(f"<{name}>", "fixed", parent, name, np.eye(4), np.zeros(3))
    return tree


def _with_tip(robot: Robot, fingers: list[str]) -> Robot:
    """Put the tip between the fingers, since that is what the law disturbs least."""
    links = [link for link in robot.links if link.name in fingers and link.body == robot.tip_body]
    corners = [shape_mesh(shape).vertices for link in links for shape in link.shapes]
    return replace(robot, tip_point=np.mean([each.mean(axis=0) for each in corners], axis=0)) if links else robot


def arm_scene(model: Model, anatomy: Anatomy, max_speed: float) -> Scene:
    """The joints are in the order of `anatomy.joints`. Each finger is a solid that is fixed to its palm."""
    tree, palms = _describe(model, anatomy), [name_of(model, "body", palm) for palm in anatomy.hands]
    order = [name_of(model, "joint", joint) for joint in anatomy.joints]
    robot = build_robot(tree, np.eye(4), None, order, {}, {}, palms[0] if palms else None, WHERE)
    robot = replace(robot, palms=tuple(robot.frames[x][0] for x in palms), neighbours=_exempt_pairs(model, anatomy))
    robot = _with_tip(robot, [name_of(model, "body", root) for root in anatomy.swept])
    return Scene(
        tree.path, robot, [], floor=False, max_speed=max_speed, preset=None, cell=None, ignore_pairs=set(),
        check_pairs=set(), task=Task(), notes=[], format=2, steers_at_tip=len(palms) == 1,
    )  # fmt: skip
