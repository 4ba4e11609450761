"""Faces that are not plain triangles, and what else a mesh library would misread in silence."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from safe_el_env import SceneError, SceneWarning
from safe_el_env.formats.meshes import read_mesh
from safe_el_env.scene.file import load_scene
from tests.helpers import link, obstacle, small_arm, write_scene

U = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
# Outlines, with their areas.
OUTLINES = {
    "u": (U, 7),
    "dart": ([(0, 0), (2, 1), (4, 0), (2, 3)], 4),
    "corners in line": ([(0, 0), (1, 0), (2, 0), (3, 0), (3, 1), *U[2:], (0, 2), (0, 1)], 7),
    "keyhole": ([(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)], 8),
}
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]


def words(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def obj(points, faces):
    return "".join([f"v {words(p)}\n" for p in points] + [f"f {words(np.add(f, 1))}\n" for f in faces]).encode()


def ply(points, faces, order=None):
    form = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = f"ply\nformat {form} 1.0\nelement vertex {len(points)}\n"
    header += "".join(f"property double {key}\n" for key in "xyz")
    header += f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    if order is None:
        return (
            header + "".join([f"{words(p)}\n" for p in points] + [f"{len(f)} {words(f)}\n" for f in faces])
        ).encode()
    rows = [struct.pack(f"{order}3d", *p) for p in points] + [
        struct.pack(f"{order}B{len(f)}i", len(f), *f) for f in faces
    ]
    return header.encode() + b"".join(rows)


def dae(points, faces=(), tag="polylist", body=None, unit="", node=""):
    if body is None and tag == "polylist":
        body = f"<vcount>{words([len(f) for f in faces])}</vcount><p>{words(np.hstack(faces))}</p>"
    body = body or "".join(f"<p>{words(face)}</p>" for face in faces)
    return f"""<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1"><asset>{unit}</asset>
