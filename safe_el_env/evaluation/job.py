"""What an evaluation runs, in a form that can be sent to workers and stored for replays."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from safe_el_env.base.arrays import Array, whole_number
from safe_el_env.base.errors import unknown
from safe_el_env.base.files import code_digest, digest
from safe_el_env.control.parameters import Parameters
from safe_el_env.control.settings import LAWS, RESHAPING
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.evaluation.loading import PolicySource, is_user_code, normalize, policy_digest, policy_name
from safe_el_env.scene.file import ANY_ARM, BUILT_IN, SceneSource, built_in_id, scene_path

BARE = "none"


def make(scene: SceneSource, law: str | None, **options: Any) -> gym.Env[Array, Array]:
    """Make the environment of an id or a scene file. The law "none" gives the bare arm."""
    name = built_in_id(scene)
    whole_number(options.get("max_episode_steps", 1), "max_episode_steps")
    chosen: dict[str, Any] = {"safety_filter": False} if law == BARE else {"law": law}
    source: dict[str, Any] = {} if name in BUILT_IN else {"scene": scene}
    return gym.make(name or ANY_ARM, disable_env_checker=True, **source, **chosen, **options)


def package_digest() -> str:
    """Hash this package's code. Its version number does not change with every change to the figures."""
    return code_digest("**/*")


# Stored results hold a digest of exactly these fields, so the lists must not grow.
_BODY_FIELDS = (
    "joint", "parent", "origin", "axis", "prismatic", "source", "ratio", "offset", "damping", "max_torque",
    "mass", "com", "inertia",
)  # fmt: skip
_TASK_FIELDS = ("space", "tolerance", "start", "goal", "waypoints", "stated")


def _scene_digest(arm: ArmEnv) -> str:
    scene = arm.plan.scene
    parts = [[getattr(body, name) for name in _BODY_FIELDS] for body in scene.robot.bodies]
    parts.append([getattr(scene.task, name) for name in _TASK_FIELDS])
    stated = (scene.robot.max_velocity, scene.robot.tip_point, scene.max_speed, scene.preset, scene.cell)
    return digest(scene.geometry_digest(), parts, stated)


@dataclass(frozen=True)
class Job:
    """A scene, a policy and `gym.make`'s options. The digests tell whether their files have changed.

    `folder` is where a policy's module is sought, after Python's own path.
    """

    scene: str
    policy: PolicySource
    options: dict[str, Any]
    folder: str
    policy_digest: str
    scene_digest: str = ""

    @classmethod
    def prepare(
        cls, scene: SceneSource, policy: PolicySource, options: dict[str, Any], laws: Sequence[str] = ()
    ) -> tuple["Job", ArmEnv]:
        """Check the input, `laws` too. Return the job, and its bare arm, which the caller must close."""
        for law in laws:
            if law not in (BARE, *LAWS):
                raise ValueError(unknown("law", law, (BARE, *LAWS)))
        policy, folder = normalize(policy), os.getcwd()
        job = cls(built_in_id(scene) or str(scene_path(scene)), policy, options, folder, policy_digest(policy, folder))
        # Given a law that needs a raster, `make` refuses one that cannot fit before it builds anything.
        arm = arm_of(make(job.scene, next((law for law in laws if law in RESHAPING), BARE), **options))
        return dataclasses.replace(job, scene_digest=_scene_digest(arm)), arm

    def runs_user_code(self) -> bool:
        """Tell whether episodes depend on code that no digest covers, so that only playing them shows what they are."""
        return is_user_code(self.policy, self.folder)

    def make(self, law: str, **more: Any) -> gym.Env[Array, Array]:
        env = make(self.scene, law, **self.options, **more)
        if _scene_digest(arm_of(env)) != self.scene_digest:
            env.close()
            raise ValueError(f"{self.scene}: the scene or its files have changed since the evaluation began")
        return env

    def to_json(self) -> dict[str, Any]:
        options = {k: dataclasses.asdict(v) if isinstance(v, Parameters) else v for k, v in self.options.items()}
        return {**vars(self), "policy": policy_name(self.policy), "options": options}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Job":
        options = {k: Parameters(**v) if k == "parameters" and v else v for k, v in stored["options"].items()}
        return cls(**{**stored, "options": options})
