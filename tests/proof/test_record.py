"""The errors of a scene that is sent again and again never add up, and what has gone does not hold the arm."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.gantry import RADIUS, drive, gantry, sheet, wall

POST = 0.04  # the radius of a ball or an upright drum at the origin
UNEVEN = 0.002  # how much further the cover of the gantry's ball stands out on one side than on another
FAR_OFF = {"box": [0.1, 0.1, 0.1], "position": [0, 0, 2]}
SMALL_WALL = {"name": "wall", "box": [0.1, 0.2, 0.2], "position": [0.3, 0, 0]}
ALONG, ACROSS = np.array([[1, 1, 0], [1, -1, 0]]) / np.sqrt(2)


def as_commanded(state):
    return state.command


def error(rng, most):
    """Return a shift that is no longer than `most`."""
    way = rng.normal(size=3)
    return most * rng.uniform(0.5, 1) * way / np.linalg.norm(way)


def spiral_in(shield, q, send, steps, speed, inward):
    """Circle the post while bearing in on it, and then leave. Return the least gap, and the last."""
    gaps = []
    for step in range(steps + 200):
        send()
        out = np.array([q[0], q[1], 0]) / np.hypot(*q[:2])
        velocity = speed * np.array([-out[1], out[0], 0]) - inward * out if step < steps else 0.03 * out
        q = shield.step(velocity=velocity).position
        gaps.append(np.hypot(*q[:2]) - POST - RADIUS)
    return min(gaps), gaps[-1]


def rub(shield, q, send, along, inward, steps, stroke=0.04):
    """Go to and fro while bearing in on something. Return the positions."""
    path, way = [np.asarray(q)], 1
    for _ in range(steps):
        send()
        way = -np.sign(offset) if abs(offset := (path[-1] - q) @ along) > stroke else way
        path.append(shield.step(velocity=0.15 * way * along + inward).position)
    return np.array(path)


def ball(rng, most):
    return {"sphere": POST, "position": error(rng, most)}


def drum(rng, most):
    return {"cylinder": [POST, 0.3], "position": error(rng, most), "rpy": [0, 0, rng.uniform(0, 2 * np.pi)]}


@pytest.mark.parametrize(
    ("shape", "law", "is_shuffled"),
    [(ball, "none", False), (ball, as_commanded, False), (ball, "none", True), (drum, "none", False)],
)
def test_an_error_within_the_stated_uncertainty_costs_nothing(tmp_path, shape, law, is_shuffled):
    rng, q = np.random.default_rng(0), [0.13, 0, 0]
    shield = gantry(tmp_path, q=q, law=law, margin=0.005)

    def send():
        things = [shape(rng, 0.02) | {"uncertainty": 0.02}, FAR_OFF]
        if is_shuffled:
            things = [things[i] | {"name": f"thing {rng.integers(10**9)}"} for i in rng.permutation(2)]
        shield.set_obstacles(things)

    least, last = spiral_in(shield, q, send, 700, speed=0.2, inward=0.04)
    assert 0.005 <= least < 0.06
    assert last > 0.1


@pytest.mark.parametrize("shape", [ball, drum])
def test_an_error_that_is_not_stated_costs_only_itself(tmp_path, shape):
    rng, q, margin, most = np.random.default_rng(0), [0.09, 0, 0], 0.01, 0.008
    shield = gantry(tmp_path, q=q, law="none", margin=margin)
    least, last = spiral_in(shield, q, lambda: shield.set_obstacles([shape(rng, most)]), 600, speed=0.2, inward=0.02)
    assert margin - most <= least < 0.025
    assert last > 0.1


@pytest.mark.parametrize("gap", [0.04, 0.011], ids=["from outside the margin", "from inside"])
def test_the_errors_of_a_parked_cart_do_not_add_up(tmp_path, gap):
    rng, q, margin, most = np.random.default_rng(0), [POST + RADIUS + gap, 0, 0], 0.01, 0.01
    cart = {"name": "cart", "sphere": POST, "position": [0, 0, 0], "max_speed": 0.1, "uncertainty": most}
    shield = gantry(tmp_path, [cart], q, law="none", margin=margin)
    least, last = spiral_in(shield, q, lambda: shield.move("cart", error(rng, most)), 3000, speed=0.03, inward=0.002)
    assert (margin if gap > margin + 2 * most else gap - 2 * most - UNEVEN) <= least < 0.039
    assert last > 0.1


def plate(yaw, tilt=0.0, lift=0.0):
    """Return an upright plate, 2 cm thick, through the origin. A `tilt` of 1 moves its edge by 0.15."""
    turn = Rotation.from_euler("ZX", [yaw, tilt])
    return {"box": [0.6, 0.02, 0.3], "position": [0, 0, lift], "quat_xyzw": turn.as_quat()}


@pytest.mark.parametrize("order", [1, -1])
def test_crossed_plates_do_not_share_a_record(tmp_path, order):
    """They have the same bounding box. The one that the ball is not near changes first."""
    rng, gap, most = np.random.default_rng(0), 0.008, 0.002
    q = 0.2 * ALONG + (0.01 + RADIUS + gap) * ACROSS
    shield = gantry(tmp_path, [plate(-np.pi / 4), plate(np.pi / 4)][::order], q, law="none", margin=0.01)

    def send(share=1):
        tilt = share * rng.uniform(-most, most) / 0.151
        shield.set_obstacles([plate(-np.pi / 4, lift=1e-4), plate(np.pi / 4, tilt)][::order])

    send(0)
    path = rub(shield, q, send, np.array([0, 0, 1]), -0.001 * ACROSS, 900)
    assert (path @ ACROSS).min() - 0.01 - RADIUS >= gap - 2 * most
    assert drive(shield, 30, send, velocity=0.1 * ACROSS)[-1] @ ACROSS > 0.1


@pytest.mark.parametrize("as_points", [False, True], ids=["boxes", "points"])
def test_a_thing_that_appears_inside_the_margin_of_another_gets_its_own_record(tmp_path, as_points):
    """The ball is in the margin of a wall behind it throughout. Another appears ahead, and tilts anew each time."""
    rng, margin, most, behind, ahead, thickness = np.random.default_rng(0), 0.06, 0.008, -0.035, 0.11, 0.003
    shield = gantry(tmp_path, law="none", margin=margin)

    def send(count=2):
        walls = [(behind, 0), (ahead, rng.uniform(-most, most) / 0.051)][:count]
        if as_points:
            sheets = [Rotation.from_euler("z", yaw).apply(sheet(0, 0.05)) + np.array([x, 0, 0]) for x, yaw in walls]
            shield.set_points(np.vstack(sheets), radius=thickness, padding=thickness)
        else:
            sides = [2 * thickness, 0.1, 0.1]
            shield.set_obstacles([{"box": sides, "position": [x, 0, 0], "rpy": [0, 0, yaw]} for x, yaw in walls])

    drive(shield, 3, lambda: send(1), velocity=[0, 0, 0])
    path = rub(shield, np.zeros(3), send, np.array([0, 1, 0]), [0.008, 0, 0], 400, stroke=0.015)
    assert margin - most <= ahead - thickness - RADIUS - path[:, 0].max() < margin + 0.015


def test_a_plate_that_has_gone_does_not_hold_a_ball_in_the_margin_of_the_other(tmp_path):
    crossed, q = [plate(np.pi / 4), plate(-np.pi / 4)], 0.06 * ALONG + (0.01 + RADIUS + 0.003) * ACROSS
    ends = []
    for things in (crossed, crossed[:1]):
        shield = gantry(tmp_path, crossed, q, law="none")
        shield.set_obstacles(things)
        ends.append(drive(shield, 60, velocity=-0.1 * ALONG + 1e-4 * ACROSS)[-1] @ ALONG)
    assert ends[0] >= 0.01 + RADIUS + 0.005
    assert ends[1] < -0.1


def test_a_stray_point_does_not_hold_a_ball_in_the_margin_of_the_rest_of_the_cloud(tmp_path):
    shield, wall = gantry(tmp_path, law="none"), sheet(RADIUS + 0.018, half=0.05)
    assert shield.set_points(np.vstack([wall, [-RADIUS - 0.018, 0, 0]]), radius=0.01, padding=0.01) == 0
    assert drive(shield, 60, lambda: shield.set_points(wall), position=[-0.2, 0, 0])[-1] == pytest.approx([-0.2, 0, 0])


@pytest.mark.parametrize("law", ["smooth", "none"])
def test_sliding_inside_the_margin_of_a_table_that_never_changes_keeps_nothing_else_on_record(tmp_path, law):
    table = {"box": [1, 1, 0.1], "position": [0, 0, -0.058 - RADIUS]}
    shield = gantry(tmp_path, [table, wall(0.25, uncertainty=0.08)], margin=0.01, law=law)
    drive(shield, 10, velocity=[0.05, 0, 0])
    shield.set_obstacles([table, wall(0.25)])
    assert 0.01 < 0.25 - RADIUS - drive(shield, 100, velocity=[0.1, 0, 0])[-1, 0] < 0.02


def zigzag(shield, reach, keys=lambda step: {}, between=lambda step: None):
    """Return the least true gap of what reaches ahead of q. Each version is within 7.5 mm of a wall at x = 0.25."""
    path = [drive(shield, 60, velocity=[0.02, 0, 0])[-1]]
    for step in range(500):
        side = 1 if step // 10 % 2 else -1
        shield.set_obstacles([SMALL_WALL | {"rpy": [0, 0, 0.04 * side], "position": [0.297, 0, 0]} | keys(step)])
        between(step)
        path.append(shield.step(velocity=np.array([0.0025, -0.08 * side, 0]) * (step % 10 < 7)).position)
    assert path[0][0] > 0.22 - reach and drive(shield, 30, velocity=[-0.03, 0, 0])[-1, 0] < path[-1][0] - 0.01
    return 0.25 - reach - np.max(path, axis=0)[0]


def test_errors_do_not_add_up_if_a_thing_is_sent_now_with_a_max_speed_and_now_without(tmp_path):
    shield = gantry(tmp_path, [SMALL_WALL], [0.21, 0, 0], law="none", margin=0.01)
    assert zigzag(shield, RADIUS, lambda step: {"max_speed": 0.001} if step % 10 == 8 else {}) > 0.01 - 0.0075


def test_errors_do_not_add_up_for_a_load_that_is_put_down_and_picked_up_again(tmp_path):
    def slip(step):
        if step % 10 == 9:
            shield.detach("load")
            shield.attach("load", "tool")

    load = {"name": "load", "box": [0.06] * 3, "position": [0.2, 0, 0]}
    shield = gantry(tmp_path, [SMALL_WALL, load], [0.12, 0, 0], law="none", margin=0.01)
    shield.attach("load", "tool")
    assert zigzag(shield, 0.11, between=slip) > 0.01 - 0.0075


def test_a_change_of_touch_costs_twice_the_error_at_most(tmp_path):
    shield = gantry(tmp_path, [SMALL_WALL], [0.21, 0, 0], law="none", margin=0.01)
    assert zigzag(shield, RADIUS, lambda step: {"touch": step == 99}) > 0.01 - 3 * 0.0075


def test_an_earlier_version_under_another_name_does_not_hold_the_arm_that_has_picked_it_up(tmp_path):
    def scene(name, shift):
        block = {"name": name, "box": [0.02] * 3, "position": [RADIUS + 0.025 + shift, 0, 0]}
        return [block, {"box": [1, 1, 0.1], "position": [0, 0, shift - 0.058 - RADIUS]}]

    shield = gantry(tmp_path, scene("track 7", 0), law="none", margin=0.02)
    drive(shield, 3, velocity=[-0.005, 0, 0.005])
    shield.set_obstacles(scene("track 8", 0.001))
    shield.attach("track 8", "tool")
    assert drive(shield, 30, velocity=[0.1, 0, 0])[-1, 0] > 0.08
