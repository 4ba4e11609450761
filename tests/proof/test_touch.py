"""The hand reaches true contact with what it may touch, goes at most 5 mm beyond its surface, and never through."""

import numpy as np
import pytest
import trimesh

from safe_el_env import SceneError, SceneWarning, Shield
from safe_el_env.collision.build.cores import link_core
from safe_el_env.formats.geometry import convex_hull, shape_mesh, spiral
from safe_el_env.formats.shapes import Shape
from safe_el_env.scene.model import SKIN, Link
from tests.gantry import BALL, DT, RADIUS, drive, gantry, wall
from tests.helpers import ARMS, Exact, obstacle, write_scene

DEPTH, FACE = 0.005, 0.1
LAWS = ["smooth", "none", lambda state: state.command]
CUBE, BLADE = '<box size="0.04 0.04 0.04"/>', '<box size="0.002 0.02 0.03"/>'  # the blade's flat side faces along x
DOWN = [0, 0.35, 0, -2.4, 0, 2.75, 0.785, 0.04]  # a Panda's fingers are 9 cm above the floor


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("tool", "half"), [(BALL, RADIUS), (CUBE, 0.02)])
def test_it_reaches_contact_and_leaves_it_where_it_would_otherwise_keep_the_margin(tmp_path, law, tool, half):
    deepest = {}
    for touch in (True, False):
        shield = gantry(tmp_path, [wall(FACE, touch=touch)], tool=tool, law=law)
        deepest[touch] = drive(shield, 90, velocity=[0.4, 0, 0])[:, 0].max() + half - FACE
        assert drive(shield, 20, velocity=[-0.2, 0, 0])[-1, 0] < FACE - half - 0.08
    assert 0 < deepest[True] <= DEPTH
    assert deepest[False] <= -0.005


@pytest.mark.parametrize(("tool", "half"), [(BALL, RADIUS), (CUBE, 0.02)])
def test_it_slides_without_losing_contact(tmp_path, tool, half):
    shield = gantry(tmp_path, [wall(FACE, touch=True)], tool=tool)
    drive(shield, 60, velocity=[0.1, 0, 0])
    path = drive(shield, 60, velocity=[0.1, 0.1, 0])
    assert (path[:, 0] + half > FACE).all() and (path[:, 0] + half <= FACE + DEPTH).all()
    assert path[-1, 1] > 0.9 * 0.1 * 60 * DT


def test_it_reaches_a_mesh(tmp_path):
    drum = {"mesh": trimesh.creation.cylinder(0.2, 0.3, 40), "position": [FACE + 0.2, 0, 0], "touch": True}
    shield = gantry(tmp_path, [drum])
    assert 0 < drive(shield, 90, velocity=[0.1, 0, 0])[:, 0].max() + RADIUS - FACE <= DEPTH
    assert shield.step(velocity=[-0.1, 0, 0]).status != "braking"  # as it would be, if it were taken to be inside


THIN = {
    "sheet": {"box": [0.0002, 0.5, 0.5]},
    "wire": {"cylinder": [0.0001, 0.5]},
    "needle": {"cylinder": [0.0001, 0.0002]},
    "open mesh": {"mesh": trimesh.Trimesh([[0, -1, -1], [0, 1, -1], [0, 0, 1]], [[0, 1, 2]]), "hollow": True},
}


@pytest.mark.parametrize("thing", THIN)
def test_a_thin_finger_never_passes_through_a_thin_thing(tmp_path, thing):
    shield, rng = gantry(tmp_path, [THIN[thing] | {"touch": True}], tool=BLADE, law="none"), np.random.default_rng(0)
    for y, z in rng.uniform(-0.006, 0.006, (20, 2)):
        shield.reset([-0.05, y, z])
        assert -0.004 < drive(shield, 30, velocity=[0.5, 0, 0])[:, 0].max() < 0
    shield.set_obstacles([])
    assert drive(shield, 30, velocity=[0.5, 0, 0])[-1, 0] > 0.1


def test_a_wire_does_not_slip_through_the_seam_between_two_shapes(tmp_path):
    halves = f'{CUBE}</geometry></collision><collision><origin xyz="0 0.04 0"/><geometry>{CUBE}'
    shield = gantry(tmp_path, [THIN["wire"] | {"position": [FACE, 0.02, 0], "touch": True}], tool=halves, law="none")
    assert FACE - 0.025 < drive(shield, 60, velocity=[0.3, 0, 0])[:, 0].max() < FACE + 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_core_is_below_the_surface_and_within_the_depth_of_it_in_every_direction(seed):
    rng, directions = np.random.default_rng(seed), spiral(3000)
    shape = Shape("mesh", np.eye(4), mesh=convex_hull(rng.normal(size=(12, 3)) * rng.uniform(0.004, 0.02, 3)))
    tree, protrusion = link_core(Link("random", 1, [shape], []))
    leaves = tree[tree["left"] == 0]
    of_spheres = (leaves["center"] @ directions.T + leaves["radius"][:, None]).max(axis=0)
    below = (shape_mesh(shape).vertices @ directions.T).max(axis=0) - of_spheres
    assert below.max() + SKIN <= DEPTH
    assert below.min() > -protrusion > -0.0005  # a knife edge may need finer spheres than the budget has


