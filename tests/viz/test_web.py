"""The web page, in headless Chromium. Screenshots are left in out/screenshots."""

import contextlib
import io
import json
import pickle
import re
import shutil
import signal
import subprocess
import time
import urllib.request
from pathlib import Path

import gymnasium as gym
import numpy as np
import psutil
import pytest
from PIL import Image

from safe_el_env import WebView, evaluate
from tests.helpers import ARMS, INTERRUPTIBLE_CLI, V1, obstacle, write_scene

pytestmark = pytest.mark.web
SHOTS = Path(__file__).parents[2] / "out" / "screenshots"
NAME = "<img src=x onerror=window.hacked=1>"
WALL = obstacle(name=NAME, box=[0.1, 1.0, 1.2], position=[0.55, 0, 0.6])
SCENE_ONLY = {"x": 0, "y": 0, "width": 560, "height": 700}
PATIENCE = 90_000  # ms; the browser draws without a GPU


@pytest.fixture
def tab():
    """A page that can reach this machine alone. It must not try anything else."""
    from playwright.sync_api import sync_playwright

    arguments = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-background-networking"]
    arguments.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=arguments)
        page, asked = browser.new_page(viewport={"width": 900, "height": 700}, device_scale_factor=0.6), []
        page.set_default_timeout(PATIENCE)
        page.on("request", lambda request: asked.append(request.url))
        yield page
        browser.close()
    assert [url for url in asked if not url.startswith(("http://127.0.0.1:", "data:", "blob:", "file:"))] == []


@contextlib.contextmanager
def serving(*arguments):
    command = [*INTERRUPTIBLE_CLI, *map(str, arguments), "--web", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as run:
        try:
            url = next(found[0] for line in run.stdout if (found := re.search(r"http://\S+", line)))
            listening = [x.laddr.ip for x in psutil.Process(run.pid).net_connections() if x.status == "LISTEN"]
            assert listening == ["127.0.0.1"]
            yield url
            run.send_signal(signal.SIGINT)
            assert run.wait(60) == 0
        finally:
            run.kill()


def control(tab, label):
    return tab.locator(f"xpath=//label[.={json.dumps(label)}]/ancestor::div[.//input][1]")


def text_of(tab, label):
    return control(tab, label).locator("input").input_value()


def wait_until(tab, is_so):
    for _ in range(PATIENCE // 200):
        if is_so():
            return
        tab.wait_for_timeout(200)
    pytest.fail("the page never showed it")


def drag(tab, label, share):
    slider = control(tab, label).locator(".mantine-Slider-root")
    box = slider.bounding_box()
    slider.click(position={"x": share * box["width"], "y": box["height"] / 2})


def scene_pixels(tab):
    return np.array(Image.open(io.BytesIO(tab.screenshot(clip=SCENE_ONLY))).convert("RGB"), dtype=int)


def open_drawn(tab, url):
    tab.goto(url)
    wait_until(tab, lambda: text_of(tab, "now") and scene_pixels(tab).std() > 15)
    tab.wait_for_timeout(1500)
    return scene_pixels(tab)


def has_moved(tab, before):
    return (np.abs(scene_pixels(tab) - before).max(axis=2) > 40).sum() > 200


def test_a_slider_drives_the_arm_to_a_wall_whose_name_stays_text(tmp_path, tab):
    scene = write_scene(tmp_path, ARMS["ours"], f"{WALL}\n[task]\nstart = [0, 0, 0, 0, 0, 0]", "format = 2")
    with serving("view", scene) as url:
        before, tip = open_drawn(tab, url), text_of(tab, "tip (m)")
        assert not has_moved(tab, before)
        drag(tab, "shoulder_lift_joint", 0.95)
        wait_until(tab, lambda: NAME in text_of(tab, "held by") and has_moved(tab, before))
        assert text_of(tab, "tip (m)") != tip and tab.evaluate("window.hacked") is None
        control(tab, "covers").locator("input").click()
        tab.wait_for_timeout(1500)
        tab.screenshot(path=SHOTS / "view.png")


def test_a_replay_is_scrubbed_and_the_report_shows_its_clip(tmp_path, tab):
    evaluate(V1, "adversarial", ["none", "smooth+shield"], episodes=2, workers=1, out=tmp_path / "run")
    with serving("replay", tmp_path / "run") as url:
        before = open_drawn(tab, url)
        assert text_of(tab, "now").startswith("0.00 s") and tab.locator(".uplot").count() == 2
        drag(tab, "step", 0.5)
        wait_until(tab, lambda: not text_of(tab, "now").startswith("0.00 s") and has_moved(tab, before))
        assert float(text_of(tab, "now").split()[0]) == pytest.approx(5.0, abs=0.6)
        tab.screenshot(path=SHOTS / "replay.png")
    tab.goto((tmp_path / "run" / "report.html").as_uri())
    assert tab.evaluate("[...document.images].map(x => x.naturalWidth > 0)") == [True] * 5
    tab.screenshot(path=SHOTS / "report.png", full_page=True)


def test_a_view_changes_no_motion_and_its_port_closes_with_it():
    view, plain = WebView(gym.make(V1), port=0), gym.make(V1)
    for env in (view, plain):
        env.reset(seed=0)
    assert all((view.step([1] * 6)[0] == plain.step([1] * 6)[0]).all() for _ in range(30))
    time.sleep(1.5)
    assert view.page._texts[0].value.startswith("1.50 s")
    assert (pickle.loads(pickle.dumps(view.env)).step([0] * 6)[0] == plain.step([0] * 6)[0]).all()
    with pytest.raises(TypeError, match="cannot be copied"):
        pickle.dumps(view)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert direct.open(view.url).status == 200 and view.url in view._repr_html_()
    view.close()
    with pytest.raises(OSError):
        direct.open(view.url, timeout=2)