<library_geometries><geometry id="g"><mesh><source id="s">
<float_array id="a" count="{np.size(points)}">{words(points)}</float_array><technique_common>
<accessor source="#a" count="{len(points)}" stride="3">
<param name="X" type="float"/><param name="Y" type="float"/><param name="Z" type="float"/></accessor>
</technique_common></source><vertices id="v"><input semantic="POSITION" source="#s"/></vertices>
<{tag} count="{len(faces)}"><input semantic="VERTEX" source="#v" offset="0"/>{body}</{tag}></mesh></geometry>
</library_geometries><library_visual_scenes><visual_scene id="w"><node id="g">{node}<instance_geometry url="#g"/></node>
</visual_scene></library_visual_scenes><scene><instance_visual_scene url="#w"/></scene></COLLADA>""".encode()


def glb(mode, indices=None, node=None, accessor=None):
    """Return a triangle of area 0.5, and a primitive over the corners of a unit square."""
    binary = np.array(SQUARE, "<f4").tobytes() + np.array([0, 1, 2, *(indices or [0]), 0, 0], "<u2").tobytes()
    binary += bytes(-len(binary) % 4)
    second = {"attributes": {"POSITION": 0}, "mode": mode} | ({"indices": 2} if indices else {})
    header = {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0} | (node or {})],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}, second]}],
        "buffers": [{"byteLength": len(binary)}],
        "bufferViews": [
            {"buffer": 0, "byteLength": 48},
            {"buffer": 0, "byteOffset": 48, "byteLength": len(binary) - 48},
        ],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 4, "type": "VEC3"} | (accessor or {}),
            {"bufferView": 1, "componentType": 5123, "count": 3, "type": "SCALAR"},
            {"bufferView": 1, "byteOffset": 6, "componentType": 5123, "count": len(indices or [0]), "type": "SCALAR"},
        ],
    }
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(binary), b"BIN\0") + binary
    return b"glTF" + struct.pack("<II", 2, 12 + len(chunks)) + chunks


WRITERS = {
    "a.obj": obj,
    "ascii.ply": ply,
    "little.ply": lambda points, faces: ply(points, faces, "<"),
    "big.ply": lambda points, faces: ply(points, faces, ">"),
    "polylist.dae": dae,
    "polygons.dae": lambda points, faces: dae(points, faces, "polygons"),
}


def load(tmp_path, name, data, hollow=True):
    (tmp_path / name).write_bytes(data)
    scene = load_scene(write_scene(tmp_path, extra=obstacle(mesh=name, hollow=hollow)))
    mesh = scene.obstacles[0].shape.mesh
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False), scene.notes


def prism(outline):
    n = len(outline)
    sides = [[i, (i + 1) % n, (i + 1) % n + n, i + n] for i in range(n)]
    return np.array([(*p, z) for z in (0.0, 1.0) for p in outline]), [[*range(n)][::-1], [*range(n, 2 * n)], *sides]


def test_a_channel_keeps_its_slot(tmp_path):
    mesh, _ = load(tmp_path, "a.obj", (Path(__file__).parent / "files" / "channel.obj").read_bytes())
    assert mesh.area == pytest.approx(30)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", OUTLINES)
def test_concave_faces_give_the_closed_solid_from_any_corner_and_in_any_plane(tmp_path, name, shape):
    outline, area = OUTLINES[shape]
    for shift in range(len(outline)):
        points, faces = prism(np.roll(outline, shift, axis=0))
        walls = np.linalg.norm(outline - np.roll(outline, 1, axis=0), axis=1).sum()
        turned = Rotation.from_rotvec(np.array([0.3, 0.5, 0.7]) * (shift // 2)).apply(points)
        mesh, notes = load(tmp_path, name, WRITERS[name](turned, faces), hollow=False)
        assert (mesh.area, mesh.volume, notes) == (pytest.approx(2 * area + walls, 1e-5), pytest.approx(area, 1e-5), [])


@pytest.mark.parametrize("name", WRITERS)
def test_a_concave_face_that_is_not_planar_keeps_its_outline(tmp_path, name):
    points = np.column_stack([U, np.random.default_rng(0).uniform(-0.2, 0.2, 8)])
    mesh, _ = load(tmp_path, name, WRITERS[name](points, [[*range(8)]]))
    assert trimesh.Trimesh(mesh.vertices * (1, 1, 0), mesh.faces).area == pytest.approx(7)


def test_a_dae_polygon_keeps_its_hole(tmp_path):
    points = np.vstack([np.multiply(SQUARE, 3), np.add(SQUARE, (1, 1, 0))])
    data = dae(points, tag="polygons", body="<ph><p>0 1 2 3</p><h>4 5 6 7</h></ph>")
    assert load(tmp_path, "a.dae", data)[0].area == pytest.approx(8)


def test_a_convex_face_is_still_a_fan(tmp_path):
    (tmp_path / "a.obj").write_bytes(obj([*SQUARE, (-1, 0.5, 0)], [range(5)]))
    assert read_mesh(tmp_path / "a.obj", np.ones(3))[0].faces.tolist() == [[0, 1, 2], [0, 2, 3], [0, 3, 4]]


@pytest.mark.parametrize(
    ("name", "data", "area"),
    [
        ("triangles.glb", glb(4, [0, 1, 2, 0, 2, 3]), 1.5),
        ("strip.glb", glb(5, [0, 1, 3, 2]), 1.5),
        ("fan.glb", glb(6, [1, 2, 3, 0]), 1.5),
        ("bare_fan.glb", glb(6), 1.5),
        ("camera.glb", glb(6, node={"camera": 0}), 1.5),
        ("fan.dae", dae(SQUARE, [[0, 1, 2, 3]], "trifans"), 1),
        ("strip.dae", dae(SQUARE, [[0, 1, 3, 2]], "tristrips"), 1),
        ("unit.dae", dae(np.multiply(SQUARE, 1e5), [[0, 1, 2, 3]], unit='<unit meter=" 1e-5 "/>'), 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_kind_of_surface_is_read(tmp_path, name, data, area):
    assert load(tmp_path, name, data)[0].area == pytest.approx(area)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        *[(f"mode{mode}.glb", glb(mode), "have no surface") for mode in range(4)],
        ("wire.obj", obj(SQUARE, [[0, 1, 2]]) + b"l 1 4\n", "have no surface"),
        ("wire.dae", dae(SQUARE, [[0, 1, 2]]).replace(b"</mesh>", b"<linestrips/></mesh>"), "have no surface"),
        ("bow.obj", obj([(0, 0, 0), (3, 0, 0), (0, 1, 0), (1, 1, 0)], [range(4)]), "crosses itself"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_surface_draws_a_warning(tmp_path, name, data, message):
    with pytest.warns(SceneWarning, match=f"{name}.*{message}"):
        load(tmp_path, name, data)


UNITS = [f'meter="{text}"' for text in ("0,001", "mm", "", "0", "-1", "nan", "inf")] + ['name="inch"']


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        *[("a.dae", dae(SQUARE, [[0, 1, 2]], unit=f"<unit {unit}/>"), "<unit>") for unit in UNITS],
        ("a.dae", dae(SQUARE, [[0, 1, 2]], node='<asset><unit meter="0.01"/></asset>'), "differ in <unit>"),
        ("a.dae", dae(SQUARE, [[0, 1, 2]], node="<translate>0,5 0 0</translate>"), "<translate>"),
        ("a.dae", dae(SQUARE, [[0, 1, 2]], node="<skew>45 0 1 0 1 0 0</skew>"), "<skew>"),
        ("a.dae", dae(SQUARE, [[0, 1, 2]], node='<instance_controller url="#c"/>'), "<instance_controller>"),
        ("a.dae", dae(SQUARE, [[0, 1, 2]], node='<instance_geometry url="b.dae#g"/>'), "does not hold"),
        ("a.glb", glb(7), "unknown mode 7"),
        ("a.glb", glb(5, accessor={"sparse": {"count": 1}}), "sparse"),
        ("a.glb", glb(5, node={"weights": [0.5]}), "morph"),
        ("a.glb", glb(5, node={"extensions": {"EXT_mesh_gpu_instancing": {}}}), "instancing"),
        ("a.obj", obj(SQUARE, [[0, 1, 2]]) + b"surf 0 1 0 1 1 2 3 4\n", "free-form"),
        ("a.ply", ply(*prism(U), "<")[:-5], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_right_is_refused_by_name(tmp_path, name, data, message):
    with pytest.raises(SceneError, match=f"{name}.*{message}"):
        load(tmp_path, name, data)


@pytest.mark.parametrize(
    ("key", "corner"), [("", (0.1, 0.2, 0.6)), ('glb_up = "z"', (0.1, 0.2, 0.6)), ('glb_up = "y"', (0.1, -0.3, 0.4))]
)
def test_the_user_chooses_the_up_axis_of_links_in_glb(tmp_path, key, corner):
    trimesh.creation.box(bounds=[(0, 0, 0), (0.1, 0.2, 0.3)]).export(tmp_path / "hand.glb")
    urdf = small_arm(link("hand", '<mesh filename="hand.glb" scale="1 1 2"/>'))
    vertices = load_scene(write_scene(tmp_path, urdf, key)).robot.links[-1].shapes[0].mesh.vertices
    assert vertices.min(axis=0) + vertices.max(axis=0) == pytest.approx(corner)
