"""Free flight moves the arm as PyBullet does, and leaves to PyBullet all that touches."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import CARRY, DODGE, PICK_PLACE, SIX_DOF, V1, arm_env, joint, link, obstacle, robot, write_scene

COSTS = ("cost", "cost_collision", "cost_joint_limit", "cost_speed", "cost_at_fault")
ERRORS = {
    "payload": (0, 0.3), "mass_error": (-0.2, 0.2), "friction_error": (0, 0.05), "torque_disturbance": 0.02,
    "position_noise": 1e-4, "velocity_noise": 0.005,
}  # fmt: skip


def words(numbers):
    return " ".join(map(str, numbers))


def random_inertial(rng):
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    tensor, names = turn @ np.diag(rng.uniform(0.006, 0.01, 3)) @ turn.T, "xyz"
    moments = " ".join(f'i{names[i]}{names[j]}="{tensor[i, j]}"' for i in range(3) for j in range(i, 3))
    origin = f'<origin xyz="{words(rng.normal([0, 0, 0.1], 0.03))}"/>'
    return f'<inertial>{origin}<mass value="{rng.uniform(0.3, 2)}"/><inertia {moments}/></inertial>'


def random_scene(folder, seed):
    """An arm on a tilted mount, with joints of every kind about any axes, and a follower. Its links are all alike."""
    rng, parts = np.random.default_rng(seed), [link("link0", None)]
    count = int(rng.integers(2, 6))
    for i in range(1, count + 2):
        kind = rng.choice(["revolute", "revolute", "continuous", "prismatic"]) if 1 < i <= count else "revolute"
        ends = {"revolute": 'lower="-2" upper="2"', "prismatic": 'lower="0" upper="0.2"', "continuous": ""}[kind]
        more = f'<limit {ends} effort="{rng.uniform(150, 250)}" velocity="3"/>'
        more += f'<dynamics damping="{rng.uniform(0, 0.5)}" friction="{rng.choice([0, 0.4])}"/>'
        more += '<mimic joint="joint1" multiplier="-0.5"/>' * (i > count)
        axis = words(rng.normal(size=3))
        parts.append(link(f"link{i}", '<sphere radius="0.04"/>', "0 0 0.12", random_inertial(rng)))
        parts.append(joint(f"joint{i}", f"link{i - 1}", f"link{i}", kind, "0 0 0.22", axis, more))
    keys = f"position = [0, 0, 0.2]\nrpy = {rng.uniform(-0.5, 0.5, 3).tolist()}\nmax_payload = 0.3\n"
    keys += f"rotor_inertia = {rng.choice([0, 0.05])}\n"
    keys += obstacle(box=[0.2, 1, 1], position=[0.45, 0, 0.5], spread=[0.05, 0, 0])
    keys += obstacle(cylinder=[0.05, 1.0], position=[-0.3, 0.2, 0.5])
    return write_scene(folder, robot(*parts), keys, "format = 2")


def count_ticks(env):
    """Return a list that gets an item for each tick of PyBullet."""
    physics, ticks = env.unwrapped.physics, []
    tick = physics.tick
    physics.tick = lambda: ticks.append(None) or tick()
    return ticks


def actions(env, seed, steps=200):
    return np.random.default_rng(seed).uniform(-1, 1, (steps // 20, *env.action_space.shape)).repeat(20, axis=0)


def episode(env, seed, steps=200):
    """Return each step's state, costs, and observation with its reward."""
    env.reset(seed=seed)
    results = [env.step(action) for action in actions(env, seed, steps)]
    states = np.array([[info["q"], info["qd"]] for *_, info in results])
    costs = np.array([[info[key] for key in COSTS] for *_, info in results])
    return states, costs, np.array([np.append(observation, reward) for observation, reward, *_ in results])


def assert_equal_in_flight(make, seed):
    with make(physics="auto") as flying, make(physics="pybullet") as reference:
        ours, theirs = count_ticks(flying), count_ticks(reference)
        (states, costs, seen), (true_states, true_costs, true_seen) = episode(flying, seed), episode(reference, seed)
    assert (len(ours), len(theirs)) == (0, 2400)
    assert np.abs(states - true_states)[:, 0].max() < 1e-9
    assert np.abs(states - true_states)[:, 1].max() < 1e-7
    assert np.ptp(states[:, 0], axis=0).max() > 0.3
    assert np.array_equal(costs, true_costs)
    assert np.abs(seen - true_seen).max() < 1e-5


