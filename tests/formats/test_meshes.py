import re

import numpy as np
import pytest
import trimesh

from safe_el_env import SceneError
from safe_el_env.formats import meshes
from safe_el_env.formats.geometry import join

BOX = trimesh.creation.box(bounds=((0.1, 0.2, 0.3), (0.3, 0.5, 0.7)))


def exported(kind, mesh=BOX, **options):
    data = mesh.export(file_type=kind, **options)
    return data.encode() if isinstance(data, str) else data


def read(tmp_path, name, data, scale=(1, 1, 1)):
    (tmp_path / name).write_bytes(data)
    mesh = join(meshes.read_mesh(tmp_path / name, np.array(scale)))
    return trimesh.Trimesh(mesh.vertices, mesh.faces)


ASCII, OBJ, PLY = exported("stl_ascii"), exported("obj"), exported("ply", encoding="ascii")
FORMS = {
    "binary.stl": exported("stl"),
    "trailing.stl": exported("stl") + b"\0extra\n",
    "solid_header.stl": b"solid x".ljust(80) + exported("stl")[80:],
    "UPPER.STL": exported("stl"),
    "ascii.stl": ASCII,
    "shouting.stl": ASCII.upper().replace(b"\n", b"\r\n"),
    "utf16.stl": ASCII.decode().encode("utf-16"),
    "named.stl": ASCII.replace(b"solid", b"solid vertex pi\xe8ce", 1),
    "plain.obj": OBJ,
    "bom.obj": b"\xef\xbb\xbf" + OBJ[OBJ.index(b"v ") :],
    "tabs.obj": OBJ.replace(b" ", b"\t").replace(b"\n", b" # note\r\n  "),
    "lost_material.obj": b"mtllib gone.mtl\nusemtl x\n" + OBJ,
    "binary.ply": exported("ply"),
    "ascii.ply": b"\xef\xbb\xbf" + PLY.replace(b"\n", b"\r\n"),
    "ünï.glb": exported("glb"),
    "plain.dae": exported("dae"),
    "utf16.dae": exported("dae").decode().encode("utf-16"),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_solid(tmp_path, name):
    mesh = read(tmp_path, name, FORMS[name])
    assert mesh.bounds == pytest.approx(BOX.bounds, abs=1e-6)
    assert mesh.volume == pytest.approx(BOX.volume, rel=1e-5)


def test_obj_objects_stay_apart_with_relative_indices_and_quads(tmp_path):
    quad = "o {0}\nv 0 0 {0}\nv 1 0 {0}\nv 1 1 {0}\nv 0 1 {0}\nf -4 -3 \\\n -2 -1\n"
    (tmp_path / "a.obj").write_text(quad.format(1) + quad.format(2))
    parts = meshes.read_mesh(tmp_path / "a.obj", np.ones(3))
    assert sorted((set(part.vertices[:, 2]).pop(), len(part.faces)) for part in parts) == [(1, 2), (2, 2)]


def test_node_transforms_and_instances_are_kept(tmp_path):
    scene = trimesh.Scene()
    for x in (1.0, 2.0):
        scene.add_geometry(BOX, transform=trimesh.transformations.translation_matrix((x, 0, 0)))
    assert read(tmp_path, "a.glb", exported("glb", scene)).bounds[:, 0] == pytest.approx([1.1, 2.3])


@pytest.mark.parametrize("up", ["Y_UP", "Z_UP"])
def test_a_daes_unit_and_nodes_apply_and_its_up_axis_does_not(tmp_path, up):
    text = exported("dae").decode().replace("<up_axis>Y_UP", f'<unit name="mm" meter="0.001"/><up_axis>{up}')
    text = text.replace("<instance_geometry", "<translate>1 0 0</translate><instance_geometry")
    assert 1000 * read(tmp_path, "a.dae", text.encode()).bounds == pytest.approx(
        BOX.bounds + np.array([1, 0, 0]), abs=1e-5
    )


def test_a_mirrored_mesh_keeps_its_inside(tmp_path):
    assert read(tmp_path, "a.stl", ASCII, (-1, 1, 1)).volume == pytest.approx(BOX.volume)


BROKEN = {
    "empty.stl": b"",
    "cut.stl": exported("stl")[:-30],
    "cut_ascii.stl": ASCII[: ASCII.rindex(b"facet normal")],
    "cut.ply": PLY[:-30],
    "cut.glb": exported("glb")[:-40],
    "nan.obj": OBJ.replace(b"0.10000000", b"nan", 1),
    "points.obj": b"v 0 0 0\nv 1 0 0\nv 0 1 0\n",
    "index.obj": b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 9\n",
    "lost.dae": re.sub(rb'source="#[\w-]*verts', b'source="#gone', exported("dae")),
    "part.step": b"ISO-10303-21;",
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_damaged_mesh_is_refused_by_name(tmp_path, name):
    with pytest.raises(SceneError, match=name):
        read(tmp_path, name, BROKEN[name])


@pytest.mark.parametrize("name", ["binary.stl", "ascii.stl", "plain.obj", "binary.ply", "ünï.glb", "plain.dae"])
def test_the_triangle_limit_holds(tmp_path, monkeypatch, name):
    monkeypatch.setattr(meshes, "MAX_TRIANGLES", 11)
    with pytest.raises(SceneError, match="limit of 11"):
        read(tmp_path, name, FORMS[name])


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.stl").open("wb") as file:
        file.truncate(600 * 2**20)
    with pytest.raises(SceneError, match="limit of 500 MB"):
        meshes.read_mesh(tmp_path / "huge.stl", np.ones(3))
