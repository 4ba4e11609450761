"""The polygons of a PLY file. trimesh fans them, and cannot read binary ones of mixed sizes."""

import re
import struct
from collections.abc import Callable

import numpy as np

from safe_el_env.base.arrays import Array

_CODES = {
    "char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I", "float": "f", "double": "d",
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "uint64": "Q",
    "float16": "e", "float32": "f", "float64": "d",
}  # fmt: skip


def _value_reader(header: str, body: bytes) -> Callable[[str], float]:
    """Return a function that reads the body's next value, given its type."""
    if not re.search(r"format\s+binary", header):
        words = iter(body.split())
        return lambda kind: float(next(words))
    order, offset = ">" if "big_endian" in header else "<", 0

    def read(kind: str) -> float:
        nonlocal offset
        code = order + _CODES[kind]
        offset += struct.calcsize(code)
        return struct.unpack_from(code, body, offset - struct.calcsize(code))[0]

    return read


def read_polygons(data: bytes) -> tuple[Array, list[list[int]]]:
    """Return the vertices and faces of a PLY file without comments."""
    head, _, rest = data.partition(b"end_header")
    header = head.decode("ascii", "replace")
    read = _value_reader(header, rest.partition(b"\n")[2])
    vertices, faces = [], []
    try:
        for element in re.split(r"(?m)^element\s", header)[1:]:
            (name, count), *properties = (line.split() for line in element.strip().splitlines())
            for _ in range(int(count) if properties else 0):
                values = {}
                for _, *kinds, key in properties:
                    if kinds[0] != "list":
                        values[key] = read(kinds[0])
                        continue
                    items = [read(kinds[2]) for _ in range(int(read(kinds[1])))]
                    if name == "face" and key in ("vertex_index", "vertex_indices"):
                        faces.append([int(item) for item in items])
                if name == "vertex":
                    vertices.append([values[key] for key in "xyz"])
    except (StopIteration, struct.error):
        raise ValueError("it is cut short; export it again") from None
    if not all(0 <= corner < len(vertices) for face in faces for corner in face):
        raise ValueError("a face names a vertex that does not exist")
    return np.array(vertices), faces
