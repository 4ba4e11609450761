"""What an evaluation runs, in a form that can be sent to workers and stored for replays."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from safe_el_env.base.callables import callable_name
from safe_el_env.base.files import code_digest, digest
from safe_el_env.drives.parameters import Parameters
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.envs.options import plain_options
from safe_el_env.evaluation.loading import PolicySource, is_model, normalize, policy_digest, policy_name
from safe_el_env.evaluation.models import find_statistics
from safe_el_env.evaluation.sources import Env, EnvSource, Maker, make, maker_of, names_a_maker
from safe_el_env.evaluation.user_modules import main_script
from safe_el_env.laws.choice import BARE, SHIELDED, Choice, LawSource, parse_law
from safe_el_env.laws.settings import RESHAPING
from safe_el_env.scene.file import built_in_id, scene_path
from safe_el_env.scene.model import Scene


def name_laws(laws: Sequence[LawSource], shield: bool | None) -> dict[str, LawSource]:
    """Give each law the name that its results will have. With `shield`, it checks them all."""
    named: dict[str, LawSource] = {}
    for law in laws:
        name = Choice(law, False).name if callable(law) else law
        if not isinstance(name, str):
            raise ValueError(f"a law must be a name or a callable, not {law!r}")
        if shield is False and name.endswith(SHIELDED):
            raise ValueError(f"the law {name!r} asks for the shield, and shield=False refuses it; drop one")
        suffix = SHIELDED if shield and not name.endswith(SHIELDED) else ""
        if callable(law) and named.get(name + suffix, law) is not law:  # two lambdas, or two objects of a class
            name += f"#{len(named) + 1}"
        named[name + suffix] = law
    return named


def package_digest() -> str:
    """Hash this package's code. Its version number does not change with every change to the figures."""
    return code_digest("**/*")


# Stored results hold a digest of exactly these fields, so the lists must not grow.
_BODY_FIELDS = (
    "joint", "parent", "origin", "axis", "prismatic", "source", "ratio", "offset", "damping", "max_torque",
    "mass", "com", "inertia",
)  # fmt: skip
_TASK_FIELDS = ("space", "tolerance", "start", "goal", "waypoints", "stated")


def _later_keys(scene: Scene) -> list[object]:
    """Return what the first release could not state, where it is stated."""
    friction = [body.friction for body in scene.robot.bodies] if scene.format >= 2 else None
    keys = {
        "friction": friction, "max_payload": scene.max_payload, "rotor_inertia": sorted(scene.rotor_inertia.items()),
        "observer": scene.observer, "goals": scene.task.goals, "gripper": scene.robot.gripper,
        "steering": scene.steers_at_tip, "max_acceleration": [x for x in scene.robot.max_acceleration if x < math.inf],
        "motion": [(x.name, x.max_speed, x.path, x.spread) for x in scene.obstacles if x.is_loose],
        "objects": [(x.name, x.shape.content(), x.mass, x.spread) for x in scene.objects],
        "placing": scene.task.placing and dataclasses.astuple(scene.task.placing),
        "rotors_in_contact": scene.rotors_in_contact,
    }  # fmt: skip
    return [item for item in keys.items() if item[1]]


def _scene_digest(arm: ArmEnv) -> str:
    scene = arm.setup.scene
    parts = [[getattr(body, name) for name in _BODY_FIELDS] for body in scene.robot.bodies]
    parts.append([getattr(scene.task, name) for name in _TASK_FIELDS])
    stated = (scene.robot.max_velocity, scene.robot.tip_point, scene.max_speed, scene.preset, scene.cell)
    return digest(scene.geometry_digest(), parts, stated, *_later_keys(scene))


def source_name(source: EnvSource) -> str | dict[str, Any]:
    """Return a source in a form that JSON can hold, and that means the same in any folder, but for a dict's paths."""
    if callable(source):
        return callable_name(source)
    if isinstance(source, Mapping):
        return plain_options(source)
    return str(source) if names_a_maker(source) else built_in_id(source) or str(scene_path(source))


@dataclass(frozen=True)
class Job:
    """A scene, a policy and `gym.make`'s options. The digests tell whether their files have changed.

    Attributes:
        scene: The `source_name`.
        folder: Where a user's modules are sought, after Python's own path.
        statistics: The file of a model's `VecNormalize`.
        law_objects: The laws that were given as callables, by name. They are not stored.
        may_fly: A job that was stored before there was free flight lacks this, and is replayed in PyBullet.
        maker: A function that was given as the scene, or that makes an id which only this process knows. It is not
            stored.
        script: The file of `__main__`, which a replay imports if it needs what that defines.
    """

    scene: str | dict[str, Any]
    policy: PolicySource
    options: dict[str, Any]
    folder: str
    policy_digest: str
    scene_digest: str = ""
    statistics: str = ""
    law_objects: Mapping[str, LawSource] = dataclasses.field(default_factory=dict)
    may_fly: bool = False
    maker: Maker | None = None
    script: str = ""

    @classmethod
    def prepare(
        cls, scene: EnvSource, policy: PolicySource, options: dict[str, Any], laws: Mapping[str, LawSource] = {}
    ) -> tuple["Job", Env]:
        """Check the input, and the laws of `name_laws`. Return the job, and an environment for the caller to close."""
        policy, folder, name = normalize(policy), os.getcwd(), source_name(scene)
        objects = {name: law for name, law in laws.items() if callable(law)}
        options = dict(options)
        stated = options.pop("vec_normalize", None)
        if stated and not is_model(policy):
            raise ValueError("vec_normalize is for a Stable-Baselines3 model, and the policy is none")
        statistics = find_statistics(str(policy), stated) if is_model(policy) else ""
        maker = maker_of(scene)
        job = cls(
            name, policy, options, folder, policy_digest(policy, folder, statistics), "", statistics, objects, True,
            maker if callable(scene) or ":" not in str(name) else None, main_script(),
        )  # fmt: skip
        chosen = [job.choice(name).law for name in laws]
        # Given a law that needs a raster, `make` refuses one that cannot fit before it builds anything.
        first = next((law for law in chosen if law in RESHAPING), None if maker else BARE)
        env = make(maker or name, first, **options)
        return dataclasses.replace(job, scene_digest=_scene_digest(arm_of(env))), env

    def choice(self, name: str) -> Choice:
        if name in self.law_objects:
            return Choice(self.law_objects[name], name.endswith(SHIELDED))
        return parse_law(name, self.folder)

    def make(self, law: str, **more: Any) -> Env:
        choice = self.choice(law)
        options = self.options if self.may_fly else {"physics": "pybullet"} | self.options
        env = make(self.maker or self.scene, choice.law, shield=choice.shield, **options | more)
        if _scene_digest(arm_of(env)) != self.scene_digest:
            env.close()
            where = self.scene if isinstance(self.scene, str) else "scene"
            raise ValueError(f"{where}: the scene or its files have changed since the evaluation began")
        return env

    def to_json(self) -> dict[str, Any]:
        stored = {name: value for name, value in vars(self).items() if name not in ("law_objects", "maker")}
        options = {name: callable_name(x) if callable(x) else x for name, x in plain_options(self.options).items()}
        return stored | {"policy": policy_name(self.policy), "options": options}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Job":
        options = {k: Parameters(**v) if k == "parameters" and v else v for k, v in stored["options"].items()}
        return cls(**{**stored, "options": options})
