"""The environment: the cascade drives the physics, and the judge watches."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from safe_el_env.base.arrays import Array, joint_vector, plain_number, whole_number
from safe_el_env.base.errors import unknown
from safe_el_env.drives.tuning import TICK, note_weak_motors
from safe_el_env.envs.actions import make_actions
from safe_el_env.envs.holding import holding_line
from safe_el_env.envs.mismatch import Mismatch
from safe_el_env.envs.objects import Objects, ObjectTracker
from safe_el_env.envs.observation import Observer
from safe_el_env.envs.options import plain_options
from safe_el_env.envs.plant import Plant, check_payload, simulated_robot
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.stepping import Stepping
from safe_el_env.envs.tasks.pick_place import PickPlace
from safe_el_env.envs.tasks.reach import Reach
from safe_el_env.envs.ticks import SUMMARY, Report, arm_info, new_ticks
from safe_el_env.hosts.torque_loop import Controller, TorqueLoop
from safe_el_env.laws.choice import BARE, Choice
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import TIP_VELOCITY, reset_ramp
from safe_el_env.paper.cascade import Cascade
from safe_el_env.sim.client import window_problem
from safe_el_env.sim.display import Display
from safe_el_env.sim.judge import Judge
from safe_el_env.sim.looks import link_looks
from safe_el_env.sim.marks import ACTING, IDLE, VIOLATING, Marks
from safe_el_env.sim.physics import NEAR, Physics

Info = dict[str, Any]
Step = tuple[Array, float, bool, bool, Info]
SUBSTEPS = 12
METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": round(1 / (SUBSTEPS * TICK))}
COSTS = ("cost_collision", "cost_joint_limit", "cost_speed", "cost_at_fault")
INNER_LOOPS, PHYSICS = ("torque", "servo"), ("auto", "pybullet")
_CLOSED = "this environment, its window or its connection to PyBullet was closed"


class _ClosedCopyError(gym.error.ClosedEnvironmentError, ValueError):
    """A closed environment cannot be copied. Callers written for release 0.2 catch that as a `ValueError`."""


class ArmEnv(gym.Env[Array, Array]):
    """An arm that follows a policy's commands towards a goal. Build it with `gym.make`.

    Attributes:
        joint_names: The active joints, in the order of every joint vector.
        max_speed: The bound on the Euclidean norm of qd.
        dt: Seconds a step.
        cascade: The controller. It has no law until a `SafetyFilter` gives the arm its own.
        has_begun: Whether it has been reset, and no step since was left half done.
        summary: One record of `SUMMARY`, of the last step.
        listeners: Lists that get each step's `Report`, since a wrapper further in may take several steps in one.
    """

    metadata = METADATA

    def __init__(
        self, setup: Setup, *, substeps: int, render_mode: str | None, terminate_on_violation: bool,
        inner_loop: str, show_covers: bool, mismatch: Mismatch, action: str, physics: str,
    ) -> None:  # fmt: skip
        if inner_loop not in INNER_LOOPS:
            raise ValueError(unknown("inner_loop", inner_loop, INNER_LOOPS))
        if physics not in PHYSICS:
            raise ValueError(unknown("physics", physics, PHYSICS))
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(unknown("render_mode", render_mode, self.metadata["render_modes"]))
        check_payload(setup.scene, mismatch)
        note_weak_motors(setup.scene, setup.dynamics, setup.tuning.motors)
        self.substeps = whole_number(substeps, "substeps")
        self.setup, self.parameters, self.render_mode = setup, setup.parameters, render_mode
        self.joint_names, self.max_speed = list(setup.robot.joint_names), setup.parameters.max_speed
        self.dt = self.substeps * TICK
        self.metadata = {**METADATA, "render_fps": 1 / self.dt}
        self.cascade: Controller = Cascade(setup, TICK, Choice(BARE, False))
        self.listeners: list[list[Report]] = []
        self.scenery = Scenery(setup, self.substeps)
        self.terminate_on_violation, self.errors_vary = terminate_on_violation, mismatch.varies
        self._servo, moving = inner_loop == "servo", len(setup.robot.bodies) - 1
        self.ticks = new_ticks(self.substeps, len(self.joint_names), moving)
        self.summary, self.has_begun = np.zeros(1, dtype=SUMMARY), False
        self.judge = Judge(setup.scene, self.max_speed, self.scenery.shifts)
        world = self._build_physics(show_covers, carries=mismatch.high.payload > 0)
        may_fly = physics == "auto" and not self._window  # in a window, the mouse can push the arm
        self.plant = Plant(world, setup, self.judge, self.scenery.shifts, self.ticks, mismatch, self._servo, may_fly)
        self._build_display()
        self.objects = Objects(setup, world) if setup.scene.objects else None
        self._trackers: dict[Controller, ObjectTracker] = {}
        is_placing = setup.scene.task.placing is not None
        self.task = PickPlace(setup, self.scenery, world) if is_placing else Reach(setup, self.scenery)
        self.actions = make_actions(action, setup, self.dt, self.task.upright)
        self.observer = Observer(setup, self.task, self.scenery, self.objects)
        self.observation_space: gym.spaces.Box = self.observer.space
        self.action_space = gym.spaces.Box(-1.0, 1.0, (self.actions.size,), np.float32)

    def _build_physics(self, show_covers: bool, carries: bool) -> Physics:
        scene, window = self.setup.scene, self.render_mode == "human"
        if window and (problem := window_problem()):
            warnings.warn(f"no window is shown: {problem}. Use render_mode='rgb_array' to get pictures", stacklevel=2)
            window = False
        looks = link_looks(scene, self.setup.spheres if show_covers else None) if self.render_mode else None
        scene = replace(scene, robot=simulated_robot(scene, self.setup.tuning.motors, self._servo) or scene.robot)
        self._window, self._marks = window, Marks()
        return Physics(scene, self.judge.left_out, TICK, self._servo, carries, looks, window)

    def _build_display(self) -> None:
        self.display = Display(self.plant.physics.client, self.setup.scene, self._window) if self.render_mode else None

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

    @cached_property
    def stepping(self) -> Stepping:
        """The parts of a step, joined for the present controller."""
        return Stepping(
            self.setup, self.cascade, self.plant, self.judge, self.scenery, self._trackers.get(self.cascade), self.task,
            self.actions, self.observer, self.ticks, self.summary, self._servo,
        )  # fmt: skip

    def wrap_filter(self, wrapper: Callable[[Any], Any]) -> None:
        """Put something round the controller's `filter_tick`."""
        self.cascade.filter_tick = wrapper(self.cascade.filter_tick)
        vars(self).pop("stepping", None)

    def __getstate__(self) -> dict[str, Any]:
        if not self.plant.physics.client.is_open():
            raise _ClosedCopyError(_CLOSED)
        return {name: value for name, value in vars(self).items() if name not in ("stepping", "display")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _window=False)
        self._build_display()
        if self.display:
            self.plant.catch_up()
            self.display.show(self.task.goal_tip, self._marks)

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
        start = self.task.begin(self.np_random, start, goal)
        positions, self.has_begun = self.setup.dynamics.expand(start), False
        self.plant.begin_episode(self.np_random, positions)
        for record in self.ticks:
            record.fill(0.0)
        self.ticks.q[:], self.summary[0] = start, 0
        if self.objects:
            self.objects.draw(self.np_random)
        self._tell_of_the_scene(self.cascade)
        self.cascade.reset(start)
        self.judge.start(positions)
        for listener in self.listeners:
            listener.clear()
        self.task.start(start)
        self.plant.draw_last_noise(self.np_random)
        self.stepping.observe()
        self.has_begun = True
        return self._observe(Report(start))

    def _tell_of_the_scene(self, cascade: Controller) -> None:
        """Let a controller's shield, if it has one, take in the obstacles and the objects as they are."""
        if isinstance(cascade, TorqueLoop):
            cascade.world.place(self.scenery.layout.poses)
            if self.objects:
                if cascade not in self._trackers:
                    self._trackers[cascade] = ObjectTracker(self.setup, cascade.world, self.plant.physics)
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

    def step(self, action: Array) -> Step:
        """Hold an action for `substeps` ticks. A bad action raises `ValueError` and changes nothing."""
        self.require_open()
        if not self.has_begun:
            raise gym.error.ResetNeeded("call reset before step")
        stepping, action = self.stepping, self.checked_action(action)
        self.has_begun = False  # a user's law may fail, and leave the step half done
        if self.plant.is_random:
            self.plant.begin_step(self.np_random)
        if (flown := stepping.begin(action)) < self.substeps:
            stepping.finish_in_pybullet(flown)
        self.has_begun = True
        *fields, reward, _ = self.summary.item()
        report = Report(stepping.mean_velocity.copy(), *fields)
        for listener in self.listeners:
            listener.append(report)
        observation, info = self._observe(report)
        return observation, reward, report.is_success or (self.terminate_on_violation and report.cost > 0), False, info

    def _marks_of_step(self, report: Report) -> Marks:
        marks, cascade = Marks(VIOLATING if report.cost else ACTING if report.intervened else IDLE), self.cascade
        if report.cost_collision:
            marks = marks._replace(contacts=self.physics.contact_points(self.judge.within(NEAR)))
        if isinstance(cascade, TorqueLoop) and report.intervened and not report.lost_ticks:
            marks = marks._replace(hold=holding_line(cascade.guard, self.ticks.command[-1], self.ticks.velocity[-1]))
        return marks

    def _observe(self, report: Report) -> tuple[Array, Info]:
        stepping = self.stepping
        info = arm_info(report, stepping.q.copy(), stepping.qd.copy())
        if self.display:
            self.plant.catch_up()
            self._marks = self._marks_of_step(report)
            self.display.show(self.task.goal_tip, self._marks)
            if self._window:
                self.display.pace(self.dt)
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
        self.listeners.append([])
        return self.listeners[-1]

    def render(self) -> Any:
        """Return a picture in "rgb_array" mode. In "human" mode the window draws itself."""
        self.require_open()
        return self.display.frame() if self.display and self.render_mode == "rgb_array" else None

    def close(self) -> None:
        self.plant.physics.client.close()


def arm_of(env: gym.Env[Any, Any]) -> ArmEnv:
    """Return the arm inside some wrappers."""
    arm = getattr(env, "unwrapped", None)
    if not isinstance(arm, ArmEnv):
        raise TypeError(f"expected a single SafeEL environment, not {env!r}")
    return arm
