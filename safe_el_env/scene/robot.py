"""From a URDF and the user's choice of joints to rigid bodies."""

from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats import inertia
from safe_el_env.formats.description import Description
from safe_el_env.formats.geometry import shape_mesh, transform, turn
from safe_el_env.formats.urdf_joints import UrdfJoint
from safe_el_env.scene.limits import active_limits, drop_contradictions
from safe_el_env.scene.model import Body, Link, Robot
from safe_el_env.scene.order import ordered

MAX_PARTS = 120  # PyBullet holds 128 links a body


def _tree(urdf: Description) -> tuple[str, list[UrdfJoint]]:
    """Return the root link, and the joints with parents first."""
    above: dict[str, str] = {}
    for joint in urdf.joints.values():
        if above.setdefault(joint.child, joint.name) != joint.name:
            raise SceneError(
                f"{urdf.path}: link {joint.child!r} is the child of both {above[joint.child]!r} and "
                f"{joint.name!r}; closed loops are not supported, so remove one of the joints"
            )
    roots = [name for name in urdf.links if name not in above]
    if len(roots) > 1:
        raise SceneError(f"{urdf.path}: no joint connects {', '.join(roots)}; join them, or remove the spare")
    reached, order = list(roots), []
    for link in reached:
        below = [joint for joint in urdf.joints.values() if joint.parent == link]
        order += below
        reached += [joint.child for joint in below]
    if len(order) < len(urdf.joints):
        loop = ", ".join(name for name in urdf.links if name not in reached)
        raise SceneError(f"{urdf.path}: the links {loop} form a closed loop; remove one of its joints")
    return roots[0], order


def leader_of(urdf: Description, joint: UrdfJoint) -> tuple[str, float, float]:
    """Return (leader, ratio, offset), such that the joint's position is ratio * leader + offset."""
    ratio, offset, seen = 1.0, 0.0, {joint.name}
    while joint.mimic:
        name, factor, shift = joint.mimic
        if name not in urdf.joints:
            raise SceneError(f"{urdf.path}: joint {joint.name!r}: <mimic>: {unknown('joint', name, urdf.joints)}")
        if name in seen:
            raise SceneError(f"{urdf.path}: joint {name!r} mimics itself; remove one <mimic>")
        seen.add(name)
        joint, ratio, offset = urdf.joints[name], ratio * factor, offset + ratio * shift
    return joint.name, ratio, offset


def _choose(urdf: Description, active: list[str] | None, locked: dict[str, float], where: str) -> dict[str, float]:
    """Return the position of every independent joint that is not active."""
    free = {name: j for name, j in urdf.joints.items() if j.kind != "fixed" and not j.mimic}
    for name in [*(active or []), *locked]:
        if name in urdf.joints and name not in free:
            mimic = urdf.joints[name].mimic
            if mimic and name in locked and mimic[0] not in (active or free.keys() - locked.keys()):
                continue  # locked with its leader, which decides where
            why = f"follows {mimic[0]!r}; name that joint instead" if mimic else "is fixed; leave it out"
            raise SceneError(f"{where}: joint {name!r} {why}")
        if name not in free:
            raise SceneError(f"{where}: {unknown('joint', name, free)}")
        joint = free[name]
        if name in locked and name in (active or []):
            raise SceneError(f"{where}: joint {name!r} is both active and locked; choose one")
        if name in locked and not joint.lower <= locked[name] <= joint.upper:
            raise SceneError(f"{where}: lock {name!r} within [{joint.lower}, {joint.upper}], not at {locked[name]}")
    held = {
        name: locked.get(name, min(max(0.0, joint.lower), joint.upper))
        for name, joint in free.items()
        if name in locked or joint.lower == joint.upper or (active is not None and name not in active)
    }
    if len(held) == len(free):
        raise SceneError(f"{where}: no joint is active; the robot needs a joint that moves and is not locked")
    return held


def _motion(joint: UrdfJoint, position: float) -> Array:
    pose = np.eye(4)
    if joint.kind == "prismatic":
        pose[:3, 3] = position * joint.axis
    elif joint.kind != "fixed":
        pose[:3, :3] = turn(joint.axis, position)
    return pose


def _neighbours(urdf: Description, order: list[UrdfJoint]) -> set[frozenset[str]]:
    """Return the pairs of solid links with no other solid link between them."""
    solid_above: dict[str, str | None] = {}
    for joint in order:
        solid = bool(urdf.links[joint.parent].shapes)
        solid_above[joint.child] = joint.parent if solid else solid_above.get(joint.parent)
    return {frozenset((link, above)) for link, above in solid_above.items() if above and urdf.links[link].shapes}


def _last_link(urdf: Description, order: list[UrdfJoint], names: list[str], held: dict[str, float]) -> str:
    """Return the link furthest from the root, unless it is fixed or locks part it from an arm with more joints."""
    chains: dict[str, list[str]] = {link: [] for link in urdf.links}
    for joint in order:
        chains[joint.child] = [*chains[joint.parent], leader_of(urdf, joint)[0]]

    def freedom(link: str) -> int:
        return len(set(chains[link]).intersection(names))

    deepest = max(reversed(urdf.links), key=lambda link: len(chains[link]))
    freest = max(reversed(urdf.links), key=lambda link: (freedom(link), len(chains[link])))
    is_locked_off = any(joint in held and joint not in chains[freest] for joint in chains[deepest])
    if freedom(deepest) == 0 or (is_locked_off and freedom(freest) > freedom(deepest)):
        return freest
    return deepest


