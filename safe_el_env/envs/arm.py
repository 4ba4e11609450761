"""The environment: the cascade drives the physics, and the judge watches."""

import itertools
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from safe_el_env.base.arrays import Array, joint_vector, plain_number, whole_number
from safe_el_env.base.errors import unknown
from safe_el_env.base.jit import bind
from safe_el_env.drives.tuning import TICK, note_weak_motors
from safe_el_env.envs.actions import TipVelocities, make_actions
from safe_el_env.envs.holding import holding_line
from safe_el_env.envs.mismatch import Mismatch
from safe_el_env.envs.objects import Objects, ObjectTracker
from safe_el_env.envs.observation import Observer
from safe_el_env.envs.options import plain_options
from safe_el_env.envs.plant import Plant, check_payload, simulated_robot
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.tasks.pick_place import PickPlace
from safe_el_env.envs.tasks.reach import Reach
from safe_el_env.envs.ticks import Report, new_ticks, record_step
from safe_el_env.hosts.torque_loop import Controller, TorqueLoop
from safe_el_env.laws.choice import BARE, Choice
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import TIP_VELOCITY, reset_ramp
from safe_el_env.paper.cascade import Cascade
from safe_el_env.sim.client import window_problem
from safe_el_env.sim.display import Display
from safe_el_env.sim.judge import Judge, Verdict
from safe_el_env.sim.looks import link_looks
from safe_el_env.sim.marks import ACTING, IDLE, VIOLATING, Marks
from safe_el_env.sim.physics import NEAR, Physics

