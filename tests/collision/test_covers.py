import numpy as np
import pytest
import trimesh

from safe_el_env import SceneError, VelocityFilter
from safe_el_env.collision.build.close_pairs import HullPair
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.collision.build.obstacles import COARSE_TOLERANCE, obstacle_pieces
from safe_el_env.collision.build.spheres import shrunk
from safe_el_env.collision.nodes import SPHERE, build_tree, make_nodes
from safe_el_env.formats.geometry import shape_mesh
from safe_el_env.paper.reference import separations
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.pairs import all_pairs
from tests.helpers import (
    ARMS,
    CLUTTER,
    SIX_DOF,
    arm_env,
    assert_safe_and_needed,
    clearances,
    hold,
    joint,
    link,
    obstacle,
    robot,
    setup_of,
    small_arm,
    total,
    write_scene,
)  # fmt: skip


@pytest.mark.parametrize("arm", ARMS)
def test_each_links_cover_encloses_its_solid(tmp_path, arm):
    setup, rng = setup_of(write_scene(tmp_path, ARMS[arm], CLUTTER)), np.random.default_rng(0)
    for each, spheres in zip(setup.robot.links, setup.spheres):
        for mesh in map(shape_mesh, each.shapes):
            faces = mesh.vertices[rng.choice(mesh.faces, 1500)]
            surface = np.einsum("nk,nkj->nj", rng.dirichlet([0.5] * 3, 1500), faces)
            inside = surface + rng.random((1500, 1)) * (rng.permutation(surface) - surface)
            points = np.vstack([mesh.vertices, surface, inside])
            depths = spheres[:, 3] - np.linalg.norm(points[:, None] - spheres[:, :3], axis=2)
            assert depths.max(axis=1).min() >= 0.001  # with PyBullet's skin


@pytest.mark.parametrize(
    "mesh", ["pybullet_data/duck.obj", "pybullet_data/objects/mug.obj", "safe_el_env/assets/hoop.stl"]
)
def test_an_obstacles_pieces_hold_its_whole_surface(tmp_path, mesh):
    scale = 0.1 if "duck" in mesh else 1
    thing = load_scene(
        write_scene(tmp_path, extra=obstacle(mesh=f"package://{mesh}", scale=scale, rpy=[1, 2, 3]))
    ).obstacles[0]
    surface, rng = shape_mesh(thing.shape), np.random.default_rng(0)
    points = np.einsum("nk,nkj->nj", rng.dirichlet([0.5] * 3, 3000), surface.vertices[rng.choice(surface.faces, 3000)])
    assert separations(obstacle_pieces(thing, COARSE_TOLERANCE), points)[0].min(axis=1).max() < 1e-9


@pytest.mark.parametrize("arm", ARMS)
def test_contact_is_never_admitted_and_three_centimetres_nearly_always_are(tmp_path, arm):
    scene = write_scene(tmp_path, ARMS[arm], CLUTTER)
    qs = setup_of(scene).robot.sample(np.random.default_rng(1), 1500)
    with arm_env(scene) as env:
        world, expand = env.unwrapped.physics, env.unwrapped.setup.dynamics.expand
        table = np.array([world.place(expand(q)) or world.distances(0.03) for q in qs])
    # Some wrists are never 3 cm from their own forearm; those pairs are asked for 1 cm.
    true = table.min(axis=1)
    roomy = (table >= np.where(np.median(table[true > 0], axis=0) < 0.03, 0.01, 0.03)).all(axis=1)
    admitted = VelocityFilter.from_scene(scene).batch(qs, 0 * qs).gap >= 0
    assert (true <= 0).sum() > 100
    assert not admitted[true <= 0].any()
    assert admitted[true > 0].mean() > 0.85
    assert roomy.sum() > 300
    assert admitted[roomy].mean() >= 0.99


def test_the_tip_goes_inside_the_shelf():
    with arm_env(SIX_DOF) as env:
        arm = env.unwrapped
        kinematics = arm.setup.covers.kinematics
        _, info = env.reset(options={"q": [0, -0.2, 1.9, -0.1, -1.57, 0], "goal": [0] * 6})
        target, cost = np.array([0.8, 0.05, 0.38]), 0
        for _ in range(100):
            tip, frames = kinematics.tip(info["q"]), kinematics.frames(info["q"])
            jacobian = kinematics.jacobian(frames, arm.setup.robot.tip_body, tip[None])[0]
            info = env.step(np.linalg.pinv(jacobian) @ (target - tip) * 3)[4]
            cost += info["cost"]
    assert tip == pytest.approx(target, abs=0.01)  # 18 cm past the shelf's front
    assert cost == 0


