"""Motors, the observer, `max_payload` and ranges of model errors."""

import csv

import gymnasium as gym
import numpy as np
import pytest

from safe_el_env import SceneError, SceneWarning
from safe_el_env.cli.main import main
from safe_el_env.formats.reading import DATA
from safe_el_env.robot.dynamics import Dynamics, loaded
from tests.helpers import (
    ARMS,
    CLUTTER,
    LIMIT,
    SIX_DOF,
    V1,
    arm_env,
    assert_safe_and_needed,
    attack,
    hold,
    setup_of,
    small_arm,
    total,
    write_scene,
)

ERRORS = {"mass_error": (-0.2, 0.2), "friction_error": (0, 0.05), "torque_disturbance": 0.02}
ERRORS |= {"position_noise": 1e-4, "velocity_noise": 0.005}
POSE = [1.0, 0.5, 1.0, 0.3, 0.8, 0.2]


def tick(arm, q, qd, torque):
    """Return the velocities after one tick of the true arm."""
    state = np.array([q, qd], dtype=float)
    arm.physics.place(*state)
    arm.plant.push(state, np.array(torque, dtype=float))
    arm.physics.tick()
    arm.physics.read(state)
    return state[1]


def test_the_physics_has_the_drawn_masses_the_rotors_and_the_friction():
    env, rng = gym.make(V1, payload=(1, 5), mass_error=(-0.2, 0.2), friction_error=(0, 0.05)), np.random.default_rng(0)
    arm, motors = env.unwrapped, env.unwrapped.setup.tuning.motors
    for seed in range(3):
        drawn, qd, torque = env.reset(seed=seed)[1]["model_errors"], rng.choice([-1.0, 1.0], 6), rng.uniform(-9, 9, 6)
        model = Dynamics(loaded(arm.setup.robot, drawn["payload"], 1 + drawn["mass_error"]))
        mass, gravity, coriolis = (each[0] for each in model.evaluate(np.array([POSE]), qd[None]))
        friction = (motors.friction + drawn["friction_error"] * motors.max_torque) * qd
        expected = np.linalg.solve(mass + np.diag(motors.rotor_inertia), torque - gravity - coriolis - friction)
        assert 240 * (tick(arm, POSE, qd, torque) - qd) == pytest.approx(expected, abs=1e-5)
        stuck = tick(arm, POSE, 0 * qd, gravity + 0.9 * friction)
        assert np.abs(stuck).max() < 1e-6 < 1e-4 < np.abs(tick(arm, POSE, 0 * qd, gravity + 1.2 * friction)).max()


@pytest.mark.simulators
def test_the_rotors_move_as_with_mujocos_armature():
    import mujoco

    env = gym.make(V1, friction_error=-1)
    arm, model = env.unwrapped, mujoco.MjModel.from_xml_path(str(DATA / "urdf" / "six_dof.urdf"))
    model.dof_frictionloss[:], model.geom_contype[:], model.geom_conaffinity[:] = 0, 0, 0
    env.reset(seed=0)
    for armature, agrees in ((arm.setup.tuning.motors.rotor_inertia, True), (0, False)):
        model.dof_armature[:], model.opt.timestep, data = armature, 1 / 240, mujoco.MjData(model)
        data.qpos[:], q, qd = POSE, np.array(POSE), np.zeros(6)
        holding = arm.setup.dynamics.evaluate(q[None], qd[None])[1][0]
        for step in range(100):
            data.qfrc_applied[:] = torque = holding + np.sin(step / 10 + np.arange(6))
            mujoco.mj_step(model, data)
            qd = tick(arm, q, qd, torque)
            q = q + qd / 240
        assert np.abs(q - POSE).max() > 0.02
        assert (np.abs(q - data.qpos).max() < 1e-5) == agrees


def test_a_full_payload_and_every_other_error_are_safe_in_format_2_alone():
    assert_safe_and_needed(V1, payload=(4, 5), **ERRORS)
    assert setup_of(V1).parameters.command_limit > 1.2
    infos = attack(SIX_DOF, "smooth+shield", ["adversarial"], seeds=4, payload=(4, 5), **ERRORS)[0]
    first = next(step for step, info in enumerate(infos) if info["cost"])
    assert total(infos[first - first % 80 : first + 1], "lost") > 0  # in that episode


def test_another_arm_is_safe_with_three_kilograms(tmp_path):
    scene = write_scene(tmp_path, ARMS["panda"], "max_payload = 3" + CLUTTER, "format = 2")
    assert_safe_and_needed(scene, payload=(2, 3), **ERRORS)


def test_the_observer_takes_up_an_unknown_load(tmp_path):
    sags = []
    for observer in ("true", "false"):
        scene = write_scene(tmp_path, ARMS["ours"], f"[filter]\nobserver = {observer}", "format = 2")
        sags.append(np.abs(hold(arm_env(scene, law="smooth", payload=5), [0] * 6, 20, q=POSE)[-1]["q"] - POSE).max())
    assert sags[0] < 0.002 < 0.02 < sags[1]


