"""The shield in a world that changes. Exact solids are the judge."""

import numpy as np
import pytest
import trimesh

from safe_el_env import SceneError, Shield
from safe_el_env.collision.build.cloud import cloud_tree
from safe_el_env.formats.reading import DATA
from tests.helpers import ARMS, TWO_LINK, Exact, obstacle, write_scene

DT, UPRIGHT, LEAN = 1 / 30, np.array([0, -0.3, 1.2, 0, 0, 0]), np.array([0, 1.0, 0, 0, 0, 0])
TABLE = {"box": [0.6, 1, 0.05], "position": [0.7, 0, 0.3]}
SHELF = {"mesh": "package://safe_el_env/assets/shelf.stl", "position": [0.62, 0, 0]}
BALL = {"name": "ball", "sphere": 0.08, "position": [0.9, 0.5, 0.6], "max_speed": 0.5}
ROD = {"name": "rod", "cylinder": [0.01, 0.4], "position": [0, 0.2, 0], "rpy": [1.5708, 0, 0], "held_by": "tip"}


@pytest.fixture
def cell(tmp_path):
    """Return a function that writes a scene of our arm among some obstacles."""
    return lambda *things: write_scene(tmp_path, ARMS["ours"], "".join(obstacle(**x) for x in things), "format = 2")


def started(scene, q=UPRIGHT, **options):
    shield = Shield(scene, DT, **options)
    shield.reset(q)
    return shield


def run(shield, steps, velocity):
    setpoints = [shield.step(velocity=velocity) for _ in range(steps)]
    return np.array([each.position for each in setpoints]), [each.status for each in setpoints]


def tip(shield):
    return shield._setup.kinematics.tip(shield._guard.q)


@pytest.mark.parametrize("thing", [TABLE, SHELF])
def test_new_obstacles_are_kept_off_and_old_ones_are_gone(cell, thing):
    shield, exact = started(cell()), Exact(cell(thing))
    shield.set_obstacles([{key: np.array(x) if key == "position" else x for key, x in thing.items()}])
    assert 0.005 <= exact.least(run(shield, 50, LEAN)[0], 4).min() < 0.02
    shield.set_obstacles([])
    assert exact.least(run(shield, 30, LEAN)[0], 4).min() == 0


def test_an_obstacle_that_appears_against_the_arm_makes_it_brake_and_lets_it_out(cell):
    shield = started(cell())
    run(shield, 8, 0.3 * LEAN)
    thing = {"box": [0.1, 0.5, 0.5], "position": (tip(shield) + np.array([0.065, 0, 0])).tolist()}
    shield.set_obstacles([thing])
    path, statuses = run(shield, 10, 0.3 * LEAN)
    exact = Exact(cell(thing))
    assert (statuses[0], exact.distances(path[0]).min() < 0.005) == ("braking", True)
    assert exact.distances(run(shield, 30, -0.5 * LEAN)[0][-1]).min() > 0.02


def test_a_moved_mesh_stays_concave(cell):
    shield = started(cell(SHELF | {"name": "shelf", "position": [3, 0, 0], "max_speed": 0.01}))
    inside = [-0.83, -0.06, 1.53, -1.47, -0.74, 0.0]
    for x, fits in ((0.45, True), (0.2, False)):  # the hand is in a bay, or through its back
        shield.reset(inside)
        shield.move("shelf", [x, 0, 0], rpy=[0, 0, 0])
        assert (shield._guard.gap() > 0) == fits
    assert tip(shield)[0] > 0.5


@pytest.mark.parametrize("law", ["smooth", "none"])
def test_the_arm_is_at_rest_before_a_chaser_touches_it(cell, law):
    scene = cell(BALL)
    shield, exact, rng, contacts, travel = started(scene, law=law), Exact(scene), np.random.default_rng(0), 0, 0
    for _ in range(4):
        shield.reset(UPRIGHT)
        shifts, command, touching = np.zeros((2, 3)), rng.normal(size=6), False
        for _ in range(120):
            shield.move("ball", BALL["position"] + shifts[0])
            way = shield._setup.kinematics.poses(shield._guard.q)[3, :3, 3] - BALL["position"] - shifts[0]
            setpoint = shield.step(velocity=command)
            shifts[0] += 0.5 * DT * way / max(np.linalg.norm(way), 0.1)
            touches = exact.contacts.distances(setpoint.position, shifts).min() == 0
            if touches and not touching:
                contacts += 1
                assert not shield._guard.v.any()
            touching, travel = touches, travel + DT * np.linalg.norm(setpoint.velocity)
            assert setpoint.status != "lost"
    assert contacts > 0
    assert travel > 2


