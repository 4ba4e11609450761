"""The arms of a MuJoCo model as one robot, in a scene with nothing else."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from safe_el_env.base.files import digest
from safe_el_env.formats import inertia
from safe_el_env.formats.description import Description, UrdfLink
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.formats.mjcf import describe
from safe_el_env.formats.mjcf_geoms import contact_margins, felt_shape, geom_content
from safe_el_env.formats.mjcf_joints import joint_range
from safe_el_env.formats.mjcf_model import Model, ancestry, joints_of, name_of
from safe_el_env.formats.urdf_joints import UrdfJoint
from safe_el_env.hosts.mujoco.anatomy import WHERE, Anatomy
from safe_el_env.hosts.mujoco.fingers import finger_range, swept_shapes
from safe_el_env.hosts.mujoco.links import Links
from safe_el_env.scene.model import Robot, Scene, StatedTask
from safe_el_env.scene.robot import build_robot

# MuJoCo's limits are soft, so a joint that rests on one is a little beyond it. This much is taken to be within.
GIVE = {"revolute": 0.01, "prismatic": 0.002}
LONGEST_SLIDE = 20.0  # m; a slide with no range, as of a base on wheels, is given this much each way


def _exempt_pairs(model: Model, anatomy: Anatomy, links: Links, only_avoid: bool) -> set[frozenset[str]]:
    geoms = links.geoms
    meet = links.meet(model, anatomy, geoms) & (not only_avoid)
    pairs = itertools.combinations(enumerate(links.solids), 2)
    return {frozenset((a.name, b.name)) for (row, a), (_, b) in pairs if not meet[row, np.isin(geoms, b.geoms)].any()}


def _frames(model: Model, anatomy: Anatomy) -> list[int]:
    """Return the links, and all the bodies between them and the world."""
    return sorted({body for link in anatomy.links for body in ancestry(model, link)})


def fingerprints(model: Model, anatomy: Anatomy, links: Links) -> tuple[str, str]:
    """Hash all that the robot's covers depend on, which is far quicker than reading the robot.

    The first hash leaves out the places and sizes that `Play` can allow for.
    """
    bodies = sorted({*_frames(model, anatomy), *anatomy.moving(model)})
    joints = [joint for body in bodies for joint in joints_of(model, body)]
    names = {body: name_of(model, "body", body) for body in bodies}
    kinds, sizes, poses, details = zip(*(geom_content(model, geom) for geom in links.geoms))
    structure = digest(
        [(name, names[model.body_parentid[body]], int(model.body_jntnum[body])) for body, name in names.items()],
        model.jnt_type[joints],
        [(joint_range if joint in anatomy.joints else finger_range)(model, joint) for joint in joints],
        [(link.name, len(link.geoms)) for link in links.solids],
        [[names[model.geom_bodyid[geom]] for geom in links.geoms], kinds, details],
        contact_margins(model)[links.geoms],
        [name_of(model, "joint", joint) for joint in anatomy.joints],
        [names[palm] for palm in anatomy.hands],
        sorted(map(sorted, _exempt_pairs(model, anatomy, links, False))),
    )
    places = model.body_pos[bodies], model.body_quat[bodies], model.qpos0[model.jnt_qposadr[joints]]
    numbering = model.nq, model.jnt_qposadr[joints], links.geoms
    exact = digest(structure, places, model.jnt_pos[joints], model.jnt_axis[joints], sizes, poses)
    return digest(structure, numbering), exact


def _describe(model: Model, anatomy: Anatomy, links: Links) -> Description:
    tree, margins = describe(model, Path(WHERE), _frames(model, anatomy), [], {}, drawn=False), contact_margins(model)
    for name, joint in tree.joints.items():
        give, far = GIVE.get(joint.kind, 0.0), LONGEST_SLIDE if joint.kind == "prismatic" else math.inf
        low, high = (-far, far) if math.isinf(joint.lower) else (joint.lower - give, joint.upper + give)
        tree.joints[name] = replace(joint, lower=low, upper=high)
    for name, body, geoms in links.solids:
        if body in anatomy.swept:
            shapes, holder = swept_shapes(model, body), name_of(model, "body", model.body_parentid[body])
        else:
            shapes, holder = [felt_shape(model, geom, margins[geom]) for geom in geoms], name_of(model, "body", body)
        if name == holder:
            tree.links[name] = replace(tree.links[name], shapes=shapes)
        else:
            tree.links[name] = UrdfLink(shapes, [], inertia.NOTHING)
            tree.joints[f"<{name}>"] = UrdfJoint(f"<{name}>", "fixed", holder, name, np.eye(4), np.zeros(3))
    return tree


def _with_tip(robot: Robot, fingers: list[str]) -> Robot:
    """Put the tip between the fingers, since that is what the law disturbs least."""
    links = [link for link in robot.links if link.name in fingers and link.body == robot.tip_body]
    corners = [shape_mesh(shape).vertices for link in links for shape in link.shapes]
    return replace(robot, tip_point=np.mean([each.mean(axis=0) for each in corners], axis=0)) if links else robot


def arm_scene(model: Model, anatomy: Anatomy, links: Links, only_avoid: bool) -> Scene:
    """The joints are in the order of `anatomy.joints`. Each finger is a solid that is fixed to its palm."""
    tree, palms = _describe(model, anatomy, links), [name_of(model, "body", palm) for palm in anatomy.hands]
    order = [name_of(model, "joint", joint) for joint in anatomy.joints]
    robot = build_robot(tree, np.eye(4), None, order, {}, {}, palms[0] if palms else None, WHERE)
    exempt = _exempt_pairs(model, anatomy, links, only_avoid)
    robot = replace(robot, palms=tuple(robot.frames[x][0] for x in palms), neighbours=exempt)
    robot = _with_tip(robot, [name_of(model, "body", root) for root in anatomy.swept])
    return Scene(
        tree.path, robot, [], floor=False, max_speed=None, preset=None, cell=None, ignore_pairs=set(),
        check_pairs=set(), task=StatedTask(), notes=[], format=2, steers_at_tip=len(palms) == 1,
    )  # fmt: skip
