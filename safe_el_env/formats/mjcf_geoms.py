"""The geoms of a MuJoCo model as solids, and which of them the model lets collide."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import convex_hull, shape_mesh
from safe_el_env.formats.mjcf_model import Model, is_disabled, name_of, pose_of, word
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


def geom_content(model: Model, geom: int) -> tuple[object, ...]:
    """Return all that decides a geom's solid in its body's frame. It is quicker to get than the solid."""
    vertices = _vertices(model, geom) if geom_kind(model, geom) == "mesh" else None
    return geom_kind(model, geom), model.geom_size[geom], model.geom_pos[geom], model.geom_quat[geom], vertices


def geom_shape(model: Model, geom: int, where: str, convex: bool = True) -> Shape:
    """Return a geom in its body's frame. A mesh collides as its hull, and an ellipsoid gets one that encloses it."""
    kind, size = geom_kind(model, geom), model.geom_size[geom].tolist()
    pose = pose_of(model.geom_pos[geom], model.geom_quat[geom])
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


def colliding_bodies(model: Model) -> Array:
    """Return for each two bodies whether MuJoCo tests any of their geoms against each other."""
    masks = np.zeros((2, model.nbody), dtype=np.int64)
    np.bitwise_or.at(masks[0], model.geom_bodyid, model.geom_contype)
    np.bitwise_or.at(masks[1], model.geom_bodyid, model.geom_conaffinity)
    collide, weld = (masks[0][:, None] & masks[1]) != 0, model.body_weldid
    apart = weld[:, None] == weld
    if not is_disabled(model, "filterparent"):  # which spares a child of the world
        apart |= (weld[model.body_parentid[weld]][:, None] == weld) & (weld != 0)
    apart[model.exclude_signature >> 16, model.exclude_signature & 0xFFFF] = True
    collide = (collide | collide.T) & ~(apart | apart.T)
    first, second = model.geom_bodyid[model.pair_geom1], model.geom_bodyid[model.pair_geom2]
    collide[first, second] = collide[second, first] = True
    return collide
