"""The order of the joints in every vector."""

from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.scene.model import Robot


def ordered(names: list[str], order: list[str] | None, where: str) -> list[str]:
    """Return the active joints in the order that the user states, which must have each of them once."""
    if order is None:
        return names
    for name in order:
        if name not in names:
            raise SceneError(f"{where}: joint_order: {unknown('active joint', name, names)}")
        if order.count(name) > 1:
            raise SceneError(f"{where}: joint_order has {name!r} twice")
    if missing := [name for name in names if name not in order]:
        raise SceneError(f"{where}: joint_order lacks {', '.join(map(repr, missing))}; it must have every active joint")
    return list(order)


def surprise(robot: Robot, active: list[str] | None) -> str | None:
    """Return how the URDF's order differs from what a user would take it to be, if it does."""
    names = robot.joint_names
    places = {index: body.source for index, body in enumerate(robot.bodies) if body.joint in names}
    if any(places.get(above, -1) > place for body, place in places.items() for above in robot.chain(body)):
        return "which is not from base to tip"
    if active and list(dict.fromkeys(name for name in active if name in names)) != names:
        return "and not that of active_joints"
    return None