def test_the_observer_does_not_wind_up_against_the_floor():
    env = gym.make(V1, safety_filter=False)
    assert hold(env, [0, 1, 0, 0, 0, 0], 80, q=POSE)[-1]["cost_collision"]
    leaving = [env.step([0, -0.3, 0, 0, 0, 0])[4] for _ in range(25)]
    assert leaving[-1]["qd"] == pytest.approx([0, -0.3 * 1.425, 0, 0, 0, 0], abs=0.01)
    assert (np.abs(env.unwrapped.ticks.torque) <= env.unwrapped.setup.tuning.motors.max_torque).all()


def test_the_controller_is_the_same_whatever_the_true_arm_is():
    state, torques = np.array([POSE, [0.1] * 6]), np.zeros((2, 6))
    for out, options in zip(torques, ({}, {"payload": 5, "mass_error": 0.2, "friction_error": 0.05})):
        env = gym.make(V1, **options)
        env.reset(seed=0)
        env.unwrapped.cascade.inner.torque(state, state[1].copy(), out)
    assert torques[0].tolist() == torques[1].tolist() != [0] * 6


def test_check_says_what_a_payload_costs_and_refuses_too_much(tmp_path, capsys):
    assert main(["check", str(write_scene(tmp_path, extra="max_payload = 1"))]) == 0
    text = capsys.readouterr().out
    light, heavy = (line.split() for line in text.splitlines() if line.startswith(("  0 kg", "  1 kg")))
    assert float(heavy[3]) < float(light[3])
    assert "With format = 2" in text
    assert main(["check", str(write_scene(tmp_path, extra="max_payload = 900"))]) == 2
    assert "cannot hold max_payload = 900 kg" in capsys.readouterr().err


def test_motors_come_from_the_files_or_by_rule_with_a_note(tmp_path):
    urdf = small_arm(first=LIMIT + '<dynamics friction="0.5"/>')
    with pytest.warns(SceneWarning, match="rotor inertia of j1 is assumed"):
        motors = setup_of.__wrapped__(
            write_scene(tmp_path, urdf, "rotor_inertia = { j2 = 0.1 }", "format = 2")
        ).tuning.motors
    assert (motors.rotor_inertia.tolist(), motors.friction.tolist()) == ([0.6, 0.1], [0.5, 0])
    motors = setup_of.__wrapped__(write_scene(tmp_path, urdf, "rotor_inertia = { j2 = 0.1 }")).tuning.motors
    assert (motors.rotor_inertia.tolist(), motors.friction.tolist()) == ([0, 0.1], [0, 0])
    for bad in ("rotor_inertia = { j3 = 1 }", "rotor_inertia = -1", 'max_payload = "5"'):
        with pytest.raises(SceneError, match=bad.split()[0]):
            arm_env(write_scene(tmp_path, urdf, bad))


@pytest.mark.parametrize("bad", [(2, 1), (0, 1, 2), (-1, 1), (0, np.nan), "1"])
def test_a_bad_range_is_named(bad):
    with pytest.raises(ValueError, match="payload must be"):
        gym.make(V1, payload=bad)


def test_the_command_line_takes_ranges_that_are_recorded_and_replay(tmp_path, capsys):
    flags = ["--episodes", "3", "--workers", "1", "--max-episode-steps", "3", "--law", "none", "--out", str(tmp_path)]
    assert main(["evaluate", "--mass-error", "-0.2", "0.2", "--payload", "0:1", "SafeEL/TwoLink-v0", *flags]) == 0
    rows = list(csv.DictReader((tmp_path / "episodes.csv").read_text().splitlines()))
    assert len({row["payload"] for row in rows}) == 3
    assert all(0 < abs(float(row["mass_error"])) < 0.2 for row in rows)
    assert main(["replay", str(tmp_path), "--seed", "2", "--out", str(tmp_path / "a.gif")]) == 0
    assert "not exactly" not in capsys.readouterr().err


def test_a_heavy_arm_follows_the_hardest_stop_only_with_torque_in_reserve(tmp_path, monkeypatch):
    scene = write_scene(tmp_path, ARMS["ours"], "max_payload = 1", top="format = 2")

    def swing_at_the_floor():
        with arm_env(scene, law="none+shield", payload=1, mass_error=0.2) as env:
            return hold(env, [0, 1, 0.35, 0, 0, 0], 50, q=[0, 0.3, -0.45, 0, 0, 0])

    infos = swing_at_the_floor()
    assert total(infos, "braking") > 0
    assert total(infos) == total(infos, "lost") == 0
    assert infos[-1]["gap"] < 0.01
    monkeypatch.setattr("safe_el_env.laws.setup.SHIELD_SHARE", 1.0)
    assert total(swing_at_the_floor(), "cost_collision") > 0
