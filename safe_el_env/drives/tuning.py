"""Parameters from an arm's speed and torque limits, so that users tune nothing."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.drives.motors import Motors, choose_motors
from safe_el_env.drives.parameters import Parameters
from safe_el_env.robot.dynamics import Dynamics, loaded
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Robot, Scene

TICK = 1 / 240
DEFAULT_SPEED = 1.5
LONGEST_STOP = {1: 0.3, 2: 0.5}  # rad, by scene format; an arm that needs more to stop is slowed
COMMAND_SHARE = 0.6  # of an acceleration limit, at which a command may change; the law needs the rest
_DIRECTIONS = 8  # of motion, in each pose
_SAMPLES = 1500


@dataclass(frozen=True, eq=False)
class Tuning:
    """Parameters, and what was found by sampling the arm's poses.

    Attributes:
        gravity: The most torque that gravity needs at each moving joint, with any payload allowed for.
        acceleration: What the motors can deliver in any direction and pose.
        inertia_bounds: The least and greatest eigenvalue of M (mu_1, mu_2).
    """

    parameters: Parameters
    motors: Motors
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


class _Loads(NamedTuple):
    """M, and the sizes of the torques of gravity and of Coriolis forces at unit speed, in sampled poses."""

    masses: Array
    gravity: Array
    coriolis: Array


def _sample_loads(robot: Robot, dynamics: Dynamics, by_pose: bool) -> _Loads:
    """Unless `by_pose`, every pose is given the greatest Coriolis forces that any has."""
    rng = np.random.default_rng(0)
    qs = _sample_poses(robot, dynamics, rng)
    coriolis = []
    for directions in rng.normal(size=(_DIRECTIONS if by_pose else 1, *qs.shape)):
        masses, gravity, forces = dynamics.evaluate(qs, directions / np.linalg.norm(directions, axis=1, keepdims=True))
        coriolis.append(np.abs(forces))
    greatest = np.max(coriolis, axis=0 if by_pose else (0, 1))
    return _Loads(masses, np.abs(gravity), np.broadcast_to(greatest, gravity.shape))


def _with_payload(scene: Scene, bare: _Loads) -> _Loads:
    """Add samples with the full payload. Every load is linear in the payload, so its two ends decide."""
    if not scene.max_payload:
        return bare
    robot = loaded(scene.robot, scene.max_payload)
    return _Loads(*map(np.concatenate, zip(bare, _sample_loads(robot, Dynamics(robot), scene.format >= 2))))


def top_speed(scene: Scene) -> float:
    if scene.preset:
        return float(getattr(Parameters, scene.preset)().max_speed)
    if has_no_norms(scene):
        return float(np.linalg.norm(scene.robot.max_velocity[scene.robot.arm_joints()]))
    return scene.max_speed or min(DEFAULT_SPEED, float(np.linalg.norm(scene.robot.max_velocity)))


def has_no_norms(scene: Scene) -> bool:
    """Return whether each joint's own limits are all that bound the arm."""
    robot = scene.robot
    has_own_velocities = np.isfinite(robot.max_velocity[robot.arm_joints()]).all()
    return bool(robot.has_own_accelerations and has_own_velocities and not (scene.max_speed or scene.preset))


def from_own_limits(scene: Scene, max_acceleration: float) -> Parameters:
    """Return parameters for an arm whose every joint has its acceleration. The slowest to stop sets the law's slope."""
    robot, speed = scene.robot, top_speed(scene)
    slowest = float((robot.max_acceleration / np.minimum(robot.max_velocity, speed)).min())
    parameters = derive(scene, speed, min(speed * slowest, max_acceleration))
    return replace(parameters, command_rate=COMMAND_SHARE * max_acceleration)


def own_acceleration(robot: Robot) -> float:
    """Return the bound on the norm that the joints' own limits imply."""
    return float(np.linalg.norm(robot.max_acceleration[robot.arm_joints()]))


