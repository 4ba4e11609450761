"""The geoms of a MuJoCo model as solids, and which of them the model lets collide."""

import functools
from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import CORNERS, convex_hull, make_pose, shape_mesh
from safe_el_env.formats.mjcf_model import Model, is_disabled, library, name_of, pose_of, word
from safe_el_env.formats.shapes import Mesh, Shape, Visual

KINDS = ("sphere", "capsule", "cylinder", "box", "ellipsoid", "mesh")


def geom_kind(model: Model, geom: int) -> str:
    return word("mjtGeom", model.geom_type[geom])


def geom_name(model: Model, geom: int) -> str:
    """Return words that let a user find a geom, even if it has no name."""
    return f"{name_of(model, 'geom', geom)!r} of {name_of(model, 'body', model.geom_bodyid[geom])!r}"


def is_solid(model: Model) -> Array:
    """Return for each geom whether it can collide with anything. The others are only drawn."""
    solid = (model.geom_contype | model.geom_conaffinity) != 0
    solid[model.pair_geom1] = solid[model.pair_geom2] = True
    return solid


def solid_geoms(model: Model, bodies: list[int]) -> list[int]:
    return np.flatnonzero(is_solid(model) & np.isin(model.geom_bodyid, bodies)).tolist()


def _vertices(model: Model, geom: int) -> Array:
    mesh = model.geom_dataid[geom]
    return model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]]


def _mesh(model: Model, geom: int) -> Mesh:
    mesh = model.geom_dataid[geom]
    faces = model.mesh_face[model.mesh_faceadr[mesh] :][: model.mesh_facenum[mesh]]
    return Mesh(_vertices(model, geom).astype(float), faces.astype(np.int64))


def geom_pose(model: Model, geom: int) -> Array:
    """Return a geom's pose in its body's frame.

    If that was compiled as the body's own frame, or that of its inertia, MuJoCo uses those, whatever is edited later.
    """

    def local(position: Array, quat: Array, same: int, inertia: Array) -> Array:
        pose, kind = pose_of(position, quat), word("mjtSameFrame", same)
        if kind != "none":
            frame = inertia if kind.startswith("inertia") else np.eye(4)
            pose[:3, :3], pose[:3, 3] = frame[:3, :3], position if kind.endswith("rot") else frame[:3, 3]
        return pose

    body, same, inertia = model.geom_bodyid[geom], model.geom_sameframe[geom], np.eye(4)
    if word("mjtSameFrame", same).startswith("inertia"):
        inertia = local(model.body_ipos[body], model.body_iquat[body], model.body_sameframe[body], inertia)
    return local(model.geom_pos[geom], model.geom_quat[geom], same, inertia)


def heights(model: Model, geom: int) -> Array:
    """Return a height field's rows, from 0 to 1."""
    field = model.geom_dataid[geom]
    rows, columns = model.hfield_nrow[field], model.hfield_ncol[field]
    return model.hfield_data[model.hfield_adr[field] :][: rows * columns].reshape(rows, columns)


@functools.cache
def _gap_narrows_margin() -> bool:
    """Early releases of MuJoCo push from `margin` less `gap`, and later ones from `margin`."""
    mujoco, ball = library(), '<geom size="1" margin="0.5" gap="0.5"/>'
    model = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{ball}<body><joint/>{ball}</body></worldbody></mujoco>")
    mujoco.mj_fwdPosition(model, data := mujoco.MjData(model))
    return bool(data.contact.includemargin[0] == 0)


def contact_margins(model: Model) -> Array:
    """Return for each geom how far out it pushes. Two geoms push each other from at most the sum of theirs."""
    if model.opt.enableflags & int(library().mjtEnableBit.mjENBL_OVERRIDE):
        return np.full(model.ngeom, max(model.opt.o_margin / 2, 0.0))
    has_gaps = model.geom_gap.any() or model.pair_gap.any()
    narrows = has_gaps and _gap_narrows_margin()
    margins = np.maximum(model.geom_margin - narrows * model.geom_gap, 0.0)
    for geoms in (model.pair_geom1, model.pair_geom2):
        np.maximum.at(margins, geoms, (model.pair_margin - narrows * model.pair_gap) / 2)
    return margins


def geom_content(model: Model, geom: int) -> tuple[object, ...]:
    """Return all that decides a geom's solid in its body's frame. It is quicker to get than the solid."""
    kind = geom_kind(model, geom)
    detail: object = _vertices(model, geom) if kind == "mesh" else None if kind in KINDS else model.geom_aabb[geom]
    if kind == "hfield":
        detail = heights(model, geom), model.hfield_size[model.geom_dataid[geom]]
    return kind, model.geom_size[geom], geom_pose(model, geom), detail


