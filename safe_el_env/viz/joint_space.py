"""Frames that show a two-joint arm's workspace and joint space side by side."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import ArmEnv, Info, Step, arm_of
from safe_el_env.paper.raster import rasterize


def require_two_joints(arm: ArmEnv) -> None:
    if len(arm.joint_names) != 2:
        raise ValueError(f"the joint space can be shown for two active joints, not {len(arm.joint_names)}")


class JointSpaceView(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Adds the joint space, with the balls, the path and the goal, to the right of each "rgb_array" frame."""

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg  # slow to import
        from matplotlib.figure import Figure

        from safe_el_env.viz.figures import draw_balls

        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._arm, self._path = arm_of(env), list[Array]()
        require_two_joints(self._arm)
        if env.render_mode != "rgb_array":
            raise ValueError(f"JointSpaceView needs render_mode='rgb_array', not {env.render_mode!r}")
        inches = self._arm.sights.rendering.size[1] / 64
        self._canvas: Any = FigureCanvasAgg(Figure(figsize=(inches, inches), dpi=64, layout="constrained"))
        self._axes, balls = self._canvas.figure.subplots(), rasterize(self._arm.setup)
        draw_balls(self._axes, balls.centers, balls.margins, self._arm.setup.robot)
        self._lines = [self._axes.plot([], [], style, markersize=11, animated=True)[0] for style in ("b.", "g*", "bo")]
        self._lines[0].set_markersize(3)
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(self._canvas.figure.bbox)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._path = [info["q"]]
        return observation, info

    def step(self, action: Array) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._path.append(info["q"])
        return observation, float(reward), terminated, truncated, info

    def render(self) -> Any:
        workspace: Any = self.env.render()
        self._canvas.restore_region(self._background)
        for line, points in zip(self._lines, (self._path, [self._arm.task.goal_configuration()], self._path[-1:])):
            line.set_data(*self._arm.setup.robot.difference(np.array(points), np.zeros(2)).T)
            self._axes.draw_artist(line)
        return np.hstack([workspace, np.asarray(self._canvas.buffer_rgba())[:, :, :3]])
