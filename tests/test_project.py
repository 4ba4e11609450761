"""Imports point one way, and the kernel cache behaves."""

import ast
import contextlib
import os
import subprocess
import symtable
import sys
import time
from importlib import metadata
from pathlib import Path

import psutil
import pytest
import yaml

import safe_el_env

ROOT = Path(__file__).parents[1]
LAYERS = [
    "base", "formats", "scene", "shapes", "robot", "drives", "collision", "laws", "proof", "paper", "shield",
    "pictures", "sim", "hosts", "envs", "evaluation", "training", "viz", "api", "cli",
]  # fmt: skip


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_the_benchmarks_import_only_names_that_exist():
    """Most of them take too long for a test, and they reach into the package."""
    missing = []
    for path in (ROOT / "benchmarks").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("safe_el_env."):
                place = ROOT.joinpath(*node.module.split("."))
                if place.is_dir():
                    known = {each.stem for each in place.iterdir()}
                else:  # read, since some modules need torch
                    source = place.with_suffix(".py").read_text(encoding="utf-8")
                    known = set(symtable.symtable(source, place.name, "exec").get_identifiers())
                missing += [(path.name, alias.name) for alias in node.names if alias.name not in known]
    assert not missing


def test_imports_point_one_way_and_the_judge_and_the_filter_know_nothing_of_each_other():
    for path in (ROOT / "safe_el_env").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for top, *rest in (name.split(".") for name in imported_modules(path)):
            assert top != "pybullet" or layer == "sim", path
            assert top != "gymnasium" or LAYERS.index(layer) >= LAYERS.index("envs"), path
            if top == "safe_el_env":
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), path
                assert layer != "sim" or rest[0] not in LAYERS[LAYERS.index("drives") : LAYERS.index("pictures")], path
                assert layer != "hosts" or rest[0] != "sim", path
                assert layer != "proof" or rest[0] != "laws", path


def test_the_package_its_install_and_its_citation_have_one_version():
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert cited["version"] == safe_el_env.__version__ == metadata.version("safe-el-env")


@pytest.mark.slow
def test_workers_can_start_on_a_cold_cache_at_once_and_the_package_is_not_written(tmp_path):
    script = (
        "from safe_el_env.laws.setup import Setup; from safe_el_env.scene.file import load_scene;"
        "print(Setup(load_scene('SafeEL/TwoLink-v0')).parameters.gain)"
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
    for index in (tmp_path / "cache").rglob("*.nbc"):
        index.write_bytes(index.read_bytes()[:50])
    assert start(tmp_path / "cache").communicate()[0] == warm[0]
    assert not list((ROOT / "safe_el_env").rglob("*.nbc"))


@pytest.mark.slow
def test_a_first_run_has_a_helper_that_compiles_and_ends_with_it(tmp_path):
    script = (
        "from safe_el_env.shield import head_start; head_start.usable_cores = lambda: 2; import time\n"
        "with head_start.head_start(): time.sleep(300)"
    )
    with subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"SAFE_EL_CACHE": str(tmp_path)}) as run:
        try:
            for _ in range(2000):
                if len(list(tmp_path.rglob("shield.step._take_step-*.lock"))) == 2:  # the run's own, and the entry's
                    break
                time.sleep(0.05)
            else:
                pytest.fail("no helper began on the slowest entry")
            (helper,) = psutil.Process(run.pid).children()
        finally:
            run.kill()
    for _ in range(400):
        with contextlib.suppress(psutil.NoSuchProcess):
            if helper.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.05)
                continue
        break
    assert not list(tmp_path.rglob("shield.step._take_step-*.nbc"))
    assert not helper.is_running() or helper.status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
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


@pytest.mark.parametrize("name", ["TwoLink-v0", "SixDof-v0", "Dodge-v0"])
def test_gym_make_readies_every_kernel_that_episodes_need(name):
    script = f"""
import gc, numba, gymnasium as gym
kernels = lambda: [x for x in gc.get_objects() if type(x) is numba.core.registry.CPUDispatcher]
ready = lambda: {{x.__name__ for x in kernels() if x.overloads and x.__module__.startswith("safe_el_env")}}
env = gym.make("safe_el_env:SafeEL/{name}"); before = ready()
env.reset(seed=0); [env.step(env.action_space.high) for _ in range(40)]; print(ready() - before)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.split() == [b"set()"]


def test_the_package_and_a_shield_do_not_load_pybullet():
    script = (
        "import sys; from safe_el_env import Shield; shield = Shield('SafeEL/SixDof-v1', 0.1);"
        "shield.reset([0, -0.3, 1.2, 0, 0, 0]); shield.step(velocity=[1] * 6); print('pybullet' in sys.modules);"
        "import gymnasium; gymnasium.make('SafeEL/TwoLink-v0'); print('pybullet' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert done.stdout.split() == [b"False", b"True"]