def _tip(urdf: Description, name: str | None, last_link: str, where: str) -> tuple[str, Array]:
    """Return the tip's link and point: a frame's origin, or by default the far end of the last link."""
    if name is not None:
        if name not in urdf.links:
            raise SceneError(f"{where}: tip: {unknown('link', name, urdf.links)}")
        return name, np.zeros(3)
    name = last_link
    if not urdf.links[name].shapes:
        return name, np.zeros(3)
    points = np.vstack([shape_mesh(shape).vertices for shape in urdf.links[name].shapes])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    outward = middle / max(float(np.linalg.norm(middle)), 1e-3)
    return name, outward * (points @ outward).max()


def _weigh(urdf: Description, bodies: list[Body], frames: dict[str, tuple[int, Array]]) -> None:
    """Give each body the mass of its links."""
    for index, body in enumerate(bodies[1:], 1):
        parts = [urdf.links[name].inertial.placed(pose) for name, (at, pose) in frames.items() if at == index]
        total = inertia.combine(parts)
        if total.mass == 0:
            urdf.notes.append(f"{urdf.path}: joint {body.joint!r} moves a link with no mass; 0.01 kg is used")
            total = inertia.small_ball(0.01, np.zeros(3))
        bodies[index] = replace(body, mass=total.mass, com=total.com, inertia=total.tensor)


def _note_idle_choices(
    urdf: Description, held: dict[str, float], active: list[str], locked: dict[str, float], where: str
) -> None:
    """Tell the user of choices of joints that the URDF overrules."""
    for name in active:
        if name in held:
            urdf.notes.append(f"{where}: active_joints: {name!r} stays at {held[name]:g}, as its limits are equal")
    for name, wanted in locked.items():
        leader, ratio, offset = leader_of(urdf, urdf.joints[name])
        position = ratio * held.get(leader, 0.0) + offset
        if abs(position - wanted) > 1e-9:
            urdf.notes.append(f"{where}: locked: {name!r} follows {leader!r}, so it is at {position:g}, not {wanted:g}")


def check_part_count(urdf: Description, links: list[Link], bodies: list[Body]) -> None:
    if len(links) + len(bodies) - len({link.body for link in links}) > MAX_PARTS:
        raise SceneError(f"{urdf.path}: has over {MAX_PARTS} moving or solid links; merge some")


def build_robot(
    urdf: Description, mount: Array, active: list[str] | None, joint_order: list[str] | None, locked: dict[str, float],
    max_torque: dict[str, float], tip: str | None, where: str, has_fixtures: bool = False,
) -> Robot:  # fmt: skip
    """Merge the links that fixed and locked joints join, and place the robot at `mount`.

    If it `has_fixtures`, its fixed links are yet to be divided, and do not count towards `MAX_PARTS`.
    """
    root, order = _tree(urdf)
    held = _choose(urdf, active, locked, where)
    names = [name for name, j in urdf.joints.items() if j.kind != "fixed" and not j.mimic and name not in held]
    names = ordered(names, joint_order, where)
    for name in max_torque:
        if name not in urdf.joints:
            raise SceneError(f"{where}: max_torque: {unknown('joint', name, urdf.joints)}")
        if leader_of(urdf, urdf.joints[name])[0] not in names:
            urdf.notes.append(f"{where}: max_torque: {name!r} is fixed or locked, so its limit has no effect")
    _note_idle_choices(urdf, held, active or [], locked, where)
    bodies, frames = [Body()], {root: (0, mount)}
    for joint in order:
        parent, pose = frames[joint.parent]
        leader, ratio, offset = leader_of(urdf, joint)
        if leader not in names or ratio == 0:
            position = ratio * held.get(leader, 0.0) + offset
            frames[joint.child] = parent, pose @ joint.origin @ _motion(joint, position)
            continue
        frames[joint.child] = len(bodies), np.eye(4)
        moving = Body(
            joint.name, parent, pose @ joint.origin, joint.axis, joint.kind == "prismatic", names.index(leader),
            ratio, offset, joint.damping, max_torque.get(joint.name, joint.effort),
            lower=joint.lower, upper=joint.upper, max_velocity=joint.velocity, friction=joint.friction,
            max_acceleration=joint.acceleration,
            max_jerk=joint.jerk,
        )  # fmt: skip
        bodies.append(moving)
    _weigh(urdf, bodies, frames)
    drop_contradictions(urdf, names, bodies)

    links = []
    for name, (body, pose) in frames.items():
        link = urdf.links[name]
        shapes = [replace(shape, pose=pose @ shape.pose) for shape in link.shapes]
        visuals = [replace(v, geometry=replace(v.geometry, pose=pose @ v.geometry.pose)) for v in link.visuals]
        if shapes:
            links.append(Link(name, body, shapes, visuals))
    if not any(link.body for link in links):
        raise SceneError(f"{urdf.path}: no moving link has geometry to protect; add <collision> elements")
    check_part_count(urdf, [link for link in links if link.body or not has_fixtures], bodies)
    tip, point = _tip(urdf, tip, _last_link(urdf, order, names, held), where)
    lower, upper, velocity = active_limits(urdf, names, bodies)
    tip_body, pose = frames[tip]
    if tip_body == 0:
        urdf.notes.append(f"{where}: no active joint moves the tip {tip!r}, so the default task is in joint space")
    return Robot(
        urdf.name, names, lower, upper, velocity, bodies, links, _neighbours(urdf, order), held,
        tip, tip_body, transform(pose, point), frames, tip_rotation=pose[:3, :3].copy(),
    )  # fmt: skip
