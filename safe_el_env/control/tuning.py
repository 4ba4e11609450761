"""Parameters from an arm's speed and torque limits, so that users tune nothing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError
from safe_el_env.control.parameters import Parameters
from safe_el_env.robot.dynamics import Dynamics
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Robot, Scene

TICK = 1 / 240
DEFAULT_SPEED = 1.5
LONGEST_STOP = 0.3  # rad; an arm that needs more to stop is slowed
_SAMPLES = 1500


@dataclass(frozen=True, eq=False)
class Tuning:
    """Parameters, and what was found by sampling the arm's poses.

    Attributes:
        max_torque: The limit of each moving joint.
        gravity: The most torque that gravity needs at each moving joint.
        acceleration: What the motors can deliver in any direction and pose.
        inertia_bounds: The least and greatest eigenvalue of M (mu_1, mu_2).
    """

    parameters: Parameters
    max_torque: Array
    gravity: Array
    acceleration: float
    inertia_bounds: tuple[float, float]


def _sample_poses(robot: Robot, dynamics: Dynamics, rng: np.random.Generator) -> Array:
    """Return random poses, and poses that climb to each joint's greatest gravity load."""
    low, high = robot.span()
    qs = robot.sample(rng, _SAMPLES)
    for spread in (0.1, 0.03, 0.01):
        heaviest = qs[np.abs(dynamics.evaluate(qs, 0 * qs)[1]).argmax(axis=0)].repeat(40, axis=0)
        qs = np.vstack([qs, (heaviest + rng.normal(0, spread * (high - low), heaviest.shape)).clip(low, high)])
    return qs


def _torque_limits(scene: Scene, gravity: Array, inertia: Array) -> Array:
    limits = []
    for body, load, heft in zip(scene.robot.bodies[1:], gravity, inertia):
        limit, unit = body.max_torque, "N" if body.prismatic else "N m"
        if math.isnan(limit):
            limit = 2 * load + 40 * heft + 10 * body.damping
            add_note(
                scene,
                f"{scene.path}: joint {body.joint!r} states no effort limit; {limit:.3g} {unit} is used. "
                "Set it with max_torque under [robot]",
            )
        if limit <= 1.02 * load:
            raise SceneError(
                f"{scene.path}: the arm is too weak to hold itself up: joint {body.joint!r} has {limit:.3g} "
                f"{unit}, and gravity needs up to {load:.3g}; raise its effort, or max_torque under [robot]"
            )
        limits.append(limit)
    return np.array(limits)


def top_speed(scene: Scene) -> float:
    if scene.preset:
        return float(getattr(Parameters, scene.preset)().max_speed)
    return scene.max_speed or min(DEFAULT_SPEED, float(np.linalg.norm(scene.robot.max_velocity)))


def derive(scene: Scene, speed: float, acceleration: float) -> Parameters:
    """Return parameters for a speed and an acceleration, with a raster that suits the arm's size."""
    robot = scene.robot
    parameters, (low, high) = Parameters.from_limits(speed, acceleration, len(robot.joint_names)), robot.span()
    cell = min(parameters.cell * min(0.7 / Kinematics(robot).reach[1], 1.0), (high - low).min() / 30)
    parameters = _with_cell(parameters, cell)
    return _with_cell(parameters, scene.cell) if scene.cell else parameters


def _vet(scene: Scene, given: Parameters, acceleration: float, heaviest: float, gain: float) -> Parameters:
    """Warn of a user's set that this arm cannot follow. Raise its gain if that was left at the default."""
    asked = max(given.command_rate, given.outer_slope * given.command_limit)
    if asked > acceleration:
        add_note(
            scene,
            f"{scene.path}: the parameters ask for {asked:.3g} rad/s^2, and in its worst pose the arm's motors give "
            f"{max(acceleration, 0):.3g}; expect violations, or lower max_acceleration or max_speed",
        )
    lag = min(asked, acceleration) * heaviest / given.gain
    if lag <= 0.75 * given.robust_margin or given.gain >= gain:
        return given
    is_default = given.gain == Parameters.gain
    add_note(
        scene,
        f"{scene.path}: with a gain of {given.gain:g}, this arm lags its command by up to {lag:.2g} rad/s, and "
        f"robust_margin is {given.robust_margin:.2g}; a gain of {gain:.0f} is {'used' if is_default else 'advised'}",
    )
    return replace(given, gain=gain) if is_default else given


def tune(scene: Scene, dynamics: Dynamics, given: Parameters | None = None) -> Tuning:
    """Choose the parameters: the user's, or the paper's if the scene names them, or from what the motors can do."""
    robot, rng = scene.robot, np.random.default_rng(0)
    qs = _sample_poses(robot, dynamics, rng)
    directions = rng.normal(size=qs.shape)
    masses, gravity, coriolis = dynamics.evaluate(qs, directions / np.linalg.norm(directions, axis=1, keepdims=True))
    # Joint j needs at most |row j of M| for a unit acceleration in any direction.
    inertia, gravity = np.linalg.norm(masses @ dynamics.coupling, axis=2), np.abs(gravity)
    max_torque = _torque_limits(scene, gravity.max(axis=0), inertia.max(axis=0))
    eigenvalues = np.linalg.eigvalsh(dynamics.coupling.T @ masses @ dynamics.coupling)

    def acceleration(speed: float) -> float:
        drag = np.abs(coriolis).max(axis=0) * speed**2
        drag += dynamics.damping * (np.abs(dynamics.coupling) @ np.minimum(speed, robot.max_velocity))
        return float(((max_torque - gravity - drag) / inertia).min())

    gain = max(10 * eigenvalues.max() / TICK, 800.0)  # nine tenths of an error go in a tick
    if given:
        speed = given.command_limit
        parameters = _vet(scene, given, acceleration(speed), float(eigenvalues.max()), gain)
    elif scene.preset:
        parameters = getattr(Parameters, scene.preset)()
        parameters = _with_cell(parameters, scene.cell) if scene.cell else parameters
        speed = parameters.max_speed
        if scene.preset == "paper_experiment":  # which had a servo, and so gives no k_D
            parameters = replace(parameters, gain=gain)
    else:
        speed = max_speed = top_speed(scene)
        while acceleration(speed) < max(speed**2 / (2 * LONGEST_STOP), acceleration(0.0) / 3):
            speed *= 0.95
        if speed < max_speed:
            add_note(
                scene,
                f"{scene.path}: the motors cannot brake from {max_speed:g} rad/s; commands stop at {0.95 * speed:.2f}",
            )
        parameters = replace(derive(scene, speed, acceleration(speed)), gain=gain)
        parameters = replace(parameters, max_speed=max_speed, nearby_range=float(parameters.alpha_inverse(max_speed)))
    bounds = float(eigenvalues.min()), float(eigenvalues.max())
    return Tuning(parameters, max_torque, gravity.max(axis=0), acceleration(speed), bounds)


def _with_cell(p: Parameters, cell: float) -> Parameters:
    return replace(
        p, cell=cell, ball_margin=p.ball_margin * cell / p.cell, pair_distance=p.pair_distance * cell / p.cell
    )
