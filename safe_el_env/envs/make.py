"""What `gym.make` calls for every id."""

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import gymnasium as gym

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.collision.build.margins import DEFAULT_MARGIN, checked_margin
from safe_el_env.drives.parameters import Parameters
from safe_el_env.envs.arm import METADATA, SUBSTEPS, ArmEnv
from safe_el_env.envs.mismatch import Amount, Mismatch, ModelErrors
from safe_el_env.envs.safety_filter import OwnFilter
from safe_el_env.envs.sights import Rendering
from safe_el_env.envs.tasks.own import TaskSource, task_class
from safe_el_env.laws.choice import LawSource, choose, flag
from safe_el_env.laws.setup import Setup
from safe_el_env.pictures.camera import picture_size
from safe_el_env.pictures.framing import HEIGHT, WIDTH
from safe_el_env.scene.file import ANY_ARM, SceneSource, load_scene
from safe_el_env.scene.model import Scene, StatedTask
from safe_el_env.shield.head_start import head_start

# A contact holds the hand up to 5 mm from its setpoint, and a folded arm's other links further. The margin covers that.
MARGIN_WITH_CONTACT = 0.012


def _with_placing(scene: Scene, task: StatedTask) -> Scene:
    """Give a scene an id's task of placing, for its first object."""
    if scene.task.stated or not (task.placing and scene.objects and scene.robot.gripper):
        raise SceneError(
            f"{scene.path}: to place an object, the scene needs [[objects]], gripper under [robot], "
            "and either no [task] or one with a target"
        )
    return replace(scene, task=replace(task, start=None, placing=replace(task.placing, name=scene.objects[0].name)))


def _scene(own: str | None, source: SceneSource | None) -> Scene:
    """Load the id's own scene, or the user's with the id's parameters and task where it is silent."""
    if own is None or source is None:
        chosen = own if source is None else source
        if chosen is None:
            raise SceneError(f"{ANY_ARM} needs a scene: gym.make({ANY_ARM!r}, scene='cell.toml')")
        return load_scene(chosen)
    scene, defaults = load_scene(source), load_scene(own)
    if defaults.task.placing and not scene.task.placing:
        return _with_placing(scene, defaults.task)
    if scene.robot.joint_names != defaults.robot.joint_names:
        return scene
    preset = scene.preset or (None if scene.max_speed else defaults.preset)
    return replace(scene, preset=preset, task=scene.task if scene.task.stated else defaults.task)


def _build(
    *, own_scene: str | None, scene: SceneSource | None = None, safety_filter: bool = True,
    law: LawSource | None = None, shield: bool | None = None, action: str | None = None, solver: str = "compiled",
    correction_penalty: float = 0.0, parameters: Parameters | dict[str, float] | None = None,
    inner_loop: str = "torque", substeps: int = SUBSTEPS, terminate_on_violation: bool = False,
    render_mode: str | None = None, show_covers: bool = False, payload: Amount = 0.0, mass_error: Amount = 0.0,
    friction_error: Amount = 0.0, torque_disturbance: Amount = 0.0, position_noise: Amount = 0.0,
    velocity_noise: Amount = 0.0, physics: str = "auto", task: TaskSource | None = None, margin: float | None = None,
    clearance: float | None = None, detour: bool = False, render_size: tuple[int, int] = (WIDTH, HEIGHT),
    marks: bool = True,
) -> gym.Env[Array, Array]:  # fmt: skip
    """Build an environment. docs/environments.md describes the arguments."""
    amounts = payload, mass_error, friction_error, torque_disturbance, position_noise, velocity_noise
    mismatch = Mismatch(dict(zip(ModelErrors._fields, amounts)))
    given = Parameters(**parameters) if isinstance(parameters, dict) else parameters
    rendering = Rendering(render_mode, picture_size(render_size, "render_size"), flag(marks, "marks"), show_covers)
    loaded = _scene(own_scene, scene)
    usual_margin, chosen_task = MARGIN_WITH_CONTACT if loaded.has_contact else DEFAULT_MARGIN, task_class(task)
    setup = Setup(loaded, given, margin=usual_margin if margin is None else checked_margin(margin))
    if action is None:
        action = "tip_velocity" if loaded.task.placing else "joint_velocity"
    if detour and not safety_filter:
        raise ValueError("only the shield takes detours, and safety_filter=False leaves it out")
    is_shielded = choose(setup, law, shield, detour).shield and safety_filter  # which refuses before any slow work
    with head_start("safe_el_env.envs.rehearsal") if is_shielded else contextlib.nullcontext():
        arm = ArmEnv(
            setup, substeps=substeps, rendering=rendering, terminate_on_violation=bool(terminate_on_violation),
            inner_loop=inner_loop, mismatch=mismatch, action=action, physics=physics,
            task=chosen_task, clearance=clearance,
        )  # fmt: skip
        env = OwnFilter(arm, law, correction_penalty, solver, shield, detour) if safety_filter else arm
        _ = arm.stepping  # so that no episode waits for a kernel
    return env


_overrides = ContextVar[dict[str, Any] | None]("overrides", default=None)


@contextlib.contextmanager
def overriding(options: dict[str, Any]) -> Iterator[None]:
    """Give some arguments to each `gym.make` of our ids in the block, such as one within a user's function."""
    token = _overrides.set(options)
    try:
        yield
    finally:
        _overrides.reset(token)


@functools.wraps(_build, assigned=("__doc__",))
def make_env(**options: Any) -> gym.Env[Array, Array]:
    return _build(**options | (_overrides.get() or {}))


_build.__qualname__ = "make_env"  # which the error for an unknown argument names
make_env.metadata = METADATA  # type: ignore[attr-defined]  # gym.make reads the render modes here
