"""Convex solids that hold a finger wherever its joints can put it, so that nothing needs to be known of its motion."""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.collision.build.fingers import OVERTRAVEL
from safe_el_env.formats.geometry import convex_hull, shape_mesh, transform, turn
from safe_el_env.formats.mjcf_geoms import contact_margins, felt_shape, solid_geoms
from safe_el_env.formats.mjcf_joints import active_equalities, coupling, joint_kind, joint_range
from safe_el_env.formats.mjcf_model import Model, ancestry, joints_of, name_of, pose_of, subtree
from safe_el_env.formats.shapes import Shape
from safe_el_env.hosts.mujoco.anatomy import WHERE
from safe_el_env.scene.model import BEYOND_LIMITS

LONGEST_TURN = 0.3  # rad between two copies of a solid that turns


def finger_range(model: Model, joint: int) -> tuple[float, float]:
    """Return how far a joint can go. MuJoCo's limits are soft, so that is a little beyond them."""
    kind, (low, high) = joint_kind(model, joint), joint_range(model, joint)
    for equality in active_equalities(model):
        tie = coupling(model, equality)
        if tie and model.eq_obj1id[equality] == joint and math.isinf(low):
            ends = joint_range(model, tie.leader) if tie.ratio else (0.0, 0.0)
            low, high = sorted(tie.ratio * end + tie.offset for end in ends)
    if kind == "hinge" and high - low > 2 * math.pi:
        return -math.pi, math.pi
    if kind not in ("hinge", "slide") or math.isinf(low):
        raise SceneError(
            f"{WHERE}: {name_of(model, 'joint', joint)!r} is on an arm, and is a {kind} joint"
            f"{' with no range' * (kind == 'slide')}; make it a hinge, or a slide with a range"
        )
    beyond = min(OVERTRAVEL * (high - low), BEYOND_LIMITS)
    return low - beyond, high + beyond


def _sweep(model: Model, joint: int, points: Array) -> Array:
    """Return corners whose hull holds that of some points, at any position of a joint."""
    low, high = np.subtract(finger_range(model, joint), model.qpos0[model.jnt_qposadr[joint]])
    axis, anchor = model.jnt_axis[joint], model.jnt_pos[joint]
    if joint_kind(model, joint) == "slide":
        return convex_hull(np.vstack([points + low * axis, points + high * axis])).vertices
    # An arc lies within the triangle of its ends and the point at which their tangents meet.
    count = max(math.ceil((high - low) / LONGEST_TURN), 1)
    along = anchor + np.outer((points - anchor) @ axis, axis)
    stretches = [1.0, 1 / math.cos((high - low) / count / 2)]
    angles = enumerate(np.linspace(low, high, 2 * count + 1))
    copies = [along + stretches[k % 2] * (points - along) @ turn(axis, angle).T for k, angle in angles]
    return convex_hull(np.vstack(copies)).vertices


def body_corners(model: Model, body: int, margins: Array) -> Array:
    """Return the corners of a body's solids, in its frame."""
    shapes = [felt_shape(model, geom, margins[geom]) for geom in solid_geoms(model, [body])]
    return np.vstack([shape_mesh(shape).vertices for shape in shapes])


def swept_shapes(model: Model, root: int) -> list[Shape]:
    """Return a solid for each body from `root` on, in the frame of the body that `root` hangs on."""
    shapes, margins = [], contact_margins(model)
    for body in subtree(model, root):
        if not solid_geoms(model, [body]):
            continue
        points, way = body_corners(model, body, margins), ancestry(model, body)
        for each in way[: way.index(root) + 1]:
            for joint in reversed(joints_of(model, each)):
                points = _sweep(model, joint, points)
            points = transform(pose_of(model.body_pos[each], model.body_quat[each]), points)
        shapes.append(Shape("mesh", np.eye(4), mesh=convex_hull(points)))
    return shapes
