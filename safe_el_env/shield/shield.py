"""The shield: setpoints that are proved clear, for any robot or simulator."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_el_env.base.arrays import Array, JointValues, finite_number, joint_vector
from safe_el_env.base.errors import SceneError
from safe_el_env.base.files import log
from safe_el_env.base.jit import bind
from safe_el_env.collision.build.carried import ready_kernels
from safe_el_env.collision.build.fingers import overtravel
from safe_el_env.collision.build.margins import DEFAULT_MARGIN, checked_margin
from safe_el_env.collision.build.parts import EARLIER
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.covers import Covers
from safe_el_env.drives.tuning import TICK
from safe_el_env.laws.choice import LawSource, choose
from safe_el_env.laws.settings import RESHAPING
from safe_el_env.laws.setup import Setup
from safe_el_env.laws.shaper import POSITION, TIP_VELOCITY, VELOCITY
from safe_el_env.proof.cloud import Frame
from safe_el_env.proof.state import LOST, UNSTARTED
from safe_el_env.robot.tip_pose import write_tip_pose
from safe_el_env.scene.carried import link_frame
from safe_el_env.scene.file import SceneSource, add_note, load_scene
from safe_el_env.scene.model import BEYOND_LIMITS, Scene
from safe_el_env.scene.poses import rigid_pose, stated_pose
from safe_el_env.scene.sent import SentObstacles
from safe_el_env.shield.codes import DETOUR, FOLLOW, FOLLOW_TIP, FREE, STATUSES, STEERED
from safe_el_env.shield.head_start import head_start
from safe_el_env.shield.holding import find_hold, names_of
from safe_el_env.shield.notes import note_degrees, note_invented_efforts, note_millimetres
from safe_el_env.shield.rows import Rows
from safe_el_env.shield.step import NOT_MEASURED, Stepper
from safe_el_env.shield.undo import Undo
from safe_el_env.shield.watch import PATIENT

SHORTEST_DT, LONGEST_DT = 1e-4, 0.2
LONGEST_DELAY, HIGHEST_RATE = 5.0, 10_000.0
ROUNDING = 1e-6  # of a dt that is given in 32 bits
SHORTEST_LEG = 2e-4  # of a path; `is_clear` gives up if it gains less at a time
WAY_POSES = 8


class Setpoint(NamedTuple):
    """What to send to the robot.

    Attributes:
        position: Where to be dt from now.
        velocity: The mean velocity that gets there from the last setpoint.
        status: "free", "slowed", "steered", "braking" or "lost"; with `detour`, also "detour" or "blocked".
    """

    position: Array
    velocity: Array
    status: str


def _seconds(value: Any, name: str) -> float:
    is_plain = type(value) is float and 0 <= value <= LONGEST_DELAY  # the full check would double the cost of `move`
    if not is_plain and finite_number(value, name) > LONGEST_DELAY:
        raise ValueError(f"{name} is in seconds, so {value} is too large")
    return float(value)


def _checked_rate(rate: float, dt: float) -> float:
    if not (1 - ROUNDING) / dt <= (rate := finite_number(rate, "rate")) <= HIGHEST_RATE:
        raise ValueError(f"rate is in Hz, and must be from 1 / dt = {1 / dt:g} to {HIGHEST_RATE:g}, not {rate:g}")
    return rate


def _empty_handed(scene: Scene) -> Scene:
    """Take what the arm holds out of its links, so that it can be put down."""
    held = {each.name for each in scene.held}
    links = [link for link in scene.robot.links if link.name not in held]
    return replace(scene, robot=replace(scene.robot, links=links))


class Shield:
    """Turns any commands into setpoints that keep the margin and the limits. docs/shield.md is its manual.

    When it is lost, it brakes, and stays stopped until `reset`.

    Args:
        scene: A scene file, or an environment id.
        dt: Seconds between calls of `step`, up to 0.2.
        margin: How far, in metres, the setpoints keep from everything, and so how far the robot may stray.
        law: What proposes velocities: "smooth", "standard", "reshaped", "nearby", "none" or a callable.
        max_acceleration: The bound on the norm of the setpoints' acceleration. The default is three quarters
            of what the URDF's motors give in any pose, or no bound if the scene gives each joint its own.
        delay: The most seconds by which the robot follows late. It is then at rest before a moving obstacle arrives.
        detour: At a stall, go round what blocks the command, and then hand back.
        rate: The robot's own, in Hz. After each step, `stream` then has positions at that rate, within the jerk limits.
        self_margin: The margin between the arm's own links. The default is `margin`.

    Attributes:
        joint_names: The joints of every vector, in the scene's `joint_order` or else the URDF's. In place of a
            vector, any call takes a mapping from these names.
        max_speed: The bound on the norm of the setpoints' velocity.
        max_acceleration: The bound on the norm of their acceleration.
    """

    def __init__(
        self, scene: SceneSource, dt: float, margin: float = DEFAULT_MARGIN, law: LawSource = "smooth",
        max_acceleration: float | None = None, delay: float = 0.0, detour: bool = False, rate: float | None = None,
        self_margin: float | None = None,
    ) -> None:  # fmt: skip
        dt, margin, delay = finite_number(dt, "dt"), checked_margin(margin), _seconds(delay, "delay")
        if not SHORTEST_DT * (1 - ROUNDING) <= dt <= LONGEST_DT * (1 + ROUNDING):
            raise ValueError(f"dt must be from {SHORTEST_DT} to {LONGEST_DT} seconds between calls, not {dt}")
        rate = 0.0 if rate is None else _checked_rate(rate, dt)
        self_margin = None if self_margin is None else checked_margin(self_margin, "self_margin")
        loaded = replace(_empty_handed(load_scene(scene, for_shield=True, keeps_jerk=rate > 0)), steers_at_tip=True)
        self._setup = setup = Setup(loaded, None, max_acceleration, margin, False, self_margin)
        self._choice = choose(setup, "smooth" if law is None else law, True, detour)
        ticks = math.ceil(dt / TICK * (1 - ROUNDING))
        with head_start():
            self._stepper = stepper = Stepper(setup, self._choice, dt / ticks, PATIENT, ticks, delay, rate=rate)
            ready_kernels()
        self._guard, self._world, self._watch = stepper.guard, stepper.world, stepper.watch
        self.joint_names, bounds = list(setup.robot.joint_names), stepper.memory.ramp.brisk
        self.max_speed, self.max_acceleration = setup.parameters.max_speed, setup.max_acceleration
        self._sent, self._checked = SentObstacles(setup.scene), dict[Covers, Checker]()
        self._held: tuple[int, Covers, tuple[int, int]] | None = None
        self._tip_pose = bind(write_tip_pose, (stepper.memory.tip,), self._guard.q, np.eye(4))
        self._undo: Undo | None = None
        self._rows = Rows(self._guard.state) if rate else None
        self._lowest, self._highest = bounds.lower + 1e-9, bounds.upper - 1e-9
        if setup.scene.held or setup.scene.objects:
            self._refuse_a_raster()
            self._world.hold(setup.scene.held)
            self._world.cover_objects()
        if max_acceleration is None and not setup.robot.has_own_accelerations:
            note_invented_efforts(setup.scene, self.max_acceleration)

    def _joints(self, value: JointValues, name: str) -> Array:
        return joint_vector(value, len(self.joint_names), name, self.joint_names)

    def reset(self, q: JointValues) -> None:
        """Start from the robot at rest at q. It may be inside a margin, or in contact."""
        q = self._joints(q, "q")
        robot = self._setup.robot
        robot.check_within_limits(q, "q", np.where(robot.arm_joints(), BEYOND_LIMITS, overtravel(robot)))
        self._stepper.reset(q, is_new_start=False)
        self._held = None

    def _command(self, position: Any, tip_velocity: Any, tip_pose: Any) -> tuple[int, Array, bool]:
        """Return a command's kind and target, and whether that had to be brought within the joint limits."""
        if tip_velocity is not None:
            size = 6 if hasattr(tip_velocity, "__len__") and np.size(tip_velocity) > 3 else 3
            return TIP_VELOCITY, joint_vector(tip_velocity, size, "tip_velocity (3 or 6 numbers)"), False
        if tip_pose is not None:
            return FOLLOW_TIP, rigid_pose(tip_pose, "tip_pose").flatten(), False
        target, robot = self._joints(position, "position"), self._setup.robot
        beyond = bool(np.count_nonzero((target < robot.lower) | (target > robot.upper)))
        if beyond:
            note_degrees(self._setup.scene, target, "position")
        return POSITION, np.minimum(np.maximum(target, self._lowest), self._highest), beyond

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
        guard, names, beyond = self._guard, self.joint_names, False
        if (mode := guard.mode) == UNSTARTED:
            self._require_reset("step")
        given = 5 - (position is None) - (velocity is None) - (tip_velocity is None) - (follow is None)
        if given - (tip_pose is None) != 1:
            raise ValueError("give exactly one of position, velocity, tip_velocity, follow and tip_pose")
        if follow is not None:
            kind, target = FOLLOW, joint_vector(follow, len(names), "follow", names)
        elif velocity is not None:
            kind, target = VELOCITY, joint_vector(velocity, len(names), "velocity", names)
        else:
            kind, target, beyond = self._command(position, tip_velocity, tip_pose)
        seen = None if measured is None else joint_vector(measured, len(names), "measured", names)
        self._watch.measured = seen
        if seen is not None and mode != LOST and (objection := self._watch.objection(seen)):
            self._lose(objection)
        status = self._stepper.step(kind, target, NOT_MEASURED if seen is None else seen)
        if status != FREE and kind == FOLLOW:
            note_degrees(self._setup.scene, target, "follow")
        self._held = (status, guard.covers, self._stepper.holder()) if STEERED <= status <= DETOUR else None
        if guard.earlier:
            self._world.record.forget_what_is_not_needed()
        fields = guard.q.copy(), self._stepper.memory.velocity.copy(), STATUSES[status or STEERED * beyond]
        return tuple.__new__(Setpoint, fields)  # skips a Python call

    def preview(self, chunk: "Iterable[JointValues] | ArrayLike") -> list[Setpoint]:
        """Return what `step(follow=...)` would, for each of some positions in turn. The call changes nothing.

        It takes the scene to stay as it is, so the pose of a moving obstacle grows old along the chunk.
        """
        self._require_reset("preview")
        if isinstance(chunk, Mapping | str) or not np.iterable(chunk):
            raise ValueError(f"chunk must have a row of joint positions for each step, not {chunk!r:.60}")
        targets = [self._joints(row, f"row {k} of chunk") for k, row in enumerate(chunk)]
        if self._guard.earlier:  # a step may end the record, and so change the covers
            twin = copy.deepcopy(self)
            return [twin.step(follow=target) for target in targets]
        if not (self._undo and self._undo.fits()):
            self._undo = Undo([self._stepper], self._guard, self._stepper.law)
        held, measured = self._held, self._watch.measured
        self._undo.save()
        try:
            with self._undo:
                return [self.step(follow=target) for target in targets]
        finally:
            self._held, self._watch.measured = held, measured

    @property
    def stream(self) -> Array:
        """With `rate`: the positions of the last step, one a row. Send them all, in turn, at that rate."""
        return self._require_rate("stream").of_the_step()

    @property
    def stream_to_rest(self) -> Array:
        """With `rate`: the rows to send after `stream` if no further step comes in time. They are proved too."""
        return self._require_rate("stream_to_rest").to_rest()

    def _require_rate(self, name: str) -> Rows:
        if self._rows is None:
            raise AttributeError(f"only a Shield that was given the robot's rate has a {name}")
        self._require_reset(name)
        return self._rows

    @property
    def held_by(self) -> tuple[str, ...]:
        """The names of the link and the thing that held the last step back, or (). A limit has no names."""
        if self._held is None:
            return ()
        (status, covers, (k, leaf)), memory = self._held, self._stepper.memory
        if k >= 0 and status != DETOUR:
            return names_of(covers, k, leaf)
        hold = find_hold(self._guard, memory.shaped, memory.velocity)  # a law in Python does not say
        return hold.names if hold else ()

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
        a, b, robot = self._joints(a, "a"), self._joints(b, "b"), self._setup.robot
        is_within = (np.minimum(a, b) >= robot.lower).all() and (np.maximum(a, b) <= robot.upper).all()
        return bool(is_within) and self._present().is_clear(a, b)

    def _present(self) -> Checker:
        """Return a checker of the present scene, in which an obstacle that moves stands where it was last seen."""
        if (covers := self._guard.present_covers(merged=True)) not in self._checked:
            present = covers.only([k for k, (_, other) in enumerate(covers.names) if other != EARLIER], True)
            present.pairs["max_speed"] = present.pairs["holds"] = 0
            self._checked = {covers: Checker(present, SHORTEST_LEG, most_ahead=0.0)}
        return self._checked[covers]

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
        if not self._world.move(name, at, turned, moving, _seconds(age, "age")):
            self._lose(
                f"{name!r} has moved faster than its max_speed. If its pose is noisy, give it an uncertainty; "
                "if it comes late or seldom, pass its age to move"
            )

    def set_obstacles(self, obstacles: Iterable[Mapping[str, Any]]) -> None:
        """Replace the obstacles by dicts with the keys of a scene file.

        The cloud, free objects, loads and an MJCF's own fixed geoms stay.
        """
        self._refuse_a_raster()
        notes: list[str] = []
        for name in self._world.set_obstacles(self._sent.read(obstacles, notes)):
            self._check_new_load(name)
        for note in notes:
            add_note(self._setup.scene, note)

    def set_points(
        self, cloud: ArrayLike, radius: float = 0.01, *, padding: float | None = None, at: "JointValues | None" = None,
        camera: ArrayLike | None = None, min_neighbours: int = 0,
    ) -> int:  # fmt: skip
        """Replace the cloud by up to two million points, of shape (N, 3) or (H, W, 3), each a ball of `radius`.

        Args:
            padding: How far from the arm, or from a known obstacle, a point is taken to be on it. The arm keeps that
                much from the other points. The default is `radius` or the margin, up to 1 cm.
            at: Where the arm was when the points were seen. The default is where it was last measured and has got
                to since, or else its setpoint. Before `reset`, no point is taken for the arm unless `at` is given.
            camera: The 4x4 pose of the frame that the points are in, if that is not the world's. Zeros are then no
                points, and earlier points stay for as long as the arm hides them from there.
            min_neighbours: Drops a point that has fewer others within twice the radius, or at least 2 cm.

        Returns:
            How many points were dropped, for those reasons or for not being finite and within a kilometre.
        """
        self._refuse_a_raster()
        frame = Frame.checked(cloud, radius, padding, camera, min_neighbours, self._guard.margins.margin)
        likely = [] if at is not None or self._guard.mode == UNSTARTED else self._watch.likely_poses()
        qs = likely if at is None else [self._joints(at, "at")]
        if frame.seems_in_millimetres(self._setup.kinematics.reach[0]):
            note_millimetres(self._setup.scene)
        return self._world.set_points(frame, qs)

    def attach(self, name: str, link: str) -> None:
        """Carry an obstacle, from where it is now, with a link. The hand may touch it, and all else may not.

        Attach at rest. If the arm is moving, and its stop is not clear with the load, the shield is lost.
        """
        self._refuse_a_raster()
        q, robot = self._robot_pose("attach"), self._setup.robot
        if not (body := robot.finger_base(link_frame(robot, link, "attach")[0])):  # it stays put as the fingers close
            raise SceneError(f"attach: no active joint moves {link!r}, so it cannot carry {name!r}")
        self._world.attach(name, body, q)
        self._check_new_load(name)

    def _check_new_load(self, name: str) -> None:
        """The stop was proved without the load, and so was the way that a late robot has yet to go."""
        if self._guard.mode == UNSTARTED:
            return
        way = np.linspace(self._watch.whereabouts(), self._guard.q, WAY_POSES)
        clearances = [self._present().clearance(q) for q in way] if np.ptp(way, axis=0).any() else [0.0]
        margin = self._guard.margins.margin
        if min(clearances) < min(clearances[0], margin) - margin or not self._guard.is_stop_clear():
            self._lose(f"{name!r} was picked up while the arm was moving, too late to stop clear; attach at rest")

    def detach(self, name: str) -> None:
        """Leave a carried object where it is now, as an obstacle."""
        self._world.detach(name, self._robot_pose("detach"))

    def _robot_pose(self, call: str) -> Array:
        self._require_reset(call)
        if self._watch.may_be_elsewhere():
            log.warning("safe-el: %s takes the robot to be at the setpoint, though it may be late; pass measured", call)
        return self._watch.whereabouts()

    def _require_reset(self, before: str) -> None:
        if self._guard.mode == UNSTARTED:
            raise RuntimeError(f"call reset(q) before {before}")

    def _refuse_a_raster(self) -> None:
        if self._choice.law in RESHAPING:
            raise ValueError(f"the law {self._choice.law!r} needs a raster, which cannot follow a change; use 'smooth'")

    def _lose(self, reason: str) -> None:
        if self._guard.mode != LOST:
            log.warning("safe-el: the shield is lost, and stops until it is reset: %s", reason)
        self._guard.lose()
