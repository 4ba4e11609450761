"""The environment: the cascade drives the physics, and the judge watches."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from safe_el_env.base.arrays import Array, finite_number, joint_vector, plain_number, whole_number
from safe_el_env.base.errors import unknown
from safe_el_env.drives.tuning import TICK, note_weak_motors
from safe_el_env.envs.actions import ACTIONS, make_actions
from safe_el_env.envs.mismatch import Mismatch
from safe_el_env.envs.objects import Objects, ObjectTracker
from safe_el_env.envs.observation import Observer
from safe_el_env.envs.options import plain_options
from safe_el_env.envs.plant import Plant, check_payload, simulated_robot
from safe_el_env.envs.preview import Preview, Previewer
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.sights import Rendering, Sights, marks_of
from safe_el_env.envs.stepping import Stepping
from safe_el_env.envs.tasks.own import OwnTask, new_task
from safe_el_env.envs.tasks.task import Task
from safe_el_env.envs.tasks.view import ArmView
from safe_el_env.envs.ticks import SUMMARY, Report, arm_info, new_ticks
from safe_el_env.envs.torque_actions import JointTorques
from safe_el_env.hosts.torque_loop import Controller, new_controller
from safe_el_env.hosts.torques import Torques
from safe_el_env.laws.choice import BARE, Choice
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import TIP_VELOCITY, reset_ramp
from safe_el_env.pictures.looks import link_looks
from safe_el_env.sim.client import window_problem
from safe_el_env.sim.display import Display
from safe_el_env.sim.judge import Judge
from safe_el_env.sim.physics import Physics

Info = dict[str, Any]
Step = tuple[Array, float, bool, bool, Info]
SUBSTEPS = 12
METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": round(1 / (SUBSTEPS * TICK))}
COSTS = ("cost_collision", "cost_joint_limit", "cost_speed", "cost_at_fault")
INNER_LOOPS, PHYSICS = ("torque", "servo"), ("auto", "pybullet")
_CLOSED = "this environment, its window or its connection to PyBullet was closed"


class Listener(Protocol):
    """Gets each step's report, and is cleared at each reset. A list will do."""

    def append(self, report: Report, /) -> None: ...

    def clear(self) -> None: ...


class _ClosedCopyError(gym.error.ClosedEnvironmentError, ValueError):
    """A closed environment cannot be copied. Callers written for release 0.2 catch that as a `ValueError`."""