@pytest.mark.parametrize(
    ("jump", "lost"),
    [
        ({"position": [0.9, 0.516, 0.6]}, False),
        ({"position": [0.9, 0.54, 0.6]}, True),
        ({"position": [0.9, 0.5, 0.6], "rpy": [0, 0, 0.1]}, False),
        ({"position": [0.9, 0.5, 0.6], "rpy": [0, 0, 1]}, True),
        ({"position": [0.9, 0.5, 0.6], "velocity": [1, 0, 0]}, True),
    ],
)
def test_a_jump_is_lost_until_reset(cell, jump, lost):
    shield = started(cell(BALL))
    for _ in range(3):
        shield.move("ball", BALL["position"])
        shield.step(velocity=-LEAN)
    shield.move("ball", **jump)
    assert [status == "lost" for status in run(shield, 6, -LEAN)[1]] == [lost] * 6
    shield.reset(UPRIGHT)
    assert run(shield, 1, -LEAN)[1] == ["free"]


def test_an_old_pose_stops_the_arm(cell):
    path, statuses = run(started(cell(BALL), law="none"), 90, [0.3, 0, 0, 0, 0, 0])
    assert (statuses[0], statuses[-1], path[-1, 0] - path[-10, 0]) == ("free", "braking", 0)


def test_an_obstacle_that_has_stopped_against_the_arm_lets_it_out(cell):
    shield = started(cell())
    ball = BALL | {"position": (tip(shield) + np.array([0.08, 0, -0.03])).tolist()}
    shield.set_obstacles([ball])
    for _ in range(60):
        shield.move("ball", ball["position"])
        q = shield.step(velocity=-0.5 * LEAN).position
    assert Exact(cell(ball)).distances(UPRIGHT).min() < 0.005 < 0.02 < Exact(cell(ball)).distances(q).min()


