"""Words for what a shield has taken each part of a MuJoCo model for."""

import textwrap
from collections.abc import Iterable

from safe_el_env.formats.mjcf_geoms import geom_name, solid_geoms
from safe_el_env.formats.mjcf_model import name_of
from safe_el_env.hosts.mujoco.guarding import Guarding, Simulation
from safe_el_env.hosts.mujoco.options import Options

WIDTH = 110


def _braking(guarding: Guarding | None, stated: float | None) -> list[str]:
    if guarding is None:
        return ["not active: it only judges the contacts"]
    setup, play = guarding.setup, guarding.play.most
    how = (
        f"at {stated:g} rad/s^2, as stated"
        if stated
        else f"as its actuators allow, at up to {setup.max_acceleration:.3g} rad/s^2"
    )
    more = f", and up to {1000 * play:.1f} mm of play for the edits of the robot" if play else ""
    notes = (f"note: {x}" for x in setup.scene.notes)
    return [f"margin: {1000 * setup.margins.margin:g} mm{more}", f"brakes: {how}", *notes]


def summary(
    simulation: Simulation, options: Options, held: Iterable[int], guarding: Guarding | None, notes: list[str]
) -> str:
    model, _, _, anatomy, links = simulation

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
    lines += [f"built to touch: {geom_name(model, a)} and {geom_name(model, b)}" for a, b in sorted(links.seats)]
    fixed = "fixed, and ignored as only_avoid says" if options.only_avoid else "fixed, which only a hand may touch"
    lines += [
        f"{fixed}: {solid(anatomy.fixed)}",
        f"avoided: {solid(anatomy.avoided)}",
        f"of the task, and ignored: {solid(body for body in range(model.nbody) if body not in known)}",
        f"carried now: {named('body', held)}",
        *_braking(guarding, options.max_acceleration),
        *(f"note: {x}" for x in notes),
    ]
    wrapped = (textwrap.fill(line, WIDTH, initial_indent="  ", subsequent_indent="    ") for line in lines)
    return "\n".join(["MujocoShield", *wrapped])
