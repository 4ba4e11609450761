"""However an environment is stepped, copied or made again, it is what was asked for."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence

from safe_el_env import Parameters, SafetyFilter, SafetyGymnasiumAdapter, SafetyStatistics, SceneWarning
from safe_el_env.scene.file import scene_path
from tests.helpers import SIX_DOF, TWO_LINK, arm_env, attack, hold, joint, link, robot, total, write_scene

AT_THE_BALL = {"q": [2.2, 0], "goal": [0.5, 2]}


class Repeat(gym.Wrapper):
    """As Gymnasium's `RepeatAction`, it passes on the last `info` only."""

    def step(self, action):
        steps = [self.env.step(action) for _ in range(4)]
        self.infos = [step[4] for step in steps]
        return steps[-1][0], sum(step[1] for step in steps), *steps[-1][2:]


class StepsInReset(gym.Wrapper):
    def reset(self, **arguments):
        self.env.reset(**arguments)
        steps = [self.env.step([-1, 0]) for _ in range(20)]
        self.infos = [step[4] for step in steps]
        return steps[-1][0], steps[-1][4]


def test_the_unwrapped_env_is_filtered():
    for safety_filter in (True, False):
        with gym.make(TWO_LINK, safety_filter=safety_filter) as env:
            infos = hold(env.unwrapped, [-1, 0], 30, **AT_THE_BALL)
        assert (total(infos) == 0) == safety_filter
        assert infos[-1]["q"][0] < 1.9


def test_steps_inside_reset_are_filtered_and_counted():
    for wrapper, safe in ((SafetyFilter, True), (gym.Wrapper, False)):
        inner = StepsInReset(gym.make(TWO_LINK, safety_filter=False))
        env = SafetyStatistics(wrapper(inner))
        env.reset(options=AT_THE_BALL)
        assert (total(inner.infos) == 0) == safe
        assert (env.statistics()["steps"], env.statistics()["cost"]) == (20, total(inner.infos))


def test_statistics_and_costs_count_repeated_steps():
    inner = Repeat(gym.make(TWO_LINK, safety_filter=False, max_episode_steps=40))
    env, infos, costs = SafetyGymnasiumAdapter(SafetyStatistics(inner)), [], 0
    env.reset(options=AT_THE_BALL)
    for step in range(10):
        _, _, cost, _, _, info = env.step([-1 if step % 5 < 3 else 1, 0])
        infos, costs = infos + inner.infos, costs + cost
    assert info["episode_safety"]["cost"] == costs == total(infos) > total(infos[3::4])
    assert info["episode_safety"]["steps"] == 40


def test_a_filter_over_repeated_steps_reports_them_all():
    outside = SafetyFilter(Repeat(gym.make(TWO_LINK, safety_filter=False)), correction_penalty=0.5)
    inside = Repeat(gym.make(TWO_LINK, correction_penalty=0.5))
    outside.reset(options=AT_THE_BALL), inside.reset(options=AT_THE_BALL)
    for _ in range(4):
        _, reward, _, _, info = outside.step([-1, 0])
        assert reward == pytest.approx(inside.step([-1, 0])[1])
        assert info["correction"] == pytest.approx(total(inside.infos, "correction") / 4)
    assert info["correction"] > 0.1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        (TWO_LINK, {"position_noise": 1e-4, "torque_disturbance": 1e-3, "render_mode": "rgb_array"}),
        (SIX_DOF, {"law": "standard"}),
        ("SafeEL/Dodge-v0", {"payload": (0, 1), "mass_error": (0, 0.1), "velocity_noise": 1e-3}),
        (SIX_DOF, {"safety_filter": False}),
        (SIX_DOF, {"safety_filter": False, "inner_loop": "servo"}),
    ],
)
def test_a_copy_is_independent_and_goes_on_exactly_as_the_original(name, options, clone):
    env, untouched = (SafetyStatistics(gym.make(name, max_episode_steps=70, **options)) for _ in range(2))
    action, costs = np.resize([0.3, 1.0, 0.5], env.action_space.shape), 0
    env.reset(seed=1), untouched.reset(seed=1)
    for _ in range(3):
        with clone(env) as branch:
            assert np.array_equal(branch.render(), env.render()) if "render_mode" in options else True
            ahead = [branch.step(action) for _ in range(25)]
            branch.step(-action)
        for expected in ahead:
            assert data_equivalence(env.step(action), expected, exact=True)
            assert data_equivalence(untouched.step(action), expected, exact=True)
            costs += expected[4]["cost_collision"]
    assert (costs > 25) == ("safety_filter" in options)  # so the bare arm was copied in contact
    assert data_equivalence(clone(env).reset(), untouched.reset(), exact=True)


def test_a_spec_can_be_overridden_and_stored():
    given = Parameters.from_limits(1.0, 10.0)
    with gym.make("SafeEL/Arm-v0", scene=scene_path(TWO_LINK), parameters=given, substeps=np.int64(12)) as env:
        spec = EnvSpec.from_json(env.spec.to_json())
    for changes, safe in (({}, True), ({"safety_filter": False}, False), ({"law": "standard"}, True)):
        with gym.make(spec, **changes) as again:
            infos = hold(again, [-1, 0], 30, **AT_THE_BALL)
            assert (total(infos) == 0) == safe
            assert again.unwrapped.parameters == given
            assert max(abs(info["qd"][0]) for info in infos[:5]) == pytest.approx(0.95, abs=0.01)
    assert again.get_wrapper_attr("velocity_filter").law == "standard"


@pytest.fixture
def heavy_arm(tmp_path):
    mass = '<inertial><origin xyz="0 0 0.25"/><mass value="100"/><inertia ixx="2" iyy="2" izz="1"/></inertial>'
    limit = '<limit lower="-0.5" upper="0.5" effort="30000" velocity="3"/>'
    links = [link(f"l{i}", inertial=mass) for i in range(5)]
    joints = [joint(f"j{i}", f"l{i}", f"l{i + 1}", at="0 0 0.5", more=limit) for i in range(4)]
    return write_scene(tmp_path, robot(*links, *joints))


def test_given_parameters_get_a_gain_that_suits_a_heavy_arm(heavy_arm):
    given = Parameters.from_limits(1.5, 15.0, 4)
    with pytest.warns(SceneWarning, match=r"a gain of \d+ is used"):
        infos, speed = attack(heavy_arm, "smooth", ["bang-bang"], seeds=4, parameters=given)
    assert (total(infos), speed > 0.3) == (0, True)
    with pytest.warns(SceneWarning, match="is advised"):
        assert total(attack(heavy_arm, "smooth", ["bang-bang"], seeds=4, parameters=replace(given, gain=801))[0]) > 0


def test_parameters_that_ask_too_much_of_the_motors_are_warned_of():
    with pytest.warns(SceneWarning, match="the arm's motors give"):
        arm_env(SIX_DOF, parameters=Parameters.from_limits(3.0, 200.0, 6)).close()
