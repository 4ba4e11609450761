"""The examples and the manual's code run."""

import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from safe_el_env.cli.main import main

ROOT = Path(__file__).parents[1]


def run_script(path, folder, *arguments):
    done = subprocess.run([sys.executable, path, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def figures(output, name):
    return [float(number) for number in re.findall(rf"{name}: ([\d.]+)", output)]


@pytest.mark.manual
def test_the_quick_start_collides_only_without_the_filter_and_travels_with_it(tmp_path):
    output = run_script(ROOT / "examples" / "quick_start.py", tmp_path)
    (bare, filtered), travels = figures(output, "violations"), figures(output, "travel")
    assert bare > 0 == filtered
    assert travels[1] > 5


@pytest.mark.manual
@pytest.mark.parametrize(
    ("name", "progress", "least", "most"),
    [("own_robot", "travel", 0.3, 2), ("control_loop", "goal", 0, 0.05), ("vector_envs", "speed", 0.3, 1.5)],
)
def test_the_examples_are_safe_and_make_progress(tmp_path, name, progress, least, most):
    output = run_script(ROOT / "examples" / f"{name}.py", tmp_path)
    assert figures(output, "violations") == [0]
    assert least <= figures(output, progress)[0] <= most


@pytest.mark.manual
def test_the_example_of_a_moving_obstacle_gives_way_and_comes_back(tmp_path):
    output = run_script(ROOT / "examples" / "moving_obstacle.py", tmp_path)
    assert figures(output, "gave way")[0] > 0.1
    assert "left: 0.000 rad, status: free" in output


@pytest.mark.manual
def test_the_example_of_a_law_is_safer_than_the_bare_arm(tmp_path):
    path = ROOT / "examples" / "own_law.py"
    output = run_script(path, tmp_path)
    bare, *filtered = figures(output, "violations")
    assert bare > 0 == max(filtered)
    assert min(figures(output, "peak speed")) > 1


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
def test_the_notebook_trains_evaluates_and_shows_a_page(tmp_path):
    import nbformat
    from nbclient import execute

    notebook = execute(nbformat.read(ROOT / "examples" / "tour.ipynb", 4), cwd=tmp_path, timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    assert figures(printed, "violations in training") == [0] and figures(printed, "violating episodes")[1] == 0
    assert figures(printed, "success")[1] > 0.3
    assert any('<iframe src="http://127.0.0.1:' in output.get("data", {}).get("text/html", "") for output in outputs)
    assert (tmp_path / "out" / "tour" / "report.html").exists()


@pytest.mark.sb3
def test_the_readmes_commands_lead_from_training_to_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "README.md").read_text(encoding="utf-8").replace("--steps 100000", "--steps 4096")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"(?m)^safe-el (.*)", text)]
    for command in commands:
        assert main(command + ["--episodes", "3"] * (command[0] != "replay")) == 0
    assert (tmp_path / "out" / "run" / "report.html").exists() and (tmp_path / "episode.gif").exists()


@pytest.mark.sb3
def test_a_sac_model_evaluates(tmp_path):
    from stable_baselines3 import SAC

    from safe_el_env import evaluate

    SAC("MlpPolicy", "SafeEL/TwoLink-v0", buffer_size=10, seed=0).save(tmp_path / "sac")
    (run,) = evaluate("SafeEL/TwoLink-v0", tmp_path / "sac.zip", ["nearby"], episodes=1, workers=1)["runs"]
    assert run["errors"] == []
    assert run["peak_speed"] > 0


@pytest.mark.manual
def test_the_example_of_a_task_succeeds_and_replays_from_its_script(tmp_path, capsys):
    output = run_script(ROOT / "examples" / "own_task.py", tmp_path)
    assert figures(output, "successes")[0] >= 4
    assert figures(output, "success")[1] >= 0.5 and figures(output, "violations")[1] == 0
    film = ["--law", "smooth+shield", "--out", str(tmp_path / "a.gif")]
    assert main(["replay", str(tmp_path / "out" / "hover"), *film]) == 0
    assert "note" not in capsys.readouterr().err


@pytest.mark.manual
def test_masking_and_replacement_spare_the_shield_most_of_its_work(tmp_path):
    unmasked, masked, kept, replaced = figures(run_script(ROOT / "examples" / "preview.py", tmp_path), "interventions")
    assert masked < unmasked / 2 and replaced < kept / 2