def note_weak_motors(scene: Scene, dynamics: Dynamics, motors: Motors) -> None:
    """Warn of joints that cannot give the stated accelerations, in sampled poses and at sampled speeds."""
    robot, rng = loaded(scene.robot, scene.max_payload), np.random.default_rng(0)
    stated = np.where(np.isfinite(robot.max_acceleration), robot.max_acceleration, 0.0)
    if not stated.any():
        return
    qs, speed = robot.sample(rng, _SAMPLES), top_speed(scene)
    qds = rng.uniform(-1, 1, qs.shape) * np.minimum(robot.max_velocity, speed)
    qds /= np.maximum(np.linalg.norm(qds, axis=1, keepdims=True) / speed, 1.0)
    masses, gravity, coriolis = Dynamics(robot).evaluate(qs, qds)
    inertia = np.abs((masses + np.diag(motors.rotor_inertia)) @ dynamics.coupling) @ stated
    drag = motors.friction + dynamics.damping * np.abs(qds @ dynamics.coupling.T)
    shares = (inertia + np.abs(gravity + coriolis) + drag).max(axis=0) / motors.max_torque
    if weak := [f"{body.joint} {share:.0%}" for body, share in zip(robot.bodies[1:], shares) if share > 1]:
        add_note(
            scene,
            f"{scene.path}: the stated limits exceed what the model's motors give. Of its torque limit, they can ask "
            f"{', '.join(weak)}; expect violations, or lower max_acceleration or max_velocity, or raise max_torque",
        )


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
    robot, bare = scene.robot, _sample_loads(scene.robot, dynamics, scene.format >= 2)
    masses, gravity, coriolis = _with_payload(scene, bare)

    def inertia(masses: Array) -> Array:
        """Joint j needs at most |row j of M| for a unit acceleration in any direction."""
        return np.linalg.norm(masses @ dynamics.coupling, axis=2)

    motors = choose_motors(scene, bare.gravity.max(axis=0), gravity.max(axis=0), inertia(masses).max(axis=0))
    masses = masses + np.diag(motors.rotor_inertia)
    eigenvalues, needed = np.linalg.eigvalsh(dynamics.coupling.T @ masses @ dynamics.coupling), inertia(masses)

    of_the_arm = slice(None), [not robot.is_finger(body) for body in range(1, len(robot.bodies))]

    def acceleration(speed: float) -> float:
        drag = coriolis * speed**2 + motors.friction
        drag += dynamics.damping * (np.abs(dynamics.coupling) @ np.minimum(speed, robot.max_velocity))
        return float(((motors.max_torque - gravity - drag) / needed)[of_the_arm].min())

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
    elif robot.has_own_accelerations:
        speed, parameters = 0.0, replace(from_own_limits(scene, own_acceleration(robot)), gain=gain)
    else:
        speed = max_speed = top_speed(scene)
        while acceleration(speed) < max(speed**2 / (2 * LONGEST_STOP[scene.format]), acceleration(0.0) / 3):
            speed *= 0.95
        if speed < max_speed:
            add_note(
                scene,
                f"{scene.path}: the motors cannot brake from {max_speed:g} rad/s; commands stop at {0.95 * speed:.2f}",
            )
        parameters = replace(derive(scene, speed, acceleration(speed)), gain=gain)
        parameters = replace(parameters, max_speed=max_speed, nearby_range=float(parameters.alpha_inverse(max_speed)))
    bounds = float(eigenvalues.min()), float(eigenvalues.max())
    return Tuning(parameters, motors, gravity.max(axis=0), acceleration(speed), bounds)


def _with_cell(p: Parameters, cell: float) -> Parameters:
    ball_margin, pair_distance = p.ball_margin * cell / p.cell, p.pair_distance * cell / p.cell
    return replace(p, cell=cell, ball_margin=ball_margin, pair_distance=pair_distance)