class ArmEnv(gym.Env[Array, Array]):
    """An arm that follows a policy's commands towards a goal. Build it with `gym.make`.

    Attributes:
        joint_names: The active joints, in the order of every joint vector.
        max_speed: The bound on the Euclidean norm of qd.
        dt: Seconds a step.
        display: Its window, if it has one.
        cascade: The controller. It has no law until a `SafetyFilter` gives the arm its own.
        has_begun: Whether it has been reset, and no step since was left half done.
        action: The last that it was given.
        most_clearance: Up to what `info` has the clearance, if it does.
        correction_penalty: That of its filter.
        summary: One record of `SUMMARY`, of the last step.
        listeners: They get each step's `Report`, since a wrapper further in may take several steps in one.
    """

    metadata = METADATA

    def __init__(
        self, setup: Setup, *, substeps: int, rendering: Rendering, terminate_on_violation: bool,
        inner_loop: str, mismatch: Mismatch, action: str, physics: str,
        task: type[Task] | None, clearance: float | None,
    ) -> None:  # fmt: skip
        if inner_loop not in INNER_LOOPS:
            raise ValueError(unknown("inner_loop", inner_loop, INNER_LOOPS))
        if action not in ACTIONS:
            raise ValueError(unknown("action", action, ACTIONS))
        if action == "torque" and inner_loop == "servo":
            raise ValueError("a servo takes velocities, so action='torque' needs inner_loop='torque'")
        if clearance is not None and not finite_number(clearance, "clearance"):
            raise ValueError("clearance is the most metres that are measured, so it must be above 0, or None")
        if physics not in PHYSICS:
            raise ValueError(unknown("physics", physics, PHYSICS))
        if (render_mode := rendering.mode) not in (None, *self.metadata["render_modes"]):
            raise ValueError(unknown("render_mode", render_mode, self.metadata["render_modes"]))
        check_payload(setup.scene, mismatch)
        note_weak_motors(setup.scene, setup.dynamics, setup.tuning.motors)
        self.substeps = whole_number(substeps, "substeps")
        self.setup, self.parameters, self.render_mode = setup, setup.parameters, render_mode
        self.sights = Sights(self, rendering)
        self.joint_names, self.max_speed = list(setup.robot.joint_names), setup.parameters.max_speed
        self.dt = self.substeps * TICK
        self.metadata = {**METADATA, "render_fps": 1 / self.dt}
        self.most_clearance, self.correction_penalty = clearance and float(clearance), 0.0
        self._takes_torques = action == "torque"
        self.cascade = self.new_controller(Choice(BARE, False))
        self.listeners: list[Listener] = []
        self.scenery = Scenery(setup, self.substeps)
        self.terminate_on_violation, self.errors_vary = terminate_on_violation, mismatch.varies
        self._servo, moving = inner_loop == "servo", len(setup.robot.bodies) - 1
        self.ticks = new_ticks(self.substeps, len(self.joint_names), moving)
        self.summary, self.has_begun = np.zeros(1, dtype=SUMMARY), False
        self.judge = Judge(setup.scene, self.max_speed, self.scenery.shifts)
        world = self._build_physics(carries=mismatch.high.payload > 0)
        may_fly = physics == "auto" and not self._window  # in a window, the mouse can push the arm
        self.plant = Plant(world, setup, self.judge, self.scenery, self.ticks, mismatch, self._servo, may_fly)
        self.display = Display(world.client, setup.scene) if self._window else None
        self.objects = Objects(setup, world) if setup.scene.objects else None
        self._trackers: dict[Controller, ObjectTracker] = {}
        self._view = ArmView(setup, self.ticks, self.summary, self.dt, self.scenery, world, self.judge.contacts)
        self.task = new_task(task, setup, self.scenery, world, self._view)
        if isinstance(self.task, OwnTask):
            self.task.find_size(lambda: self._lay_out(np.random.default_rng(0), None, None))
        self.actions = (
            JointTorques(setup, self.ticks)
            if self._takes_torques
            else make_actions(action, setup, self.dt, self.task.upright)
        )
        self.action = np.zeros(self.actions.size)
        self.observer = Observer(setup, self.task, self.scenery, self.objects)
        self.observation_space: gym.spaces.Box = self.observer.space
        self.action_space = gym.spaces.Box(-1.0, 1.0, (self.actions.size,), np.float32)

    def new_controller(self, choice: Choice, solver: str = "compiled") -> Controller:
        """Return one that follows this arm's kind of action."""
        return (Torques if self._takes_torques else new_controller)(self.setup, TICK, choice, solver)

    def _build_physics(self, carries: bool) -> Physics:
        scene, window = self.setup.scene, self.render_mode == "human"
        if window and (problem := window_problem()):
            warnings.warn(f"no window is shown: {problem}. Use render_mode='rgb_array' to get pictures", stacklevel=2)
            window = False
        looks = link_looks(scene, self.setup.spheres if self.sights.rendering.covers else None) if window else None
        scene = replace(scene, robot=simulated_robot(scene, self.setup.tuning.motors, self._servo) or scene.robot)
        self._window = window
        return Physics(scene, self.judge.left_out, TICK, self._servo, carries, looks, window)

    @property
    def physics(self) -> Physics:
        """PyBullet, with the arm where it is now."""
        if self.has_begun and self.plant.physics.client.is_open():
            self.plant.catch_up()
        return self.plant.physics

    @property  # type: ignore[override]
    def spec(self) -> EnvSpec | None:
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=plain_options(spec.kwargs))  # so that `to_json` works

    @property
    def tracker(self) -> ObjectTracker | None:
        """What tells the present controller's shield of the objects."""
        return self._trackers.get(self.cascade)

    @cached_property
    def stepping(self) -> Stepping:
        """The parts of a step, joined for the present controller."""
        return Stepping(
            self.setup, self.cascade, self.plant, self.judge, self.scenery, self.tracker, self.task, self.actions,
            self.observer, self.ticks, self.summary, self._servo, self.most_clearance,
        )  # fmt: skip

    def wrap_filter(self, wrapper: Callable[[Any], Any]) -> None:
        """Put something round the controller's call that filters a tick."""
        self.cascade.wrap_filter(wrapper)
        vars(self).pop("stepping", None)

    def __getstate__(self) -> dict[str, Any]:
        if not self.plant.physics.client.is_open():
            raise _ClosedCopyError(_CLOSED)
        return {name: value for name, value in vars(self).items() if name not in ("stepping", "display", "_previewer")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _window=False, display=None)

    def _option(self, options: Info, key: str) -> Array | None:
        if options.get(key) is None:
            return None
        q = joint_vector(options[key], len(self.joint_names), f"options[{key!r}]", self.joint_names)
        self.setup.robot.check_within_limits(q, f"options[{key!r}]")
        return q

    def require_open(self) -> None:
        if not self.plant.physics.client.is_open():
            raise gym.error.ClosedEnvironmentError(_CLOSED)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Start an episode at rest. `options` may set the start "q" and the "goal", both as joint vectors."""
        self.require_open()
        for key in options or {}:
            if key not in ("q", "goal"):
                raise ValueError(unknown("option", key, ("q", "goal")))
        start, goal = self._option(options or {}, "q"), self._option(options or {}, "goal")
        super().reset(seed=plain_number(seed))
        self.has_begun = False
        start = self._lay_out(self.np_random, start, goal)
        self._tell_of_the_scene(self.cascade)
        self.cascade.reset(start)
        self.judge.start(self.plant.path[-1, 0])
        for listener in self.listeners:
            listener.clear()
        self.plant.draw_last_noise(self.np_random)
        self.stepping.observe()
        self.has_begun = True
        return self._observe(Report(start, clearance=float(self.stepping.clearance())))

    def _put_at(self, q: Array) -> None:
        self.plant.place(self.setup.dynamics.expand(q))
        for record in self.ticks:
            record.fill(0.0)
        self.ticks.q[:], self.summary[0] = q, 0

    def _lay_out(self, rng: np.random.Generator, start: Array | None, goal: Array | None) -> Array:
        """Put everything in place for an episode, and return the start. A given one overrules the task's."""
        usual = self.task.begin(rng, start, goal)
        if self.scenery.is_turned:
            self.judge.contacts.turn(self.scenery.yaws)
        self.plant.draw_errors(rng)
        self._put_at(usual)
        if self.objects:
            self.objects.draw(rng)
        chosen = self.task.reset(self._view, rng)
        if has_moved := chosen is not None and start is None:
            self._put_at(np.asarray(chosen))
        if self.objects:
            self.objects.require_clear(has_moved)
        return self.ticks.q[-1].copy()

    def _tell_of_the_scene(self, cascade: Controller) -> None:
        """Let a controller's shield, if it has one, take in the obstacles and the objects as they are."""
        if shield := cascade.shield:
            shield.world.place(self.scenery.layout.poses)
            if self.objects:
                if cascade not in self._trackers:
                    self._trackers[cascade] = ObjectTracker(self.setup, shield.world, self.plant.physics)
                self._trackers[cascade].begin(self.ticks.q[-1])

    def use(self, cascade: Controller) -> None:
        """Put another controller in charge. Within an episode, it goes on from the present command."""
        if cascade is not self.cascade:
            self._tell_of_the_scene(cascade)
            cascade.reset(self.ticks.q[-1], self.ticks.qd[-1])
            reset_ramp(cascade.ramp, self.cascade.ramp.shaped)
            cascade.inner, self.cascade = self.cascade.inner, cascade
            vars(self).pop("stepping", None)

    def checked_action(self, action: Any) -> Array:
        names = None if self.actions.kind == TIP_VELOCITY else self.joint_names
        return joint_vector(action, self.actions.size, "action", names)

    def checked_actions(self, actions: Any, count: int | None = None, row: str = "row") -> Array:
        """Return a contiguous float64 copy of `count` actions, or of any number, or raise `ValueError`."""
        size = self.actions.size
        shape = f"({'N' if count is None else count}, {size})"
        if isinstance(actions, list | tuple) and any(isinstance(each, Mapping) for each in actions):
            actions = [self.checked_action(each) for each in actions]
        try:
            rows = np.array(actions, dtype=float, order="C")
        except (TypeError, ValueError):
            raise ValueError(f"the actions must be an array of numbers with shape {shape}, not {actions!r}") from None
        if rows.shape[1:] != (size,) or count not in (None, len(rows)):
            raise ValueError(f"the actions must have shape {shape}, not {rows.shape}")
        if not np.isfinite(rows).all():
            first = int(np.argwhere(~np.isfinite(rows))[0, 0])
            raise ValueError(f"the actions must be finite, but that of {row} {first} is {rows[first]}")
        return rows

    def _require_begun(self, call: str) -> None:
        self.require_open()
        if not self.has_begun:
            raise gym.error.ResetNeeded(f"call reset before {call}")

    def move(self, action: Array) -> None:
        """Take the ticks of a step with a checked action, and judge them."""
        stepping = self.stepping
        if self.plant.is_random:
            self.plant.begin_step(self.np_random)
        if (flown := stepping.begin(action)) < self.substeps:
            stepping.finish_in_pybullet(flown)

    def preview(self, actions: Any) -> Preview:
        """Return the `q`, `intervened`, `correction` and `cost` that the next step would give, for each row of actions.

        They are exact, with the noise that the step will draw. Nothing changes.
        """
        self._require_begun("preview")
        rows, previewer = self.checked_actions(actions), vars(self).get("_previewer")
        if not (previewer and previewer.fits()):
            previewer = self._previewer = Previewer(self)
        return previewer(rows)

    def step(self, action: Array) -> Step:
        """Hold an action for `substeps` ticks. A bad action raises `ValueError` and changes nothing."""
        self._require_begun("step")
        stepping, self.action = self.stepping, self.checked_action(action)
        self.has_begun = False  # a user's law or task may fail, and leave the step half done
        self.move(self.action)
        stepping.conclude()
        self.has_begun = True
        *fields, reward, _ = self.summary.item()
        report = Report(stepping.mean_velocity.copy(), *fields)
        for listener in self.listeners:
            listener.append(report)
        observation, info = self._observe(report)
        return observation, reward, report.is_success or (self.terminate_on_violation and report.cost > 0), False, info

    def _observe(self, report: Report) -> tuple[Array, Info]:
        stepping = self.stepping
        info = arm_info(report, stepping.q.copy(), stepping.qd.copy())
        if self.render_mode and self.sights.rendering.marks:
            self.sights.marks = marks_of(self, report)
        if self.display:
            self.display.show(self.task.goal_tip, self.sights.marks)
            self.display.pace(self.dt)
        if self.most_clearance:
            info["clearance"] = report.clearance
        if self.errors_vary:
            info["model_errors"] = self.plant.errors._asdict()
        return stepping.observation.copy(), info

    def clearance(self, limit: float) -> float:
        """Return PyBullet's least distance, up to `limit`, between pairs that must stay apart."""
        self.require_open()
        limit = plain_number(limit)
        return self.physics.clearance(limit, self.judge.within(max(limit, 0.0) + 0.002))

    def listen(self) -> list[Report]:
        """Return a list that gets each step's report from now on. The caller empties it, and so does `reset`."""
        self.listeners.append(reports := list[Report]())
        return reports

    def render(self) -> Any:
        """Return a picture in "rgb_array" mode. In "human" mode the window draws itself."""
        self.require_open()
        return self.sights.frame() if self.render_mode == "rgb_array" else None

    def close(self) -> None:
        self.plant.physics.client.close()


def arm_of(env: gym.Env[Any, Any]) -> ArmEnv:
    """Return the arm inside some wrappers."""
    arm = getattr(env, "unwrapped", None)
    if not isinstance(arm, ArmEnv):
        raise TypeError(f"expected a single SafeEL environment, not {env!r}")
    return arm
