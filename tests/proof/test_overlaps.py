"""The arm gets out of an overlap and gains nothing else by it. A room around the arm is no overlap."""

import numpy as np
import pytest
import trimesh

from tests.gantry import RADIUS, drive, gantry

CUBE, ROD = '<box size="0.06 0.06 0.06"/>', '<cylinder radius="0.005" length="0.2"/>'


def block(sides, at=(0, 0, 0)):
    return trimesh.creation.box(sides).apply_translation(at)


def bracket():
    """Return one L-shaped solid: a shelf above z = 0.022, on a wall beyond x = 0.06."""
    corners = [(0.06, 0.022), (0.06, -0.2), (0.16, -0.2), (0.16, 0.122), (-0.05, 0.122), (-0.05, 0.022)]
    solid = trimesh.creation.extrude_triangulation(corners, [(0, i, i + 1) for i in range(1, 5)], 0.2)
    return solid.apply_transform([[1, 0, 0, 0], [0, 0, -1, 0.1], [0, 1, 0, 0], [0, 0, 0, 1]])


SHELVES = {
    "two parts": lambda: block([0.1, 0.1, 0.1], [0, 0, 0.072]) + block([0.1, 0.4, 0.4], [0.11, 0, 0]),
    "one part": bracket,
}


@pytest.mark.parametrize("law", ["smooth", "none"])
@pytest.mark.parametrize("name", SHELVES)
def test_an_overlap_with_a_shelf_is_no_licence_for_the_wall_of_the_same_mesh(tmp_path, name, law):
    """The cube starts 8 mm deep in the shelf, and 30 mm from the wall."""
    shield = gantry(tmp_path, [{"mesh": SHELVES[name]()}], tool=CUBE, law=law)
    assert 0.03 - drive(shield, 60, velocity=[0.1, 0, -1e-4])[:, 0].max() >= 0.005
    assert drive(shield, 60, position=[0, 0, -0.1])[-1] == pytest.approx([0, 0, -0.1])


@pytest.mark.parametrize("depth", [0.008, 0.02])
@pytest.mark.parametrize("mesh", [block([0.4] * 3), trimesh.creation.icosphere(2, 0.2)], ids=["box", "icosphere"])
def test_a_rod_whose_tip_is_in_a_mesh_goes_no_deeper_and_comes_out(tmp_path, mesh, depth):
    shield = gantry(tmp_path, [{"mesh": mesh, "position": [0, 0, depth - 0.1 - mesh.bounds[1, 2]]}], tool=ROD)
    assert drive(shield, 30, velocity=[0, 0, -0.02])[:, 2].min() > -0.001
    assert drive(shield, 90, position=[0, 0, 0.2])[-1] == pytest.approx([0, 0, 0.2])


@pytest.mark.parametrize("noise", [1e-5, 1e-3])
def test_the_arm_comes_out_of_a_board_that_is_sent_with_noise(tmp_path, noise):
    rng = np.random.default_rng(0)

    def board():
        return [{"box": [0.3, 0.3, 0.01], "position": [0.003, 0.002, -0.027 + rng.uniform(-noise, noise)]}]

    shield = gantry(tmp_path, board(), tool=CUBE)
    path = drive(shield, 90, lambda: shield.set_obstacles(board()), position=[0, 0, 0.2])
    assert path[-1] == pytest.approx([0, 0, 0.2])
    assert path[:, 2].min() >= -2 * noise


def thick_room():
    inner = block([0.6] * 3)
    inner.invert()
    return inner + block([0.8] * 3)


ROOMS = {
    "a hollow box": lambda: (block([0.6] * 3), True),
    "a hollow ball": lambda: (trimesh.creation.icosphere(3, 0.3), True),
    "thick walls": lambda: (thick_room(), False),
}


@pytest.mark.parametrize("is_in_the_file", [False, True], ids=["sent", "in the scene file"])
@pytest.mark.parametrize("name", ROOMS)
def test_a_closed_room_is_a_fence(tmp_path, name, is_in_the_file):
    mesh, is_hollow = ROOMS[name]()
    if is_in_the_file:
        mesh.export(tmp_path / "room.stl")
        shield = gantry(tmp_path, extra=f'[[obstacles]]\nmesh = "room.stl"\nhollow = {str(is_hollow).lower()}')
    else:
        shield = gantry(tmp_path, [{"mesh": mesh, "hollow": is_hollow}])
    assert shield.clearance([0, 0, 0]) == pytest.approx(0.3 - RADIUS, abs=0.01)
    assert drive(shield, 60, position=[0.45, 0, 0])[:, 0].max() + RADIUS == pytest.approx(0.285, abs=0.01)
    assert drive(shield, 60, position=[0, 0.1, 0.1])[-1] == pytest.approx([0, 0.1, 0.1])
    shield.set_obstacles([])
    assert drive(shield, 60, position=[0.45, 0, 0])[-1] == pytest.approx([0.45, 0, 0])
