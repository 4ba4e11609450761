"""A DAE file, rid of what pycollada would misread or skip in silence."""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.polygons import cut, fan, folded_fans
from safe_el_env.formats.reading import decode
from safe_el_env.formats.xml_files import MAX_DEPTH, parse_xml

_UNUSED = ("library_images", "library_effects", "library_materials", "bind_material")
_TRANSFORMS = {"matrix": 16, "translate": 3, "rotate": 4, "scale": 3, "lookat": 9}
_MAX_PLACES = 100_000
Ids = dict[tuple[str, str], Element]  # by tag and id: exporters give one id to a node and its geometry


def _metres(unit: Element) -> float:
    is_metre = unit.get("name", "m").lower() in ("m", "meter", "metre", "meters", "metres")
    text = unit.get("meter", "1" if is_metre else "")
    try:
        size = float(text)
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise ValueError(f'its <unit> has meter={text!r}; write a length in metres, such as meter="0.001"')
    return size


def _check_units(root: Element) -> None:
    top = root.find("asset/unit")
    size = 1.0 if top is None else _metres(top)
    if any(_metres(unit) != size for unit in root.iterfind(".//asset/unit")):
        raise ValueError("its parts differ in <unit>; export it with one unit")


def _target(ids: Ids, tag: str, url: str) -> Element:
    if (tag, url.lstrip("#")) not in ids:
        raise ValueError(f"it refers to the <{tag}> {url!r}, which it does not hold; export it again")
    return ids[tag, url.lstrip("#")]


def _check_transform(element: Element) -> None:
    try:
        count = len([float(word) for word in (element.text or "").split()])
    except ValueError:
        count = 0
    if count != _TRANSFORMS[element.tag]:
        raise ValueError(f"a <{element.tag}> must be {_TRANSFORMS[element.tag]} numbers, not {element.text!r}")


def _placed(node: Element, ids: Ids, depth: int = 0) -> Iterator[Element | None]:
    """Yield the geometry of each place below a node, and None for each node passed."""
    if depth > MAX_DEPTH:
        raise ValueError(f"its nodes nest over {MAX_DEPTH} deep")
    yield None
    for child in node:
        if child.tag in ("instance_controller", "skew"):
            raise ValueError(f"<{child.tag}> is not supported; export it with modifiers and transforms applied")
        if child.tag in _TRANSFORMS:
            _check_transform(child)
        elif child.tag == "instance_geometry":
            yield _target(ids, "geometry", child.get("url", ""))
        elif child.tag == "instance_node":
            yield from _placed(_target(ids, "node", child.get("url", "")), ids, depth + 1)
        elif child.tag == "node":
            yield from _placed(child, ids, depth + 1)


def _integers(element: Element | None) -> Array:
    return np.array(("" if element is None else element.text or "").split(), dtype=np.int64)


def _faces(primitive: Element) -> list[list[Array]]:
    """Return each face's outline and holes. A corner is a row of indices, one for each input's offset."""
    width = 1 + max((int(each.get("offset", 0)) for each in primitive.findall("input")), default=0)
    if primitive.tag == "polylist":
        corners = _integers(primitive.find("p")).reshape(-1, width)
        return [[ring] for ring in np.split(corners, np.cumsum(_integers(primitive.find("vcount"))))[:-1]]
    faces = [list(face) if face.tag == "ph" else [face] for face in primitive if face.tag in ("p", "ph")]
    return [[_integers(ring).reshape(-1, width) for ring in face] for face in faces]


def _positions(mesh: Element) -> Array:
    (url,) = (each.get("source", "") for each in mesh.iterfind("vertices/input[@semantic='POSITION']"))
    for source in mesh.iterfind("source"):
        if source.get("id") == url.lstrip("#"):
            return np.array(source.findtext("float_array", "").split(), dtype=float).reshape(-1, 3)
    raise ValueError(f"it refers to the <source> {url!r}, which it does not hold; export it again")


def _cut_polygons(mesh: Element, primitive: Element, notes: list[str]) -> int:
    """Turn polygons into <triangles> if a fan would misread any of them. Return the number of triangles."""
    faces = _faces(primitive)
    if all(len(rings) == 1 and len(rings[0]) <= 3 for rings in faces):
        return sum(len(rings[0]) == 3 for rings in faces)
    (column,) = (int(each.get("offset", 0)) for each in primitive.iterfind("input[@semantic='VERTEX']"))
    points = _positions(mesh)
    hard = folded_fans(points, [rings[0][:, column].tolist() for rings in faces])
    hard |= {index for index, rings in enumerate(faces) if len(rings) > 1}
    if not hard:
        return sum(max(len(rings[0]) - 2, 0) for rings in faces)
    triangles = []
    for index, rings in enumerate(faces):
        corners = np.vstack(rings)
        found = cut([points[ring[:, column]] for ring in rings], notes) if index in hard else fan(range(len(corners)))
        triangles += [corners[list(triangle)] for triangle in found]
    primitive.tag, primitive[:] = "triangles", primitive.findall("input")
    primitive.set("count", str(len(triangles)))
    SubElement(primitive, "p").text = " ".join(map(str, np.ravel(triangles).tolist()))
    return len(triangles)


def _clean_geometry(geometry: Element, notes: list[str]) -> int:
    """Return the number of triangles that the geometry must give."""
    mesh, count = geometry.find("mesh"), 0
    if mesh is None:
        notes.append(f"has the geometry {geometry.get('id')!r}, which is no <mesh> and is left out")
        return 0
    for primitive in list(mesh):
        if primitive.tag in ("lines", "linestrips"):
            notes.append("has lines, which have no surface and are left out")
            mesh.remove(primitive)
        elif primitive.tag in ("polylist", "polygons"):
            count += _cut_polygons(mesh, primitive, notes)
        elif primitive.tag in ("tristrips", "trifans"):
            count += sum(max(len(rings[0]) - 2, 0) for rings in _faces(primitive))
        elif primitive.tag == "triangles":
            count += int(primitive.get("count", 0))
    return count


def clean_dae(data: bytes, path: Path, notes: list[str]) -> tuple[bytes, int]:
    """Return the file for trimesh to read, and the number of triangles that it must give."""
    root = parse_xml(decode(data), path)
    _check_units(root)
    for element in root.iter():
        element[:] = [child for child in element if child.tag not in _UNUSED]
    ids = {(element.tag, element.attrib["id"]): element for element in root.iter() if "id" in element.attrib}
    counts: dict[Element, int] = {}
    total = 0
    for scene in root.iterfind("scene/instance_visual_scene"):
        for number, geometry in enumerate(_placed(_target(ids, "visual_scene", scene.get("url", "")), ids)):
            if number > _MAX_PLACES:
                raise ValueError(f"it has over {_MAX_PLACES:,} nodes; join its parts")
            if geometry is not None:
                if geometry not in counts:
                    counts[geometry] = _clean_geometry(geometry, notes)
                total += counts[geometry]
    return tostring(root, encoding="utf-8"), total
