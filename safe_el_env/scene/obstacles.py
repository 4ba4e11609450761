"""The [[obstacles]] and [[objects]] of a scene file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.formats.geometry import close_holes, join, weld
from safe_el_env.formats.meshes import read_mesh
from safe_el_env.formats.reading import locate
from safe_el_env.formats.shapes import Mesh, Shape
from safe_el_env.scene.carried import convex_parts
from safe_el_env.scene.model import FLOOR, Obstacle
from safe_el_env.scene.poses import TURNS, read_pose
from safe_el_env.scene.table import Table

KINDS = ("mesh", "box", "sphere", "cylinder", "capsule")
_MOTION_KEYS = ("max_speed", "path", "spread", "held_by")
_SHARED_KEYS = (*KINDS, "scale", "pose", "position", *TURNS, "name", "color")
KEYS = (*_SHARED_KEYS, "hollow", "uncertainty", "touch", *_MOTION_KEYS)
OBJECT_KEYS = (*_SHARED_KEYS, "spread", "mass")
SUSPICIOUS_SIZE, MAX_SIZE, MAX_UNCERTAINTY = 15.0, 200.0, 0.9


def _scale(table: Table) -> Array:
    if not isinstance(table.values.get("scale"), list):
        return np.full(3, table.positive("scale") or 1.0)
    scale = table.vector("scale", 3)
    return scale if scale.all() else table.refuse("scale", "free of zeros")


def _check_size(size: float, what: str, notes: list[str]) -> None:
    message = f"{what} is {size:.4g} m across; if it is in millimetres, set scale = 0.001"
    if size > MAX_SIZE:
        raise SceneError(message)
    if size > SUSPICIOUS_SIZE:
        notes.append(message)
    if size < 1e-3:
        notes.append(f"{what} is only {size:.2g} m across; check its scale")


def _primitive(table: Table, kind: str, notes: list[str]) -> Shape:
    if table.flag("hollow", False):
        raise SceneError(f"{table.where}: only a mesh can be hollow; give the {kind} as a mesh, or as separate walls")
    scale = np.abs(_scale(table))
    if kind != "box" and len({*scale[: 2 if kind == "cylinder" else 3].tolist()}) > 1:
        table.refuse("scale", f"the same in every direction in which a {kind} is round")
    if kind == "sphere":
        size = table.number(kind) * scale[:1]
    else:
        size = table.vector(kind, 3) * scale if kind == "box" else table.vector(kind, 2) * scale[1:]
    if size.min() <= 0:
        table.refuse(kind, "above zero")
    _check_size(size.max(), f"{table.where}: the {kind}", notes)
    return Shape(kind, read_pose(table), tuple(size.tolist()))


def _from_memory(table: Table) -> Mesh:
    """Read a `trimesh.Trimesh`, or anything else with its `vertices` and `faces` as attributes or as keys."""
    given, scale = table.values["mesh"], _scale(table)
    try:
        vertices, faces = (given["vertices"], given["faces"]) if type(given) is dict else (given.vertices, given.faces)
        vertices, faces = np.array(vertices, dtype=float), np.array(faces, dtype=np.int64)
    except (AttributeError, KeyError, TypeError, ValueError):
        table.refuse("mesh", "a file's path, or a trimesh.Trimesh")
    if not faces.size or faces.shape[1:] != (3,) or not 0 <= faces.min() <= faces.max() < len(vertices):
        table.refuse("mesh", "made of one or more triangles of its vertices")
    if vertices.shape[1:] != (3,) or not np.isfinite(vertices).all():
        table.refuse("mesh", "made of vertices that are 3 finite numbers each")
    used, faces = np.unique(faces, return_inverse=True)
    return Mesh(vertices[used] * scale, faces.reshape(-1, 3)[:, :: int(np.sign(scale).prod())])


def _mesh(table: Table, base: Path, package_dirs: Sequence[Path], notes: list[str]) -> Shape:
    if isinstance(table.values["mesh"], str):
        path = locate(table.text("mesh") or "", base, package_dirs, table.where)
        mesh, what = join(read_mesh(path, _scale(table), notes)), f"{table.where}: {path.name}"
    else:
        mesh, what = _from_memory(table), f"{table.where}: the mesh"
    _check_size(np.ptp(mesh.vertices, axis=0).max(), what, notes)
    mesh = weld(mesh)
    if not table.flag("hollow", False):
        mesh, holes = close_holes(mesh)
        if holes:
            notes.append(f"{what} has {holes} hole(s), now capped; if it is an open sheet, set hollow = true")
    return Shape("mesh", read_pose(table), mesh=mesh)


def _path(table: Table) -> Array:
    points = np.array([Table({"path": point}, table.where, None).vector("path", 3) for point in table.items("path")])
    if len(points) < 2 or not np.ptp(points, axis=0).any():
        table.refuse("path", "a list of two or more different positions")
    if "max_speed" not in table.values:
        table.refuse("max_speed", "the speed at which it follows its path")
    return points


def _with_motion(table: Table, obstacle: Obstacle, notes: list[str]) -> Obstacle:
    if "held_by" in table.values:
        if "path" in table.values or "spread" in table.values:
            raise SceneError(f"{table.where}: it is held, so it can have no path or spread; remove those, or held_by")
        if obstacle.shape.mesh:
            notes.append(f"{table.where}: it is held, so each connected part of its mesh becomes its convex hull")
        obstacle = replace(obstacle, held_by=table.text("held_by") or table.refuse("held_by", "a link's name"))
    if "spread" in table.values:
        spread = table.vector("spread", 3)
        obstacle = replace(obstacle, spread=spread if spread.min() >= 0 else table.refuse("spread", "0 or more"))
    if "path" in table.values:
        obstacle = replace(obstacle, path=(path := _path(table)))
        if not table.values.keys() & {"position", "pose"}:
            obstacle.shape.pose[:3, 3] = path[0]
    return replace(obstacle, max_speed=table.positive("max_speed") or 0.0)


def read_obstacle(table: Table, number: int, base: Path, package_dirs: Sequence[Path], notes: list[str]) -> Obstacle:
    """Read the `number`th obstacle of a scene file in the folder `base`."""
    kinds = [kind for kind in KINDS if kind in table.values]
    if len(kinds) != 1:
        raise SceneError(f"{table.where}: give exactly one of {', '.join(KINDS)}; it has {len(kinds)}")
    shape = _mesh(table, base, package_dirs, notes) if kinds == ["mesh"] else _primitive(table, kinds[0], notes)
    color = (*table.vector("color", 3, (0.85, 0.55, 0.25)).tolist(), 1.0)
    name = table.text("name")
    obstacle = Obstacle(name or f"obstacle {number}", shape, color, table.flag("hollow", False), is_named=bool(name))
    if table.flag("touch", False):
        if "held_by" in table.values:
            raise SceneError(f"{table.where}: it is held, so the hand may touch it already; remove touch, or held_by")
        obstacle = replace(obstacle, touch=True)
    if uncertainty := table.amount("uncertainty"):
        if uncertainty > MAX_UNCERTAINTY:
            table.refuse("uncertainty", f"in metres, up to {MAX_UNCERTAINTY:g}")
        obstacle = replace(obstacle, uncertainty=uncertainty)
    return _with_motion(table, obstacle, notes) if table.values.keys() & set(_MOTION_KEYS) else obstacle


def read_object(table: Table, number: int, base: Path, package_dirs: Sequence[Path], notes: list[str]) -> Obstacle:
    """Read the `number`th free object. The physics moves only convex solids, so a mesh becomes some."""
    found = read_obstacle(table, number, base, package_dirs, notes)
    name, shape = found.name if found.is_named else f"object {number}", found.shape
    if shape.mesh:
        notes.append(f"{table.where}: it is free, so each connected part of its mesh becomes its convex hull")
        shape = replace(shape, mesh=join([part.mesh for part in convex_parts(shape) if part.mesh]))
    return replace(found, name=name, shape=shape, hollow=True, touch=True, mass=table.number("mass", above=0.0))


def check_names(obstacles: Sequence[Obstacle], links: Sequence[str], where: str) -> None:
    taken = {FLOOR, *links}
    for each in obstacles:
        if each.name in taken:
            raise SceneError(f"{where}: the name {each.name!r} is taken; give each obstacle a name of its own")
        taken.add(each.name)