def test_a_command_along_a_surface_slides_along_it(tmp_path):
    trimesh.creation.box([2, 2, 0.1]).subdivide().subdivide().export(tmp_path / "slab.stl")
    extra = obstacle(mesh="slab.stl", position=[0, 0, -0.05])
    with arm_env(write_scene(tmp_path, ARMS["ours"], extra, "floor = false")) as env:
        infos = hold(env, [0.6, 0.6, 0, 0, 0, 0], 70, q=[-2, 0.9, 1.2, 0, 0, 0])
    assert total(infos) == 0
    assert infos[-1]["gap"] < 0.01
    assert infos[-1]["qd"][0] == pytest.approx(0.6 * 1.425, rel=0.02)


def test_the_number_of_pieces_follows_the_shape_not_the_tessellation(tmp_path):
    counts = []
    for level in (3, 5):
        trimesh.creation.icosphere(level, 0.15).export(tmp_path / "ball.stl")
        ball = load_scene(write_scene(tmp_path, extra=obstacle(mesh="ball.stl"))).obstacles[0]
        counts.append(len(obstacle_pieces(ball, COARSE_TOLERANCE)))
    assert counts[1] < 2 * counts[0]


def stack(gap):
    """Four joints. `top` turns `gap` above `low`, and can strike the post on it."""
    post = '<collision><origin xyz="0.15 0 0.2"/><geometry><box size="0.03 0.03 0.2"/></geometry></collision></link>'
    return robot(
        link("base"), link("low", '<cylinder radius="0.05" length="0.1"/>', "0 0 0.05").replace("</link>", post),
        link("pin", '<sphere radius="0.01"/>', "0 0 0"), link("top", '<box size="0.3 0.06 0.04"/>', "0.1 0 0.02"),
        link("finger", at="0 0 0.1"), joint("j1", "base", "low"), joint("j2", "low", "pin", at="0 0 0.1", axis="0 0 1"),
        joint("j3", "pin", "top", at=f"0 0 {gap}", axis="0 0 1"), joint("j4", "top", "finger", at="0.22 0 0.05"),
    )  # fmt: skip


@pytest.mark.parametrize("kind", ["revolute", "continuous"])
def test_a_close_pair_is_guarded_exactly_and_is_not_left_out(tmp_path, kind):
    scene = write_scene(tmp_path, stack(0.005).replace('"j3" type="revolute"', f'"j3" type="{kind}"'))
    setup = setup_of(scene)
    qs = setup.robot.sample(np.random.default_rng(0), 1000)
    turned = qs + np.array([0, 0, 4 * np.pi * (kind == "continuous"), 0])
    free, admitted = clearances(scene, qs, 0.01) > 0, VelocityFilter.from_scene(scene).batch(turned, 0 * qs).gap >= 0
    assert ("top", "low") not in setup.left_out
    assert not admitted[~free].any()
    assert admitted[free].mean() > 0.8
    assert_safe_and_needed(scene)


def test_a_link_just_above_a_table_gets_a_finer_cover(tmp_path):
    table = obstacle(box=[2, 2, 0.1], position=[0, 0, -0.05])
    hub = link("hub", '<cylinder radius="0.04" length="0.1"/>', "0 0 0.05")
    joints = joint("pan", "base", "hub", at="0 0 0.006", axis="0 0 1"), joint("tilt", "hub", "arm", at="0 0 0.1")
    assert_safe_and_needed(
        write_scene(tmp_path, robot(link("base", None), hub, link("arm"), *joints), table, "floor = false")
    )


def test_hull_clearances_match_pybullet(tmp_path):
    scene = write_scene(tmp_path, ARMS["xarm"], top="floor = false")
    setup = setup_of(scene)
    links, qs = {each.name: each for each in setup.robot.links}, setup.robot.sample(np.random.default_rng(0), 200)
    sides = {name: (each.body, Hulls(each, 0.05)) for name, each in links.items()}
    pairs = [
        HullPair(Kinematics(setup.robot), *sides[a], *sides[b]) for (a, b), why in all_pairs(setup.scene) if not why
    ]
    ours = np.min([pair.clearances(qs, 0.1) for pair in pairs], axis=0) - 0.002  # less the two skins
    assert ours.clip(0) == pytest.approx(clearances(scene, qs, 0.098).clip(0), abs=2e-4)
    assert 0.05 < (ours < 0).mean() < 0.5


def test_pairs_are_left_out_only_for_a_reason_and_the_user_can_override(tmp_path):
    assert setup_of(write_scene(tmp_path, stack(-0.005))).left_out["top", "low"] == "always touching"
    start = {"q": [2.0, 0]}
    for extra, collides in (("", False), ('check_pairs = [["arm", "base"]]', True)):
        urdf = small_arm(first='<limit lower="-3.1" upper="3.1" effort="60" velocity="3"/>')
        scene = write_scene(tmp_path, urdf, extra + '\nignore_pairs = [["hand", "base"]]', "floor = false")
        with arm_env(scene, safety_filter=False) as bare, arm_env(scene) as safe:
            assert (total(hold(bare, [1, 0], 30, **start), "cost_collision") > 0) == collides
            infos = hold(safe, [1, 0], 30, **start)
        assert total(infos) == 0
        assert (infos[-1]["q"][0] < 2.9) == collides


