"""The examples and the manual run, imports point one way, and the kernel cache behaves."""

import ast
import importlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from safe_el_env.cli.main import main

ROOT = Path(__file__).parents[1]
LAYERS = "base scene shapes robot covers balls control sim envs evaluation training viz api cli".split()  # noqa: SIM905


def run_script(path, folder, *arguments):
    done = subprocess.run([sys.executable, path, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def figures(output, name):
    return [float(number) for number in re.findall(rf"{name}: ([\d.]+)", output)]


def test_the_quick_start_collides_only_without_the_filter_and_travels_with_it(tmp_path):
    output = run_script(ROOT / "examples" / "quick_start.py", tmp_path)
    (bare, filtered), travels = figures(output, "violations"), figures(output, "travel")
    assert bare > 0 == filtered
    assert travels[1] > 5


@pytest.mark.parametrize(
    ("name", "progress", "least", "most"),
    [("own_robot", "travel", 0.3, 2), ("control_loop", "goal", 0, 0.05), ("vector_envs", "speed", 0.3, 1.5)],
)
def test_the_examples_are_safe_and_make_progress(tmp_path, name, progress, least, most):
    output = run_script(ROOT / "examples" / f"{name}.py", tmp_path)
    assert figures(output, "violations") == [0]
    assert least <= figures(output, progress)[0] <= most


def test_the_example_of_a_moving_obstacle_gives_way_and_comes_back(tmp_path):
    output = run_script(ROOT / "examples" / "moving_obstacle.py", tmp_path)
    assert figures(output, "gave way")[0] > 0.1
    assert "left: 0.000 rad, status: free" in output


def test_the_example_of_a_law_is_short_and_safer_than_the_bare_arm(tmp_path):
    path = ROOT / "examples" / "own_law.py"
    output = run_script(path, tmp_path)
    bare, *filtered = figures(output, "violations")
    assert bare > 0 == max(filtered)
    assert min(figures(output, "peak speed")) > 1
    assert len(path.read_text().splitlines()) < 30


@pytest.mark.sb3
def test_the_torch_layer_learns_through_the_filter(tmp_path):
    first, *_, last = figures(run_script(ROOT / "examples" / "torch_layer.py", tmp_path), "loss")
    assert last < first / 100


@pytest.mark.sb3
def test_the_sb3_example_trains_in_spawned_workers_and_its_model_evaluates(tmp_path):
    assert "violations: 0\n" in run_script(ROOT / "examples" / "train_sb3.py", tmp_path, "2048")
    arguments = ["--policy", str(tmp_path / "ppo_two_link.zip"), "--episodes", "2", "--workers", "1"]
    assert main(["evaluate", "SafeEL/TwoLink-v0", *arguments, "--out", str(tmp_path / "a")]) == 0
    assert main(["evaluate", "SafeEL/SixDof-v0", *arguments, "--out", str(tmp_path / "b")]) == 2


@pytest.mark.sb3
def test_a_sac_model_evaluates(tmp_path):
    from stable_baselines3 import SAC

    from safe_el_env import evaluate

    SAC("MlpPolicy", "SafeEL/TwoLink-v0", buffer_size=10, seed=0).save(tmp_path / "sac")
    (run,) = evaluate("SafeEL/TwoLink-v0", tmp_path / "sac.zip", ["nearby"], episodes=1, workers=1)["runs"]
    assert run["errors"] == []
    assert run["peak_speed"] > 0


PAGES = {
    "README.md": "violations: 0\nsteered",
    "docs/own-robot.md": "violations: 0",
    "docs/api.md": "violations: 0",
    "docs/own-law.md": "violations: 0",
    "docs/shield.md": "steered",
}


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_code_runs(tmp_path, monkeypatch, capsys, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text, names = (ROOT / page).read_text(encoding="utf-8"), {"__name__": "__main__"}
    for file, language, code in re.findall(r"(?:Save this as `([\w.]+)`[^`]*)?```(\w+)\n(.*?)```", text, re.S):
        if file:
            Path(file).write_text(code)
            importlib.invalidate_caches()
        elif language == "python":
            exec(code, names)
        elif page != "README.md":
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")
    sys.modules.pop("my_law", None)
    assert PAGES[page] in capsys.readouterr().out


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8")) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings], (page, anchor)


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way_and_the_judge_and_the_filter_know_nothing_of_each_other():
    for path in (ROOT / "safe_el_env").glob("*/*.py"):
        layer = path.parent.name
        for top, *rest in (name.split(".") for name in imported_modules(path)):
            assert top != "pybullet" or layer == "sim", path
            assert top != "gymnasium" or LAYERS.index(layer) >= LAYERS.index("envs"), path
            if top == "safe_el_env":
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), path
                assert layer != "sim" or rest[0] not in ("covers", "balls", "control"), path


def test_workers_can_start_on_a_cold_cache_at_once_and_the_package_is_not_written(tmp_path):
    script = (
        "from safe_el_env.control.plan import Plan; from safe_el_env.scene.file import load_scene;"
        "print(Plan(load_scene('SafeEL/TwoLink-v0')).parameters.gain)"
    )

    def start(cache):
        environment = {**os.environ, "SAFE_EL_CACHE": str(cache)}
        return subprocess.Popen(
            [sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )

    (tmp_path / "file").write_text("")
    cold = [worker.communicate() for worker in [start(tmp_path / "cache"), start(tmp_path / "cache")]]
    warm, nowhere = start(tmp_path / "cache").communicate(), start(tmp_path / "file" / "cache").communicate()
    assert float(cold[0][0]) == float(cold[1][0]) == float(warm[0]) == float(nowhere[0])
    assert b"compiling" in cold[0][1] + cold[1][1]
    assert warm[1] == b""
    for index in (tmp_path / "cache").rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:50])
    assert start(tmp_path / "cache").communicate()[0] == warm[0]
    assert not list((ROOT / "safe_el_env").rglob("*.nbi"))


def test_kernels_run_as_plain_python_and_agree():
    script = (
        "import gymnasium as gym; env = gym.make('safe_el_env:SafeEL/TwoLink-v0', law='smooth+shield');"
        "env.reset(seed=0, options={'q': [1.9, 0.3], 'goal': [2, 0]});"
        "infos = [env.step([-1, 0])[4] for _ in range(8)]; print(*infos[-1]['q'], infos[-1]['correction'])"
    )
    compiled, plain = (
        subprocess.run([sys.executable, "-c", script], env=os.environ | more, capture_output=True, check=True).stdout
        for more in ({}, {"NUMBA_DISABLE_JIT": "1"})
    )
    assert list(map(float, plain.split())) == pytest.approx(list(map(float, compiled.split())), abs=1e-6)
    assert float(plain.split()[-1]) > 0.1


@pytest.mark.simulators
@pytest.mark.parametrize("name", ["panda_gym_shield", "mujoco_shield"])
def test_in_other_simulators_hostile_commands_collide_only_without_the_shield(tmp_path, name):
    path = ROOT / "examples" / f"{name}.py"
    output = run_script(path, tmp_path)
    bare, shielded = figures(output, "episodes with a contact")
    assert bare >= 10 > 0 == shielded
    assert figures(output, "mean speed")[1] > 0.3
    assert "'lost'" not in output
    assert len(path.read_text().splitlines()) < 50


@pytest.mark.parametrize("name", ["TwoLink-v0", "SixDof-v0", "Dodge-v0"])
def test_gym_make_readies_every_kernel_that_episodes_need(name):
    script = f"""
import gc, numba, gymnasium as gym
def ready(): return sum(len(x.overloads) for x in gc.get_objects() if type(x) is numba.core.registry.CPUDispatcher)
env = gym.make("safe_el_env:SafeEL/{name}"); before = ready()
env.reset(seed=0); [env.step(env.action_space.high) for _ in range(40)]; print(ready() - before)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.split() == [b"0"]
