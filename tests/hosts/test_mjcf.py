"""An MJCF file gives the robot that MuJoCo makes of it."""

import re
from dataclasses import replace

import mujoco
import numpy as np
import pytest

from safe_el_env import SceneError, SceneWarning, Shield
from safe_el_env.cli.main import main
from safe_el_env.formats.geometry import shape_mesh, transform
from safe_el_env.robot.dynamics import Dynamics
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.file import load_scene
from safe_el_env.scene.pairs import all_pairs
from tests.helpers import assert_safe_and_needed, obstacle
from tests.hosts import models

GEOMS = {
    "sphere": 'size="0.03"', "capsule": 'size="0.02 0.05"', "cylinder": 'size="0.03 0.04"',
    "box": 'size="0.02 0.03 0.05"', "ellipsoid": 'size="0.02 0.03 0.06"', "mesh": 'mesh="wedge"',
}  # fmt: skip
ASSET = '<asset><mesh name="wedge" vertex="0 0 0  1 0 0  0 2 0  0 0 3  1 1 1" scale="0.03 0.03 0.03"/></asset>'


def scene_of(folder, text, extra=""):
    (folder / "robot.xml").write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / "scene.toml").write_text(f'format = 2\n[robot]\nmjcf = "robot.xml"\n{extra}\n')
    return folder / "scene.toml"


def chain(first='<joint name="a"/>', geom='<geom size="0.05"/>', more="", world=""):
    return f"""<mujoco><compiler angle="radian"/><default><joint axis="0 1 0"/></default><worldbody>{world}
    <body name="one" pos="0 0 1">{first}{geom}
    <body name="two" pos="0.3 0 0"><joint name="b" range="-2 2"/><geom size="0.05"/>
    <body name="three" pos="0.3 0 0"><joint name="c" range="-2 2"/><geom name="end" size="0.05"/>
    </body></body></body></worldbody>{more}</mujoco>"""


def random_tree(rng):
    """Bodies have up to three joints, each off the origin and with a `ref`. The last joint follows the first."""
    joints, parents = [], [-1, *(rng.integers(k) for k in range(1, 7))]

    def numbers(count, scale=1.0):
        return " ".join(map(str, rng.uniform(-scale, scale, count)))

    def body(k):
        own = ""
        for _ in range(rng.integers(k == 0, 4) + (k == 6)):
            joints.append(f"j{len(joints)}")
            own += f'<joint name="{joints[-1]}" type="{rng.choice(["hinge", "hinge", "slide"])}" range="-2 2" '
            own += f'pos="{numbers(3, 0.1)}" axis="{numbers(3)}" ref="{numbers(1, 0.5)}"/>'
        kind = rng.choice(list(GEOMS))
        own += f'<geom type="{kind}" {GEOMS[kind]} pos="{numbers(3, 0.1)}" quat="{numbers(4)}"/>'
        children = "".join(body(child) for child, parent in enumerate(parents) if parent == k)
        return f'<body name="b{k}" pos="{numbers(3, 0.3)}" quat="{numbers(4)}">{own}{children}</body>'

    bodies = body(0)
    tie = f'<equality><joint joint1="{joints[-1]}" joint2="j0" polycoef="0.1 -0.5 0 0 0"/></equality>'
    return f'<mujoco><compiler angle="radian"/>{ASSET}<worldbody>{bodies}</worldbody>{tie}</mujoco>'


@pytest.mark.parametrize("seed", range(25))
def test_random_trees_move_and_weigh_as_in_mujoco(tmp_path, seed):
    rng = np.random.default_rng(seed)
    robot = load_scene(scene_of(tmp_path, text := random_tree(rng))).robot
    model = mujoco.MjModel.from_xml_string(text)
    data, order = mujoco.MjData(model), [model.joint(body.joint).id for body in robot.bodies[1:]]
    assert len(robot.joint_names) == model.njnt - 1
    # Between two joints of one body, PyBullet needs a mass that MuJoCo does not have.
    unladen = replace(robot, bodies=[replace(x, mass=0.0) if x.mass == 0.01 else x for x in robot.bodies])
    for q in robot.sample(rng, 5):
        data.qpos[order] = robot.expand(q)
        mujoco.mj_forward(model, data)
        assert data.efc_pos[0] == pytest.approx(0, abs=1e-12)  # the equality holds
        poses = Kinematics(robot).poses(q)
        for index in range(1, model.nbody):
            body, frame = robot.frames[model.body(index).name]
            assert (poses[body] @ frame)[:3, 3] == pytest.approx(data.xpos[index], abs=1e-9)
            assert (poses[body] @ frame)[:3, :3].ravel() == pytest.approx(data.xmat[index], abs=1e-9)
        _, gravity, _ = Dynamics(unladen).evaluate(q[None], 0 * q[None])
        assert gravity[0] == pytest.approx(data.qfrc_bias[order], abs=1e-6)


