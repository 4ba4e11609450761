"""Every refinement ends, and what it leaves still encloses the solid."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from safe_el_env import Shield
from safe_el_env.collision.build import close_pairs, obstacles, spheres
from safe_el_env.collision.build.arm import ArmBuilder, cover_arm
from safe_el_env.collision.build.hulls import Hulls, tetrahedra
from safe_el_env.collision.nodes import TRIANGLE
from safe_el_env.paper.reference import separations
from safe_el_env.scene.file import load_scene
from tests.helpers import ARMS, CLUTTER, arm_env, hold, joint, link, robot, small_arm, total, write_scene

ENDLESS = '<limit effort="50" velocity="2"/>'


def plate(name, side, bottom):
    return link(name, f'<box size="{side} {side} 0.1"/>', f"0 0 {bottom + 0.05}")


def turret(folder, side, gap, axis="0 0 1"):
    urdf = robot(
        link("base", ""), plate("top", side, gap), joint("j", "base", "top", "continuous", "0 0 0", axis, ENDLESS)
    )
    return write_scene(folder, urdf, top="format = 2")


def assert_encloses(cover, hulls):
    pieces = np.vstack([*map(tetrahedra, hulls.meshes)])
    weights = np.random.default_rng(0).dirichlet([0.2] * 4, (len(pieces), 100))
    points = np.vstack([*(weights @ pieces), hulls.surface, *(mesh.vertices for mesh in hulls.meshes)])
    assert ((cdist(points, cover[:, :3]) - cover[:, 3]).min(axis=1) < 0).all()


def assert_turns(scene):
    shield = Shield(scene, 1 / 30)
    shield.reset([0])
    assert [shield.step(velocity=[1]) for _ in range(30)][-1].position[0] > 0.5
    with arm_env(scene) as env:
        infos = hold(env, [1], 15)
    assert total(infos) == 0
    assert infos[-1]["qd"][0] > 0.5


@pytest.fixture
def counted_rounds(monkeypatch, empty_cache):
    """Fail, rather than hang, if the rounds of adding spheres do not end."""
    rounds, choose = itertools.count(), spheres._choose

    def counted(*arguments):
        assert next(rounds) < 500, "the refinement has no budget"
        return choose(*arguments)

    monkeypatch.setattr(spheres, "_choose", counted)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "gap"), [(0.5, 0.003), (2, 0.008)])
def test_a_large_turret_just_above_the_floor_is_covered_and_turns(counted_rounds, tmp_path, side, gap):
    path = turret(tmp_path, side, gap)
    scene = load_scene(path)
    assert_encloses(cover_arm(scene, tight=True).links[0].spheres, Hulls(scene.robot.links[0], 0.01))
    assert_turns(path)


@pytest.mark.slow
def test_a_large_plate_turns_just_above_another(counted_rounds, tmp_path):
    urdf = robot(
        plate("base", 1, 0), plate("top", 1, 0.1025), joint("j", "base", "top", "continuous", "0 0 0", "0 0 1", ENDLESS)
    )
    assert_turns(write_scene(tmp_path, urdf, 'check_pairs = [["base", "top"]]', top="format = 2"))


@pytest.mark.parametrize(("axis", "harmless"), [("0 0 1", True), ("0.00001 0 1", True), ("0.05 0 1", False)])
def test_only_a_turret_that_stays_level_needs_no_barrier(empty_cache, tmp_path, monkeypatch, axis, harmless):
    monkeypatch.setattr(spheres, "MAX_ROUNDS", 5)
    scene = load_scene(turret(tmp_path, 0.2, 0.003, axis))
    assert cover_arm(scene, tight=True).harmless == ({("top", "floor")} if harmless else set())
    assert harmless or ArmBuilder(scene, tight=True).build()["coarse links"].tolist() == ["top"]


@pytest.mark.parametrize("budget", [{}, {"MAX_ROUNDS": 1}, {"MAX_SPHERES": 20}, {"MAX_TESTS": 10**5}, {"MAX_TESTS": 1}])
def test_a_link_is_enclosed_whichever_budget_runs_out(tmp_path, monkeypatch, budget):
    for name, value in budget.items():
        monkeypatch.setattr(spheres, name, value)
    hulls = Hulls(load_scene(write_scene(tmp_path, small_arm())).robot.links[0], 0.003)
    tolerances = np.full(len(hulls.surface), 0.003)
    cover = spheres.cover(hulls, tolerances)
    assert_encloses(cover, hulls)
    assert (spheres.excess(hulls, tolerances, cover) > 0) == bool(budget)


def test_a_close_pair_blocks_every_contact_when_its_budget_runs_out(empty_cache, tmp_path, monkeypatch):
    monkeypatch.setattr(close_pairs, "MAX_CHECKS", 1500)
    scene = load_scene(write_scene(tmp_path, ARMS["panda"]))
    builder, qs = ArmBuilder(scene, tight=False), scene.robot.sample(np.random.default_rng(1), 2000)
    coarse = builder.build()["coarse pairs"].tolist()
    assert coarse
    for pair in map(tuple, coarse):
        exact, tree = builder.close[pair], builder.balls(pair)[0]
        balls, touching = tree[tree["left"] == 0], qs[exact.clearances(qs, 0.01) <= 0.002]
        points = (touching * exact.levers)[:, exact.levers > 0]
        assert len(points)
        assert ((cdist(points, balls["center"][:, : points.shape[1]]) - balls["radius"]).min(axis=1) < 0).all()


def test_a_mesh_keeps_all_its_surface_when_its_budget_runs_out(tmp_path, monkeypatch):
    monkeypatch.setattr(obstacles, "MAX_FITS", 3)
    shelf = load_scene(write_scene(tmp_path, extra=CLUTTER)).obstacles[0]
    pieces, mesh = obstacles.obstacle_pieces(shelf, 0.002), obstacles.shape_mesh(shelf.shape)
    points = np.vstack(np.random.default_rng(0).dirichlet([1] * 3, (len(mesh.faces), 5)) @ mesh.vertices[mesh.faces])
    assert (pieces["kind"] == TRIANGLE).any()
    assert separations(pieces, points)[0].min(axis=1).max() < 1e-9
