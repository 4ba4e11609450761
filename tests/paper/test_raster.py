import numpy as np
import pytest

from safe_el_env import Balls, Parameters, SceneError, VelocityFilter, evaluate
from safe_el_env.laws.setup import Setup
from safe_el_env.paper import raster
from safe_el_env.scene.file import load_scene
from tests.helpers import (
    ARMS,
    CLUTTER,
    SIX_DOF,
    TWO_LINK,
    arm_env,
    assert_safe_and_needed,
    clearances,
    hold,
    obstacle,
    setup_of,
    small_arm,
    total,
    write_scene,
)  # fmt: skip

WIRE = obstacle(cylinder=[0.0005, 1], position=[0.2, 0, 0.5], rpy=[1.5708, 0, 0])


def sample(scene, count):
    setup = setup_of(scene)
    qs = setup.robot.sample(np.random.default_rng(0), count)
    return clearances(scene, qs, 0.001) > 0, VelocityFilter(
        raster.rasterize(setup), setup.parameters, "standard"
    ).batch(qs, 0 * qs).gap >= 0


def test_the_default_raster_is_sound_and_admits_85_percent():
    free, admitted = sample(TWO_LINK, 10_000)
    assert not admitted[~free].any()
    assert admitted[free].mean() >= 0.85


@pytest.mark.parametrize("cell", ["", "[filter]\ncell = 0.3"])
def test_a_wire_is_never_missed(tmp_path, cell):
    scene = write_scene(tmp_path, extra=WIRE + cell, top="floor = false")
    free, admitted = sample(scene, 10_000)
    assert (~free).sum() > 100
    assert admitted.any()
    assert not admitted[~free].any()


@pytest.mark.slow
def test_three_joints(tmp_path):
    extra = 'active_joints = ["joint1", "joint2", "joint3"]' + CLUTTER + "[filter]\ncell = 0.1"
    scene = write_scene(tmp_path, ARMS["xarm"], extra)
    free, admitted = sample(scene, 3000)
    assert not admitted[~free].any()
    assert admitted[free].mean() > 0.5
    assert_safe_and_needed(scene, "nearby")


def test_balls_cover_the_joint_limits():
    setup = setup_of(TWO_LINK)
    safe = VelocityFilter(raster.rasterize(setup), setup.parameters)
    assert all(safe([q, side * 2.7], [0, 0]).gap < 0 for q in np.linspace(0, 3, 50) for side in (-1, 1))


def test_balls_wrap_with_a_continuous_joint(tmp_path):
    extra = obstacle(sphere=0.05, position=[0.02, 0, -0.22]) + "\n"
    scene = write_scene(tmp_path, small_arm(kind="continuous"), extra, "floor = false")
    safe = VelocityFilter.from_scene(scene)
    for q in np.random.default_rng(0).uniform(-3.2, 3.2, (200, 2)):
        assert safe(q + np.array([6 * np.pi, 0]), [0, 0]).gap == pytest.approx(safe(q, [0, 0]).gap)
    with arm_env(scene) as env, arm_env(scene, safety_filter=False) as bare:
        assert total(hold(env, [-1, 0], 40, q=[-2 - 2 * np.pi, 0])) == 0
        assert total(hold(bare, [-1, 0], 40, q=[-2 - 2 * np.pi, 0])) > 0


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-99], lambda data: data[:999] + bytes(99) + data[1098:]]
)
def test_the_cache_is_used_and_rebuilt_when_damaged(tmp_path, empty_cache, monkeypatch, damage):
    scene, builds, build = load_scene(write_scene(tmp_path, small_arm(), WIRE)), [], raster.blocked_cells
    monkeypatch.setattr(raster, "blocked_cells", lambda *a, **k: builds.append(1) or build(*a, **k))
    centers = raster.rasterize(Setup(scene)).centers
    assert np.array_equal(raster.rasterize(Setup(scene)).centers, centers)
    assert len(builds) == 1
    for path in empty_cache.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert np.array_equal(raster.rasterize(Setup(scene)).centers, centers)
    assert len(builds) == 2


def test_a_cache_that_cannot_be_written_is_no_obstacle(tmp_path, empty_cache, caplog):
    empty_cache.parent.write_text("a file in the folder's place")
    assert len(raster.rasterize(setup_of(write_scene(tmp_path, small_arm())))) > 0
    assert "SAFE_EL_CACHE" in caplog.text


def test_what_cannot_fit_is_refused_at_once(tmp_path, empty_cache):
    for scene in (SIX_DOF, write_scene(tmp_path, extra="[filter]\ncell = 1e-5")):
        with pytest.raises(SceneError, match="'smooth'"):
            arm_env(scene, law="nearby")
        with pytest.raises(SceneError, match="'smooth'"):
            evaluate(scene, "random", ["none", "reshaped"])
    assert not empty_cache.exists()
    with pytest.raises(ValueError, match="'smooth'"):
        VelocityFilter(Balls(np.zeros((1, 6)), 0.1), Parameters.paper_simulation(), "reshaped")


def test_ball_files(tmp_path):
    path = tmp_path / "balls.npz"
    Balls([[1, 2]], 0.5, [True, False]).save(path)
    balls = Balls.load(path)
    assert (balls.centers.tolist(), balls.margins.tolist(), balls.periodic.tolist()) == ([[1, 2]], [0.5], [True, False])
    np.savez(path, format=1, centers=[[3.0, 4.0]], margins=[0.2], periodic=[False, False])  # format 1, as released
    assert Balls.load(path).centers.tolist() == [[3, 4]]
    for arrays, message in (({"centers": np.array([[{}]]), "margins": 1}, "not an .npz"), ({"format": 2}, "upgrade")):
        np.savez(path, **arrays)
        with pytest.raises(SceneError, match=message):
            Balls.load(path)
