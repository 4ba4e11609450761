"""Words for what a shield has taken each part of a MuJoCo model for."""

import textwrap
from collections.abc import Iterable

from safe_el_env.formats.mjcf_geoms import solid_geoms
from safe_el_env.formats.mjcf_model import Model, name_of
from safe_el_env.hosts.mujoco.anatomy import Anatomy
from safe_el_env.laws.setup import Setup

WIDTH = 110


def _braking(setup: Setup | None, stated: float | None) -> list[str]:
    if setup is None:
        return ["not active: it only judges the contacts"]
    how = (
        f"at {stated:g} rad/s^2, as stated"
        if stated
        else f"as its actuators allow, at up to {setup.max_acceleration:.3g} rad/s^2"
    )
    touching = [
        f"note: {a!r} and {b!r} touch in every pose, so they are not kept apart"
        for a, b in setup.tight_parts.arm.touching
    ]
    return [
        f"margin: {1000 * setup.margins.margin:g} mm",
        f"brakes: {how}",
        *touching,
        *(f"note: {x}" for x in setup.scene.notes),
    ]


def summary(model: Model, anatomy: Anatomy, held: Iterable[int], setup: Setup | None, stated: float | None) -> str:
    def solid(bodies: Iterable[int]) -> str:
        return ", ".join(name_of(model, "body", body) for body in bodies if solid_geoms(model, [body])) or "none"

    def named(kind: str, indices: Iterable[int]) -> str:
        return ", ".join(name_of(model, kind, index) for index in indices) or "none"

    known = {*anatomy.moving(model), *anatomy.base_bodies, *anatomy.fixed, *anatomy.avoided}
    lines = [f"arm joints: {named('joint', anatomy.joints)}", f"base: {solid(anatomy.base_bodies)}"]
    for palm, hand in anatomy.hands.items():
        lines += [f"hand: {solid(hand)}", f"its fingers: {named('body', anatomy.fingers(palm))}"]
    if dangling := [body for body in anatomy.swept if body not in anatomy.hand_bodies]:
        lines.append(f"on an arm, and taken to be anywhere in their range: {named('body', dangling)}")
    lines += [
        f"fixed, which only a hand may touch: {solid(anatomy.fixed)}",
        f"avoided: {solid(anatomy.avoided)}",
        f"of the task, and ignored: {solid(body for body in range(model.nbody) if body not in known)}",
        f"carried now: {named('body', held)}",
        *_braking(setup, stated),
    ]
    wrapped = (textwrap.fill(line, WIDTH, initial_indent="  ", subsequent_indent="    ") for line in lines)
    return "\n".join(["MujocoShield", *wrapped])
