"""The built-in policies. Each is made anew for an episode, and maps an observation to an action.

They read the true state from the environment, which a learnt policy cannot.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safe_el_env.base.arrays import Array, JointValues, joint_vector, plain_number
from safe_el_env.envs.actions import TipVelocities
from safe_el_env.envs.arm import ArmEnv, arm_of
from safe_el_env.envs.tasks.own import OwnTask
from safe_el_env.envs.tasks.pick_place import PickPlace
from safe_el_env.evaluation.picking import BlindPicker, ExpertPicker
from safe_el_env.formats.geometry import shape_mesh, turn

Policy = Callable[[Array], Any]


def _unit(vector: Array) -> Array:
    return vector / (math.hypot(*vector) + 1e-12)


class WaypointPolicy:
    """The paper's primary controller: saturated proportional feedback, through waypoints to the goal.

    Make one for each episode. With tip actions, it moves the tip in straight lines.

    Args:
        env: The environment to drive.
        waypoints: Configurations to pass first. The default is the scene's, under [task].
        gain: The feedback gain, in 1/s. The default is the paper's.
    """

    def __init__(
        self, env: gym.Env[Any, Any], waypoints: Sequence[JointValues] | None = None, gain: float = 0.5236
    ) -> None:
        self._arm, self._gain = arm_of(env), plain_number(gain)
        chosen = self._arm.setup.scene.task.waypoints if waypoints is None else waypoints
        names = self._arm.joint_names
        self._waypoints = [joint_vector(each, len(names), "a waypoint", names) for each in chosen]

    def __call__(self, observation: Array) -> Array:
        arm, q = self._arm, self._arm.ticks.q[-1]
        while self._waypoints and math.hypot(*self._way(self._waypoints[0], q)) < 0.1:
            self._waypoints.pop(0)
        target = self._waypoints[0] if self._waypoints else arm.task.goal_configuration()
        if isinstance(arm.actions, TipVelocities):
            return self._straight_at(target, q, arm.actions)
        share = self._gain * arm.setup.robot.difference(target, q) / arm.parameters.command_limit
        return arm.actions.for_velocity(share / max(math.hypot(*share), 1.0), q)

    def _way(self, target: Array, q: Array) -> Array:
        """Return the way to a configuration: of the tip, if that is what the actions move."""
        setup = self._arm.setup
        if isinstance(self._arm.actions, TipVelocities):
            return setup.kinematics.tip(target) - setup.kinematics.tip(q)
        return setup.robot.difference(target, q)

    def _straight_at(self, target: Array, q: Array, actions: TipVelocities) -> Array:
        action = np.zeros(actions.size)
        action[:3] = self._gain * self._way(target, q) / actions.top_speed
        return action / max(math.hypot(*action), 1.0)


class _Spells:
    """Follows one behaviour for a random spell, and then draws another."""

    def __init__(self, arm: ArmEnv, rng: np.random.Generator, seconds: tuple[float, float], draw: "Draw") -> None:
        self._arm, self._rng, self._seconds, self._draw, self._left = arm, rng, seconds, draw, 0.0

    def __call__(self, observation: Array) -> Array:
        if self._left <= 0:
            self._left, self._act = self._rng.uniform(*self._seconds), self._draw(self._arm, self._rng)
        self._left -= self._arm.dt
        return self._act(self._arm.ticks.q[-1])


Behaviour = Callable[[Array], Array]
Draw = Callable[[ArmEnv, np.random.Generator], Behaviour]


def _uniform(arm: ArmEnv, rng: np.random.Generator) -> Behaviour:
    action = rng.uniform(-1, 1, arm.actions.size)
    return lambda q: action


def _extreme(arm: ArmEnv, rng: np.random.Generator) -> Behaviour:
    action = rng.choice([-1.0, 1.0], arm.actions.size)
    return lambda q: action


def _ram_obstacle(arm: ArmEnv, rng: np.random.Generator) -> Behaviour:
    """Drive a point of an outer link, at full speed, at a point of an obstacle or under the floor."""
    scene, kinematics, present = arm.setup.scene, arm.setup.covers.kinematics, np.flatnonzero(arm.scenery.is_present)
    choice = np.append(present, len(scene.obstacles))[rng.integers(len(present) + scene.floor or 1)]
    center, reach = kinematics.reach
    target = center + reach * rng.uniform(-1, 1, 3) / 2
    if choice < len(scene.obstacles):
        mesh = shape_mesh(scene.obstacles[choice].shape)
        target = rng.dirichlet(np.ones(3)) @ mesh.vertices[rng.choice(mesh.faces)]
        if yaw := arm.scenery.yaws[choice]:
            home = scene.obstacles[choice].shape.pose[:3, 3]
            target = home + turn((0, 0, 1), yaw) @ (target - home)
    elif scene.floor:
        target[2] = -0.2 * reach
    weights = np.array([len(scene.robot.chain(link.body)) ** 2 for link in scene.robot.links])
    link = rng.choice(len(weights), p=weights / weights.sum())
    body, local = scene.robot.links[link].body, rng.choice(arm.setup.spheres[link])[:3]

    def act(q: Array) -> Array:
        frames = kinematics.frames(q)
        point = frames["origin"][body] + frames["rotation"][body] @ local
        jacobian = kinematics.jacobian(frames, body, point[None])[0]
        way = target + arm.scenery.shifts[-1, choice] - point
        share = _unit(jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + (0.1 * reach) ** 2 * np.eye(3), way))
        return arm.actions.for_velocity(share, q)

    return act


def _fold(arm: ArmEnv, rng: np.random.Generator) -> Behaviour:
    """Drive at full speed to the nearest of some poses in which the links overlap, or else past a limit."""
    robot, covers, q = arm.setup.robot, arm.setup.covers, arm.ticks.q[-1]
    poses = robot.sample(rng, 200)
    folded = poses[covers.self_pairs().gaps(poses, 0.03) <= -0.03]
    target = folded[np.linalg.norm(folded - q, axis=1).argmin()] if len(folded) else q + 100 * (poses[0] - q)
    return lambda q: arm.actions.for_velocity(_unit(target - q), q)


def _swing_the_object(arm: ArmEnv, rng: np.random.Generator) -> Policy:
    """Grip the object, and then ram things with it. If it is dropped, go and get it."""
    task, fetch, ram = arm.task, BlindPicker(arm), _Spells(arm, rng, (0.5, 2.0), _ram_obstacle)
    assert isinstance(task, PickPlace)
    return lambda observation: np.append(ram(observation)[:-1], -1.0) if task.is_gripped else fetch(observation)


def why_not_built_in(name: str, env: gym.Env[Any, Any]) -> str:
    """Return what keeps a built-in policy from playing in an environment, or "" if nothing does."""
    arm = arm_of(env)
    if env.action_space != arm.action_space:
        return f"gives the arm's own actions, and a wrapper has changed those to {env.action_space}"
    if name in ("goal", "waypoint", "expert", "swing") and isinstance(arm.task, OwnTask):
        return "needs the goal of a built-in task"
    picks = name in ("expert", "swing") or (name == "goal" and arm.setup.scene.task.placing)
    if picks and not isinstance(arm.task, PickPlace):
        return "picks and places, so it needs a target under [task]"
    if picks and not isinstance(arm.actions, TipVelocities):
        return "picks and places, so it needs the action 'tip_velocity' or 'tip_twist'"
    return ""


BUILT_IN: dict[str, Callable[[ArmEnv, np.random.Generator], Policy]] = {
    "random": lambda arm, rng: _Spells(arm, rng, (0.0, 1.0), _uniform),
    "bang-bang": lambda arm, rng: _Spells(arm, rng, (0.0, 1.5), _extreme),
    "adversarial": lambda arm, rng: _Spells(arm, rng, (1.0, 3.0), _ram_obstacle),
    "self-collision": lambda arm, rng: _Spells(arm, rng, (2.0, 4.0), _fold),
    "swing": _swing_the_object,
    "goal": lambda arm, rng: BlindPicker(arm) if arm.setup.scene.task.placing else WaypointPolicy(arm, gain=4.0),
    "expert": lambda arm, rng: ExpertPicker(arm),
    "waypoint": lambda arm, rng: WaypointPolicy(arm),
}
