"""`ShieldedEnv` around an environment on a plain model."""

import copy
import functools
import pickle
import re
from pathlib import Path

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from mujoco import mj_step

from safe_el_env import SafetyGymnasiumAdapter, SafetyStatistics, ShieldedEnv
from safe_el_env.hosts.mujoco import guarding, pieces
from tests.hosts.models import HOME, Cell, load, xml

RAM, REST = np.array([-1.5, *HOME[1:], 0, 0]), np.array([*HOME, 0, 0])
shielded = functools.partial(ShieldedEnv, avoid="vase")


def rams_the_vase(env):
    """Return whether an episode moves the vase, and what it costs."""
    env.reset()
    cost = sum(env.step(RAM)[-1]["safe_el"]["cost"] for _ in range(29))
    data = env.shield.data
    assert data.qpos[0] < -0.3
    return bool(np.linalg.norm(data.body("vase").xpos - [0.24, -0.24, 0.2]) > 0.001), cost > 0


class Robosuite:
    """As robosuite's and LIBERO's, this is no Gymnasium environment, and its step has four values."""

    robots = "one arm"

    def __init__(self):
        self.sim = Cell(hard=True, split=True)

    def reset(self):
        return {"q": self.sim.reset()[0]}

    def step(self, action):
        return {"q": self.sim.step(action)[0]}, 0.0, False, {}


@pytest.mark.parametrize("make", [Cell, lambda: Cell(hard=True), lambda: Cell(split=True), Robosuite])
def test_it_guards_every_kind_of_step_through_resets(make):
    env = shielded(make())
    assert [rams_the_vase(env) for _ in range(2)] == [(False, False)] * 2
    assert rams_the_vase(shielded(make(), active=False)) == (True, True)


def test_the_manuals_code_runs_and_prints_what_it_says(capsys):
    page = (Path(__file__).parents[2] / "docs" / "mujoco.md").read_text(encoding="utf-8")
    names = {"env": Cell(), "action": REST, **dict(zip(("model", "data"), load()))}
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, names)
    first, *between, last = capsys.readouterr().out.splitlines()
    assert first == last == re.search(r"# (\{.*\})", page)[1]
    assert "vase" in "".join(between) and names["data"].time > 0


def test_the_environment_keeps_its_interface():
    env, bare, other = shielded(gym.make("PlainCell-v0")), gym.make("PlainCell-v0"), shielded(Robosuite())
    assert isinstance(env, gym.Wrapper) and isinstance(env, ShieldedEnv) and env.action_space == bare.action_space
    assert env.reset(seed=0)[0].tobytes() == bare.reset(seed=0)[0].tobytes()
    for step in range(20):
        (ours, *rest, info), (theirs, *same, _) = env.step(REST + 0.01 * step), bare.step(REST + 0.01 * step)
        assert ours.tobytes() == theirs.tobytes() and rest == same
        assert info == {"own": 1, "safe_el": {"cost": 0, "intervened": False, "status": "free"}}
    assert other.robots == "one arm" and other.reset().keys() == {"q"} and len(other.step(REST)) == 4


def test_a_spec_or_a_copy_is_guarded_too():
    env = shielded(gym.make("PlainCell-v0"))
    env.reset()
    env.step(REST)
    for twin in (gym.make(env.spec), copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert rams_the_vase(twin) == (False, False)
    assert env.unwrapped.data.time == pytest.approx(0.04)


@pytest.mark.parametrize(("mode", "active"), [("sync", False), ("sync", True), ("async", True)])
def test_it_works_in_vectors_across_their_own_resets(mode, active):
    wrappers = [functools.partial(shielded, active=active), SafetyStatistics]
    envs = gym.make_vec("PlainCell-v0", 2, mode, wrappers=wrappers, hard=True)
    envs.reset(seed=0)
    infos = [envs.step([RAM, REST])[-1] for _ in range(61)]
    envs.close()
    for end in (infos[29]["episode_safety"], infos[60]["episode_safety"]):
        assert end["steps"].tolist() == [30, 30]
        assert (end["cost"] > 0).tolist() == [not active, False]
        assert (end["intervention_rate"] > 0).tolist() == [active, False]


def test_a_wrapper_inside_may_reset_and_the_adapter_gives_the_cost():
    for active in (False, True):
        env = SafetyGymnasiumAdapter(
            shielded(gym.wrappers.Autoreset(gym.make("PlainCell-v0", hard=True)), active=active)
        )
        env.reset()
        costs = [env.step(RAM)[2] for _ in range(61)]
        assert any(costs[:30]) == any(costs[31:]) == (not active)


def test_a_state_that_is_set_between_steps_is_a_new_start():
    env = shielded(Cell())
    env.reset()
    env.step(REST)
    env.unwrapped.data.qpos[0] = 0.3  # as LIBERO's set_init_state does
    assert env.step(np.r_[0.3, REST[1:]])[-1]["safe_el"]["status"] == "free"


def test_other_simulations_are_untouched_also_after_an_exception():
    class Busy(Cell):
        def simulate(self):
            other.step(RAM)
            super().simulate()
            if self.data.time > 0.9:
                raise KeyError("its own")

    other, alone, env, before = Cell(), Cell(), shielded(Busy()), (mujoco.mj_step, mujoco.mj_step2)
    env.reset()
    with pytest.raises(KeyError, match="its own"):
        while True:
            alone.step(RAM)
            env.step(RAM)
    assert (mujoco.mj_step, mujoco.mj_step2) == before
    assert other.data.qpos.tobytes() == alone.data.qpos.tobytes() != env.unwrapped.data.qpos.tobytes()


@pytest.mark.parametrize(
    ("calls", "words"),
    [("unseen", "could not see"), ("unseen seen", "could not see"), ("seen unseen", "could not see"),
     ("seen set", "sets the arm's position"), ("set seen", "sets the arm's position")],
)  # fmt: skip
def test_a_step_that_goes_round_the_shield_is_an_error(calls, words):
    class Odd(Cell):
        def simulate(self):
            for call in calls.split():
                if call == "set":
                    self.data.qpos[0] += 0.1
                else:
                    (mj_step if call == "unseen" else mujoco.mj_step)(self.model, self.data)

    env = shielded(Odd())
    env.reset()
    with pytest.raises(RuntimeError, match=words):
        env.step(REST)


def test_a_reset_builds_covers_only_for_what_has_changed(monkeypatch):
    built = []
    for module, name in ((guarding, "arm_scene"), (pieces, "obstacle_tree")):
        make = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, make=make, **k: built.append(make.__name__) or make(*a, **k))
    env = shielded(Cell(hard=True))

    def built_by_a_reset(text):
        env.unwrapped.text, built[:] = text, []
        env.reset()
        return built

    assert built_by_a_reset(xml()).count("arm_scene") == 1
    assert built_by_a_reset(xml()) == []
    assert built_by_a_reset(xml().replace("-0.1 0.3 0.4", "-0.1 0.5 0.4")) == ["obstacle_tree"]
    assert "arm_scene" in built_by_a_reset(xml().replace('size="0.055"', 'size="0.056"'))


def test_what_is_no_mujoco_environment_is_refused():
    with pytest.raises(TypeError, match=r"found no mujoco\.MjData"):
        ShieldedEnv(gym.make("CartPole-v1")).reset()
    with pytest.raises(TypeError, match="wrap each environment"):
        ShieldedEnv(gym.make_vec("PlainCell-v0", 1))
    with pytest.raises(TypeError, match="use MujocoShield"):
        ShieldedEnv(Cell().model)
    with pytest.raises(RuntimeError, match="wrap it only once"):
        shielded(shielded(Cell())).step(REST)
