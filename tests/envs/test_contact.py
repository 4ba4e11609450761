"""Allowed contact in the physics: it has no cost, is not lost, and is gentle."""

import numpy as np
import pytest

from safe_el_env.drives.tuning import TICK
from tests.gantry import gantry_scene
from tests.helpers import ARMS, arm_env, hold, obstacle, total, write_scene

OURS = "package://safe_el_env/urdf/six_dof_gripper.urdf"
# A URDF, its keys, and a start with the hand pointing down, about 15 cm above a table that is 10 cm high.
PRESSERS = {
    "ours": (OURS, 'gripper = ["finger_joint"]', [-0.3, 0.2, 1.75, -0.38, -1.571, 0, 0.03]),
    "tool": (ARMS["ours"], "", [-0.3, 0.2, 1.75, -0.2, -1.4, 0]),
    "panda": (ARMS["panda"], 'gripper = ["panda_finger_joint1"]', [0, 0.1, 0, -2.25, 0, 2.35, 0.785, 0.03]),
}


def with_table(folder, name, touch=True, **options):
    urdf, keys, start = PRESSERS[name]
    table = obstacle(name="table", box=[0.5, 0.8, 0.1], position=[0.55, 0, 0.05], touch=touch)
    scene = write_scene(folder, urdf, f'{keys}\n{table}\n[filter]\nsteering = "tip"', "format = 2")
    env = arm_env(scene, action="tip_twist", max_episode_steps=10_000, **options)
    env.reset(seed=0, options={"q": start, "goal": [2, *start[1:]]})
    return env


def record_forces(env):
    """Return a list that gets the sum of the normal forces on the arm at each tick."""
    world, forces = env.unwrapped.physics, []
    tick = world.tick

    def recording():
        touched = tick()
        forces.append(sum(contact[9] for contact in world.client.getContactPoints(world.arm)))
        return touched

    world.tick = recording
    return forces


def move(env, velocity, seconds):
    action = np.pad(velocity, (0, env.action_space.shape[0] - 3))
    return [env.step(action)[4] for _ in range(round(seconds / env.unwrapped.dt))]


def tip(env, info):
    return env.unwrapped.setup.kinematics.tip(info["q"])


@pytest.mark.slow
@pytest.mark.parametrize("name", PRESSERS)
def test_pressing_for_ten_seconds_is_gentle_and_the_arm_slides_and_lifts_off(tmp_path, name):
    env = with_table(tmp_path, name)
    forces = record_forces(env)
    pressing = move(env, [0, 0, -1], 12)
    early, late = np.mean(forces[round(3 / TICK) : round(4 / TICK)]), np.mean(forces[-round(1 / TICK) :])
    assert max(forces) < 50
    assert 2 < late < 1.2 * early
    sliding = move(env, [0, 0.15, -0.15], 1.5)
    assert tip(env, sliding[-1])[1] > tip(env, pressing[-1])[1] + 0.08
    assert np.mean(forces[-round(1 / TICK) :]) > 2 and max(forces) < 50
    lifting = move(env, [0, 0, 0.2], 1)
    heights = [tip(env, info)[2] for info in lifting]
    assert heights[-1] > heights[0] + 0.08 and not any(forces[-round(0.6 / TICK) :])
    assert (np.diff(heights[4:]) > 0).all()
    infos = pressing + sliding + lifting
    assert total(infos) == total(infos, "lost") == 0


def test_the_bare_arm_presses_hard_and_only_allowed_contact_is_free(tmp_path):
    env = with_table(tmp_path, "ours", safety_filter=False)
    forces = record_forces(env)
    assert total(move(env, [0, 0, -0.2], 2), "cost_collision") == 0
    assert max(forces) > 200
    assert total(move(with_table(tmp_path, "ours", False, safety_filter=False), [0, 0, -0.2], 2), "cost_collision") > 0


@pytest.mark.parametrize("options", [{"law": "none+shield"}, {"payload": 2.0}, {"mass_error": -0.2}])
def test_a_hard_arrival_or_a_wrong_model_does_not_raise_the_steady_force(tmp_path, options):
    env = with_table(tmp_path, "ours", **options)
    forces = record_forces(env)
    infos = move(env, [0, 0, -1], 4)
    assert 2 < np.mean(forces[-240:]) < 50
    assert total(infos) == total(infos, "lost") == 0


@pytest.mark.parametrize(("law", "collides"), [(None, False), ("none", True)])
def test_the_rest_of_the_arm_may_not_touch_it(tmp_path, law, collides):
    scene = write_scene(tmp_path, OURS, 'gripper = ["finger_joint"]', "format = 2\ntouch_floor = true")
    infos = hold(arm_env(scene, law=law), [0, 1, 0, 0, 0, 0, 0], 40, q=[0, 1, 0.5, -1.5, 1.571, 0, 0.03])
    assert (total(infos, "cost_collision") > 0) == collides
    assert max(info["q"][1] for info in infos) > 1.3


def test_a_steady_contact_force_is_what_the_motors_give_however_heavy_the_rotors(tmp_path):
    wall = obstacle(box=[0.2, 1, 1], position=[0.15, 0, 0], touch=True)
    env = arm_env(gantry_scene(tmp_path, extra=f"rotor_inertia = 10\n{wall}"), safety_filter=False)
    forces = record_forces(env)
    hold(env, [0.2, 0, 0], 40, q=[0, 0, 0], goal=[-0.4, 0, 0])
    assert env.unwrapped.ticks.torque[-1, 0] == pytest.approx(100)
    assert np.mean(forces[-48:]) == pytest.approx(100, rel=0.02)
