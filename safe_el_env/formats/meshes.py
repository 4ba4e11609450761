"""Mesh files to triangles. Each format is first rid of what trimesh would misread."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats import ply
from safe_el_env.formats.collada import clean_dae
from safe_el_env.formats.gltf import clean_glb
from safe_el_env.formats.polygons import folded_fans, triangulate
from safe_el_env.formats.reading import MAX_MESH_BYTES, decode, read_bytes
from safe_el_env.formats.shapes import Mesh

MAX_TRIANGLES = 2_000_000


def _check_count(count: int) -> int:
    if count > MAX_TRIANGLES:
        raise ValueError(f"{count:,} triangles are over the limit of {MAX_TRIANGLES:,}; decimate the mesh")
    return count


def _clean_stl(data: bytes, path: Path, notes: list[str]) -> tuple[bytes, int]:
    count = int.from_bytes(data[80:84], "little")
    if count and len(data) >= 84 + 50 * count:
        return bytes(80) + data[80 : 84 + 50 * _check_count(count)], count
    text = decode(data).lower()
    if not re.search(r"^\s*facet\s", text, re.M):
        _check_count(max(len(data) - 84, 0) // 50)
        raise ValueError("it is neither ASCII STL nor a whole binary STL; export it again")
    if "endsolid" not in text[text.rfind("facet") :]:
        raise ValueError("it has no closing 'endsolid', so it may be cut short; export it again")
    count = _check_count(text.count("endloop"))
    corners = "\n".join(re.findall(r"^[ \t]*(vertex\s.*)", text, re.M))
    return f"solid\n{corners}\nendsolid\n".encode(), count


def _clean_obj(data: bytes, path: Path, notes: list[str]) -> tuple[bytes, int]:
    text = decode(data).replace("\\\n", " ")
    _check_count(text.count("\nf "))
    vertices: list[list[float]] = []
    polygons: list[list[int]] = []
    objects = {0: "o first"}  # by their first polygon
    for number, line in enumerate(text.split("\n")):
        keyword, *words = line.partition("#")[0].split() or [""]
        if keyword in ("v", "f") and len(words) < 3:
            raise ValueError(f"line {number + 1} has fewer than three values")
        if keyword == "v":
            vertices.append([float(word) for word in words[:3]])
        elif keyword in ("o", "g"):
            objects[len(polygons)] = f"o part{number}"
        elif keyword == "f":
            corners = [int(word.partition("/")[0]) for word in words]
            polygons.append([i + len(vertices) if i < 0 else i - 1 for i in corners])
            if min(polygons[-1]) < 0:
                raise ValueError(f"line {number + 1} names a vertex that does not exist")
        elif keyword == "surf":
            raise ValueError(f"line {number + 1} is a free-form surface; export it as polygons")
        elif keyword in ("p", "l", "curv"):
            notes.append(f"has {'points' if keyword == 'p' else 'lines'}, which have no surface and are left out")
    if max(map(max, polygons), default=-1) >= len(vertices):
        raise ValueError("a face names a vertex that does not exist")
    _check_count(sum(len(polygon) - 2 for polygon in polygons))
    lines, count = ["v {} {} {}".format(*vertex) for vertex in vertices], 0
    for index, triangles in enumerate(triangulate(np.array(vertices), polygons, notes)):
        if index in objects:
            lines.append(objects[index])
        lines += [f"f {a + 1} {b + 1} {c + 1}" for a, b, c in triangles]
        count += len(triangles)
    return "\n".join([*lines, ""]).encode(), count


def _clean_ply(data: bytes, path: Path, notes: list[str]) -> tuple[bytes, int]:
    if not re.search(rb"format\s+binary", data[:1000]):
        lines = [" ".join(line.split()) for line in decode(data).split("\n") if line.strip()]
        data = "\n".join([*lines, ""]).encode("ascii", "replace")
    header, end, body = data.partition(b"end_header")
    header = re.sub(rb"(?m)^(comment|obj_info).*\n", b"", header)
    if re.search(rb"element\s+tristrips\s+[1-9]", header):
        raise ValueError("it has triangle strips; export it as faces")
    if re.search(rb"element\s+edge\s+[1-9]", header):
        notes.append("has lines, which have no surface and are left out")
    faces = re.search(rb"element\s+face\s+(\d+)", header)
    return header + end + body, _check_count(int(faces[1])) if faces else 0


_CLEANERS = {"stl": _clean_stl, "obj": _clean_obj, "dae": clean_dae, "ply": _clean_ply, "glb": clean_glb}


def _parts(data: bytes, kind: str) -> list[Mesh]:
    import trimesh  # slow to import, and scenes of primitives do without it

    file = io.BytesIO(data)
    loaded: Any = trimesh.load_scene(file, file_type=kind, process=False, split_objects=True, skip_materials=True)
    parts, count = [], 0
    for node in sorted(loaded.graph.nodes_geometry, key=lambda node: str(loaded.graph[node][1])):
        pose, name = loaded.graph[node]
        part = loaded.geometry[name]
        if not len(getattr(part, "faces", ())):
            continue
        count = _check_count(count + len(part.faces))
        unit = trimesh.units.unit_conversion(part.units, "meters") if kind == "dae" and part.units else 1.0
        faces = np.array(part.faces)[:, :: 1 if np.linalg.det(pose) > 0 else -1]
        used, faces = np.unique(faces, return_inverse=True)
        parts.append(Mesh(unit * trimesh.transform_points(part.vertices[used], pose), faces.reshape(-1, 3)))
    return parts


def _ply_parts(data: bytes, declared: int, notes: list[str]) -> list[Mesh]:
    parts = []
    with contextlib.suppress(ValueError):  # trimesh takes binary faces of mixed sizes for damage
        parts = _parts(data, "ply")
    if sum(len(part.faces) for part in parts) == declared:  # all are triangles
        return parts
    vertices, polygons = ply.read_polygons(data)
    _check_count(sum(len(polygon) - 2 for polygon in polygons))
    if parts and not folded_fans(vertices, polygons):
        return parts
    triangles = [triangle for each in triangulate(vertices, polygons, notes) for triangle in each]
    used, faces = np.unique(np.array(triangles, dtype=np.int64), return_inverse=True)
    return [Mesh(vertices[used], faces.reshape(-1, 3))]


def read_mesh(path: Path, scale: Array, notes: list[str] | None = None, glb_up: str = "z") -> list[Mesh]:
    """Return the objects of a mesh file, with node transforms, a DAE's unit and `scale` applied.

    What is left out or assumed goes into `notes`. A GLB's axis `glb_up` becomes z before it is scaled.
    """
    kind = path.suffix.lower().lstrip(".")
    if kind not in _CLEANERS:
        raise SceneError(f"{path}: {unknown('mesh format', kind, _CLEANERS)}")
    data = read_bytes(path, MAX_MESH_BYTES)
    remarks: list[str] = []
    try:
        data, declared = _CLEANERS[kind](data, path, remarks)
        _check_count(declared)
        parts = _ply_parts(data, declared, remarks) if kind == "ply" else _parts(data, kind)
    except SceneError:
        raise
    except Exception as error:  # the readers raise all manner of things on damaged files
        raise SceneError(f"{path}: cannot be read as {kind.upper()}: {error}") from None
    count = sum(len(part.faces) for part in parts)
    if count == 0:
        raise SceneError(f"{path}: holds no triangles; export it again as a surface mesh")
    if count < declared:
        raise SceneError(f"{path}: only {count} of its {declared} faces can be read; export it again")
    if not all(np.isfinite(part.vertices).all() for part in parts):
        raise SceneError(f"{path}: has a vertex that is not a finite number; export it again")
    if notes is not None:
        notes += [f"{path} {remark}" for remark in dict.fromkeys(remarks)]
    if kind == "glb" and glb_up == "y":
        parts = [Mesh(part.vertices[:, [0, 2, 1]] * (1, -1, 1), part.faces) for part in parts]
    return [Mesh(part.vertices * scale, part.faces[:, :: int(np.sign(scale).prod())]) for part in parts]
