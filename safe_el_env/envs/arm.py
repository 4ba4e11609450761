"""The bare environment: a command shaper, the inner loop and the physics, with a slot for an outer loop."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array, joint_vector, whole_number
from safe_el_env.base.errors import unknown
from safe_el_env.control.inner_loop import InnerLoop
from safe_el_env.control.plan import Plan
from safe_el_env.control.tuning import TICK
from safe_el_env.envs.mismatch import Mismatch
from safe_el_env.envs.task import Reach
from safe_el_env.envs.ticks import ROUNDING, distances, new_ticks, record_states, shape_commands
from safe_el_env.sim import display
from safe_el_env.sim.client import window_problem
from safe_el_env.sim.looks import link_looks
from safe_el_env.sim.world import MAX_JOINT_SPEED, World

Info = dict[str, Any]
Step = tuple[Array, float, bool, bool, Info]
SUBSTEPS = 12
METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": round(1 / (SUBSTEPS * TICK))}
COSTS = ("cost_collision", "cost_joint_limit", "cost_speed")
INNER_LOOPS = ("torque", "servo")


class ArmEnv(gym.Env[Array, Array]):
    """An arm that follows joint-velocity commands towards a goal. Build it with `gym.make`.

    Attributes:
        joint_names: The active joints, in URDF order.
        max_speed: The bound on the Euclidean norm of qd.
        dt: Seconds a step.
        outer_loop: Given (q, shaped command, out) at each tick, writes v* to out. `SafetyFilter` sets it
            while it steps.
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
        self.outer_loop: Callable[[Array, Array, Array], None] | None = None
        self.task = Reach(plan, MAX_JOINT_SPEED)
        self.observation_space = self.task.observation_space
        self.action_space = gym.spaces.Box(-1.0, 1.0, (len(self.joint_names),), np.float32)
        self._terminate_on_violation, self._servo, self._mismatch = (
            terminate_on_violation,
            inner_loop == "servo",
            mismatch,
        )
        self._inner = InnerLoop(plan.dynamics, plan.tuning.max_torque, plan.parameters.gain, TICK)
        self._active, robot, moving = plan.dynamics.active, plan.robot, len(plan.dynamics.offsets)
        self._coupled = self._active.tolist() != list(range(moving))
        self._limits = np.array([robot.lower, robot.upper, robot.max_velocity])
        self.ticks = ticks = new_ticks(self._substeps, len(self.joint_names), moving)
        # Each tick starts from the row before it; the first, from the last row of the step before.
        self._states = states = np.zeros((self._substeps, 2, moving))
        before = [states[t - 1] for t in range(self._substeps)]
        self._rows = list(
            zip(before, [state[0] for state in before], ticks.command, ticks.velocity, ticks.torque, states)
        )
        self._started = False
        self._build_world(show_covers)

    def _build_world(self, show_covers: bool) -> None:
        scene, covers, window = self.plan.scene, self.plan.covers, self.render_mode == "human"
        if window and (problem := window_problem()):
            warnings.warn(f"no window is shown: {problem}. Use render_mode='rgb_array' to get pictures", stacklevel=2)
            window = False
        looks = link_looks(scene, covers.spheres if show_covers else None) if self.render_mode else None
        self.world = World(self._mismatch.true_scene(scene), covers, TICK, looks, window)
        self.display = display.Display(self.world.client, scene, covers.kinematics) if self.render_mode else None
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
        positions = self.plan.dynamics.expand(start)
        self.world.place(positions)
        for record in self.ticks:
            record[:] = 0.0
        self.ticks.q[:], self._states[:] = start, [positions, 0 * positions]
        self._inside, self._error, self._started = (self.world.is_inside_mesh(start), self.task.error(start), True)
        return self._report((False, False, False), False)

    def _measure(self, state: Array) -> Array:
        spread = [[self._mismatch.position_noise], [self._mismatch.velocity_noise]]
        return state + self.np_random.normal(size=state.shape) * spread

    def _run_ticks(self) -> bool:
        """Run the cascade on the shaped commands. Return whether there was any contact."""
        world, outer, inner, limits = self.world, self.outer_loop, self._inner, self.plan.tuning.max_torque
        noisy, shake, touched = self._mismatch.noisy, self._mismatch.torque_disturbance, False
        disturbance = shake * self.np_random.uniform(-limits, limits) if shake else None
        servo, push, tick, read = self._servo, world.push, world.tick, world.read
        for state, q, command, velocity, torque, after in self._rows:
            if noisy:
                state = self._measure(state)
                q = state[0]
            if outer:
                outer(q[self._active] if self._coupled else q, command, velocity)
            if servo:
                inner.servo_targets(state, velocity, torque)
                world.servo(torque, limits)
                if disturbance is not None:
                    push(disturbance)
            else:
                inner.torque(state, velocity, torque)
                push(torque if disturbance is None else torque + disturbance)
            touched |= tick()
            read(after)
            if servo:
                torque[:] = world.servo_torques()
        return touched

    def step(self, action: Array) -> Step:
        """Hold an action for `substeps` ticks. A bad action raises `ValueError` and changes nothing."""
        self._require_open()
        if not self._started:
            raise gym.error.ResetNeeded("call reset before step")
        p, ticks, action = self.parameters, self.ticks, joint_vector(action, len(self.joint_names), "action")
        shape_commands(action, p.command_limit, p.command_rate * TICK, ticks.command, ticks.velocity)
        collided = self._run_ticks() or self._inside
        violations = (
            collided,
            *record_states(self._states, self._active, self._limits, p.max_speed, ticks.q, ticks.qd),
        )
        if collided:  # nothing gets into a mesh without touching it
            self._inside = self.world.is_inside_mesh(ticks.q[-1])
        before, self._error = self._error, self.task.error(ticks.q[-1])
        reward, reached = self.task.score(before, self._error)
        observation, info = self._report(violations, reached)
        return observation, reward, reached or (self._terminate_on_violation and any(violations)), False, info

    def _report(self, violations: tuple[bool, ...], reached: bool) -> tuple[Array, Info]:
        ticks, error = self.ticks, self._error
        q, qd = ticks.q[-1].copy(), ticks.qd[-1].copy()
        info: Info = {"q": q, "qd": qd, "is_success": reached, "cost": float(any(violations))}
        info.update(zip(COSTS, map(float, violations)))
        if self.display:
            acting = distances(ticks.velocity, ticks.command)[1] > ROUNDING
            self.display.show(
                self.task.goal_tip, display.VIOLATING if info["cost"] else display.ACTING if acting else display.IDLE
            )
            if self._window:
                self.display.pace(self.dt)
        if self._mismatch.noisy:
            q, qd = self._measure(np.array([q, qd]))
            error = self.task.error(q)
        return self.task.observe(q, qd, ticks.command[-1], error), info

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