@pytest.mark.slow
def test_a_link_that_is_too_thin_for_contact_is_named(tmp_path):
    with pytest.warns(SceneWarning, match="'tool' is too thin .* mm short"):
        gantry(tmp_path, [wall(FACE, touch=True)], tool='<box size="0.0002 0.02 0.03"/>')


def test_a_load_is_set_down_and_keeps_the_margin_from_all_else(tmp_path):
    load = {"name": "load", "sphere": 0.03, "position": [0.04, 0, 0]}
    shield = gantry(tmp_path, [load, wall(FACE, touch=True), {"box": [1, 0.1, 1], "position": [0, 0.15, 0]}])
    shield.attach("load", "tool")
    path = drive(shield, 90, velocity=[0.1, 0.1, 0])
    assert 0 < path[:, 0].max() + 0.07 - FACE <= DEPTH
    assert 0.005 <= 0.1 - 0.03 - path[:, 1].max() < 0.012


def panda(folder, top, things=""):
    extra = f'gripper = ["panda_finger_joint1"]\ntip = "panda_grasptarget"\n{things}'
    return write_scene(folder, ARMS["panda"], extra, f"format = 2\n{top}")


def test_on_the_floor_the_fingers_touch_and_close_and_the_rest_keeps_the_margin(tmp_path):
    exact = Exact(panda(tmp_path, ""))
    shield, rng = Shield(panda(tmp_path, "touch_floor = true"), DT), np.random.default_rng(0)
    shield.reset(DOWN)
    pressed = drive(shield, 60, tip_velocity=[0, 0, -0.2, 0, 0, 0])[-1]
    closed = drive(shield, 15, position=[*pressed[:7], 0])[-1]
    assert closed[7] == 0 and exact.distances(closed).min() == 0
    path = np.vstack([drive(shield, 30, velocity=rng.normal(size=8) + 3 * np.eye(8)[1]) for _ in range(8)])
    hand = {link.name for link in exact.robot.links if link.body in exact.robot.hand_bodies()}
    of_the_rest = [a not in hand and b == "floor" and a != "panda_link1" for a, b in exact.names]
    assert exact.least(path)[of_the_rest].min() >= 0.005


def test_a_robot_that_the_table_holds_back_is_not_lost(tmp_path):
    shield, q = gantry(tmp_path, [wall(FACE, touch=True)]), np.zeros(3)
    for _ in range(90):
        position, _, status = shield.step(velocity=[0.2, 0.05, 0], measured=q)
        q = np.minimum(position, [FACE - RADIUS, 1, 1])
    assert status == "steered" and position[0] > q[0]


def test_a_free_object_is_met_slowly_wherever_it_is_said_to_be_and_can_be_carried(tmp_path):
    ball = obstacle(name="ball", sphere=0.03, position=[0, 0.3, 0], mass=0.1).replace("obstacles", "objects")
    shield = gantry(tmp_path, [wall(0.3, touch=True)], extra=ball)
    shield.step(velocity=[0, 0, 0])
    shield.move("ball", [FACE + 0.03, 0, 0])
    x = drive(shield, 60, position=[FACE - RADIUS + 0.002, 0, 0])[-1, 0]
    assert x > FACE - RADIUS and not shield.is_clear([x, 0, 0], [x + 0.005, 0, 0])
    shield.attach("ball", "tool")
    assert 0 < drive(shield, 90, velocity=[0.2, 0, 0])[-1, 0] + (FACE + 0.06 - x) - 0.3 <= DEPTH
    shield.detach("ball")
    shield.move("ball", [0, 0.3, 0])
    assert shield.step(velocity=[0.1, 0, 0]).status != "lost"


@pytest.mark.parametrize(
    ("top", "things", "message"),
    [
        ("floor = false\ntouch_floor = true", "", "touch_floor must be false while there is no floor"),
        ("", obstacle(sphere=0.1, touch="yes"), "touch must be true or false"),
        ("", obstacle(sphere=0.1, touch=True, held_by="panda_hand"), "may touch it already"),
        ("", "[[objects]]\nsphere = 0.1", "object 1: mass must be a finite number above 0, but it is missing"),
        ("", "[objects]\nsphere = 0.1", r"write \[\[objects\]\]"),
        ("", "[[objects]]\nsphere = 0.1\nmass = 1\nmax_speed = 1", "unknown key 'max_speed'"),
        ("", '[[objects]]\nsphere = 0.1\nmass = 1\nname = "floor"', "is taken"),
    ],
)
def test_a_bad_key_is_named(tmp_path, top, things, message):
    with pytest.raises(SceneError, match=message):
        Shield(panda(tmp_path, top, things), DT)