@pytest.mark.manual
def test_the_barrier_on_torques_keeps_the_arm_from_what_it_hits_bare(tmp_path):
    output = run_script(ROOT / "examples" / "torque_barrier.py", tmp_path)
    bare, *filtered = figures(output, "collisions")
    assert bare > 0 == max(filtered)
    assert min(figures(output, "peak speed")) > 1


@pytest.mark.recipes
@pytest.mark.parametrize("library", ["CleanRL", "OmniSafe", "TorchRL", "Minari"])
def test_the_recipes_run_and_only_the_bare_arm_violates(tmp_path, monkeypatch, library):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    text = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    (tmp_path / "recipe.py").write_text(re.search(rf"## {library}.*?```python\n(.*?)```", text, re.S)[1])
    output = run_script(tmp_path / "recipe.py", tmp_path)
    assert (figures(output, "violations")[0] > 0) == (library == "OmniSafe")


PAGES = {
    "README.md": "violations: 0\nsteered",
    "docs/own-robot.md": "violations: 0",
    "docs/environments.md": "violations: 0",
    "docs/tasks.md": "violations: 0",
    "docs/detours.md": "['steered', 'detour', 'free'] 0.0",
    "docs/watching.md": "'wrist_depth': (84, 84)",
    "docs/api.md": "violations: 0",
    "docs/own-law.md": "violations: 0",
    "docs/shield.md": "[20, 0]\n1000 True",
}


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_code_runs(tmp_path, monkeypatch, capsys, caplog, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text, names = (ROOT / page).read_text(encoding="utf-8"), {"__name__": "__main__"}
    for file, language, code in re.findall(r"(?:Save\s+this\s+as\s+`([\w.]+)`[^`]*)?```(\w+)\n(.*?)```", text, re.S):
        if file:
            Path(file).write_text(code)
            importlib.invalidate_caches()
        elif language == "python":
            exec(code, names)
        elif language == "sh" and page != "README.md":  # whose commands install and test
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")
    sys.modules.pop("my_law", None)
    assert PAGES[page] in capsys.readouterr().out
    assert "the shield is lost" not in caplog.text


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8")) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings], (page, anchor)


@pytest.mark.simulators
def test_in_panda_gym_a_script_keeps_its_success_and_hits_the_hazard_only_without_the_shield(tmp_path):
    output = run_script(ROOT / "examples" / "panda_gym_shield.py", tmp_path)
    (bare, shielded), successes = figures(output, "episodes with a contact"), figures(output, "successes")
    assert bare >= 5 > 0 == shielded
    assert successes[1] >= 0.95 * successes[0] > 15
    assert "'lost'" not in output


@pytest.mark.simulators
def test_in_mujoco_hostile_commands_collide_only_without_the_shield(tmp_path):
    path = ROOT / "examples" / "mujoco_shield.py"
    output = run_script(path, tmp_path)
    bare, shielded = figures(output, "episodes with a contact")
    assert bare >= 10 > 0 == shielded
    assert figures(output, "mean speed")[1] > 0.3
    assert "'lost'" not in output


@pytest.mark.manual
def test_the_depth_camera_keeps_the_arm_off_clutter_and_does_not_slow_it(tmp_path):
    output = run_script(ROOT / "examples" / "depth_camera.py", tmp_path)
    (blind, seeing), steps = figures(output, "episodes with a touch"), figures(output, "steps of a free move")
    assert blind > 0 == seeing
    assert steps[1] <= 1.2 * steps[0] < 60
    assert figures(output, "mean travel")[1] > 0.5


@pytest.mark.simulators
def test_an_so101_with_errors_is_never_lost_and_keeps_its_wrist(tmp_path):
    rows = [
        line.split(" | ") for line in run_script(ROOT / "benchmarks" / "so101.py", tmp_path, "12").splitlines()[-2:]
    ]
    for _, _, touched, lost, speed, bare, jams, wrist in rows:
        assert (touched, lost, jams) == ("0", "0", "5 of 5")
        assert float(speed) > 0.5 and bare != "0 of 5" and float(wrist.strip("% |")) > 99


@pytest.mark.simulators
def test_the_planner_gets_round_what_stalls_the_shield_and_is_played_unchanged(tmp_path):
    path = ROOT / "examples" / "planner.py"
    output = run_script(path, tmp_path)
    assert figures(output, "left")[0] > 1
    assert "planned, left: 0.000 rad, ['free']" in output
