"""The filter and its judge share one parse of the URDF, so an independent reader checks it on random trees."""

import io

import numpy as np
import pytest
import yourdfpy

from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.file import load_scene
from tests.helpers import robot, write_scene

JOINTS = 10


def words(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def origin(rng):
    keys = {"xyz": rng.uniform(-0.3, 0.3, 3), "rpy": rng.uniform(-3, 3, 3)}
    stated = " ".join(f'{key}="{words(value)}"' for key, value in keys.items() if rng.random() < 0.8)
    return f"<origin {stated}/>" if stated else ""


def random_link(rng, name):
    spread = rng.normal(0, 0.1, (3, 6))
    tensor = np.trace(spread @ spread.T) * np.eye(3) - spread @ spread.T
    inertia = " ".join(f'i{"xyz"[i]}{"xyz"[j]}="{tensor[i, j]}"' for i in range(3) for j in range(i, 3))
    inertial = f'<inertial>{origin(rng)}<mass value="{rng.uniform(0.1, 3)}"/><inertia {inertia}/></inertial>'
    solid = f'<collision>{origin(rng)}<geometry><box size="0.1 0.2 0.3"/></geometry></collision>'
    return f'<link name="{name}">{inertial}{solid}</link>'


def random_tree(rng):
    """Return a URDF, and joints to lock. j2 follows j1, which follows j0; other followers come by chance."""
    parts, leaders, locked = [random_link(rng, "l0")], [], {}
    for i in range(JOINTS):
        kind = rng.choice(["revolute", "prismatic", *(["continuous", "fixed"] if i > 2 else [])])
        inner = f'<parent link="l{rng.integers(i + 1)}"/><child link="l{i + 1}"/>{origin(rng)}'
        direction = rng.normal(size=3)
        if rng.random() < 0.6:
            inner += f'<axis xyz="{words(direction / np.linalg.norm(direction))}"/>'
        lower, upper, effort, velocity = rng.uniform([-2, 0.7, 10, 1], [-0.7, 2, 90, 4])
        inner += f'<limit lower="{lower}" upper="{upper}" effort="{effort}" velocity="{velocity}"/>'
        if kind != "fixed" and (i in (1, 2) or (i > 2 and rng.random() < 0.3)):
            leader = f"j{i - 1}" if i < 3 else rng.choice(leaders)
            ratio, offset = rng.choice([-1, 1]) * rng.uniform(0.5, 1.5), rng.uniform(-0.05, 0.05)
            inner += f'<mimic joint="{leader}" multiplier="{ratio}" offset="{offset}"/>'
        elif kind != "fixed" and i and rng.random() < 0.3:
            locked[f"j{i}"] = rng.uniform(-0.5, 0.5)
        if kind in ("revolute", "prismatic"):
            leaders.append(f"j{i}")
        parts += [random_link(rng, f"l{i + 1}"), f'<joint name="j{i}" type="{kind}">{inner}</joint>']
    return robot(*rng.permutation(parts)), locked


class Reference:
    """The tree as yourdfpy reads it. It follows one <mimic> only, so followers are given their positions here."""

    def __init__(self, text, names, locked):
        self.urdf = yourdfpy.URDF.load(io.BytesIO(text.encode()), build_scene_graph=False, load_meshes=False)
        self.mimics = {joint.name: joint.mimic for joint in self.urdf.robot.joints if joint.mimic}
        for joint in self.urdf.robot.joints:
            joint.mimic = None
        self.urdf = yourdfpy.URDF(self.urdf.robot, load_meshes=False)
        self.names, self.locked = names, locked

    def position(self, name, q):
        if name in self.mimics:
            mimic = self.mimics[name]
            return mimic.multiplier * self.position(mimic.joint, q) + mimic.offset
        return self.locked[name] if name in self.locked else float(q[self.names.index(name)])

    def poses(self, q):
        self.urdf.update_cfg({name: self.position(name, q) for name in self.urdf.actuated_joint_names})
        return {name: self.urdf.get_transform(name, "l0") for name in self.urdf.link_map}


@pytest.fixture(params=range(12))
def tree(request, tmp_path):
    rng = np.random.default_rng(request.param)
    text, locked = random_tree(rng)
    keys = ", ".join(f"{name} = {position}" for name, position in locked.items())
    ours = load_scene(write_scene(tmp_path, text, f'locked = {{ {keys} }}\ntip = "l3"')).robot
    return ours, Reference(text, ours.joint_names, locked), ours.sample(rng, 3)


def placed(pose, element):
    return pose if element.origin is None else pose @ element.origin


def test_shapes_the_tip_and_its_jacobian_are_where_the_other_reader_has_them(tree):
    ours, theirs, qs = tree
    kinematics = Kinematics(ours)
    assert len(ours.links) == JOINTS + 1
    for q in qs:
        poses, expected = kinematics.poses(q), theirs.poses(q)
        for link in ours.links:
            solid = theirs.urdf.link_map[link.name].collisions[0]
            assert poses[link.body] @ link.shapes[0].pose == pytest.approx(placed(expected[link.name], solid), abs=1e-7)
        tip = kinematics.tip(q)
        assert tip == pytest.approx(expected["l3"][:3, 3], abs=1e-7)
        slopes = [(theirs.poses(q + d)["l3"] - theirs.poses(q - d)["l3"])[:3, 3] / 2e-3 for d in 1e-3 * np.eye(len(q))]
        jacobian = kinematics.jacobian(kinematics.frames(q), ours.tip_body, tip[None])[0]
        assert jacobian == pytest.approx(np.transpose(slopes), abs=1e-4)


def moments(mass, center, rotation, tensor):
    """Return the mass, and its first and second moments about the world's origin."""
    second = rotation @ tensor @ rotation.T + mass * (center @ center * np.eye(3) - np.outer(center, center))
    return np.r_[mass, mass * center, second.ravel()]


def test_each_body_has_the_mass_and_inertia_of_its_links(tree):
    ours, theirs, qs = tree
    poses, expected = Kinematics(ours).poses(qs[0]), theirs.poses(qs[0])
    for index, body in enumerate(ours.bodies[1:], 1):
        total = 0
        for name in [link.name for link in ours.links if link.body == index]:
            inertial = theirs.urdf.link_map[name].inertial
            pose = placed(expected[name], inertial)
            total += moments(inertial.mass, pose[:3, 3], pose[:3, :3], inertial.inertia)
        center = (poses[index] @ np.r_[body.com, 1])[:3]
        assert moments(body.mass, center, poses[index][:3, :3], body.inertia) == pytest.approx(total, abs=1e-6)


def test_the_limits_are_the_widest_that_keep_every_joint_within_its_own(tree):
    ours, theirs, _ = tree
    joints, zero = [theirs.urdf.joint_map[body.joint] for body in ours.bodies[1:]], np.zeros(len(ours.joint_names))
    for body, joint in zip(ours.bodies[1:], joints):
        ends = (-np.inf, np.inf) if joint.type == "continuous" else (joint.limit.lower, joint.limit.upper)
        assert (body.lower, body.upper) == ends
        assert (body.max_velocity, body.max_torque) == (joint.limit.velocity, joint.limit.effort)
    for j, unit in enumerate(np.eye(len(zero))):
        rates = {x.name: abs(theirs.position(x.name, unit) - theirs.position(x.name, zero)) for x in joints}
        assert max(ours.max_velocity[j] * rates[x.name] / x.limit.velocity for x in joints) == pytest.approx(1)
        bounded = [x for x in joints if rates[x.name] and x.type != "continuous"]
        assert np.isfinite([ours.lower[j], ours.upper[j]]).tolist() == [bool(bounded)] * 2
        for end in (ours.lower[j], ours.upper[j]) if bounded else ():
            at = [(x.limit, theirs.position(x.name, end * unit)) for x in bounded]
            assert min(min(p - limit.lower, limit.upper - p) for limit, p in at) == pytest.approx(0, abs=1e-9)
