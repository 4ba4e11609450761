"""The live view: the PyBullet window or a web page, driven by sliders or a policy."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.evaluation.loading import is_model, normalize, policy_digest, policy_factory
from safe_el_env.evaluation.models import find_statistics
from safe_el_env.evaluation.policies import Policy
from safe_el_env.evaluation.sources import Env, make
from safe_el_env.laws.choice import parse_law
from safe_el_env.paper.raster import rasterize
from safe_el_env.pictures.marks import IDLE
from safe_el_env.pictures.stage import GOAL
from safe_el_env.sim.client import window_problem
from safe_el_env.sim.display import Display
from safe_el_env.viz.joint_space import require_two_joints
from safe_el_env.viz.web_view import WebView


class _JointSpacePanel:
    """The balls, the arm and the goal, on a plane beside the scene."""

    def __init__(self, arm: ArmEnv, display: Display) -> None:
        require_two_joints(arm)
        self._arm, self._display = arm, display
        low, high = arm.setup.robot.span()
        self._middle, self._scale = (low + high) / 2, 1.6 * display.size / (high - low).max()
        self._origin = display.target + display.size * np.array([2.1, 0.4]) @ display.axes[:2]
        balls = rasterize(arm.setup)
        shown = slice(None, None, len(balls) // 15_000 + 1)  # PyBullet limits the size of a mesh
        if len(balls):
            display.add_discs(self._place(balls.centers[shown]), self._scale * balls.margins[shown], IDLE)
        display.look_at((display.target + self._origin) / 2, 3.6 * display.size)
        self._markers = display.marker(0.03, (0.1, 0.3, 0.9, 1)), display.marker(0.03, GOAL)

    def _place(self, q: Array) -> Array:
        offset = self._arm.setup.robot.difference(q, self._middle)
        return self._origin + self._scale * offset @ self._display.axes[:2]

    def update(self) -> None:
        for marker, q in zip(self._markers, (self._arm.ticks.q[-1], self._arm.task.goal_configuration())):
            self._display.move(marker, self._place(q))


def _drive(env: Env, factory: Callable[[int], Policy], seed: int, seconds: float, has_limit: bool) -> Iterator[None]:
    """Play one episode after another, and yield after each step."""
    seeds, over = itertools.count(seed), True
    for _ in itertools.count() if math.isinf(seconds) else range(math.ceil(seconds / arm_of(env).dt)):
        if over:
            observation, _info = env.reset(seed=(seed := next(seeds)))
            act = factory(seed)
        observation, _reward, terminated, truncated, _info = env.step(np.asarray(act(observation)))
        over = terminated or (truncated and has_limit)
        yield


class Viewing(NamedTuple):
    """What `safe-el view` shows. With no policy, sliders give the joints' velocities. `options` are `gym.make`'s."""

    scene: str
    law: str | None
    policy: str | None
    seed: int
    seconds: float
    options: dict[str, Any]

    def make(self, **more: Any) -> tuple[Env, Callable[[int], Policy] | None]:
        if not self.policy:
            return make(self.scene, self.law, **self.options | more | {"action": "joint_velocity"}), None
        policy_digest(source := normalize(self.policy), ".")  # refuse a bad name before a window opens
        statistics = find_statistics(str(source), None) if is_model(source) else ""
        env = make(self.scene, self.law, **self.options | more)
        return env, policy_factory(source, ".", statistics, env)


def watch(viewing: Viewing, covers: bool, joint_space: bool) -> None:
    """Run in real time until the window is closed, or the seconds have been simulated."""
    if viewing.law is not None:
        parse_law(viewing.law)
    if problem := window_problem():
        raise ValueError(
            f"cannot open a window: {problem}. Add --web to get a page instead. For a video, run safe-el evaluate with "
            "--out DIR, and then safe-el replay DIR --out episode.gif; in Python, use render_mode='rgb_array'"
        )
    env, factory = viewing.make(render_mode="human", show_covers=covers)
    with env:
        arm = arm_of(env)
        display = arm.display
        assert display is not None
        panel = _JointSpacePanel(arm, display) if joint_space else None
        sliders = [] if factory else display.add_sliders(arm.joint_names)
        factory = factory or (lambda seed: lambda observation: display.read_sliders(sliders))
        with contextlib.suppress(KeyboardInterrupt), arm.physics.client.until_closed():
            for _ in _drive(env, factory, viewing.seed, viewing.seconds, not sliders):
                if panel:
                    panel.update()


def watch_on_a_page(viewing: Viewing, covers: bool, host: str, port: int) -> None:
    """Run in real time until Ctrl-C, or the seconds have been simulated. The arm waits while the page looks back."""
    env, factory = viewing.make()
    with env, WebView(env, host, port, real_time=True) as view, contextlib.suppress(KeyboardInterrupt):
        view.page.set_covers(covers)
        sliders = [] if factory else view.page.add_sliders(arm_of(env).joint_names)
        factory = factory or (lambda seed: lambda observation: [slider.value for slider in sliders])
        print(f"Open {view.url} in a browser. Ctrl-C stops.", flush=True)
        for _ in _drive(view, factory, viewing.seed, viewing.seconds, not sliders):
            while not view.page.is_following:
                time.sleep(0.05)
