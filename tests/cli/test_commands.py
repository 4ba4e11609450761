import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from safe_el_env.cli.main import main
from safe_el_env.paper.raster import rasterize
from tests.helpers import ARMS, PICK_PLACE, SIX_DOF, TWO_LINK, setup_of, write_scene


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--experiment", "--inner-loop", "servo"]])
def test_demo(tmp_path, flags):
    assert main(["demo", "--out", str(tmp_path), *flags]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [(run["law"], run["collided"]) for run in summary["runs"]] == [
        ("none", True),
        ("reshaped", False),
        ("nearby", False),
    ]
    assert all(
        np.asarray(Image.open(tmp_path / f"{name}.png")).std() > 10 for name in ("velocity", "workspace", "joint_space")
    )
    with Image.open(tmp_path / "animation.gif") as animation:
        assert animation.n_frames > 20


def test_check_gives_the_conditions_with_their_slack(capsys):
    assert main(["check", "SafeEL/TwoLinkPaper-v0"]) == 0
    lines = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    assert lines["conditiona2"][:2] == ["held", "0.293"]
    assert lines["kD"][0] == lines["distance"][0] == "NOT"


def test_check_lists_pairs_left_out_and_repairs(tmp_path, capsys):
    assert main(["check", str(write_scene(tmp_path, ARMS["xarm"]))]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "link2 link1 neighbours" in text
    assert "'link2' has an impossible inertia" in text


def test_check_says_what_the_hand_may_touch(capsys):
    assert main(["check", PICK_PLACE]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if " x " in line or "z = 0" in line}
    assert "a free object of 0.1 kg" in lines["cube"] and "may touch it" in lines["floor"]
    assert "touch" not in lines["near"]


@pytest.mark.slow
def test_picking_is_evaluated_and_replayed(tmp_path, capsys):
    flags = ["--policy", "expert", "--episodes", "1", "--workers", "1", "--out", str(tmp_path)]
    assert main(["evaluate", PICK_PLACE, *flags]) == 0
    runs = json.loads((tmp_path / "summary.json").read_text())["runs"]
    assert [(run["success_rate"], run["violating_episodes"]) for run in runs] == [(1, 0)] * 2
    assert main(["replay", str(tmp_path), "--seed", "0", "--out", str(tmp_path / "pick.gif")]) == 0
    assert "not exactly" not in "".join(capsys.readouterr())


def test_rasterize(tmp_path):
    assert main(["rasterize", TWO_LINK, "--out", str(tmp_path / "new" / "balls.npz")]) == 0
    with np.load(tmp_path / "new" / "balls.npz") as stored:
        assert np.array_equal(stored["centers"], rasterize(setup_of(TWO_LINK)).centers)
        assert np.array_equal(stored["margins"], rasterize(setup_of(TWO_LINK)).margins)
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == ["balls.npz", "balls.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "gone.toml"], "no such file"),
        (["check", "SafeEL/Arm-v0"], "no scene of its own"),
        (["rasterize", SIX_DOF, "--out", "a.npz"], "'smooth'"),
        (["evaluate", SIX_DOF, "--law", "nearby"], "'smooth'"),
        (["evaluate", TWO_LINK, "--policy", "randm"], "did you mean 'random'"),
        (["evaluate", TWO_LINK, "--policy", "gone:act"], "No module named 'gone'"),
        (["evaluate", TWO_LINK, "--policy", "gone.zip"], "no such model"),
        (["evaluate", TWO_LINK, "--episodes", "0"], "episodes must be"),
        (["replay", ".", "--out", "a.gif"], "not the summary"),
        pytest.param(
            ["view", TWO_LINK],
            "safe-el replay",
            marks=pytest.mark.skipif(sys.platform != "linux", reason="has a display"),
        ),
    ],
)
def test_bad_input_prints_one_message_exits_2_and_writes_nothing(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("Xvfb"), reason="needs a virtual screen")
@pytest.mark.parametrize("flags", [["--covers", "--joint-space"], ["--policy", "goal"]])
def test_view_on_a_virtual_screen(flags):
    with subprocess.Popen(["Xvfb", "-displayfd", "1", "-nolisten", "tcp"], stdout=subprocess.PIPE, text=True) as screen:
        try:
            command = [sys.executable, "-m", "safe_el_env", "view", TWO_LINK, "--seconds", "0.5", *flags]
            environment = {**os.environ, "DISPLAY": f":{screen.stdout.readline().strip()}"}
            done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
        finally:
            screen.terminate()
    assert done.returncode == 0, done.stderr