def geom_corners(model: Model, geoms: list[int]) -> Array:
    """Return the corners of a box around each geom as it was compiled, in its own frame. A plane's are its origin."""
    boxes = model.geom_aabb[geoms] * (model.geom_rbound[geoms, None] > 0)
    return boxes[:, None, :3] + CORNERS * boxes[:, None, 3:]


def felt_shape(model: Model, geom: int, margin: float) -> Shape:
    """Return a solid that holds all within `margin` of a geom. One of an odd kind, such as an SDF, gets a box."""
    if geom_kind(model, geom) in KINDS:
        shape = geom_shape(model, geom, "")
    else:
        center, half = np.split(model.geom_aabb[geom], 2)
        shape = Shape("box", geom_pose(model, geom) @ make_pose(center), tuple((2 * half).tolist()))
    if margin and shape.mesh:
        return replace(shape, mesh=convex_hull((shape.mesh.vertices[:, None] + margin * CORNERS).reshape(-1, 3)))
    growths = {"box": (2, 2, 2), "cylinder": (1, 2)}.get(shape.kind, (1, 0))
    return replace(shape, size=tuple(size + growth * margin for size, growth in zip(shape.size, growths)))


def geom_shape(model: Model, geom: int, where: str, convex: bool = True) -> Shape:
    """Return a geom in its body's frame. A mesh collides as its hull, and an ellipsoid gets one that encloses it."""
    kind, size, pose = geom_kind(model, geom), model.geom_size[geom].tolist(), geom_pose(model, geom)
    if kind not in KINDS:
        raise SceneError(
            f"{where}: the geom {geom_name(model, geom)} is of type {kind}, which cannot be read; "
            f"make it one of {', '.join(KINDS)}"
        )
    if kind == "mesh":
        mesh = _mesh(model, geom)
        return Shape(kind, pose, mesh=convex_hull(mesh.vertices) if convex else mesh)
    if kind == "ellipsoid":
        return Shape("mesh", pose, mesh=convex_hull(shape_mesh(Shape("sphere", np.eye(4), (1.0,))).vertices * size))
    sizes = {"sphere": size[:1], "box": [2 * half for half in size]}.get(kind, [size[0], 2 * size[1]])
    return Shape(kind, pose, tuple(sizes))


def visuals(model: Model, body: int, where: str) -> list[Visual]:
    """Return the geoms that are only drawn, or the solid ones of a body that has no others."""
    geoms = [geom for geom in np.flatnonzero(model.geom_bodyid == body).tolist() if geom_kind(model, geom) in KINDS]
    solid, found = is_solid(model), []
    for geom in [geom for geom in geoms if not solid[geom]] or geoms:
        material = model.geom_matid[geom]
        color = model.mat_rgba[material] if material >= 0 else model.geom_rgba[geom]
        if color[3] > 0:
            found.append(Visual(geom_shape(model, geom, where, convex=False), tuple(color.tolist())))
    return found


def _filtered_bodies(model: Model) -> Array:
    """Return for each two bodies whether MuJoCo passes over them, whatever their geoms' masks."""
    weld = model.body_weldid
    apart = weld[:, None] == weld
    if not is_disabled(model, "filterparent"):  # which spares a child of the world
        apart |= (weld[model.body_parentid[weld]][:, None] == weld) & (weld != 0)
    apart[model.exclude_signature >> 16, model.exclude_signature & 0xFFFF] = True
    return apart | apart.T


def colliding_geoms(model: Model, ours: list[int], theirs: list[int]) -> Array:
    """Return for each of some geoms, and each of some others, whether MuJoCo tests the two against each other."""
    kinds, affinities, bodies = model.geom_contype, model.geom_conaffinity, model.geom_bodyid
    collide = ((kinds[ours, None] & affinities[theirs]) | (affinities[ours, None] & kinds[theirs])) != 0
    collide &= ~_filtered_bodies(model)[np.ix_(bodies[ours], bodies[theirs])]
    for first, second in zip(np.r_[model.pair_geom1, model.pair_geom2], np.r_[model.pair_geom2, model.pair_geom1]):
        collide[np.ix_(np.equal(ours, first), np.equal(theirs, second))] = True
    return collide


def colliding_bodies(model: Model) -> Array:
    """Return for each two bodies whether MuJoCo tests any of their geoms against each other."""
    geoms, collide = np.flatnonzero(is_solid(model)).tolist(), np.zeros((model.nbody, model.nbody), dtype=bool)
    first, second = np.nonzero(colliding_geoms(model, geoms, geoms))
    collide[model.geom_bodyid[geoms][first], model.geom_bodyid[geoms][second]] = True
    return collide
