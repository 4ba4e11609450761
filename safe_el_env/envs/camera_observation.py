"""Observations with pictures in them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.errors import unknown
from safe_el_env.envs.arm import arm_of
from safe_el_env.laws.choice import flag
from safe_el_env.pictures.camera import Viewpoint, picture_size
from safe_el_env.pictures.framing import wrist_mount
from safe_el_env.pictures.studio import FAR, Studio
from safe_el_env.scene.cameras import DEPTH, STATE


class CameraObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Gives a dict: the usual observation as "state", and (H, W, 3) bytes under each camera's name.

    The pictures show the arm, the things and the goal, and nothing of the filter or the cost. They need no render mode.
    If the observation is a dict already, the pictures are added to it.

    Args:
        cameras: "front", "wrist", or any that the scene lists under [[cameras]].
        size: The width and the height, in pixels.
        depth: Whether there is also "NAME_depth": (H, W) metres along the camera's axis, with 0 where it sees nothing.
    """

    def __init__(
        self, env: gym.Env[Any, Any], cameras: str | Sequence[str] = ("front",), size: tuple[int, int] = (84, 84),
        depth: bool = False,
    ) -> None:  # fmt: skip
        self._sights, self._size, self._has_depth = arm_of(env).sights, picture_size(size, "size"), flag(depth, "depth")
        stage, (width, height) = self._sights.stage, self._size
        usual = stage.framing.front(width / height), wrist_mount(stage.scene)
        self._mounts = {mount.name: mount for mount in (*usual, *stage.scene.cameras)}
        self._names = [cameras] if isinstance(cameras, str) or not isinstance(cameras, Sequence) else list(cameras)
        if not self._names:
            raise ValueError(f"name at least one camera: {', '.join(self._mounts)}")
        for name in self._names:
            self._require(name)
        gym.utils.RecordConstructorArgs.__init__(self, cameras=self._names, size=list(self._size), depth=bool(depth))
        gym.ObservationWrapper.__init__(self, env)
        inner = env.observation_space
        self._is_dict = isinstance(inner, gym.spaces.Dict)
        spaces: dict[str, Any] = dict(inner.spaces) if isinstance(inner, gym.spaces.Dict) else {STATE: inner}
        for name in dict.fromkeys(self._names):
            if name in spaces:
                raise ValueError(f"the observation has a key {name!r} already")
            spaces[name] = gym.spaces.Box(0, 255, (height, width, 3), np.uint8)
            if depth:
                spaces[name + DEPTH] = gym.spaces.Box(0.0, FAR * stage.framing.size, (height, width), np.float32)
        self.observation_space = gym.spaces.Dict(spaces)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_studio"}

    @cached_property
    def _studio(self) -> Studio:
        return Studio(self._sights.stage, self._size)

    def _require(self, name: str) -> None:
        if not isinstance(name, str) or name not in self._mounts:
            raise ValueError(unknown("camera", name, self._mounts))

    def viewpoint(self, name: str) -> Viewpoint:
        """Return a camera's present `pose` and its `fov`, for `depth_to_points` and `Shield.set_points`."""
        self._require(name)
        return Studio.viewpoint(self._sights.snapshot(), self._mounts[name])

    def observation(self, observation: Any) -> dict[str, Any]:
        seen, snapshot = dict(observation) if self._is_dict else {STATE: observation}, self._sights.snapshot()
        for name in self._names:
            seen[name] = self._studio.picture(snapshot, self._mounts[name])
            if self._has_depth:
                seen[name + DEPTH] = self._studio.depths()
        return seen
