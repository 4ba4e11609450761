"""The shield: setpoints that are proved clear, for any robot or simulator."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, JointValues, finite_number, joint_vector
from safe_el_env.base.files import log
from safe_el_env.base.jit import bind
from safe_el_env.collision.build.fingers import overtravel
from safe_el_env.collision.build.margins import DEFAULT_MARGIN
from safe_el_env.drives.tuning import TICK
from safe_el_env.laws.choice import LawSource, choose
from safe_el_env.laws.settings import RESHAPING
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import POSITION, TIP_STREAM, TIP_VELOCITY, VELOCITY
from safe_el_env.paper.cascade import Cascade
from safe_el_env.proof.cloud import Frame
from safe_el_env.proof.queries import Queries
from safe_el_env.proof.world import World
from safe_el_env.robot.tip_pose import write_tip_pose
from safe_el_env.scene.file import SceneSource, load_scene
from safe_el_env.scene.model import BEYOND_LIMITS, Scene
from safe_el_env.scene.poses import rigid_pose, stated_pose
from safe_el_env.shield.notes import note_degrees, note_invented_efforts, note_millimetres
from safe_el_env.shield.step import Setpoint, Stepper
from safe_el_env.shield.watch import PathWatch

SHORTEST_DT, LONGEST_DT = 1e-4, 0.2
LONGEST_DELAY = 5.0
ROUNDING = 1e-6  # of a dt that is given in 32 bits


def _seconds(value: Any, name: str) -> float:
    is_plain = type(value) is float and 0 <= value <= LONGEST_DELAY  # the full check would double the cost of `move`
    if not is_plain and finite_number(value, name) > LONGEST_DELAY:
        raise ValueError(f"{name} is in seconds, so {value} is too large")
    return float(value)


def _empty_handed(scene: Scene) -> Scene:
    """Take what the arm holds out of its links, so that it can be put down."""
    held = {each.name for each in scene.held}
    links = [link for link in scene.robot.links if link.name not in held]
    return replace(scene, robot=replace(scene.robot, links=links))


class Shield:
    """Turns any commands into setpoints that keep the margin and the limits. docs/shield.md is its manual.

    Args:
        scene: A scene file, or an environment id.
        dt: Seconds between calls of `step`, up to 0.2.
        margin: How far, in metres, the setpoints keep from everything, and so how far the robot may stray.
        law: What proposes velocities: "smooth", "standard", "reshaped", "nearby", "none" or a callable.
        max_acceleration: The bound on the norm of the setpoints' acceleration. The default is three quarters
            of what the URDF's motors give in any pose, or no bound if the scene gives each joint its own.
        delay: The most seconds by which the robot follows late. It is then at rest before a moving obstacle arrives.

    Attributes:
        joint_names: The joints of every vector, in the scene's `joint_order` or else the URDF's. In place of a
            vector, any call takes a mapping from these names.
        max_speed: The bound on the norm of the setpoints' velocity.
        max_acceleration: The bound on the norm of their acceleration.
    """

    def __init__(
        self, scene: SceneSource, dt: float, margin: float = DEFAULT_MARGIN, law: LawSource = "smooth",
        max_acceleration: float | None = None, delay: float = 0.0,
    ) -> None:  # fmt: skip
        dt, margin, delay = finite_number(dt, "dt"), finite_number(margin, "margin"), _seconds(delay, "delay")
        if not SHORTEST_DT * (1 - ROUNDING) <= dt <= LONGEST_DT * (1 + ROUNDING):
            raise ValueError(f"dt must be from {SHORTEST_DT} to {LONGEST_DT} seconds between calls, not {dt}")
        if margin > 0.5:
            raise ValueError(f"margin is in metres, so {margin} is too large")
        loaded = replace(_empty_handed(load_scene(scene, for_shield=True)), steers_at_tip=True)
        self._setup = setup = Setup(loaded, None, max_acceleration, margin, has_motors=False)
        self._choice = choose(setup, "smooth" if law is None else law, True)
        self._dt, self._ticks = dt, math.ceil(dt / TICK * (1 - ROUNDING))
        self._cascade = Cascade(setup, dt / self._ticks, self._choice, tracked=False, ticks=self._ticks, delay=delay)
        assert self._cascade.guard is not None
        self._guard, self._watch = self._cascade.guard, PathWatch(self._cascade.guard, setup.robot)
        self.joint_names = list(setup.robot.joint_names)
        self.max_speed, self.max_acceleration = setup.parameters.max_speed, setup.max_acceleration
        self._stepper = Stepper(self._cascade, self._guard, self._watch, dt, not isinstance(self._choice.law, str))
        self._queries: Queries | None = None
        self._guard.listeners.append(self._forget_queries)
        self._tip_pose = bind(write_tip_pose, (self._cascade.shaper.tip,), self._guard.q, np.eye(4))
        self._lowest, self._highest = self._guard.bounds.lower + 1e-9, self._guard.bounds.upper - 1e-9
        self._surroundings = World(setup.scene, self._guard, self._dt)
        if setup.scene.held or setup.scene.objects:
            self._refuse_a_raster()
        if max_acceleration is None and not setup.robot.has_own_accelerations:
            note_invented_efforts(setup.scene, self.max_acceleration)

    def _joints(self, value: JointValues, name: str) -> Array:
        return joint_vector(value, len(self.joint_names), name, self.joint_names)

    def reset(self, q: JointValues) -> None:
        """Start from the robot at rest at q. It may be inside a margin, or in contact."""
        q = self._joints(q, "q")
        robot = self._setup.robot
        robot.check_within_limits(q, "q", np.where(robot.arm_joints(), BEYOND_LIMITS, overtravel(robot)))
        if self._guard.is_new_start(q):
            self._surroundings.forget_hidden_points()
        self._stepper.reset(q)

    def _command(self, position: Any, velocity: Any, tip_velocity: Any, tip_pose: Any) -> tuple[int, Array, bool]:
        """Return a command's kind and target, and whether that had to be brought within the joint limits."""
        if velocity is not None:
            return VELOCITY, joint_vector(velocity, len(self.joint_names), "velocity", self.joint_names), False
        if tip_velocity is not None:
            size = 6 if hasattr(tip_velocity, "__len__") and np.size(tip_velocity) > 3 else 3
            return TIP_VELOCITY, joint_vector(tip_velocity, size, "tip_velocity (3 or 6 numbers)"), False
        if tip_pose is not None:
            return TIP_STREAM, rigid_pose(tip_pose, "tip_pose"), False
        target, robot = self._joints(position, "position"), self._setup.robot
        beyond = bool(np.count_nonzero((target < robot.lower) | (target > robot.upper)))
        if beyond:
            note_degrees(self._setup.scene, target, "position")
        return POSITION, np.minimum(np.maximum(target, self._lowest), self._highest), beyond

    def _check_measured(self, measured: Array) -> None:
        grip = self._cascade.grip
        if not self._guard.is_lost and (objection := self._watch.objection(measured)):
            self._lose(objection)
        if grip and (joint := grip.gripper.uncovered(measured)) is not None:
            self._lose(f"the gripper's {self.joint_names[joint]!r} is at {measured[joint]:g}, far beyond its limits")

    def step(
        self, *, position: "JointValues | None" = None, velocity: "JointValues | None" = None,
        tip_velocity: ArrayLike | None = None, follow: "JointValues | None" = None, tip_pose: ArrayLike | None = None,
        measured: "JointValues | None" = None,
    ) -> Setpoint:  # fmt: skip
        """Follow one command for dt. A bad argument raises `ValueError`, and changes nothing.

        Args:
            position: Joint positions to go to, and stop at.
            velocity: Joint velocities.
            tip_velocity: The tip's linear velocity, or that and its angular velocity, in the world frame.
            follow: The next joint positions of a stream, to be at in dt. If they are safe, they are returned exactly.
            tip_pose: Likewise, the tip's next pose: a 4x4 matrix in the world frame.
            measured: Where the robot is. If it has strayed, the shield is lost: it stops, until `reset`.
        """
        guard, names, is_first = self._guard, self.joint_names, not self._guard.has_ticked
        if is_first:
            self._require_reset("step")
        if (position is None) + (velocity is None) + (tip_velocity is None) + (follow is None) + (
            tip_pose is None
        ) != 4:
            raise ValueError("give exactly one of position, velocity, tip_velocity, follow and tip_pose")
        if follow is None:
            kind, target, beyond = self._command(position, velocity, tip_velocity, tip_pose)
        else:
            target = joint_vector(follow, len(names), "follow", names)
        seen = None if measured is None else joint_vector(measured, len(names), "measured", names)
        if is_first and guard.parts.loose:  # they may have been put elsewhere since the reset
            guard.look_afresh()
        if seen is not None:
            self._check_measured(seen)
        self._watch.measured = seen
        if follow is None:
            setpoint = self._stepper.step(kind, target)
            setpoint = setpoint._replace(status="steered") if beyond and setpoint.status == "free" else setpoint
        elif (setpoint := self._stepper.follow(target))[2] != "free":
            note_degrees(self._setup.scene, target, "follow")
        if guard.earlier:
            guard.forget_earlier_versions()
        return setpoint

    def tip_pose(self, q: JointValues) -> Array:
        """Return the tip's 4x4 pose in the world frame, with the joints at q."""
        self._tip_pose(self._joints(q, "q"), pose := np.eye(4))
        return pose

    def clearance(self, q: JointValues) -> float:
        """Return the metres from the covers at q to the nearest obstacle, point, floor or link. No margin is off."""
        return self._present().clearance(self._joints(q, "q"))

    def is_clear(self, a: JointValues, b: JointValues) -> bool:
        """Return whether the straight joint path from a to b is proved to keep the margin and the position limits.

        An obstacle that moves is taken where it was last seen. The call changes nothing.
        """
        return self._present().is_clear(self._joints(a, "a"), self._joints(b, "b"))

    def _present(self) -> Queries:
        self._queries = self._queries or Queries(self._guard, self._setup.robot)
        return self._queries

    def _forget_queries(self) -> None:
        self._queries = None

    def move(
        self, name: str, position: ArrayLike | None = None, rpy: ArrayLike | None = None,
        velocity: ArrayLike | None = None, *, pose: ArrayLike | None = None, quat_xyzw: ArrayLike | None = None,
        quat_wxyz: ArrayLike | None = None, age: float = 0.0,
    ) -> None:  # fmt: skip
        """Say where an obstacle with a `max_speed` is. Call it for each new pose: an old one slows the arm.

        If it has gone faster than that since the last step, the shield is lost. Between `reset` and the first
        step, it may be put anywhere, as a free object always may. Without a `velocity`, the law estimates one.

        Args:
            position: With `rpy` or a quaternion, or alone if it has not turned. Or give a 4x4 `pose`.
            age: The most seconds that have passed since it was there.
        """
        at, turned = stated_pose(position, rpy, pose, quat_xyzw, quat_wxyz)
        moving = None if velocity is None else joint_vector(velocity, 3, "velocity")
        if not self._surroundings.move(name, at, turned, moving, _seconds(age, "age")):
            self._lose(
                f"{name!r} has moved faster than its max_speed. If its pose is noisy, give it an uncertainty; "
                "if it comes late or seldom, pass its age to move"
            )

    def set_obstacles(self, obstacles: Iterable[Mapping[str, Any]]) -> None:
        """Replace the obstacles by dicts with the keys of a scene file. The cloud, free objects and loads stay."""
        self._refuse_a_raster()
        self._surroundings.set_obstacles(obstacles)

    def set_points(
        self, cloud: ArrayLike, radius: float = 0.01, *, padding: float | None = None, at: "JointValues | None" = None,
        camera: ArrayLike | None = None, min_neighbours: int = 0,
    ) -> int:  # fmt: skip
        """Replace the cloud by up to two million points, of shape (N, 3) or (H, W, 3), each a ball of `radius`.

        Args:
            padding: How far from the arm, or from a known obstacle, a point is taken to be on it. The arm keeps that
                much from the other points. The default is `radius` or the margin, up to 1 cm.
            at: Where the arm was when the points were seen. The default is where it was last measured, or else its
                setpoint; before `reset`, it is nowhere.
            camera: The 4x4 pose of the frame that the points are in, if that is not the world's. Zeros are then no
                points, and earlier points stay for as long as the arm hides them from there.
            min_neighbours: Drops a point that has fewer others within twice the radius, or at least 2 cm.

        Returns:
            How many points were dropped, for those reasons or for not being finite and within a kilometre.
        """
        self._refuse_a_raster()
        frame = Frame.checked(cloud, radius, padding, camera, min_neighbours, self._guard.margins.margin)
        q = self._joints(at, "at") if at is not None else self._watch.last_seen() if self._guard.is_started else None
        if frame.seems_in_millimetres(self._setup.kinematics.reach[0]):
            note_millimetres(self._setup.scene)
        return self._surroundings.set_points(frame, q)

    def attach(self, name: str, link: str) -> None:
        """Carry an obstacle, from where it is now, with a link. The hand may touch it, and all else may not."""
        self._refuse_a_raster()
        self._surroundings.attach(name, link, self._robot_pose("attach"))

    def detach(self, name: str) -> None:
        """Leave a carried object where it is now, as an obstacle."""
        self._surroundings.detach(name, self._robot_pose("detach"))

    def _robot_pose(self, call: str) -> Array:
        self._require_reset(call)
        if self._watch.may_be_elsewhere():
            log.warning("safe-el: %s takes the robot to be at the setpoint, though it may be late; pass measured", call)
        return self._watch.whereabouts()

    def _require_reset(self, before: str) -> None:
        if not self._guard.is_started:
            raise RuntimeError(f"call reset(q) before {before}")

    def _refuse_a_raster(self) -> None:
        if self._choice.law in RESHAPING:
            raise ValueError(f"the law {self._choice.law!r} needs a raster, which cannot follow a change; use 'smooth'")

    def _lose(self, reason: str) -> None:
        if not self._guard.is_lost:
            log.warning("safe-el: the shield is lost, and stops until it is reset: %s", reason)
        self._guard.lose()
