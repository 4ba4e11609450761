"""The [[obstacles]] of a scene file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.scene.geometry import close_holes, join, make_pose, weld
from safe_el_env.scene.meshes import read_mesh
from safe_el_env.scene.model import Obstacle, Shape
from safe_el_env.scene.reading import locate
from safe_el_env.scene.table import Table

KINDS = ("mesh", "box", "sphere", "cylinder")
KEYS = (*KINDS, "scale", "position", "rpy", "name", "color", "hollow")
SUSPICIOUS_SIZE, MAX_SIZE = 15.0, 200.0


def read_pose(table: Table) -> Array:
    return make_pose(table.vector("position", 3, (0, 0, 0)), table.vector("rpy", 3, (0, 0, 0)))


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
    if kind != "box" and np.ptp(scale[: 3 if kind == "sphere" else 2]):
        table.refuse("scale", f"the same in every direction in which a {kind} is round")
    if kind == "sphere":
        size = table.number(kind) * scale[:1]
    else:
        size = table.vector(kind, 3) * scale if kind == "box" else table.vector(kind, 2) * scale[1:]
    if size.min() <= 0:
        table.refuse(kind, "above zero")
    _check_size(size.max(), f"{table.where}: the {kind}", notes)
    return Shape(kind, read_pose(table), tuple(size.tolist()))


def _mesh(table: Table, path: Path, notes: list[str]) -> Shape:
    mesh = join(read_mesh(path, _scale(table), notes))
    what = f"{table.where}: {path.name}"
    _check_size(np.ptp(mesh.vertices, axis=0).max(), what, notes)
    mesh = weld(mesh)
    if not table.flag("hollow", False):
        mesh, holes = close_holes(mesh)
        if holes:
            notes.append(f"{what} has {holes} hole(s), now capped; if it is an open sheet, set hollow = true")
    return Shape("mesh", read_pose(table), mesh=mesh)


def read_obstacle(table: Table, number: int, base: Path, package_dirs: Sequence[Path], notes: list[str]) -> Obstacle:
    """Read the `number`th obstacle of a scene file in the folder `base`."""
    kinds = [kind for kind in KINDS if kind in table.values]
    if len(kinds) != 1:
        raise SceneError(f"{table.where}: give exactly one of {', '.join(KINDS)}; it has {len(kinds)}")
    if kinds == ["mesh"]:
        shape = _mesh(table, locate(table.text("mesh") or "", base, package_dirs, table.where), notes)
    else:
        shape = _primitive(table, kinds[0], notes)
    color = (*table.vector("color", 3, (0.85, 0.55, 0.25)).tolist(), 1.0)
    return Obstacle(table.text("name") or f"obstacle {number}", shape, color, table.flag("hollow", False))
