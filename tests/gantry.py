"""A ball on three slides, whose centre is q, so that its distances can be written down."""

import numpy as np

from safe_el_env import Shield

RADIUS, DT = 0.02, 1 / 30
BALL = f'<sphere radius="{RADIUS}"/>'
MASS = '<inertial><mass value="1"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>'


def gantry_scene(folder, tool=BALL, extra=""):
    parts = [f'<link name="base"/><link name="bridge">{MASS}</link><link name="carriage">{MASS}</link>']
    parts.append(f'<link name="tool">{MASS}<collision><geometry>{tool}</geometry></collision></link>')
    chain = ["base", "bridge", "carriage", "tool"]
    for name, parent, child, axis in zip("xyz", chain, chain[1:], ("1 0 0", "0 1 0", "0 0 1")):
        ends = f'<parent link="{parent}"/><child link="{child}"/><axis xyz="{axis}"/>'
        limit = '<limit lower="-0.5" upper="0.5" effort="100" velocity="1"/>'
        parts.append(f'<joint name="{name}" type="prismatic">{ends}{limit}</joint>')
    (folder / "gantry.urdf").write_text(f'<robot name="gantry">{"".join(parts)}</robot>')
    text = f'format = 2\nfloor = false\n[robot]\nurdf = "gantry.urdf"\nmax_speed = 0.5\n{extra}\n'
    (folder / "gantry.toml").write_text(text)
    return folder / "gantry.toml"


def gantry(folder, obstacles=None, q=(0, 0, 0), tool=BALL, extra="", dt=DT, **options):
    """Return a shield that has been reset."""
    shield = Shield(gantry_scene(folder, tool, extra), dt, **options)
    if obstacles is not None:
        shield.set_obstacles(obstacles)
    shield.reset(q)
    return shield


def wall(face, **keys):
    """Return a thick wall that fills x >= face."""
    return {"box": [0.4, 1.2, 1.2], "position": [face + 0.2, 0, 0], **keys}


def sheet(x, half=0.15, spacing=0.005):
    """Return points of the plane at x."""
    y, z = np.mgrid[-half:half:spacing, -half:half:spacing].reshape(2, -1)
    return np.column_stack([np.full(len(y), x), y, z])


def box_distance(points, box):
    """Return the signed distances of points from a box that is not turned."""
    excess = np.abs(np.subtract(points, box["position"])) - np.divide(box["box"], 2)
    return np.linalg.norm(excess.clip(0), axis=-1) + excess.max(axis=-1).clip(None, 0)


def drive(shield, steps, before=lambda: None, **command):
    """Return the positions of some steps, calling `before` ahead of each."""
    return np.array([(before(), shield.step(**command).position)[1] for _ in range(steps)])
