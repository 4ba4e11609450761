"""Mesh files to triangles. Each format is first rid of what trimesh would misread."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.scene.model import Mesh
from safe_el_env.scene.reading import MAX_MESH_BYTES, decode, read_bytes
from safe_el_env.scene.xml_files import parse_xml, tidy

MAX_TRIANGLES = 2_000_000


def _check_count(count: int) -> int:
    if count > MAX_TRIANGLES:
        raise ValueError(f"{count:,} triangles are over the limit of {MAX_TRIANGLES:,}; decimate the mesh")
    return count


def _clean_stl(data: bytes, path: Path) -> tuple[bytes, int]:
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


def _clean_obj(data: bytes, path: Path) -> tuple[bytes, int]:
    text = decode(data).replace("\\\n", " ")
    _check_count(text.count("\nf "))
    vertices: list[str] = []
    lines, count = ["o first"], 0
    for number, line in enumerate(text.split("\n")):
        keyword, *words = line.partition("#")[0].split() or [""]
        if keyword in ("v", "f") and len(words) < 3:
            raise ValueError(f"line {number + 1} has fewer than three values")
        if keyword == "v":
            vertices.append("v {} {} {}".format(*map(float, words[:3])))
        elif keyword in ("o", "g"):
            lines.append(f"o part{number}")
        elif keyword == "f":
            corners = [int(word.partition("/")[0]) for word in words]
            first, *rest = (i + len(vertices) + 1 if i < 0 else i for i in corners)
            if min(first, *rest) < 1:
                raise ValueError(f"line {number + 1} names a vertex that does not exist")
            lines += [f"f {first} {b} {c}" for b, c in zip(rest, rest[1:])]  # noqa: RUF007
            count += len(rest) - 1
    return "\n".join([*vertices, *lines, ""]).encode(), _check_count(count)


def _clean_ply(data: bytes, path: Path) -> tuple[bytes, int]:
    if not re.search(rb"format\s+binary", data[:1000]):
        lines = [" ".join(line.split()) for line in decode(data).split("\n") if line.strip()]
        data = "\n".join([*lines, ""]).encode("ascii", "replace")
    header, end, body = data.partition(b"end_header")
    header = re.sub(rb"(?m)^(comment|obj_info).*\n", b"", header)
    faces = re.search(rb"element\s+face\s+(\d+)", header)
    return header + end + body, _check_count(int(faces[1])) if faces else 0


def _clean_dae(data: bytes, path: Path) -> tuple[bytes, int]:
    text = decode(data)
    root = parse_xml(text, path)
    # The library skips what it cannot read, so count what the placed geometries declare.
    placed = {use.get("url", "").lstrip("#") for use in root.iter("instance_geometry")}
    parts = [part for each in root.iter("geometry") if each.get("id") in placed for part in each.iter()]
    count = sum(int(part.get("count", 0)) for part in parts if part.tag in ("triangles", "polylist"))
    unused = r"<(library_(?:images|effects|materials)|bind_material)\b[^>]*(?<!/)>.*?</\1>"
    return re.sub(unused, "", tidy(text), flags=re.S).encode(), _check_count(count)


def _clean_glb(data: bytes, path: Path) -> tuple[bytes, int]:
    header = data[20 : 20 + int.from_bytes(data[12:16], "little")]
    if b"KHR_draco_mesh_compression" in header or b"EXT_meshopt_compression" in header:
        raise ValueError("its geometry is compressed; export it without compression")
    return data, 0


_CLEANERS = {"stl": _clean_stl, "obj": _clean_obj, "dae": _clean_dae, "ply": _clean_ply, "glb": _clean_glb}


def _parts(data: bytes, kind: str) -> list[Mesh]:
    import trimesh  # slow to import, and scenes of primitives do without it

    loaded: Any = trimesh.load_scene(
        io.BytesIO(data), file_type=kind, process=False, split_objects=True, skip_materials=True
    )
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


def read_mesh(path: Path, scale: Array) -> list[Mesh]:
    """Return the objects of a mesh file, with node transforms, a DAE's unit and `scale` applied."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in _CLEANERS:
        raise SceneError(f"{path}: {unknown('mesh format', kind, _CLEANERS)}")
    data = read_bytes(path, MAX_MESH_BYTES)
    try:
        data, declared = _CLEANERS[kind](data, path)
        parts = _parts(data, kind)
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
    return [Mesh(part.vertices * scale, part.faces[:, :: int(np.sign(scale).prod())]) for part in parts]
