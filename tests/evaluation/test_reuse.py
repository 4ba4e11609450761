"""An evaluation never gives another policy's figures."""

import importlib
import json
import multiprocessing
import os
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from safe_el_env import evaluate
from safe_el_env.cli.main import main
from tests.helpers import TWO_LINK
from tests.released.cases import FILES

pytestmark = pytest.mark.filterwarnings("ignore:the earlier results")
READS_WEIGHTS = "from pathlib import Path\nX = float(Path('weights.txt').read_text())\ndef act(o): return [X, 0]\n"
# The files of a policy, and the one in which an edit turns a still arm into a moving one.
POLICIES = {
    "function": ({"mine.py": "def act(o): return [0.0, 0]\n"}, "mine.py"),
    "weights": ({"mine.py": READS_WEIGHTS, "weights.txt": "0.0"}, "weights.txt"),
    "helper": ({"mine.py": "from aid import X\ndef act(o): return [X, 0]\n", "aid.py": "X = 0.0\n"}, "aid.py"),
    "late helper": (
        {"mine.py": "def act(o):\n from parts import aid\n return [aid.X, 0]\n", "parts/aid.py": "X = 0.0\n"},
        "parts/aid.py",
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield tmp_path
    for name in ("mine", "aid", "parts", "parts.aid"):
        sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        executor.submit(int).result()  # so that it does not inherit the first test's folder
        yield executor


def write_policy(folder, kind):
    """Write a still policy. Return the edit, which keeps the file's size and time, as a quick one does."""
    files, edited = POLICIES[kind]
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    importlib.invalidate_caches()

    def edit():
        before = (folder / edited).stat()
        (folder / edited).write_text(files[edited].replace("0.0", "1.0"))
        os.utime(folder / edited, ns=(before.st_atime_ns, before.st_mtime_ns))

    return edit


def run(policy, **options):
    return evaluate(
        TWO_LINK, policy, ["none"], **{"episodes": 3, "max_episode_steps": 8, "workers": 1, "out": "out", **options}
    )


def moved(summary):
    assert summary["runs"][0]["errors"] == []
    return summary["runs"][0]["peak_speed"] > 0.1


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def no_report(monkeypatch):
    """Spare the time that the plots take."""
    monkeypatch.setattr("safe_el_env.viz.report.write_report", lambda *_: None)


@pytest.mark.parametrize("where", ["here", "a lasting process"])
@pytest.mark.parametrize("kind", POLICIES)
def test_an_edited_policy_gets_its_own_figures(folder, pool, no_report, kind, where):
    edit, executor = write_policy(folder, kind), None if where == "here" else pool
    imported = importlib.import_module("mine")
    imported.act(None)
    assert not moved(run("mine:act", executor=executor))
    before = contents(folder / "out")
    edit()
    summary = run("mine:act", executor=executor)
    assert moved(summary)
    assert summary["reused_episodes"] == 0
    assert contents(folder / "out" / "earlier-1") == before
    assert sys.modules["mine"] is imported


@pytest.mark.parametrize("where", ["a lasting thread", "a lasting process"])
def test_a_callable_runs_as_it_is_in_memory(folder, pool, no_report, where):
    write_policy(folder, "weights")
    mine = importlib.import_module("mine")
    with ThreadPoolExecutor(1) as thread:
        executor = thread if where == "a lasting thread" else pool
        assert not moved(run(mine.act, executor=executor))
        mine.X = 1.0
        assert moved(run(mine.act, executor=executor))


def test_a_callable_whose_globals_cannot_be_pickled_is_imported_afresh(folder, pool, no_report):
    edit = write_policy(folder, "weights")
    locked = READS_WEIGHTS.replace("[X, 0]", "LOCK and [X, 0]")
    (folder / "mine.py").write_text(f"import threading\nLOCK = threading.Lock()\n{locked}")
    mine = importlib.import_module("mine")
    assert not moved(run(mine.act, executor=pool))
    edit()
    assert moved(run(importlib.reload(mine).act, executor=pool))


def test_modules_of_one_name_in_two_folders_are_not_confused(folder, monkeypatch):
    for name, moves in (("a", False), ("b", True)):
        (folder / name).mkdir()
        edit = write_policy(folder / name, "function")
        if moves:
            edit()
        monkeypatch.chdir(folder / name)
        assert moved(run("mine:act", out=None)) == moves


@pytest.mark.parametrize("odd_one", range(3))
def test_a_change_that_shows_in_one_episode_is_found(folder, no_report, odd_one):
    (folder / "weights.txt").write_text("-1")
    (folder / "mine.py").write_text(
        "import random\nfrom pathlib import Path\n"
        "def act(o):\n"
        " odd = random.Random(int(Path('weights.txt').read_text()) + 10).random()\n"
        " return [float(random.random() == odd), 0]\n"
    )
    first = run("mine:act", seed=10)
    (folder / "weights.txt").write_text(str(odd_one))
    with pytest.warns(UserWarning, match="1 of 3 episodes went differently"):
        second = run("mine:act", seed=10)
    assert second["runs"] == run("mine:act", seed=10, out=None)["runs"] != first["runs"]


@pytest.mark.parametrize("policy", ["random", "mine:act"])
def test_the_same_policy_is_reused_and_counted(folder, capsys, policy):
    write_policy(folder, "weights")()
    command = ["evaluate", TWO_LINK, "--policy", policy, "--workers", "1", "--max-episode-steps", "8", "--out", "out"]
    for episodes, note in (("2", "Reused 0 of 4 episodes"), ("3", "Reused 4 of 6 episodes")):
        assert main([*command, "--episodes", episodes]) == 0
        assert note in capsys.readouterr().out
    assert "Reused 4 of 6 episodes" in (folder / "out" / "report.html").read_text()
    assert json.loads((folder / "out" / "summary.json").read_text())["reused_episodes"] == 4
    assert not (folder / "out" / "earlier-1").exists()


@pytest.mark.parametrize("seed", [0, 100])
def test_an_interrupted_run_leaves_no_summary_of_the_old_policy(folder, seed):
    class Interrupted(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            if arguments[-1] == seed + 3:
                raise KeyboardInterrupt
            return super().submit(function, *arguments)

    edit = write_policy(folder, "weights")
    run("mine:act")
    edit()
    with Interrupted(1) as executor, pytest.raises(KeyboardInterrupt):
        run("mine:act", episodes=4, seed=seed, executor=executor)
    assert list(contents(folder / "out")) == ["journal.jsonl"]


def test_a_replay_says_when_it_is_not_the_evaluated_episode(folder, no_report, capsys):
    edit = write_policy(folder, "weights")
    run("mine:act", max_episode_steps=2)
    for changed in (False, True):
        assert main(["replay", "out", "--out", "a.gif"]) == 0
        assert ("not exactly the episode" in capsys.readouterr().err) == changed
        edit()


def test_released_episodes_are_kept_but_not_mixed_with_new_ones(folder, no_report):
    shutil.copytree(FILES / "results", folder / "out")
    with pytest.warns(UserWarning, match="not reused.*code"):
        summary = evaluate(
            "SafeEL/SixDof-v0", "goal", ["smooth"], episodes=1, seed=3, workers=1, out="out", payload=0.01
        )
    assert summary["reused_episodes"] == 0
    assert contents(folder / "out" / "earlier-1") == contents(FILES / "results")


@pytest.mark.sb3
@pytest.mark.parametrize("name", ["SAC", "TD3", "DDPG", "PPO"])
def test_a_model_with_its_own_policy_class_loads_and_follows_edits(folder, no_report, name):
    import stable_baselines3

    algorithm = getattr(stable_baselines3, name)
    base = algorithm.policy_aliases["MlpPolicy"]
    edit = write_policy(folder, "helper")
    (folder / "mine.py").write_text(
        f"from aid import X\nfrom {base.__module__} import {base.__name__} as Base\n"
        "class Own(Base):\n def _predict(self, *a, **k): return super()._predict(*a, **k) * 0 + X\n"
    )
    algorithm(importlib.import_module("mine").Own, TWO_LINK, seed=0).save("model")
    assert not moved(run("model.zip"))
    edit()
    assert moved(run("model.zip"))


@pytest.mark.sb3
def test_a_stock_model_resumes_without_playing_until_its_file_changes(no_report):
    from stable_baselines3 import PPO

    PPO("MlpPolicy", TWO_LINK, seed=0).save("model")
    first = run("model.zip")
    with ThreadPoolExecutor(1) as closed:
        pass
    assert run("model.zip", executor=closed)["reused_episodes"] == 3
    PPO("MlpPolicy", TWO_LINK, seed=1).save("model")
    assert run("model.zip")["runs"] != first["runs"]