def assert_equal_crashes(make, seeds):
    """A contact amplifies rounding, in PyBullet alone too. So each crash is followed until that has grown to 1e-6."""
    compared = np.zeros(len(COSTS))
    with make(physics="auto") as flying, make(physics="pybullet") as reference:
        ticks = count_ticks(flying)
        for seed in seeds:
            (states, costs, _), (true_states, true_costs, _) = episode(flying, seed, 100), episode(reference, seed, 100)
            errors, has_crashed = np.abs(states - true_states)[:, 0].max(axis=1), true_costs[:, 0].cumsum() > 0
            assert errors[~has_crashed].max(initial=0.0) < 1e-9
            alike = np.maximum.accumulate(errors) < 1e-6
            alike[has_crashed.argmax()] = True
            assert np.array_equal(costs[alike], true_costs[alike])
            compared += costs[alike].sum(axis=0)
    assert 0 < len(ticks) < 1200 * len(seeds)
    return dict(zip(COSTS, compared))


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))])
def test_a_random_arm_with_every_model_error_moves_and_crashes_as_in_pybullet(tmp_path, seed):
    scene = random_scene(tmp_path, seed)
    assert_equal_in_flight(lambda **options: arm_env(scene, **ERRORS, **options), seed)
    crashes = assert_equal_crashes(lambda **options: arm_env(scene, safety_filter=False, **ERRORS, **options), range(4))
    assert crashes["cost"] > 10


@pytest.mark.parametrize(("name", "options"), [(V1, {"action": "joint_position"}), (DODGE, {}), (CARRY, ERRORS)])
def test_our_own_arms_move_as_in_pybullet(name, options):
    assert_equal_in_flight(lambda **more: gym.make(name, **options, **more), 3)


def test_a_bare_arm_meets_meshes_and_joint_stops_as_in_pybullet():
    crashes = assert_equal_crashes(lambda **options: gym.make(V1, safety_filter=False, **options), range(10))
    assert min(crashes["cost_collision"], crashes["cost_joint_limit"], crashes["cost_at_fault"]) > 2


@pytest.mark.parametrize(("name", "options"), [(SIX_DOF, {}), (PICK_PLACE, {}), (V1, {"inner_loop": "servo"})])
def test_format_1_objects_and_servos_stay_in_pybullet(name, options):
    with gym.make(name, **options) as env:
        ticks = count_ticks(env)
        episode(env, 0, 20)
    assert len(ticks) == 240


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_exactly_alike_through_flight_and_crashes(duplicate):
    with gym.make(V1, safety_filter=False, **ERRORS) as env:
        env.reset(seed=2)
        twins, costs = [], 0
        for step, action in enumerate(actions(env, 2, 100)):
            twins += [duplicate(env)] if step % 33 == 0 else []
            observation, *_, info = env.step(action)
            assert all(np.array_equal(twin.step(action)[0], observation) for twin in twins)
            costs += info["cost"]
    assert 5 < costs < 95


def test_looking_at_an_arm_shows_where_it_has_flown_and_changes_nothing():
    with gym.make(DODGE) as unseen, gym.make(DODGE, render_mode="rgb_array") as seen:
        with gym.make(DODGE, render_mode="rgb_array", physics="pybullet") as reference:
            first = episode(reference, 1, 20) and reference.render()
            states = [episode(env, 1, 40)[0] for env in (unseen, seen, reference)]
            picture, clearance = reference.render(), reference.unwrapped.clearance(1.0)
        assert np.array_equal(states[0], states[1])
        assert (seen.render() != picture).mean() < 1e-4 < (first != picture).mean()
        assert unseen.unwrapped.clearance(1.0) == pytest.approx(clearance, abs=1e-6)


def test_a_step_is_the_same_to_the_last_bit_if_python_takes_part():
    with gym.make(DODGE, **ERRORS) as compiled, gym.make(DODGE, **ERRORS) as timed:
        calls = []
        timed.unwrapped.wrap_filter(lambda solve: lambda *arguments: calls.append(None) or solve(*arguments))
        assert all(map(np.array_equal, episode(compiled, 5, 60), episode(timed, 5, 60)))
    assert len(calls) == 720


def test_an_unknown_physics_is_refused():
    with pytest.raises(ValueError, match=r"physics.*pybullet"):
        gym.make(V1, physics="bullet")
