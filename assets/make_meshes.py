"""Write the obstacle meshes of this folder. Run it from anywhere: python assets/make_meshes.py"""

from pathlib import Path

import trimesh

HERE = Path(__file__).parent
DEPTH, WIDTH, HEIGHT, BOARD = 0.3, 0.7, 0.9, 0.02

# A shelf with three bays, open towards -x, standing on z = 0.
boards = [((0, -WIDTH / 2, z), (DEPTH, WIDTH / 2, z + BOARD)) for z in (0.0, 0.26, 0.58, HEIGHT - BOARD)]
boards += [((0, y, 0), (DEPTH + BOARD / 2, y + BOARD, HEIGHT)) for y in (-WIDTH / 2 - BOARD / 2, WIDTH / 2 - BOARD / 2)]
boards += [((DEPTH - BOARD / 2, -WIDTH / 2, 0), (DEPTH + BOARD / 2, WIDTH / 2, HEIGHT))]
trimesh.util.concatenate([trimesh.creation.box(bounds=board) for board in boards]).export(HERE / "shelf.stl")

# A hoop of 12 mm rod on a post, standing on z = 0 in the plane x = 0.
ring = trimesh.creation.torus(0.16, 0.006, major_sections=24, minor_sections=6)
ring.apply_transform(trimesh.geometry.align_vectors((0, 0, 1), (1, 0, 0))).apply_translation((0, 0, 0.6))
post = trimesh.creation.cylinder(0.006, segment=((0, 0, 0), (0, 0, 0.44)), sections=6)
(ring + post).export(HERE / "hoop.stl")
