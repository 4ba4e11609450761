import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.stats import binomtest

from safe_el_env import evaluate
from safe_el_env.cli.main import main
from safe_el_env.evaluation.statistics import clopper_pearson
from safe_el_env.evaluation.store import write_episodes
from tests.helpers import INTERRUPTIBLE_CLI, TWO_LINK, obstacle, write_scene

SHORT = {"episodes": 4, "max_episode_steps": 40}


def rows(folder):
    with (folder / "episodes.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def results(summary):
    return [{key: value for key, value in run.items() if key != "filter_time_us"} for run in summary["runs"]]


@pytest.mark.parametrize(("count", "total"), [(0, 100), (3, 20), (20, 20)])
def test_intervals_are_exact(count, total):
    assert clopper_pearson(count, total) == pytest.approx(list(binomtest(count, total).proportion_ci()))


def test_the_command_compares_laws_and_an_episode_replays(tmp_path, capsys):
    arguments = [
        "--policy",
        "adversarial",
        "--episodes",
        "3",
        "--seed",
        "7",
        "--workers",
        "1",
        "--max-episode-steps",
        "40",
    ]
    assert main(["evaluate", TWO_LINK, *arguments, "--law", "none", "nearby", "--out", str(tmp_path)]) == 0
    assert "0 (at most 70.8%)" in capsys.readouterr().out
    summary, table = json.loads((tmp_path / "summary.json").read_text()), rows(tmp_path)
    bare, safe = summary["runs"]
    assert [(row["law"], int(row["seed"])) for row in table] == [
        (law, seed) for law in ("none", "nearby") for seed in (7, 8, 9)
    ]
    assert bare["violating_episodes"] == sum(float(row["cost"]) > 0 for row in table) > 0
    assert bare["least_clearance"] < 1e-3 < safe["least_clearance"]
    assert safe["violating_episodes"] == 0 < safe["intervention_rate"]
    assert 0 < safe["filter_time_us"]["median"] <= safe["filter_time_us"]["p99"]
    assert safe["peak_speed"] <= summary["parameters"]["max_speed"]
    report = (tmp_path / "report.html").read_text()
    assert [report.count(x) for x in ('src="data:image/svg+xml', 'src="data:image/gif', "src=")] == [4, 1, 5]
    assert f"none, seed {next(row['seed'] for row in table if float(row['cost']))}: the first violation" in report
    worst = max(table, key=lambda row: float(row["cost"]))
    assert (
        main(["replay", str(tmp_path), "--seed", worst["seed"], "--law", "none", "--out", str(tmp_path / "a.mp4")]) == 0
    )
    assert f"cost {worst['cost']}, return {float(worst['return']):.4f}" in capsys.readouterr().out
    assert (tmp_path / "a.mp4").stat().st_size > 1000


def test_the_goal_policy_succeeds_and_a_blocked_one_stalls():
    assert evaluate(TWO_LINK, "goal", ["nearby"], episodes=20, workers=1)["runs"][0]["success_rate"] > 0.7
    pushing, resting = (
        evaluate(TWO_LINK, lambda _, x=x: [x, 0], ["nearby"], episodes=3, workers=1)["runs"][0] for x in (1, 0)
    )
    assert (
        pushing["stalled_episodes"] > resting["stalled_episodes"] == resting["success_rate"] == resting["chatter"] == 0
    )


def test_results_do_not_depend_on_workers_or_the_executor(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "noisy_policy.py").write_text("import numpy as np\ndef act(o): return np.random.uniform(-1, 2, 2)\n")
    for workers in (1, 2):
        evaluate(TWO_LINK, "noisy_policy:act", workers=workers, out=tmp_path / str(workers), **SHORT)
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        arguments = ["--policy", "noisy_policy:act", "--episodes", "4", "--max-episode-steps", "40", "--out", "dask"]
        assert main(["evaluate", TWO_LINK, *arguments, "--scheduler", cluster.scheduler_address]) == 0
    assert rows(tmp_path / "1") == rows(tmp_path / "2") == rows(tmp_path / "dask")
    assert len({row["return"] for row in rows(tmp_path / "1")}) > 3


def test_an_interrupted_run_keeps_its_episodes_and_resumes(tmp_path):
    arguments = [
        "evaluate",
        TWO_LINK,
        "--law",
        "nearby",
        "--workers",
        "2",
        "--max-episode-steps",
        "40",
        "--out",
        str(tmp_path),
    ]
    journal = tmp_path / "journal.jsonl"
    with subprocess.Popen([*INTERRUPTIBLE_CLI, *arguments, "--episodes", "5000"], stderr=subprocess.PIPE) as run:
        while run.poll() is None and (not journal.exists() or journal.read_text().count("\n") < 4):
            time.sleep(0.02)
        run.send_signal(signal.SIGINT)
        assert b"resumes" in run.communicate()[1]
    assert run.returncode == 130
    kept = journal.read_text()
    journal.write_text(kept + '{"law": "nearby", "se')
    options = {"episodes": kept.count("\n") + 3, "workers": 1, "max_episode_steps": 40}
    resumed = evaluate(TWO_LINK, "random", ["nearby"], out=tmp_path, **options)
    assert journal.read_text().startswith(kept)  # with their timings, so they were not played again
    assert results(resumed) == results(evaluate(TWO_LINK, "random", ["nearby"], **options))


def test_a_folder_of_another_evaluation_is_left_alone(tmp_path):
    scene = write_scene(tmp_path, extra=obstacle(sphere=0.05, position=[0, 0, 0.6]))
    evaluate(scene, workers=1, out=tmp_path, **SHORT)
    before = (tmp_path / "journal.jsonl").read_bytes()
    write_scene(tmp_path)
    with pytest.raises(ValueError, match=r"another evaluation.*scene_digest"):
        evaluate(scene, workers=1, out=tmp_path, **SHORT)
    assert (tmp_path / "journal.jsonl").read_bytes() == before


def fragile(observation):
    if observation[1] > 0:
        raise RuntimeError("<script>boom</script>")
    return np.zeros(2)


def test_a_policys_exception_is_reported_with_its_seed_and_is_not_safe(tmp_path):
    (run,) = evaluate(TWO_LINK, fragile, ["nearby"], episodes=8, workers=1, out=tmp_path, max_episode_steps=5)["runs"]
    failed = [row for row in rows(tmp_path) if row["error"]]
    assert 0 < len(failed) < 8
    assert [each["seed"] for each in run["errors"]] == [int(row["seed"]) for row in failed]
    assert {row["cost"] for row in failed} == {"nan"}
    assert run["safe_episodes"] == 8 - len(failed)
    assert run["violation_rate_ci95"][1] == clopper_pearson(len(failed), 8)[1]
    report = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;boom" in report
    assert "<script>" not in report
    write_episodes(tmp_path / "episodes.csv", [{**failed[0], "error": '=SUM(1,"a")\n'}])
    assert rows(tmp_path)[0]["error"] == '\'=SUM(1,"a")\n'
