"""The live view: the PyBullet window, driven by sliders or a policy."""

import contextlib
import itertools
import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.evaluation.loading import is_model, normalize, policy_digest, policy_factory
from safe_el_env.evaluation.models import find_statistics
from safe_el_env.evaluation.sources import make
from safe_el_env.laws.choice import parse_law
from safe_el_env.paper.raster import rasterize
from safe_el_env.sim.client import window_problem
from safe_el_env.sim.display import GOAL, Display
from safe_el_env.sim.marks import IDLE
from safe_el_env.viz.joint_space import require_two_joints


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


def watch(
    scene: str, law: str | None, policy: str | None, seed: int, seconds: float, covers: bool, joint_space: bool
) -> None:
    """Run in real time until the window is closed, or `seconds` have been simulated."""
    if law is not None:
        parse_law(law)
    if problem := window_problem():
        raise ValueError(
            f"cannot open a window: {problem}. To make a video instead, run safe-el evaluate with --out DIR, and "
            "then safe-el replay DIR --out episode.gif; in Python, use render_mode='rgb_array'"
        )
    source = policy and normalize(policy)
    if source:
        policy_digest(source, ".")  # refuse a bad name before the window opens
    statistics = find_statistics(str(source), None) if source and is_model(source) else ""
    by_sliders = {} if source else {"action": "joint_velocity"}
    with make(scene, law, render_mode="human", show_covers=covers, **by_sliders) as env:
        arm = arm_of(env)
        display = arm.display
        assert display is not None
        panel = _JointSpacePanel(arm, display) if joint_space else None
        sliders = [] if source else display.add_sliders(arm.joint_names)
        factory = policy_factory(source, ".", statistics, env) if source else None
        seeds, over = itertools.count(seed), True
        with contextlib.suppress(KeyboardInterrupt), arm.physics.client.until_closed():
            for _ in itertools.count() if math.isinf(seconds) else range(math.ceil(seconds / arm.dt)):
                if over:
                    observation, _info = env.reset(seed=(seed := next(seeds)))
                    act = factory(seed) if factory else lambda _: display.read_sliders(sliders)
                observation, _reward, terminated, truncated, _info = env.step(np.asarray(act(observation)))
                over = terminated or (truncated and not sliders)
                if panel:
                    panel.update()
