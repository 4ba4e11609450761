"""The bare environment: a command shaper, the inner loop and the physics, with a slot for an outer loop."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array, joint_vector, whole_number
from safe_el_env.base.errors import unknown
from safe_el_env.control.inner_loop import InnerLoop
from safe_el_env.control.plan import Plan
from safe_el_env.control.tuning import TICK
from safe_el_env.envs.mismatch import Mismatch
from safe_el_env.envs.task import Reach
from safe_el_env.sim import display
from safe_el_env.sim.client import window_problem
from safe_el_env.sim.looks import link_looks
from safe_el_env.sim.world import MAX_JOINT_SPEED, World

Info = dict[str, Any]
Step = tuple[Array, float, bool, bool, Info]
SUBSTEPS = 12
METADATA = {"render_modes": ["human", "rgb_array"], "render_fps": round(1 / (SUBSTEPS * TICK))}
CAUSES = ("collision", "joint_limit", "speed")
INNER_LOOPS = ("torque", "servo")
_ROUNDING = 1e-9


class Ticks(NamedTuple):
    """The last step, with a row for each tick. States are the true ones at the tick's end."""

    command: Array
    velocity: Array
    q: Array
    qd: Array
    torque: Array


class ArmEnv(gym.Env[Array, Array]):
    """An arm that follows joint-velocity commands towards a goal. Build it with `gym.make`.

    Attributes:
        joint_names: The active joints, in URDF order.
        max_speed: The bound on the Euclidean norm of qd.
        dt: Seconds a step.
        outer_loop: Maps (q, shaped command) to v* at each tick. `SafetyFilter` sets it while it steps.
    """

    metadata = METADATA

    def __init__(
        self, plan: Plan, *, substeps: int, render_mode: str | None, terminate_on_violation: bool,
        inner_loop: str, show_covers: bool, mismatch: Mismatch,
    ) -> None:  # fmt: skip
        if inner_loop not in INNER_LOOPS:
            raise ValueError(unknown("inner_loop", inner_loop, INNER_LOOPS))
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(unknown("render_mode", render_mode, self.metadata["render_modes"]))
        self._substeps = whole_number(substeps, "substeps")
        self.plan, self.parameters, self.render_mode = plan, plan.parameters, render_mode
        self.joint_names, self.max_speed = list(plan.robot.joint_names), plan.parameters.max_speed
        self.dt = self._substeps * TICK
        self.metadata = {**METADATA, "render_fps": 1 / self.dt}
        self.outer_loop: Callable[[Array, Array], Array] | None = None
        self.task = Reach(plan, MAX_JOINT_SPEED)
        self.observation_space = self.task.observation_space
        self.action_space = gym.spaces.Box(-1.0, 1.0, (len(self.joint_names),), np.float32)
        self._terminate_on_violation, self._servo, self._mismatch = (
            terminate_on_violation,
            inner_loop == "servo",
            mismatch,
        )
        self._inner = InnerLoop(plan.dynamics, plan.tuning.max_torque, plan.parameters.gain, TICK)
        self._active: Any = plan.dynamics.active
        if self._active.tolist() == list(range(len(plan.dynamics.offsets))):
            self._active = slice(None)  # a view is quicker than a copy
        self._ramp = plan.parameters.command_rate * TICK * np.arange(1, self._substeps + 1)[:, None]
        self._state: Array | None = None
        self._build_world(show_covers)

    def _build_world(self, show_covers: bool) -> None:
        scene, covers, window = self.plan.scene, self.plan.covers, self.render_mode == "human"
        if window and (problem := window_problem()):
            warnings.warn(
                f"no window is shown: {problem}. Use render_mode='rgb_array' to get pictures", stacklevel=2
            )
            window = False
        looks = link_looks(scene, covers.spheres if show_covers else None) if self.render_mode else None
        self.world = World(self._mismatch.true_scene(scene), covers, TICK, looks, window)
        self.display = (
            display.Display(self.world.client, scene, covers.kinematics) if self.render_mode else None
        )
        self._window = window

    def _option(self, options: Info, key: str) -> Array | None:
        if options.get(key) is None:
            return None
        robot = self.plan.robot
        q = joint_vector(options[key], len(self.joint_names), f"options[{key!r}]")
        for j in np.flatnonzero((q < robot.lower) | (q > robot.upper)):
            limits = f"[{robot.lower[j]:g}, {robot.upper[j]:g}]"
            raise ValueError(f"options[{key!r}] puts {self.joint_names[j]} at {q[j]:g}, outside {limits}")
        return q

    def _require_open(self) -> None:
        if not self.world.client.is_open():
            raise gym.error.ClosedEnvironmentError("this environment, or its window, was closed")

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        """Start an episode at rest. `options` may set the start "q" and the "goal", both as joint vectors."""
        self._require_open()
        for key in (options or {}).keys() - {"q", "goal"}:
            raise ValueError(unknown("option", key, ("q", "goal")))
        start, goal = self._option(options or {}, "q"), self._option(options or {}, "goal")
        super().reset(seed=seed)
        start = self.task.draw_start(self.np_random) if start is None else start
        if goal is None:
            self.task.draw_goal(self.np_random, start)
        else:
            self.task.aim(goal)
        positions, rest = self.plan.dynamics.expand(start), np.zeros((1, len(start)))
        self.world.place(positions)
        self._state = np.array([positions, 0 * positions])
        self._inside, self._error = self.world.is_inside_mesh(start), self.task.error(start)
        self.ticks = Ticks(rest, rest, start[None], rest, np.zeros((1, len(positions))))
        return self._report(self._state, (False, False, False), False)

    def _shape(self, action: Array) -> Array:
        """Return each tick's command: on a ramp from the last one to the action's, limited in size and rate."""
        length, last = math.hypot(*action), self.ticks.command[-1]
        change = action / max(length, 1.0) * self.parameters.command_limit - last
        return last + np.minimum(self._ramp / (math.hypot(*change) + 1e-300), 1.0) * change

    def _measure(self, state: Array) -> Array:
        spread = self._mismatch.position_noise, self._mismatch.velocity_noise
        return (
            state + self.np_random.normal(size=state.shape) * np.reshape(spread, (2, 1))
            if any(spread)
            else state
        )

    def _run_ticks(self, state: Array, commands: Array) -> tuple[Array, bool]:
        """Run the cascade, and fill in `ticks`. Return the last state, and whether there was any contact."""
        world, outer, active, limits = self.world, self.outer_loop, self._active, self.plan.tuning.max_torque
        states, torques = np.empty((len(commands), *state.shape)), np.empty((len(commands), len(limits)))
        velocities, touched = commands.copy(), False
        noisy, shake = (
            self._mismatch.position_noise or self._mismatch.velocity_noise,
            self._mismatch.torque_disturbance,
        )
        disturbance = shake * self.np_random.uniform(-limits, limits) if shake else None
        for velocity, torque, after in zip(velocities, torques, states):
            seen = self._measure(state) if noisy else state
            if outer:
                velocity[:] = outer(seen[0, active], velocity)
            if self._servo:
                self._inner.servo_targets(seen, velocity, torque)
                world.servo(torque, limits)
                if disturbance is not None:
                    world.push(disturbance)
            else:
                self._inner.torque(seen, velocity, torque)
                world.push(torque if disturbance is None else torque + disturbance)
            touched |= world.tick()
            world.read(state := after)
            if self._servo:
                torque[:] = world.servo_torques()
        self.ticks = Ticks(commands, velocities, states[:, 0, active], states[:, 1, active], torques)
        return state, touched

    def step(self, action: Array) -> Step:
        """Hold an action for `substeps` ticks. A bad action raises `ValueError` and changes nothing."""
        self._require_open()
        if self._state is None:
            raise gym.error.ResetNeeded("call reset before step")
        commands = self._shape(joint_vector(action, len(self.joint_names), "action"))
        self._state, touched = self._run_ticks(self._state, commands)
        robot, q, qd = self.plan.robot, self.ticks.q, self.ticks.qd
        violations = (
            touched or self._inside,
            np.maximum(robot.lower - q, q - robot.upper).max() > _ROUNDING,
            np.einsum("ij,ij->i", qd, qd).max() > self.max_speed**2
            or (np.abs(qd) > robot.max_velocity).any(),
        )
        if violations[0]:  # nothing gets into a mesh without touching it
            self._inside = self.world.is_inside_mesh(q[-1])
        before, self._error = self._error, self.task.error(q[-1])
        reward, reached = self.task.score(before, self._error)
        observation, info = self._report(self._state, violations, reached)
        return observation, reward, reached or (self._terminate_on_violation and any(violations)), False, info

    def _report(self, state: Array, violations: tuple[Any, ...], reached: bool) -> tuple[Array, Info]:
        info: Info = {"q": self.ticks.q[-1].copy(), "qd": self.ticks.qd[-1].copy(), "is_success": reached}
        info["cost"] = float(any(violations))
        info.update({f"cost_{cause}": float(happened) for cause, happened in zip(CAUSES, violations)})
        if self.display:
            acting = np.abs(self.ticks.velocity - self.ticks.command).max() > _ROUNDING
            self.display.show(
                self.task.goal_tip,
                display.VIOLATING if info["cost"] else display.ACTING if acting else display.IDLE,
            )
            if self._window:
                self.display.pace(self.dt)
        seen = self._measure(state)
        q, qd = seen[:, self._active]
        error = self._error if seen is state else self.task.error(q)
        return self.task.observe(q, qd, self.ticks.command[-1], error), info

    def render(self) -> Any:
        """Return a picture in "rgb_array" mode. In "human" mode the window draws itself."""
        self._require_open()
        return self.display.frame() if self.display and self.render_mode == "rgb_array" else None

    def close(self) -> None:
        self.world.client.close()


def arm_of(env: gym.Env[Any, Any]) -> ArmEnv:
    """Return the arm inside some wrappers."""
    arm = getattr(env, "unwrapped", None)
    if not isinstance(arm, ArmEnv):
        raise TypeError(f"expected a single SafeEL environment, not {env!r}")
    return arm
