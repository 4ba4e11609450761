"""The order of the joints, and vectors by name."""

import re
import warnings

import numpy as np
import pytest

from safe_el_env import SceneError, SceneWarning, Shield, VelocityFilter, WaypointPolicy
from safe_el_env.cli.main import main
from safe_el_env.scene.file import load_scene
from tests.gantry import drive
from tests.helpers import SIX_DOF, V1, arm_env, joint, link, robot, write_scene

BAR = '<box size="0.26 0.03 0.03"/>'
TIP_FIRST = robot(
    link("base", None), link("inner", BAR, "0.15 0 0"), link("outer", BAR, "0.15 0 0"),
    joint("lift", "inner", "outer", at="0.3 0 0"), joint("pan", "base", "inner", at="0 0 0.1", axis="0 0 1"),
)  # fmt: skip
STATED = 'joint_order = ["pan", "lift"]'


def cell(folder, extra=""):
    return write_scene(folder, TIP_FIRST, extra, "format = 2")


@pytest.mark.parametrize(("extra", "order"), [("", ["lift", "pan"]), (STATED, ["pan", "lift"])])
def test_check_lists_the_joints_as_the_vectors_have_them(tmp_path, capsys, extra, order):
    scene = cell(tmp_path, extra)
    assert main(["check", str(scene)]) == 0
    printed = capsys.readouterr().out
    assert re.findall(r"(?m)^ +(\d) +(pan|lift) ", printed) == [("0", order[0]), ("1", order[1])]
    assert ("not from base to tip" in printed) == (not extra)
    assert Shield(scene, 0.1).joint_names == arm_env(scene).unwrapped.joint_names == order


def test_the_stated_order_is_that_of_the_geometry_and_the_physics(tmp_path):
    scene = cell(tmp_path, STATED)
    shield, env = Shield(scene, 1 / 30), arm_env(scene)
    shield.reset([0, 0])
    env.reset(seed=0, options={"q": [0, 0], "goal": [-2, 0]})
    infos = [env.step([0.7, 0.7])[4] for _ in range(25)]
    for pan, lift in (drive(shield, 60, position=[1.2, 1.2])[-1], infos[-1]["q"]):
        assert pan > 1
        assert 0.005 < 0.1 - 0.28 * np.sin(lift) - 0.015 * np.cos(lift) < 0.03


def test_another_order_of_active_joints_draws_a_note(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SceneWarning)
        load_scene(SIX_DOF)
    with pytest.warns(SceneWarning, match="not that of active_joints"):
        load_scene(
            write_scene(tmp_path, extra=f"active_joints = {load_scene('SafeEL/TwoLink-v0').robot.joint_names[::-1]}")
        )


@pytest.mark.parametrize(
    ("order", "message"),
    [('["pan"]', "lacks 'lift'"), ('["pan", "lfit"]', "did you mean 'lift'"), ('["pan", "pan", "lift"]', "twice")],
)
def test_a_bad_order_is_named(tmp_path, order, message):
    with pytest.raises(SceneError, match=message):
        load_scene(cell(tmp_path, f"joint_order = {order}"))


def test_every_joint_vector_may_be_a_mapping(tmp_path):
    scene = cell(tmp_path, "[task]\nstart = { pan = 0.5, lift = -0.2 }\ngoals = [{ pan = -1, lift = 0 }]")
    named, listed = {"pan": 0.5, "spare": None, "lift": np.float32(-0.25)}, [-0.25, 0.5]

    def results(q):
        shield, env, safe = Shield(scene, 0.1), arm_env(scene), VelocityFilter.from_scene(scene)
        shield.reset(q)
        return [
            shield.set_points([[0.15 * np.cos(0.5), 0.15 * np.sin(0.5), 0.1]], at=q),
            *shield.step(velocity=q, measured=q)[:2],
            shield.step(position=q).position,
            env.reset(options={"q": q, "goal": q})[0],
            WaypointPolicy(env, [q])(None),
            env.step(q)[0],
            safe(q, q).velocity,
            safe.batch([q], [q]).velocity[0],
            safe.barriers(q, 1.0)[0],
        ]

    assert np.hstack(results(named)).tolist() == np.hstack(results(listed)).tolist()
    assert arm_env(scene).reset(seed=0)[1]["q"].tolist() == [-0.2, 0.5]


def test_a_missing_name_is_named():
    shield = Shield(V1, 0.1)
    with pytest.raises(ValueError, match="q lacks 'elbow_joint'"):
        shield.reset({name: 0 for name in shield.joint_names if name != "elbow_joint"})
