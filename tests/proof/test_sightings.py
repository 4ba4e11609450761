"""How old a movable obstacle's pose is, and when the obstacle counts as standing still."""

import numpy as np
import pytest
import trimesh

from tests.gantry import DT, RADIUS, drive, gantry, wall

CART = wall(0.5, name="cart", max_speed=0.3)
NO_NEWS = {
    "a reset": lambda shield: shield.reset([0, 0, 0]),
    "a reset elsewhere": lambda shield: shield.reset([0, 0.2, 0]),
    "the same list": lambda shield: shield.set_obstacles([CART]),
    "another name": lambda shield: shield.set_obstacles([CART | {"name": "trolley"}]),
    "a longer list": lambda shield: shield.set_obstacles([{"sphere": 0.1, "position": [0, 0, 2]}, CART]),
}


def moves(shield, steps=10):
    return any([shield.step(velocity=[0.1, 0, 0]).velocity.any() for _ in range(steps)])


def unseen_for_long(folder):
    """Return a shield whose cart has had the time to reach the ball."""
    shield = gantry(folder, [CART])
    shield.move("cart", CART["position"])
    drive(shield, 60, velocity=[0, 0, 0])
    assert not moves(shield)
    return shield


@pytest.mark.parametrize("call", NO_NEWS)
def test_only_a_new_pose_makes_a_sighting_younger(tmp_path, call):
    shield = unseen_for_long(tmp_path)
    NO_NEWS[call](shield)
    assert not moves(shield)
    shield.move("trolley" if call == "another name" else "cart", CART["position"])
    assert moves(shield)


def test_a_list_with_a_new_pose_is_a_sighting_of_that_cart_alone(tmp_path):
    shield = unseen_for_long(tmp_path)
    shield.set_obstacles([CART, {"name": "other", "sphere": 0.1, "position": [0, 0, 2], "max_speed": 0.3}])
    assert not moves(shield)
    shield.set_obstacles([CART | wall(0.49)])
    assert moves(shield)


def test_the_arm_is_at_rest_when_a_cart_arrives_whose_first_pose_is_sent_again_and_again(tmp_path):
    shield = gantry(tmp_path, [CART])
    path = drive(shield, 60, lambda: shield.set_obstacles([CART]), velocity=[0.1, 0, 0])[:, 0]
    gaps = 0.5 - CART["max_speed"] * DT * np.arange(1, 61) - path - RADIUS
    assert np.ptp(path[gaps < 0.005]) == 0
    assert path[-1] > 0.05


@pytest.mark.parametrize("way", [(-1, 0, 0), (0, 1, 0)], ids=["coming", "passing"])
@pytest.mark.parametrize(("speed", "uncertainty"), [(0.01, 0.003), (0.01, 0.02), (0.02, 0.01), (0.04, 0.02)])
def test_a_slow_cart_never_counts_as_standing(tmp_path, way, speed, uncertainty):
    cart = wall(RADIUS + 0.003, name="cart", max_speed=0.5, uncertainty=uncertainty)
    shield = gantry(tmp_path, [cart])
    for step in range(180):
        shield.move("cart", cart["position"] + speed * DT * step * np.array(way))
        assert not shield.step(velocity=[-0.02, 0, 0.1]).velocity.any(), f"it moves after {step * DT:.2f} s"


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize(("age", "is_resent"), [(0.05, False), (0.2, False), (0, True), (0.05, True)])
def test_the_arm_backs_all_the_way_out_from_a_parked_cart(tmp_path, age, is_resent, noise):
    rng, cart = np.random.default_rng(0), wall(RADIUS + 0.003, name="cart", max_speed=1.0, uncertainty=noise)
    shield = gantry(tmp_path, [cart])

    def track():
        seen = cart["position"] + rng.uniform(-noise, noise, 3) / np.sqrt(3)
        if is_resent:
            shield.set_obstacles([cart | {"position": seen}])
        shield.move("cart", seen, age=age)

    path = drive(shield, 450, track, position=[-0.45, 0, 0])
    assert path[-1] == pytest.approx([-0.45, 0, 0])
    wait = DT * np.flatnonzero(path[:, 0])[0]
    assert 0.5 - 2 * DT <= wait <= 0.5 + 200 * noise + age + 3 * DT


def in_the_world_frame(x):
    return {"name": "cart", "mesh": trimesh.creation.box([0.1] * 3).apply_translation([x, 0, 0]), "max_speed": 0.3}


@pytest.mark.parametrize("speed", [0.0, 0.05])
def test_a_list_with_a_new_shape_at_the_same_pose_is_a_sighting(tmp_path, speed):
    shield = gantry(tmp_path)
    for step in range(80):
        shield.set_obstacles([in_the_world_frame(0.5 + speed * DT * step)])
        shield.step(velocity=[0, 0, 0])
    assert moves(shield) == (speed > 0)


@pytest.mark.parametrize("speed", [0.0001, 0.02])
def test_a_thing_that_moves_by_changing_its_shape_does_not_stand_still(tmp_path, speed):
    shield, travel = gantry(tmp_path), 0.0
    for step in range(40):
        cart = in_the_world_frame(0.05 + RADIUS + 0.003)
        cart["mesh"].apply_translation([0, speed * DT * step, 0])
        shield.set_obstacles([cart])
        travel = -shield.step(velocity=[-0.03, 0, 0]).position[0]
    assert (travel > 0) == (speed < 0.01)


@pytest.mark.parametrize(("steps", "backs_out"), [(10, False), (20, True)])
def test_an_old_pose_does_not_date_a_stand_from_before_the_last_sighting_elsewhere(tmp_path, steps, backs_out):
    cart = wall(RADIUS + 0.003, name="cart", max_speed=0.3)
    shield, here = gantry(tmp_path, [cart]), np.array(cart["position"])
    drive(shield, 2, lambda: shield.move("cart", here + np.array([0, 0.005, 0])), velocity=[0, 0, 0])
    shield.move("cart", here, age=0.4)
    assert (drive(shield, steps, lambda: shield.move("cart", here), velocity=[-0.03, 0, 0])[-1, 0] < 0) == backs_out
