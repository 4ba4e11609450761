"""The quick fit encloses what it is given, stands out no further than it says, and is kept for each shape."""

import numpy as np
import pytest
import trimesh

from safe_el_env import Shield
from safe_el_env.collision.build import arm_builder, close_pairs, links, quick_spheres
from safe_el_env.collision.build.carried import Load
from safe_el_env.collision.build.cores import core_corners
from safe_el_env.collision.build.hulls import tetrahedra
from safe_el_env.collision.build.quick_spheres import quick_cover, quick_tree
from safe_el_env.formats.geometry import convex_hull, hull_planes, shape_mesh
from safe_el_env.formats.shapes import Shape
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.model import SKIN, Obstacle
from tests.helpers import ARMS, joint, link, robot, write_scene

PRIMITIVES = [
    ("box", (0.2, 0.15, 0.1)), ("box", (0.03, 0.03, 0.0005)), ("box", (0.001, 0.001, 0.3)), ("sphere", (0.07,)),
    ("cylinder", (0.04, 0.2)), ("capsule", (0.01, 0.1)),
]  # fmt: skip


def points_of(hull, rng):
    """Return its corners, and points on its edges, on its faces and inside it."""
    pieces = tetrahedra(hull)[rng.integers(len(hull.faces), size=3000)]
    weights = rng.dirichlet(np.ones(4), len(pieces)) * (rng.random((len(pieces), 4)) < [0.2, 1, 0.8, 0.6])
    return np.vstack([hull.vertices, np.einsum("nk,nkj->nj", weights / weights.sum(axis=1, keepdims=True), pieces)])


def outside_by(points, spheres):
    return max((np.linalg.norm(spheres[:, :3] - point, axis=1) - spheres[:, 3]).min() for point in points)


def standing_out(hulls, spheres):
    planes = [hull_planes(hull.vertices) for hull in hulls]
    return (np.min([(spheres[:, :3] @ x[:, :3].T + x[:, 3]).max(axis=1) for x in planes], axis=0) + spheres[:, 3]).max()


def leaves(tree):
    return np.column_stack([tree["center"], tree["radius"]])[tree["left"] == 0]


@pytest.mark.parametrize("seed", range(6))
def test_random_hulls_are_enclosed_within_the_tolerance_by_a_sound_tree(seed):
    rng = np.random.default_rng(seed)
    clouds = (rng.normal(size=(rng.integers(4, 60), 3)) * rng.uniform(0.001, 0.04, 3) for _ in range(1 + seed % 3))
    hulls = [convex_hull(cloud + rng.normal(0, 0.03, 3)) for cloud in clouds]
    spheres = quick_cover(hulls, 0.002)
    assert outside_by(np.vstack([points_of(hull, rng) for hull in hulls]), spheres) <= 0
    assert standing_out(hulls, spheres) <= 0.002 + 1e-8
    tree = quick_tree(spheres)

    def below(node):
        if not node["left"]:
            return [[*node["center"], node["radius"]]]
        found = np.vstack([below(tree[node["left"]]), below(tree[node["right"]])])
        away = np.linalg.norm(found[:, :3] - node["center"], axis=1)
        assert (away + found[:, 3]).max() <= node["radius"] + 1e-12
        assert away.max() <= node["spread"] + 1e-12
        return found

    assert sorted(np.array(below(tree[0])).tolist()) == sorted(spheres.tolist())


@pytest.mark.parametrize(("kind", "size"), PRIMITIVES)
def test_a_load_and_its_core_are_enclosed_and_nothing_is_stored(empty_cache, kind, size):
    shape, rng = Shape(kind, np.eye(4), size), np.random.default_rng(0)
    load, solid = Load(Obstacle("it", shape, ())), shape_mesh(shape)
    assert outside_by(points_of(solid, rng), leaves(load.tree)) <= -SKIN
    assert standing_out([solid], leaves(load.tree)) <= links.standout(max(links.HAND, max(size) / 150))
    assert outside_by(points_of(convex_hull(core_corners(shape)), rng), leaves(load.core)) <= 0
    assert standing_out([solid], leaves(load.core)) < 0 or min(size) < 0.002
    assert not empty_cache.exists()


def test_with_no_room_for_more_spheres_the_cover_is_coarser_and_still_encloses(monkeypatch):
    monkeypatch.setattr(quick_spheres, "MOST_SPHERES", 50)
    box = shape_mesh(Shape("box", np.eye(4), (0.2, 0.15, 0.1)))
    spheres = quick_cover([box], 0.001)
    assert len(spheres) <= 50
    assert outside_by(points_of(box, np.random.default_rng(0)), spheres) <= 0


def test_a_detailed_link_gets_the_quick_fit_in_a_shield_and_keeps_its_own_in_an_environment(tmp_path):
    egg = trimesh.creation.icosphere(3, 0.04).apply_scale([1, 0.8, 2])
    egg.export(tmp_path / "egg.stl")
    urdf = robot(link("base", None), link("arm", '<mesh filename="egg.stl"/>'), joint("j", "base", "arm"))
    scene = load_scene(write_scene(tmp_path, urdf, top="format = 2"))
    quick, thorough = (Setup(scene, has_motors=has_motors) for has_motors in (False, True))
    solid = shape_mesh(scene.robot.links[0].shapes[0])
    assert len(quick.spheres[0]) != len(thorough.spheres[0])
    for setup in (quick, thorough):
        assert outside_by(points_of(solid, np.random.default_rng(0)), setup.spheres[0]) <= -SKIN
        assert standing_out([solid], setup.spheres[0]) <= links.standout(links.ARM)
        assert not setup.parts.arm.coarse_links


def test_a_new_mount_fits_only_the_base_anew(tmp_path, monkeypatch):
    def shield_at(x):
        return Shield(write_scene(tmp_path, ARMS["xarm"], f"position = [{x}, 0, 0.3]", "format = 2"), 0.1)

    def counted(function):
        return lambda *arguments: fitted.append(function.__name__) or function(*arguments)

    fitted, x = [], np.random.default_rng().uniform(0.1, 1)  # so that no earlier run has stored it
    shield_at(0)
    for module, name in ((links, "cover"), (arm_builder, "quick_link_tree"), (close_pairs, "ball_tree")):
        monkeypatch.setattr(module, name, counted(getattr(module, name)))
    moved = shield_at(x)
    assert fitted in (["cover"], ["quick_link_tree"])
    assert moved.clearance(np.zeros(6)) == pytest.approx(shield_at(0).clearance(np.zeros(6)), abs=1e-3)