@pytest.mark.parametrize("kind", GEOMS)
def test_each_geom_is_enclosed_tightly_by_mujocos_own_rays(tmp_path, kind):
    geom = f'<geom type="{kind}" {GEOMS[kind]} pos="0.01 0.02 -0.03" euler="0.3 0.5 1" group="1"/>'
    robot = load_scene(scene_of(tmp_path, text := chain(geom=geom, more=ASSET))).robot
    model = mujoco.MjModel.from_xml_string(text)
    mujoco.mj_forward(model, data := mujoco.MjData(model))
    link, group = next(x for x in robot.links if x.name == "one"), np.array([0, 1, 0, 0, 0, 0], np.uint8)
    ours = transform(Kinematics(robot).poses(np.zeros(3))[link.body], shape_mesh(link.shapes[0]).vertices)
    ways = np.random.default_rng(0).normal(size=(5000, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    center, hit = data.geom_xpos[0], np.zeros(1, np.int32)
    theirs = [center + (1 - mujoco.mj_ray(model, data, center + x, -x, group, 1, -1, hit)) * x for x in ways]
    spare = (ours @ ways[:200].T).max(axis=0) - (theirs @ ways[:200].T).max(axis=0)
    assert -1e-7 < spare.min() <= spare.max() < 0.01


def test_armature_and_each_kind_of_force_limit_are_read(tmp_path):
    drives = """<actuator><motor joint="a" gear="5" ctrlrange="-4 8"/><position joint="b" forcerange="-7 7"/>
    <motor joint="c" ctrlrange="-1 1"/><motor joint="c" ctrlrange="-2 2"/></actuator>"""
    scene = load_scene(scene_of(tmp_path, chain('<joint name="a" armature="0.3" damping="2"/>', more=drives)))
    assert [body.max_torque for body in scene.robot.bodies[1:]] == [20, 7, 3]
    assert (scene.rotor_inertia, scene.robot.bodies[1].damping) == ({"a": 0.3}, 2)
    assert scene.robot.lower.tolist() == [-np.inf, -2, -2]
    capped = chain('<joint name="a" actuatorfrcrange="-11 11"/>', more=drives)
    assert load_scene(scene_of(tmp_path, capped)).robot.bodies[1].max_torque == 11


@pytest.mark.parametrize(
    ("change", "is_kept_apart"),
    [
        ({}, True),
        ({"more": '<contact><exclude body1="three" body2="one"/></contact>'}, False),
        ({"geom": '<geom size="0.05" contype="2" conaffinity="2"/>'}, False),
        ({"geom": '<geom name="g" size="0.05" contype="0" conaffinity="0"/>',
          "more": '<contact><pair geom1="g" geom2="end"/></contact>'}, True),
    ],
)  # fmt: skip
def test_the_models_own_exclusions_hold(tmp_path, change, is_kept_apart):
    reasons = dict(all_pairs(load_scene(scene_of(tmp_path, chain(**change)))))
    assert reasons["three", "one"] == (None if is_kept_apart else "disabled in the MJCF")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (chain('<joint name="a" type="ball"/>'), "'a' is a ball joint"),
        (chain('<joint name="a" type="slide"/>'), "the slide joint 'a' has no range"),
        (chain("<freejoint/>", more='<actuator><motor joint="b"/></actuator>'), "the free body 'one'"),
        (chain(more='<equality><connect name="e" body1="one" body2="three" anchor="0 0 0"/></equality>'), "'e' closes"),
        (chain(more='<equality><joint name="e" joint1="b" joint2="c" polycoef="0 1 1 0 0"/></equality>'), "not linear"),
        (chain(world='<geom name="hill" type="hfield" hfield="h"/>',
               more='<asset><hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/></asset>'), "'hill' of 'world'"),
        (chain(geom='<geom type="mesh" mesh="gone"/>'), "gone"),
        (chain()[:-20], "MuJoCo cannot compile it"),
        (chain().encode("utf-16"), "save it as UTF-8"),
    ],
    ids=lambda value: "" if len(value) > 40 else value,
)  # fmt: skip
def test_what_cannot_be_read_is_refused_by_name(tmp_path, text, words):
    with pytest.raises(SceneError, match=f"robot.xml: .*{re.escape(words)}"):
        load_scene(scene_of(tmp_path, text))


def test_what_is_left_out_is_named(tmp_path):
    with pytest.warns(SceneWarning) as caught:
        load_scene(scene_of(tmp_path, models.xml()))
    said = " ".join(str(each.message) for each in caught)
    assert "the free body 'vase' is left out" in said and "the plane 'floor' of 'world' is left out" in said


def test_a_scene_has_one_robot_file(tmp_path):
    with pytest.raises(SceneError, match="urdf or mjcf, not both"):
        load_scene(scene_of(tmp_path, chain(), 'urdf = "robot.urdf"'))


def test_a_shield_from_the_file_keeps_mujocos_arm_off_the_files_wall(tmp_path):
    path = scene_of(tmp_path, models.xml(models.WALL), "locked = { left = 0.02, right = 0.02 }")
    shield, (model, data), target = Shield(path, 0.02), models.load(models.xml(models.WALL)), [1.5, 1.0, 0.5, 0, 0]

    def touches(q):
        data.qpos[:] = [*q, 0.02, 0.02]
        mujoco.mj_forward(model, data)
        return bool(models.touching(model, data))

    shield.reset(models.HOME)
    path_taken = [shield.step(position=target)[0] for _ in range(150)]
    assert any(map(touches, np.linspace(models.HOME, target, 50)))
    assert not any(map(touches, path_taken))
    assert path_taken[-1][0] > 0.4
    assert main(["check", str(path)]) == 0


def test_our_environment_runs_the_files_arm_safely(tmp_path):
    wall = obstacle(box=[0.1, 1, 1], position=[0.5, 0, 0.5])
    assert_safe_and_needed(scene_of(tmp_path, models.xml(""), "locked = { left = 0.02, right = 0.02 }" + wall))
