"""A GLB file, rid of what trimesh would misread or skip in silence."""

import json
import struct
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env.formats.polygons import fan

_NO_SURFACE = {0: "points", 1: "lines", 2: "lines", 3: "lines"}
_TRIANGLES, _STRIP, _FAN = 4, 5, 6
_INDEX_TYPES = {5121: "<u1", 5123: "<u2", 5125: "<u4"}
_COMPRESSIONS = {"KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression"}
Json = dict[str, Any]


def _check_accessor(accessor: Json) -> None:
    if "sparse" in accessor or "bufferView" not in accessor:
        raise ValueError("its geometry is in a sparse or empty accessor; export it without sparse accessors")
    if accessor.get("normalized"):
        raise ValueError("its vertices are quantized; export it without quantization")


def _unfan(header: Json, binary: bytearray, primitive: Json) -> None:
    """Give a triangle fan the indices of plain triangles, at the end of the binary chunk."""
    accessors, views = header["accessors"], header["bufferViews"]
    if "indices" in primitive:
        accessor = accessors[primitive["indices"]]
        start = views[accessor["bufferView"]].get("byteOffset", 0) + accessor.get("byteOffset", 0)
        corners = np.frombuffer(binary, _INDEX_TYPES[accessor["componentType"]], accessor["count"], start).tolist()
    else:
        corners = range(min(accessors[primitive["attributes"]["POSITION"]]["count"], len(binary)))
    indices = np.array(fan(corners), dtype="<u4")
    views.append({"buffer": 0, "byteOffset": len(binary), "byteLength": indices.nbytes})
    accessors.append({"bufferView": len(views) - 1, "componentType": 5125, "count": indices.size, "type": "SCALAR"})
    binary += indices.tobytes()
    header["buffers"][0]["byteLength"] = len(binary)
    primitive.update(mode=_TRIANGLES, indices=len(accessors) - 1)


def _clean_primitive(header: Json, binary: bytearray, primitive: Json, notes: list[str]) -> None:
    mode = primitive.get("mode", _TRIANGLES)
    if mode in _NO_SURFACE:
        notes.append(f"has {_NO_SURFACE[mode]}, which have no surface and are left out")
        return
    if mode not in (_TRIANGLES, _STRIP, _FAN):
        raise ValueError(f"a primitive has the unknown mode {mode!r}; export it as triangles")
    _check_accessor(header["accessors"][primitive["attributes"]["POSITION"]])
    if "indices" in primitive:
        _check_accessor(header["accessors"][primitive["indices"]])
    if mode == _FAN:
        _unfan(header, binary, primitive)


def _clean_node(header: Json, node: Json, notes: list[str]) -> None:
    node.pop("camera", None)  # trimesh would skip the node, with its mesh and its transform
    if "EXT_mesh_gpu_instancing" in node.get("extensions", {}):
        raise ValueError("it uses EXT_mesh_gpu_instancing; export it without GPU instances")
    if "mesh" in node and any(node.get("weights", header["meshes"][node["mesh"]].get("weights", ()))):
        raise ValueError("morph targets deform it; export it with its shape keys applied")
    if "skin" in node:
        notes.append("has a skinned mesh, which is read as if its bones had not moved")


def clean_glb(data: bytes, path: Path, notes: list[str]) -> tuple[bytes, int]:
    """Return the file for trimesh to read, and 0, as it declares no number of triangles."""
    end = 20 + int.from_bytes(data[12:16], "little")
    if data[:8] != b"glTF\2\0\0\0":
        raise ValueError("it is not binary glTF 2; export it again")
    size = int.from_bytes(data[end : end + 4], "little")
    binary = bytearray(data[end + 8 : end + 8 + size])
    if len(data) < end or len(binary) < size:
        raise ValueError("it is cut short; export it again")
    binary += bytes(-size % 4)
    if any(name.encode() in data[20:end] for name in _COMPRESSIONS):
        raise ValueError("its geometry is compressed; export it without compression")
    header = json.loads(data[20:end].decode(errors="replace").rstrip("\0"))
    for mesh in header.get("meshes", ()):
        for primitive in mesh["primitives"]:
            _clean_primitive(header, binary, primitive, notes)
    for node in header.get("nodes", ()):
        _clean_node(header, node, notes)
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(binary), b"BIN\0") + binary
    return data[:8] + struct.pack("<I", 12 + len(chunks)) + chunks, 0