@pytest.mark.parametrize("kind", ["shelf", "tilted plane", "volume", "one point"])
def test_every_point_lies_in_a_box_that_stays_near_the_points(kind):
    rng = np.random.default_rng(0)
    points = {
        "shelf": lambda: trimesh.sample.sample_surface(trimesh.load(DATA / "assets" / "shelf.stl"), 30_000, seed=0)[0],
        "tilted plane": lambda: rng.random((20_000, 2)) @ [[0.5, 0.3, 0], [0, 0, 0.5]],
        "volume": lambda: rng.random((2000, 3)),
        "one point": lambda: np.ones((50, 3)),
    }[kind]()
    nodes = cloud_tree(np.array(points), 0.01)
    boxes = nodes[nodes["left"] == 0]
    assert kind != "tilted plane" or len(boxes) < 20
    for point in points[:: len(points) // 50]:
        local = np.einsum("nij,nj->ni", boxes["axes"], point - boxes["center"])
        assert (np.abs(local) <= boxes["half"] + 1e-12).all(axis=1).any()
    for box in boxes[:: len(boxes) // 50 + 1]:
        corner = box["center"] + box["half"] @ box["axes"]
        assert np.linalg.norm(points - corner, axis=1).min() < 0.026


def test_a_cloud_is_kept_off_but_for_nan_rows_and_points_on_the_robot(cell):
    shield, rng = started(cell()), np.random.default_rng(0)
    table = np.column_stack([rng.uniform([0.4, -0.5], [1, 0.5], (20_000, 2)), np.full(20_000, 0.325)])
    own = [tip(shield), [0.075, 0, 0.02], [0, 0, 0.2]]
    assert shield.set_points(np.vstack([table, own, [[np.nan] * 3, [0, np.inf, 0]]]).astype(np.float32)) == 5
    path, statuses = run(shield, 50, LEAN)
    exact = Exact(cell(TABLE | {"box": [0.59, 0.99, 0.002], "position": [0.7, 0, 0.324]}))
    to_the_table = [other == "obstacle 1" for _, other in exact.names]
    assert statuses[0] == "free"
    assert 0.014 <= exact.least(path, 4)[to_the_table].min() < 0.03
    assert shield.set_points(table) == 0  # the arm has not swallowed what it stands beside
    assert shield.set_points(np.zeros((0, 3))) == 0
    assert exact.least(run(shield, 30, LEAN)[0], 4).min() == 0


@pytest.mark.parametrize("how", ["in the scene", "attached"])
def test_a_carried_rod_is_kept_off_obstacles_the_floor_and_the_arm(cell, how):
    exact, rng = Exact(cell(TABLE, ROD)), np.random.default_rng(0)
    shield, empty_handed = started(cell(TABLE, ROD)), started(cell(TABLE))
    if how == "attached":
        shield.detach("rod")
        shield.attach("rod", link="tip")
    nearest, twin = {}, []
    for _ in range(14):
        shield.reset(q := exact.free_pose(rng)), empty_handed.reset(q)
        command = rng.normal(size=6)
        for (a, b), distance in zip(exact.names, exact.least(run(shield, 70, command)[0], 2)):
            if "rod" in (a, b):
                kind = b if b in ("floor", "obstacle 1") else "arm"
                nearest[kind] = min(nearest.get(kind, 1), distance)
        twin.append(exact.least(run(empty_handed, 70, command)[0], 2).min())
    assert all(0.0049 < distance < 0.03 for distance in nearest.values()), nearest
    assert min(twin) == 0


def test_an_object_is_lifted_from_a_table_and_stays_where_it_is_put_down(cell):
    shield = started(cell(), q=[0, 0.3, 1.2, 0.07, -1.57, 0])
    at = tip(shield) - [0, 0, 0.04]
    cup = {"name": "cup", "cylinder": [0.03, 0.08], "position": at}
    shield.set_obstacles([cup, {"box": [0.3, 0.3, 0.02], "position": at - [0, 0, 0.05]}])
    shield.attach("cup", "tip")
    for speed, least, most in ((-0.1, 0, 0.02), (0.1, 0.09, 0.11)):  # it only backs out of the margin
        before = tip(shield)[2]
        for _ in range(32):
            shield.step(tip_velocity=[0, 0, speed, 0, 0, 0])
        assert least <= tip(shield)[2] - before < most
    shield.detach("cup")
    put_down = shield._world._thing("cup").source.shape.pose[:3, 3]
    assert (np.linalg.norm(put_down - tip(shield)), put_down[2] > at[2] + 0.09) == (pytest.approx(0.04), True)


def test_bad_changes_are_named_and_change_nothing(cell):
    shield = started(cell(BALL, TABLE | {"name": "table"}))
    parts = shield._guard.parts
    for change, message in (
        (lambda: shield.move("bal", [0, 0, 0]), "did you mean 'ball'"),
        (lambda: shield.move("table", [0, 0, 0]), "max_speed"),
        (lambda: shield.move("ball", [0, 0, 0], rpy=[np.nan] * 3), "rpy must be finite"),
        (lambda: shield.set_obstacles([TABLE, {"sphere": -1}]), "obstacle 2: sphere"),
        (lambda: shield.set_obstacles(TABLE), "list of dicts"),
        (lambda: shield.set_obstacles([BALL, BALL]), "is taken"),
        (lambda: shield.set_points(np.zeros((3, 5))), r"shape \(N, 3\)"),
        (lambda: shield.set_points(np.zeros((2_000_001, 3))), "limit is 2,000,000"),
        (lambda: shield.set_points(np.zeros((1, 3)), radius=-1), "radius"),
        (lambda: shield.attach("ball", "tool"), "unknown link"),
        (lambda: shield.detach("ball"), "carried"),
    ):
        with pytest.raises(ValueError, match=message):
            change()
    assert shield._guard.parts is parts
    assert parts.poses["origin"].tolist() == [BALL["position"]]


def test_a_raster_refuses_a_change_and_names_a_law_that_works(tmp_path):
    with pytest.raises(ValueError, match="use 'smooth'"):
        Shield(TWO_LINK, DT, law="nearby").set_obstacles([])
    with pytest.raises(SceneError, match="'smooth'"):
        Shield(write_scene(tmp_path, extra=obstacle(**BALL)), DT, law="reshaped")


def test_editing_an_obstacle_does_not_cover_the_robot_again(tmp_path, monkeypatch):
    Shield(write_scene(tmp_path, extra=obstacle(**TABLE), top="format = 2"), DT)
    monkeypatch.setattr("safe_el_env.collision.build.arm.ArmBuilder", None)
    assert Shield(write_scene(tmp_path, extra=obstacle(**BALL), top="format = 2"), DT).joint_names