def test_an_arm_wholly_inside_a_mesh_is_in_collision(tmp_path):
    box = trimesh.creation.box([5, 5, 5])
    trimesh.Trimesh(box.vertices, box.faces[2:]).export(tmp_path / "room.stl")  # with a hole
    scene = write_scene(tmp_path, ARMS["ours"], obstacle(mesh="room.stl"))
    result = VelocityFilter.from_scene(scene)(np.zeros(6), np.ones(6))
    assert result.gap < 0
    assert not result.feasible
    assert not result.velocity.any()
    with arm_env(scene, safety_filter=False) as env:
        assert total(hold(env, [0] * 6, 3, q=[0] * 6, goal=[1] * 6), "cost_collision") == 3
        with pytest.raises(SceneError, match="no collision-free start"):
            env.reset()
    with arm_env(write_scene(tmp_path, ARMS["ours"], obstacle(mesh="room.stl", hollow=True))) as env:
        assert total(hold(env, [0] * 6, 3, q=[0] * 6)) == 0


def test_a_hole_does_not_make_a_solid_passable(tmp_path):
    box = trimesh.creation.box(bounds=((0.3, -1, -1), (2, 1, 2)))
    trimesh.Trimesh(box.vertices, box.faces[box.face_normals[:, 0] > -0.5]).export(tmp_path / "wall.stl")
    scene = write_scene(tmp_path, extra=obstacle(mesh="wall.stl"))
    with arm_env(scene) as safe, arm_env(scene, safety_filter=False) as bare:
        infos = hold(safe, [-0.5, 0], 20, q=[1.8, 0])
        assert total(hold(bare, [-0.5, 0], 20, q=[1.8, 0]), "cost_collision") > 0
    assert total(infos) == 0
    assert 1.1 < infos[-1]["q"][0] < 1.5


def test_an_edited_file_takes_effect_in_the_physics_and_the_cache(tmp_path):
    for length, hits in ((0.1, False), (0.5, True), (0.1, False)):
        trimesh.creation.box([0.04, 0.04, length]).export(tmp_path / "part.obj")
        for hand, thing in (
            (link("hand", '<mesh filename="part.obj"/>'), {"sphere": 0.05}),
            (None, {"mesh": "part.obj"}),
        ):
            scene = write_scene(tmp_path, small_arm(hand), obstacle(**thing, position=[0, 0, 1.0]))
            with arm_env(scene, safety_filter=False) as env:
                assert (total(hold(env, [0, 0], 1, q=[0, 0], goal=[1, 1])) > 0) == hits
            assert (VelocityFilter.from_scene(scene)([0, 0], [0, 0]).gap < 0) == hits


@pytest.mark.slow
def test_a_large_mesh_loads_whole(tmp_path):
    far = trimesh.creation.icosphere(7, 0.1).apply_translation((0, 1, 1))
    near = trimesh.creation.box([0.1] * 3).apply_translation((0, 0, 0.6))
    (far + near).export(tmp_path / "large.ply")
    assert len(far.vertices) > 131_072
    scene = write_scene(tmp_path, extra=obstacle(mesh="large.ply"))
    assert clearances(scene, np.array([[1.57, 0], [0.8, 0]]), 0.1).clip(0).tolist() == [0, 0.1]
    assert VelocityFilter.from_scene(scene)([1.57, 0], [0, 0]).gap < 0


def test_shrunk_nodes_still_hold_every_sphere_below_them():
    rng = np.random.default_rng(0)
    before = build_tree(
        make_nodes(SPHERE, 300, center=rng.normal(0, 0.05, (300, 3)), radius=rng.exponential(0.02, 300))
    )
    after = shrunk(before)

    def leaves(node):
        return [*leaves(after[node["left"]]), *leaves(after[node["right"]])] if node["left"] else [node]

    inner = before["left"] > 0
    for node in after[inner]:
        away = np.array([np.linalg.norm(leaf["center"] - node["center"]) for leaf in leaves(node)])
        assert node["spread"] == pytest.approx(away.max())
        assert node["radius"] == pytest.approx((away + [leaf["radius"] for leaf in leaves(node)]).max())
    assert (after[~inner] == before[~inner]).all()
    assert (after["radius"] <= before["radius"]).all()
    assert after["radius"][inner].sum() < 0.9 * before["radius"][inner].sum()
