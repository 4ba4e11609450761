"""What a model has that the shield cannot guard, or guards only roughly. Each is named in a warning."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from safe_el_env.formats.mjcf_geoms import KINDS, geom_kind, geom_name, is_solid, solid_geoms
from safe_el_env.formats.mjcf_joints import active_equalities, equality_bodies, joint_kind, joint_range
from safe_el_env.formats.mjcf_model import Model, is_disabled, library, name_of, subtree, word
from safe_el_env.hosts.mujoco.anatomy import Anatomy, is_free
from safe_el_env.hosts.mujoco.arms import LONGEST_SLIDE
from safe_el_env.hosts.mujoco.contacts import flex_bodies

MOST_SAG = 0.002  # m


def _listed(model: Model, bodies: Iterable[int]) -> str:
    return ", ".join(repr(name_of(model, "body", body)) for body in bodies)


def _ghosts(model: Model, anatomy: Anatomy) -> Iterator[str]:
    """A body that is only drawn is no matter if it is rigidly joined to a solid one of its kind."""
    drawn, solid = set(model.geom_bodyid.tolist()), set(model.geom_bodyid[is_solid(model)].tolist())
    solid_welds = set(model.body_weldid[list(solid)].tolist())
    links = [body for body in anatomy.moving(model) if body in drawn and model.body_weldid[body] not in solid_welds]
    if links:
        yield f"no geom of {_listed(model, links)} collides, so what is drawn there is kept from nothing"
    tops = [body for body in anatomy.avoided if body and model.body_parentid[body] not in set(anatomy.avoided) - {0}]
    if avoided := [body for body in tops if not solid.intersection(subtree(model, body))]:
        yield f"no geom of {_listed(model, avoided)} collides, so it is not avoided; give it a contype"


def _flexes(model: Model, anatomy: Anatomy) -> Iterator[str]:
    guarded = {*anatomy.moving(model), *anatomy.base_bodies, *anatomy.avoided}
    for flex in np.flatnonzero(model.flex_contype | model.flex_conaffinity).tolist():
        bodies = flex_bodies(model, flex)
        if guarded.intersection(bodies) or set(bodies) <= set(anatomy.fixed):
            yield (
                f"the flex {name_of(model, 'flex', flex)!r} is not guarded, though its contacts count in the cost; "
                "put a geom around it"
            )


def _tethers(model: Model, anatomy: Anatomy) -> Iterator[str]:
    moving, site = set(anatomy.moving(model)), int(library().mjtWrap.mjWRAP_SITE)
    for tendon in range(model.ntendon):
        wraps = slice(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon])
        bodies = model.site_bodyid[model.wrap_objid[wraps][model.wrap_type[wraps] == site]].tolist()
        if moving.intersection(bodies) and (
            loads := sorted({body for body in set(bodies) - moving if is_free(model, body)})
        ):
            name = name_of(model, "tendon", tendon)
            yield f"{_listed(model, loads)} hangs on the tendon {name!r}, and is not taken for a load"


def _sag(model: Model, weld: int, ends: list[int], load: int) -> float:
    """Estimate how far the middle of a welded body gives under its own weight, from MuJoCo's law for a soft weld."""
    numbers, is_first = model.eq_data[weld], load == ends[0]
    if word("mjtObj", model.eq_objtype[weld]) == "site":
        anchor = model.site_pos[(model.eq_obj1id if is_first else model.eq_obj2id)[weld]]
    else:
        anchor = numbers[3:6] if is_first else numbers[:3]
    (time, damping), hardness = model.eq_solref[weld], model.eq_solimp[weld, 1]
    give = (max(time, 2 * model.opt.timestep) * damping) ** 2 if time > 0 else -1 / min(time, -1e-9)
    softness = 4 * (1 - hardness) * give * model.body_invweight0[ends, 1].sum() / max(numbers[10], 1e-9) ** 2
    return float(softness * model.body_mass[load] * 9.81 * math.dist(anchor, model.body_ipos[load]) ** 2)


def _swingers(model: Model, data: Any, anatomy: Anatomy) -> Iterator[str]:
    moving, ties = set(anatomy.moving(model)), dict[int, list[tuple[int, list[int]]]]()
    for equality in active_equalities(model, data):
        ends = list(equality_bodies(model, equality))
        for load in set(ends) - moving if moving.intersection(ends) else ():
            ties.setdefault(load, []).append((equality, ends))
    for load, ((equality, ends), *more) in ties.items():
        kind = word("mjtEq", model.eq_type[equality])
        if not more and (kind == "connect" or (kind == "weld" and _sag(model, equality, ends, load) > MOST_SAG)):
            yield (
                f"{_listed(model, [load])} swings on the {kind} {name_of(model, 'equality', equality)!r}, and may "
                "strike something when the arm brakes; use a weld that is stiffer, or is anchored at the load's middle"
            )


def doubts(model: Model, data: Any, anatomy: Anatomy) -> Iterator[str]:
    yield from _swingers(model, data, anatomy)
    yield from _ghosts(model, anatomy)
    yield from _flexes(model, anatomy)
    yield from _tethers(model, anatomy)
    for geom in solid_geoms(model, [*anatomy.moving(model), *anatomy.base_bodies, *anatomy.fixed, *anatomy.avoided]):
        if geom_kind(model, geom) not in (*KINDS, "plane", "hfield"):
            yield f"the {word('mjtGeom', model.geom_type[geom])} {geom_name(model, geom)} is taken for a box around it"
    for joint in anatomy.joints:
        if joint_kind(model, joint) == "slide" and math.isinf(joint_range(model, joint)[0]):
            yield f"the slide {name_of(model, 'joint', joint)!r} has no range, so it is kept within {LONGEST_SLIDE:g} m"
    if is_disabled(model, "contact") or is_disabled(model, "constraint"):
        yield "contacts are disabled, so the cost is always 0"
