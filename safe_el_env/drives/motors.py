"""What the controller takes the motors to be: as the files state them, or else by rule."""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Body, Scene

ROTOR_TIME = 0.01  # s^2; times the effort limit, the default rotor inertia. It is an assumption.
HOLDING_ROOM = 1.02  # a motor must have this much of what gravity needs
MOST_FRICTION = 0.25  # of the torque that gravity leaves


class Motors(NamedTuple):
    """The torque limit, reflected rotor inertia and dry friction of each moving joint."""

    max_torque: Array
    rotor_inertia: Array
    friction: Array


def _unit(body: Body) -> str:
    return "N" if body.prismatic else "N m"


def _torque_limit(scene: Scene, body: Body, load: float, heft: float) -> float:
    if not math.isnan(body.max_torque):
        return body.max_torque
    limit = 2 * load + 40 * heft + 10 * body.damping
    add_note(
        scene,
        f"{scene.path}: joint {body.joint!r} states no effort limit; {limit:.3g} {_unit(body)} is used. "
        "Set it with max_torque under [robot]",
    )
    return limit


def _check_strength(scene: Scene, body: Body, limit: float, bare: float, loaded: float) -> None:
    has = f"joint {body.joint!r} has {limit:.3g} {_unit(body)}"
    if limit <= HOLDING_ROOM * bare:
        raise SceneError(
            f"{scene.path}: the arm is too weak to hold itself up: {has}, and gravity needs up to {bare:.3g}; "
            "raise its effort, or max_torque under [robot]"
        )
    if limit <= HOLDING_ROOM * loaded:
        most = scene.max_payload * (limit / HOLDING_ROOM - bare) / (loaded - bare)
        raise SceneError(
            f"{scene.path}: the arm cannot hold max_payload = {scene.max_payload:g} kg: {has}, and gravity needs up "
            f"to {loaded:.3g}. That joint holds about {most:.2g} kg; lower max_payload, or raise max_torque"
        )


def _rotor_inertia(scene: Scene, limits: Array) -> Array:
    names = [body.joint for body in scene.robot.bodies[1:]]
    defaults = ROTOR_TIME * limits * (scene.format >= 2)
    assumed = [name for name in names if name not in scene.rotor_inertia]
    if assumed and scene.format >= 2:
        add_note(
            scene,
            f"{scene.path}: the rotor inertia of {', '.join(assumed)} is assumed to be {ROTOR_TIME:g} s^2 times the "
            "effort limit. Set it with rotor_inertia under [robot]",
        )
    return np.array([scene.rotor_inertia.get(name, default) for name, default in zip(names, defaults)])


def _friction(scene: Scene, body: Body, spare: float) -> float:
    if scene.format < 2:
        return 0.0
    if body.friction > MOST_FRICTION * spare:  # exporters write numbers that would lock the joint
        add_note(
            scene,
            f"{scene.path}: joint {body.joint!r} states a friction of {body.friction:g} {_unit(body)}, and gravity "
            f"leaves its motor {spare:.3g}; {MOST_FRICTION * spare:.3g} is used",
        )
    return min(body.friction, MOST_FRICTION * spare)


def choose_motors(scene: Scene, bare: Array, loaded: Array, inertia: Array) -> Motors:
    """Return the motors, or refuse an arm that cannot hold itself and its payload.

    Args:
        bare: The most torque that gravity needs at each joint.
        loaded: The same, with any payload up to `max_payload`.
        inertia: The most torque that a unit acceleration needs.
    """
    bodies = scene.robot.bodies[1:]
    limits = np.array([_torque_limit(scene, *joint) for joint in zip(bodies, loaded, inertia)])
    for joint in zip(bodies, limits, bare, loaded):
        _check_strength(scene, *joint)
    friction = [_friction(scene, body, spare) for body, spare in zip(bodies, limits - loaded)]
    return Motors(limits, _rotor_inertia(scene, limits), np.array(friction))
