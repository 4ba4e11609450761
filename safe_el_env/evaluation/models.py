"""A saved Stable-Baselines3 model as a policy."""

import json
import zipfile
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym

from safe_el_env.base.arrays import Array
from safe_el_env.base.callables import search_in
from safe_el_env.base.errors import missing_extra
from safe_el_env.envs.arm import arm_of
from safe_el_env.envs.goal_observation import GoalSplitter
from safe_el_env.evaluation.normalization import read_normalizer, statistics_beside

_NO_REPLAY: dict[str, Any] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}


def _saved_settings(path: str) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(json.loads(archive.read("data")))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: not a PPO, A2C, SAC, TD3 or DDPG model: {error}") from None


def load_model(path: str, folder: str) -> Any:
    """Load a model, which runs code stored in it. Its own classes are sought in `folder` too."""
    try:
        import stable_baselines3 as sb3
        import torch
    except ImportError:
        raise ValueError(missing_extra("loading a Stable-Baselines3 model", "sb3")) from None
    torch.set_num_threads(1)
    search_in(folder)
    saved = _saved_settings(path)
    # The file does not name its algorithm, and its policy class may be anyone's. These settings are one's alone.
    algorithm = sb3.SAC if "target_entropy" in saved else sb3.TD3 if "policy_delay" in saved else sb3.PPO
    try:
        return algorithm.load(path, device="cpu", custom_objects=_NO_REPLAY)
    except Exception as error:
        raise ValueError(f"{path}: not a PPO, A2C, SAC, TD3 or DDPG model: {error}") from None


def find_statistics(path: str, stated: str | Literal[False] | None) -> str:
    """Return the path of a model's `VecNormalize` statistics, or "" if it needs none."""
    if stated is False:
        return ""
    if stated is not None:
        if not Path(stated).is_file():
            raise ValueError(f"{stated}: no such file of VecNormalize statistics")
        return str(Path(stated).absolute())
    try:
        saved = _saved_settings(path)
    except ValueError:  # loading it will say why, or that an extra is missing
        return ""
    # Only an on-policy model that has run tells: the others keep an original observation in any case, or have none.
    tells = "buffer_size" not in saved and saved.get("_last_obs") is not None
    was_normalized = tells and saved.get("_last_original_obs") is not None
    found = statistics_beside(Path(path), shared_too=was_normalized or not tells)
    if was_normalized and not found:
        raise ValueError(
            f"{path}: was trained with VecNormalize, and its statistics are not beside it; save them as "
            f"{Path(path).stem}_vecnormalize.pkl, or name them with --vec-normalize (vec_normalize= in Python)"
        )
    return str(found or "")


def _shapes(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: each.shape for key, each in sorted(space.items())}
    return space.shape if isinstance(space, gym.spaces.Box) else space


class ModelPolicy:
    """The deterministic policy of a model. One whose spaces do not fit the environment's is refused."""

    def __init__(self, path: str, folder: str, statistics: str, env: gym.Env[Any, Any]) -> None:
        self._model = model = load_model(path, folder)
        arm = arm_of(env)
        has_goals = (
            isinstance(model.observation_space, gym.spaces.Dict) and env.observation_space == arm.observation_space
        )
        self._split = split = GoalSplitter(arm) if has_goals else None
        theirs, ours = _shapes(model.observation_space), _shapes(split.space if split else env.observation_space)
        if theirs != ours:
            raise ValueError(f"{path}: the model takes observations of shape {theirs}, and this scene gives {ours}")
        if _shapes(model.action_space) != _shapes(env.action_space):
            raise ValueError(
                f"{path}: the model gives actions of shape {_shapes(model.action_space)}, and this environment takes "
                f"{_shapes(env.action_space)}; choose the kind that it was trained with, by --action "
                "(action= in Python)"
            )
        self._normalize = read_normalizer(Path(statistics), model.observation_space) if statistics else None

    def has_stock_parts_only(self) -> bool:
        """Tell whether the model depends on nothing but its file."""
        parts = self._model.policy.modules()
        return all(type(part).__module__.startswith(("torch.", "stable_baselines3.")) for part in parts)

    def __call__(self, observation: Array) -> Any:
        seen = self._split(observation) if self._split else observation
        return self._model.predict(self._normalize(seen) if self._normalize else seen, deterministic=True)[0]
