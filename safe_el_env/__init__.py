"""Gymnasium arm environments with a safety filter built from a URDF and obstacle meshes.

The names here, the environment ids and the command line are the public interface.
"""

import warnings

import gymnasium

from safe_el_env.api import evaluate
from safe_el_env.base.errors import SceneError, SceneWarning
from safe_el_env.drives.parameters import Parameters
from safe_el_env.envs.camera_observation import CameraObservation
from safe_el_env.envs.goal_observation import GoalObservation
from safe_el_env.envs.safety_filter import SafetyFilter
from safe_el_env.envs.shielded import ShieldedEnv
from safe_el_env.envs.tasks.task import Task
from safe_el_env.envs.vector.make import make_vec
from safe_el_env.envs.wrappers import SafetyGymnasiumAdapter, SafetyStatistics
from safe_el_env.evaluation.policies import WaypointPolicy
from safe_el_env.hosts.mujoco.mujoco_shield import MujocoShield
from safe_el_env.paper.balls import Balls
from safe_el_env.paper.filter import FilterResult, VelocityFilter
from safe_el_env.pictures.camera import depth_to_points
from safe_el_env.scene import file as _scenes
from safe_el_env.shield.shield import Shield
from safe_el_env.viz.joint_space import JointSpaceView
from safe_el_env.viz.web_view import WebView

__version__ = "0.4.0"
__all__ = [
    "Balls", "CameraObservation", "FilterResult", "GoalObservation", "JointSpaceView", "MujocoShield", "Parameters",
    "SafetyFilter", "SafetyGymnasiumAdapter", "SafetyStatistics", "SceneError", "SceneWarning", "Shield", "ShieldedEnv",
    "Task", "VelocityFilter", "WaypointPolicy", "WebView", "depth_to_points", "evaluate", "make_vec",
]  # fmt: skip

# Gymnasium calls an id out of date once it has a later version. Ours stay supported.
warnings.filterwarnings("ignore", ".*The environment SafeEL/.* is out of date", DeprecationWarning)

_DEFAULTS: dict[str, dict[str, object]] = {
    "SafeEL/Clutter-v0": {"action": "tip_velocity"},
    "SafeEL/Dodge-v0": {"action": "tip_velocity"},
    "SafeEL/Carry-v0": {"action": "tip_velocity", "payload": [0.2, 2.0]},
}
for _module, _kind in (("hidden", "Reach"), ("track", "Track")):
    for _task in (f"{_kind}{level}" for level in (1, 2, 3)):
        _DEFAULTS[f"SafeEL/{_task}-v0"] = {
            "action": "tip_velocity",
            "task": f"safe_el_env.envs.tasks.{_module}:{_task}",
        }
for _id in (*_scenes.BUILT_IN, _scenes.ANY_ARM):
    gymnasium.register(
        _id,
        entry_point="safe_el_env.envs.make:make_env",
        max_episode_steps=1200 if "Paper" in _id else 200,
        kwargs={"own_scene": _id if _id in _scenes.BUILT_IN else None, **_DEFAULTS.get(_id, {})},
    )