Info = dict[str, Any]
Step = tuple[Array, float, bool, bool, Info]
SUBSTEPS = 12
METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": round(1 / (SUBSTEPS * TICK))}
COSTS = ("cost_collision", "cost_joint_limit", "cost_speed", "cost_at_fault")
INNER_LOOPS = ("torque", "servo")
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
        listeners: Lists that get each step's `Report`, since a wrapper further in may take several steps in one.
    """

    metadata = METADATA

    def __init__(
        self, setup: Setup, *, substeps: int, render_mode: str | None, terminate_on_violation: bool,
        inner_loop: str, show_covers: bool, mismatch: Mismatch, action: str,
    ) -> None:  # fmt: skip
        if inner_loop not in INNER_LOOPS:
            raise ValueError(unknown("inner_loop", inner_loop, INNER_LOOPS))
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(unknown("render_mode", render_mode, self.metadata["render_modes"]))
        check_payload(setup.scene, mismatch)
        note_weak_motors(setup.scene, setup.dynamics, setup.tuning.motors)
        self._substeps = whole_number(substeps, "substeps")
        self.setup, self.parameters, self.render_mode = setup, setup.parameters, render_mode
        self.joint_names, self.max_speed = list(setup.robot.joint_names), setup.parameters.max_speed
        self.dt = self._substeps * TICK
        self.metadata = {**METADATA, "render_fps": 1 / self.dt}
        self.cascade: Controller = Cascade(setup, TICK, Choice(BARE, False))
        self.listeners: list[list[Report]] = []
        self.scenery = Scenery(setup, self._substeps)
        self._terminate_on_violation, self._errors_vary = terminate_on_violation, mismatch.varies
        self._servo, moving = inner_loop == "servo", len(setup.robot.bodies) - 1
        self.ticks = new_ticks(self._substeps, len(self.joint_names), moving)
        self._path = np.zeros((self._substeps + 1, 2, moving))  # the true state before the step, and after each tick
        recorded = self.ticks, self._path, setup.dynamics.active, setup.tuning.motors.max_torque
        self._record = bind(record_step, recorded, np.zeros(1))
        self._steps: int | None = None
        self.judge = Judge(setup.scene, self.max_speed, self.scenery.shifts)
        self._build_physics(show_covers, carries=mismatch.high.payload > 0)
        self.plant = Plant(self.physics, setup.scene, setup.tuning.motors, mismatch, self._servo)
        self.objects = Objects(setup, self.physics) if setup.scene.objects else None
        self._trackers: dict[Controller, ObjectTracker] = {}
        is_placing = setup.scene.task.placing is not None
        self.task = PickPlace(setup, self.scenery, self.physics) if is_placing else Reach(setup, self.scenery)
        self.actions = make_actions(action, setup, self.dt, self.task.upright)
        self.observer = Observer(setup, self.task, self.scenery, self.objects)
        self.observation_space: gym.spaces.Box = self.observer.space
        self.action_space = gym.spaces.Box(-1.0, 1.0, (self.actions.size,), np.float32)

    def _build_physics(self, show_covers: bool, carries: bool) -> None:
        scene, window = self.setup.scene, self.render_mode == "human"
        if window and (problem := window_problem()):
            warnings.warn(f"no window is shown: {problem}. Use render_mode='rgb_array' to get pictures", stacklevel=2)
            window = False
        looks = link_looks(scene, self.setup.spheres if show_covers else None) if self.render_mode else None
        scene = replace(scene, robot=simulated_robot(scene, self.setup.tuning.motors, self._servo) or scene.robot)
        self.physics = Physics(scene, self.judge.left_out, TICK, self._servo, carries, looks, window)
        self._window, self._marks = window, Marks()
        self._build_display()

    def _build_display(self) -> None:
        self.display = Display(self.physics.client, self.setup.scene, self._window) if self.render_mode else None

    @property  # type: ignore[override]
    def spec(self) -> EnvSpec | None:
        return vars(self).get("_spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and replace(spec, kwargs=plain_options(spec.kwargs))  # so that `to_json` works

    @cached_property
    def _rows(self) -> list[tuple[int, Array, Array, Array, Array, Array]]:
        """Each tick's views of the records. Slicing them anew would cost as much as the filter."""
        ticks, path = self.ticks, self._path
        return list(zip(itertools.count(), path, ticks.command, ticks.velocity, ticks.torque, path[1:]))

    def __getstate__(self) -> dict[str, Any]:
        if not self.physics.client.is_open():
            raise _ClosedCopyError(_CLOSED)
        return {name: value for name, value in vars(self).items() if name not in ("_rows", "display")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _window=False)
        self._build_display()
        if self.display:
            self.display.show(self.task.goal_tip, self._marks)

    def _option(self, options: Info, key: str) -> Array | None:
        if options.get(key) is None:
            return None
        q = joint_vector(options[key], len(self.joint_names), f"options[{key!r}]", self.joint_names)
        self.setup.robot.check_within_limits(q, f"options[{key!r}]")
        return q

    def _require_open(self) -> None:
        if not self.physics.client.is_open():
            raise gym.error.ClosedEnvironmentError(_CLOSED)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Start an episode at rest. `options` may set the start "q" and the "goal", both as joint vectors."""
        self._require_open()
        for key in options or {}:
            if key not in ("q", "goal"):
                raise ValueError(unknown("option", key, ("q", "goal")))
        start, goal = self._option(options or {}, "q"), self._option(options or {}, "goal")
        super().reset(seed=plain_number(seed))
        start = self.task.begin(self.np_random, start, goal)
        self.physics.shift_obstacles(self.scenery.shifts[-1])
        self.plant.begin_episode(self.np_random)
        positions = self.setup.dynamics.expand(start)
        self.physics.place(positions)
        for record in self.ticks:
            record[:] = 0.0
        self.ticks.q[:], self._path[:] = start, [positions, 0 * positions]
        if self.objects:
            self.objects.draw(self.np_random)
        self._tell_of_the_scene(self.cascade)
        self.cascade.reset(start)
        self.judge.start(positions)
        for listener in self.listeners:
            listener.clear()
        self.task.start(start)
        self._steps = 0
        return self._observe(Verdict(False, False, False), reached=False, intervened=False)

    def _tell_of_the_scene(self, cascade: Controller) -> None:
        """Let a controller's shield, if it has one, take in the obstacles and the objects as they are."""
        if isinstance(cascade, TorqueLoop):
            cascade.world.place(self.scenery.layout.poses)
            if self.objects:
                if cascade not in self._trackers:
                    self._trackers[cascade] = ObjectTracker(self.setup, cascade.world, self.physics)
                self._trackers[cascade].begin(self.ticks.q[-1])

    def _show_scenery(self, tick: int) -> None:
        self.scenery.show(tick)
        if isinstance(self.cascade, TorqueLoop):
            self.cascade.world.place(self.scenery.layout.poses)

    def _run_ticks(self) -> bool:
        """Let the cascade drive the physics for a step. Return whether the physics reported a contact."""
        physics, plant, inner, touched = self.physics, self.plant, self.cascade.inner, False
        servo, steer, push, tick, read = self._servo, self.cascade.velocity, plant.push, physics.tick, physics.read
        plant.begin_step(self.np_random)
        noises = iter(plant.noise(self.np_random, self._path[1:].shape)) if plant.errors.noisy else None
        self._path[0] = self._path[-1]
        scenery, watched = self.scenery, self.scenery.is_watched
        has_objects, tracker = bool(self.objects), self._trackers.get(self.cascade)
        if watched:
            scenery.advance(TICK)
        for count, state, command, velocity, torque, after in self._rows:
            if watched:
                self._show_scenery(count)
            if tracker:
                tracker.follow_free()
            measured = state + next(noises) if noises else state
            tracked = steer(measured, command, velocity)
            if servo:
                inner.servo_targets(measured, tracked, torque)
                plant.servo(torque)
            else:
                inner.torque(measured, tracked, torque)
                push(state, torque)
            touched |= tick() or (has_objects and physics.objects.meets(movers=False))
            read(after)
            if servo:
                torque[:] = physics.servo_torques()
        if watched:
            self._show_scenery(self._substeps)
            physics.shift_obstacles(scenery.shifts[-1])
        physics.forget_contacts()
        return touched

    def use(self, cascade: Controller) -> None:
        """Put another controller in charge. Within an episode, it goes on from the present command."""
        if cascade is not self.cascade:
            self._tell_of_the_scene(cascade)
            cascade.reset(self.ticks.q[-1], self.ticks.qd[-1])
            reset_ramp(cascade.ramp, self.cascade.ramp.shaped)
            cascade.inner, self.cascade = self.cascade.inner, cascade

    def step(self, action: Array) -> Step:
        """Hold an action for `substeps` ticks. A bad action raises `ValueError` and changes nothing."""
        self._require_open()
        if self._steps is None:
            raise gym.error.ResetNeeded("call reset before step")
        cascade, actions = self.cascade, self.actions
        names = None if actions.kind == TIP_VELOCITY else self.joint_names
        action = joint_vector(action, actions.size, "action", names)
        cascade.aim(actions.kind, actions.command(action, self.ticks.q[-1]))
        if self.setup.robot.gripper and isinstance(actions, TipVelocities):
            cascade.ramp.fingers[:] = actions.fingers(action)
        try:
            pushed = self._run_ticks()
        except BaseException:  # a user's law failed, and left the step half done
            self._steps = None
            raise
        verdict = self.judge.review(self._path, pushed, self.physics.objects.meets(movers=True), self.physics.handles)
        mean_velocity = np.empty(len(self.joint_names))
        motion = self._record(mean_velocity)
        if tracker := self._trackers.get(cascade):
            tracker.follow_grips(self.ticks.q[-1])
        reward, reached = self.task.score(self.ticks.q[-1])
        observation, info = self._observe(verdict, reached, intervened=motion[0])
        costs = (info["cost"], *map(float, verdict))
        report = Report._make((mean_velocity, self._steps == 0, reached, *costs, *cascade.counts(), *motion, 0.0))
        for listener in self.listeners:
            listener.append(report)
        self._steps += 1
        return observation, reward, reached or (self._terminate_on_violation and any(verdict)), False, info

    def _marks_of_step(self, verdict: Verdict, intervened: bool) -> Marks:
        marks, cascade = Marks(VIOLATING if any(verdict) else ACTING if intervened else IDLE), self.cascade
        if verdict.collision:
            marks = marks._replace(contacts=self.physics.contact_points(self.judge.within(NEAR)))
        if isinstance(cascade, TorqueLoop) and intervened and not cascade.counts()[3]:
            marks = marks._replace(hold=holding_line(cascade.guard, self.ticks.command[-1], self.ticks.velocity[-1]))
        return marks

    def _observe(self, verdict: Verdict, reached: bool, intervened: bool) -> tuple[Array, Info]:
        ticks, error = self.ticks, self.task.way
        q, qd = ticks.q[-1].copy(), ticks.qd[-1].copy()
        info: Info = {"q": q, "qd": qd, "is_success": reached, "cost": float(any(verdict))}
        info.update(zip(COSTS, map(float, verdict)))
        if self.display:
            self._marks = self._marks_of_step(verdict, intervened)
            self.display.show(self.task.goal_tip, self._marks)
            if self._window:
                self.display.pace(self.dt)
        if self._errors_vary:
            info["model_errors"] = self.plant.errors._asdict()
        if self.plant.errors.noisy:
            q, qd = np.array([q, qd]) + self.plant.noise(self.np_random, (2, len(q)))
            error = self.task.error(q)
        return self.observer.observe(q, qd, ticks.command[-1], error), info

    def clearance(self, limit: float) -> float:
        """Return PyBullet's least distance, up to `limit`, between pairs that must stay apart."""
        self._require_open()
        limit = plain_number(limit)
        return self.physics.clearance(limit, self.judge.within(max(limit, 0.0) + 0.002))

    def listen(self) -> list[Report]:
        """Return a list that gets each step's report from now on. The caller empties it, and so does `reset`."""
        self.listeners.append([])
        return self.listeners[-1]

    def render(self) -> Any:
        """Return a picture in "rgb_array" mode. In "human" mode the window draws itself."""
        self._require_open()
        return self.display.frame() if self.display and self.render_mode == "rgb_array" else None

    def close(self) -> None:
        self.physics.client.close()


def arm_of(env: gym.Env[Any, Any]) -> ArmEnv:
    """Return the arm inside some wrappers."""
    arm = getattr(env, "unwrapped", None)
    if not isinstance(arm, ArmEnv):
        raise TypeError(f"expected a single SafeEL environment, not {env!r}")
    return arm
