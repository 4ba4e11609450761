import gc
import subprocess
import sys

import gymnasium as gym
import numpy as np
import psutil
import pytest
import trimesh
from gymnasium.utils.env_checker import check_env, data_equivalence

from safe_el_env import JointSpaceView, SafetyFilter, SafetyGymnasiumAdapter, SafetyStatistics, SceneError
from safe_el_env.scene.file import scene_path
from tests.helpers import IDS, SIX_DOF, TWO_LINK, arm_env, clearances, hold, obstacle, total, write_scene

EVERY = [(name, {}) for name in IDS] + [("SafeEL/Arm-v0", {"scene": str(scene_path(TWO_LINK))})]
pytestmark = pytest.mark.filterwarnings("ignore:.*(different from the unwrapped|no window is shown)")


def episode(env, seed, steps=15):
    record = [env.reset(seed=seed)]
    actions = np.random.default_rng(seed).uniform(-1, 1, (steps // 15, *env.action_space.shape)).repeat(15, axis=0)
    return record + [env.step(action) for action in actions]


def same(a, b):
    return data_equivalence(a, b, exact=True)


@pytest.mark.parametrize(("name", "options"), EVERY)
def test_every_id_passes_check_env_rebuilds_and_replays(name, options, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    with (
        gym.make(name, **options) as env,
        gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())) as rebuilt,
    ):
        check_env(env, skip_render_check=name != TWO_LINK)
        check_env(env.unwrapped, skip_render_check=True)
        assert same(episode(env, 3), episode(rebuilt, 3))
        assert not same(episode(env, 3), episode(env, 4))


@pytest.mark.parametrize(("name", "options"), [EVERY[0], *EVERY[-2:]])
def test_ids_run_in_spawned_workers(name, options):
    spawn = {"vectorization_mode": "async", "vector_kwargs": {"context": "spawn"}}
    envs = gym.make_vec(f"safe_el_env:{name}", 1, **spawn, **options)
    envs.reset(seed=5)
    observations, *_, info = envs.step(np.ones(envs.action_space.shape))
    envs.close()
    with gym.make(name, **options) as env:
        env.reset(seed=5)
        assert np.array_equal(env.step(np.ones(env.action_space.shape))[0], observations[0])
    assert info["cost"].dtype == np.float64


def test_wrappers_rebuild_from_the_spec():
    bare = gym.make(TWO_LINK, safety_filter=False)
    env = SafetyStatistics(SafetyFilter(bare, law="standard", correction_penalty=0.1))
    rebuilt = gym.make(env.spec)
    assert rebuilt.get_wrapper_attr("velocity_filter").law == "standard"
    assert same(episode(env, 1, 60), episode(rebuilt, 1, 60))
    with pytest.raises(ValueError, match="filtered already"):
        SafetyFilter(env)
    with pytest.raises(TypeError, match="SafeEL"):
        SafetyFilter(gym.make("CartPole-v1"))


def test_cost_totals_agree_in_both_autoreset_modes():
    totals = []
    for mode, steps in (("NextStep", 123), ("SameStep", 120)):
        options = {"safety_filter": False, "max_episode_steps": 40, "vector_kwargs": {"autoreset_mode": mode}}
        envs = gym.make_vec(TWO_LINK, 2, "sync", **options)
        envs.reset(seed=0)
        infos = [envs.step(np.ones((2, 2)))[4] for _ in range(steps)]
        totals.append(sum(info["cost"].sum() + np.sum(info.get("final_info", {}).get("cost", 0)) for info in infos))
    assert totals[0] == totals[1] > 0


@pytest.mark.parametrize("name", [TWO_LINK, SIX_DOF])
def test_starts_and_goals_are_safe_and_the_same_under_any_law(name):
    envs = [gym.make(name), gym.make(name, safety_filter=False), gym.make(name, law="standard")]
    points = []
    for seed in range(20):
        (first, info), *others = (env.reset(seed=seed) for env in envs)
        assert all(np.array_equal(first, other) for other, _ in others)
        points += [info["q"], envs[0].unwrapped.task.goal]
    assert clearances(name, points, 0.1).min() > 0.003
    assert len(np.unique(points, axis=0)) == 40


def test_reaching_the_goal_is_rewarded_and_a_command_in_open_space_is_untouched():
    with gym.make(TWO_LINK) as env:
        env.reset(options={"q": [1.9, -1.9], "goal": [2.6, -1.9]})
        steps = [env.step([3, 0]) for _ in range(10)]
    assert all(reward > 0 and not info["intervened"] for _, reward, _, _, info in steps)
    assert [step[2] for step in steps] == [step[4]["is_success"] for step in steps] == [False] * 9 + [True]
    assert steps[-1][4]["qd"] == pytest.approx([1.425, 0], abs=1e-6)
    assert steps[-1][4]["applied_action"] == pytest.approx([1, 0])


def test_the_penalty_the_adapter_and_termination():
    start = {"q": [2.2, 0], "goal": [0.5, 2]}
    plain, penalised = gym.make(TWO_LINK), SafetyGymnasiumAdapter(gym.make(TWO_LINK, correction_penalty=0.5))
    ending = SafetyGymnasiumAdapter(gym.make(TWO_LINK, safety_filter=False, terminate_on_violation=True))
    for env in (plain, penalised, ending):
        env.reset(options=start)
    for _ in range(15):
        (_, reward, _, _, info), six = plain.step([-1, 0]), penalised.step([-1, 0])
        assert six[1] == pytest.approx(reward - 0.5 * info["correction"])
    assert info["correction"] > 0.1
    steps = [ending.step([-1, 0]) for _ in range(15)]
    assert [step[2] for step in steps] == [float(step[3]) for step in steps]
    assert any(step[3] for step in steps)


def test_episode_statistics_add_up():
    env = SafetyStatistics(gym.make(TWO_LINK, safety_filter=False, max_episode_steps=30))
    for _ in range(2):
        infos = hold(env, [-1, 0], 30, q=[2.2, 0], goal=[0.5, 2])
        assert [("episode_safety" in info) for info in infos] == [False] * 29 + [True]
        assert infos[-1]["episode_safety"]["cost"] == total(infos) > 0


@pytest.mark.parametrize("bad", [[np.nan, 0], [np.inf, 0], [0], [[0, 0]], "ab", None])
def test_bad_input_raises_and_changes_nothing(bad):
    with gym.make(TWO_LINK) as env, gym.make(TWO_LINK) as twin:
        episode(env, 0), episode(twin, 0)
        with pytest.raises(ValueError, match="action must"):
            env.step(bad)
        for options in ({"q": bad or [9, 9]}, {"gaol": [0, 0]}):
            with pytest.raises(ValueError, match="option"):
                env.reset(seed=1, options=options)
        assert same(env.step([1, 1]), twin.step([1, 1]))
        assert same(env.reset(), twin.reset())


@pytest.mark.parametrize(
    "options", [{"substeps": 0}, {"law": "smoth"}, {"inner_loop": "x"}, {"payload": -1}, {"correction_penalty": np.nan}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        gym.make(TWO_LINK, **options)


def test_scenes_for_ids(tmp_path):
    with pytest.raises(SceneError, match="needs a scene"):
        gym.make("SafeEL/Arm-v0")
    with gym.make("SafeEL/TwoLinkPaper-v0", scene=write_scene(tmp_path)) as env:
        assert (env.unwrapped.max_speed, env.reset()[1]["q"].tolist()) == (0.3142, [1.5208, -1])


def test_closing_twice_leaves_another_env_alone():
    first = gym.make(TWO_LINK)
    expected = episode(first, 0)
    first.close()
    second = gym.make(TWO_LINK)
    first.close()
    with pytest.raises(gym.error.ClosedEnvironmentError):
        first.step([0, 0])
    del first
    gc.collect()
    assert same(episode(second, 0), expected)


def test_interleaved_envs_match_solo_runs():
    envs = [gym.make(TWO_LINK), gym.make(SIX_DOF)]
    solo = [hold(env, np.ones(env.action_space.shape), 10) for env in envs]
    for env in envs:
        env.reset(seed=0)
    mixed = [[env.step(np.ones(env.action_space.shape))[4] for env in envs] for _ in range(10)]
    assert same([list(infos) for infos in zip(*mixed)], solo)


@pytest.mark.parametrize("name", [TWO_LINK, SIX_DOF])
def test_an_episode_after_a_crash_equals_one_in_a_new_env(name):
    used = gym.make(name, safety_filter=False)
    for seed in range(4):
        assert sum(step[4]["cost"] for step in episode(used, seed + 10, 150)[1:]) > 0
        with gym.make(name, safety_filter=False) as new:
            assert same(episode(used, seed, 90), episode(new, seed, 90))


def test_memory_is_flat_over_2000_resets():
    with gym.make(TWO_LINK) as env:
        sizes = []
        for count in (100, 2000):
            for _ in range(count):
                env.reset(options={"goal": [1, 1]})
                env.step([1, 1])
            sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 2e6


def test_make_is_quiet():
    script = f"import gymnasium as g; e = g.make('safe_el_env:{SIX_DOF}'); e.reset(); e.step([0] * 6); e.close()"
    hold(gym.make(SIX_DOF), [0] * 6, 1)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert done.stdout + done.stderr == b""


def test_the_picture_agrees_with_the_physics(tmp_path):
    centers = []
    for keys in ({"box": [0.3, 0.3, 0.3]}, {"mesh": "cube.obj"}):
        trimesh.creation.box([0.3] * 3).export(tmp_path / "cube.obj")
        extra = obstacle(**keys, position=[1.5, 0, 0.6], rpy=[0, 0.5, 0], color=[1, 0, 1])
        with arm_env(write_scene(tmp_path, extra=extra), render_mode="rgb_array", show_covers=True) as env:
            env.reset(seed=0)
            frame = env.render()
        assert (frame.dtype, frame.shape) == (np.uint8, (368, 480, 3))
        pink = np.argwhere((frame[..., 0] > 100) & (frame[..., 1] < 30) & (frame[..., 2] > 100))
        assert 0 < pink.min() < pink[:, 1].max() < 479  # framed whole, though far out
        centers.append(pink.mean(axis=0))
    assert centers[0] == pytest.approx(centers[1], abs=1)


def test_record_video_with_the_joint_space(tmp_path):
    view = JointSpaceView(gym.make(TWO_LINK, render_mode="rgb_array"))
    with gym.wrappers.RecordVideo(view, str(tmp_path / "videos")) as env:
        hold(env, [1, 1], 3)
        before = view.render()
        env.step([1, 1])
        changed = (view.render() != before).any(axis=(0, 2))
    assert changed[:480].any()
    assert changed[480:].any()
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 1000
