"""A scene as plain data. Lengths are metres, angles radians, and poses 4x4 matrices."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from safe_el_env.base.arrays import Array, wrapped
from safe_el_env.base.files import digest
from safe_el_env.formats.shapes import Color, Shape, Visual

FLOOR = "floor"
GRAVITY = 9.81
BEYOND_LIMITS = 0.1  # rad or m; a robot may be switched on this far outside its position limits
SKIN = 0.001  # PyBullet grows every mesh and hull by this much


@dataclass(frozen=True, eq=False)
class Link:
    """A URDF link that has geometry. Its shapes are convex, and given in its body's frame."""

    name: str
    body: int
    shapes: list[Shape]
    visuals: list[Visual]


@dataclass(frozen=True, eq=False)
class Body:
    """Links that move as one, and the joint that moves them.

    The joint's position is `ratio * q[source] + offset`, which makes a mimic joint follow its
    leader. `max_torque` is NaN where no file states it. `lower`, `upper` and `max_velocity` are the
    joint's own limits, a follower's too. Body 0 is the world, and has no joint.
    """

    joint: str = ""
    parent: int = -1
    origin: Array = field(default_factory=lambda: np.eye(4))
    axis: Array = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))
    prismatic: bool = False
    source: int = -1
    ratio: float = 1.0
    offset: float = 0.0
    damping: float = 0.0
    max_torque: float = np.nan
    mass: float = 0.0
    com: Array = field(default_factory=lambda: np.zeros(3))
    inertia: Array = field(default_factory=lambda: np.zeros((3, 3)))
    lower: float = -np.inf
    upper: float = np.inf
    max_velocity: float = np.inf
    friction: float = 0.0
    max_acceleration: float = np.inf
    max_jerk: float = np.inf


@dataclass(frozen=True, eq=False)
class Robot:
    """A fixed-base arm, with parents before children. Joint vectors hold the active joints.

    The limits are infinite for a continuous joint, and for a velocity that is not stated. `frames` has
    each URDF link's body, and its pose in that body's frame. A hand is a body of `palms` and all beyond it.
    `gripper` has the indices of the joints that move fingers.
    """

    name: str
    joint_names: list[str]
    lower: Array
    upper: Array
    max_velocity: Array
    bodies: list[Body]
    links: list[Link]
    neighbours: set[frozenset[str]]
    locked: dict[str, float]
    tip_link: str
    tip_body: int
    tip_point: Array
    frames: dict[str, tuple[int, Array]] = field(default_factory=dict)
    palms: tuple[int, ...] = ()
    gripper: tuple[int, ...] = ()
    tip_rotation: Array = field(default_factory=lambda: np.eye(3))

    @cached_property
    def max_acceleration(self) -> Array:
        return self._limits("max_acceleration")

    @cached_property
    def max_jerk(self) -> Array:
        return self._limits("max_jerk")

    def _limits(self, field: str) -> Array:
        """Return each active joint's limit, tight enough for its followers too. A gripper has none."""
        limits = np.full(len(self.joint_names), np.inf)
        for body in self.bodies[1:]:
            limits[body.source] = min(limits[body.source], getattr(body, field) / abs(body.ratio))
        return np.where(self.arm_joints(), limits, np.inf)

    @property
    def has_own_accelerations(self) -> bool:
        """Whether every joint of the arm has an acceleration limit, so that no norm is needed."""
        return bool(np.isfinite(self.max_acceleration[self.arm_joints()]).all())

    def span(self) -> tuple[Array, Array]:
        """Return the joint limits, with one turn for a continuous joint."""
        endless = np.isinf(self.lower)
        return np.where(endless, -np.pi, self.lower), np.where(endless, np.pi, self.upper)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` configurations, uniform within the joint limits."""
        return rng.uniform(*self.span(), size=(count, len(self.joint_names)))

    def expand(self, q: Array) -> Array:
        """Return the positions of the moving joints, followers too, for the active joints' q or rows of them."""
        return np.stack([body.ratio * q[..., body.source] + body.offset for body in self.bodies[1:]], axis=-1)

    def difference(self, a: Array, b: Array) -> Array:
        """Return a - b, the short way round for a continuous joint."""
        return wrapped(a - b, np.isinf(self.lower))

    def check_within_limits(self, q: Array, name: str, beyond: Array | float = 0.0) -> None:
        """Raise `ValueError` if a joint is further than `beyond` outside its limits."""
        outside = (q < self.lower - beyond) | (q > self.upper + beyond)
        if outside.any():
            j = outside.argmax()
            limits = f"[{self.lower[j]:g}, {self.upper[j]:g}]"
            mend = "check that angles are in radians, and that a real robot's calibration agrees with its URDF"
            raise ValueError(f"{name} puts {self.joint_names[j]} at {q[j]:g}, outside {limits}; {mend}")

    def linkage(self) -> list[tuple[object, ...]]:
        """Return all that decides where a configuration puts the bodies."""
        return [(b.parent, b.origin, b.axis, b.prismatic, b.source, b.ratio, b.offset) for b in self.bodies]

    def chain(self, body: int) -> list[int]:
        """Return the moving bodies from the base to `body`."""
        return [*self.chain(self.bodies[body].parent), body] if body > 0 else []

    def branch(self, body: int) -> set[int]:
        """Return a moving body and all beyond it."""
        return {other for other in range(len(self.bodies)) if body in self.chain(other)}

    def hand_bodies(self) -> set[int]:
        return {body for palm in self.palms for body in self.branch(palm)}

    def is_finger(self, body: int) -> bool:
        """Return whether a joint of the gripper moves a body."""
        return self.bodies[body].source in self.gripper

    def finger_base(self, body: int) -> int:
        """Return the body on which a finger sits, or the body itself if it is no finger."""
        return self.finger_base(self.bodies[body].parent) if self.is_finger(body) else body

    def arm_joints(self) -> Array:
        """Return for each active joint whether it is not the gripper's."""
        return np.array([joint not in self.gripper for joint in range(len(self.joint_names))], dtype=bool)

    def forks_near_tip(self) -> list[int]:
        """Return which of the last three bodies up to the tip carry several others, from the base's end."""
        parents = [body.parent for body in self.bodies]
        return [body for body in self.chain(self.tip_body)[-3:] if parents.count(body) > 1]


@dataclass(frozen=True, eq=False)
class Obstacle:
    """An obstacle. A mesh is closed and has an inside, unless it is `hollow`. One that is not named has a number.

    The hand, and what it carries, may `touch` some. One with a `mass` is a free object, which they may push or grasp.
    """

    name: str
    shape: Shape
    color: Color
    hollow: bool = False
    max_speed: float = 0.0
    path: Array | None = None
    spread: Array | None = None
    held_by: str = ""
    is_named: bool = True
    uncertainty: float = 0.0
    touch: bool = False
    mass: float = 0.0

    def at(self, pose: Array) -> "Obstacle":
        moved = object.__new__(Obstacle)  # `replace` takes several times as long, and a tracker moves many
        vars(moved).update(vars(self), shape=Shape(self.shape.kind, pose, self.shape.size, self.shape.mesh))
        return moved

    @property
    def is_loose(self) -> bool:
        """Whether it can be anywhere but at its shape's pose."""
        return self.max_speed > 0 or self.spread is not None or self.mass > 0


@dataclass(frozen=True, eq=False)
class Placing:
    """An object is to be put down with its origin at a target, which is shifted by up to `spread` in each episode."""

    name: str
    target: Array
    spread: Array


@dataclass(frozen=True, eq=False)
class StatedTask:
    """What to reach, or else to place. A start or goal of None is drawn for each episode, the goal from any `goals`."""

    space: str = "tip"
    tolerance: float = 0.05
    start: Array | None = None
    goal: Array | None = None
    waypoints: tuple[Array, ...] = ()
    stated: bool = False
    goals: tuple[Array, ...] = ()
    placing: Placing | None = None


@dataclass(frozen=True, eq=False)
class Mount:
    """A camera on a body. In its `pose` there, x is right, y down and z forward. `fov` is vertical, in degrees."""

    name: str
    body: int
    pose: Array
    fov: float


@dataclass(frozen=True, eq=False)
class Scene:
    """A robot among obstacles. `notes` tell the user what was repaired or assumed.

    `srdf_pairs` are those of `ignore_pairs` that only the SRDF lists. `rotor_inertia` has only the
    joints for which it is stated. `held` are the obstacles that the arm carries: they are among the robot's
    links, and not among `obstacles`. Nor are the free `objects`. `fixtures` names those of `obstacles`
    that come from the robot's own file, and that stay when the others are replaced.
    """

    path: Path
    robot: Robot
    obstacles: list[Obstacle]
    floor: bool
    max_speed: float | None
    preset: str | None
    cell: float | None
    ignore_pairs: set[frozenset[str]]
    check_pairs: set[frozenset[str]]
    task: StatedTask
    notes: list[str]
    format: int = 1
    srdf_pairs: frozenset[frozenset[str]] = frozenset()
    pairs_source: str = "SRDF"  # or the MJCF, whose own exclusions are `srdf_pairs` too
    max_payload: float = 0.0
    rotor_inertia: dict[str, float] = field(default_factory=dict)
    observer: bool = False
    held: list[Obstacle] = field(default_factory=list)
    package_dirs: tuple[Path, ...] = ()
    steers_at_tip: bool = False
    touch_floor: bool = False
    objects: list[Obstacle] = field(default_factory=list)
    fixtures: tuple[str, ...] = ()
    rotors_in_contact: bool = False
    cameras: tuple[Mount, ...] = ()

    @property
    def touchable(self) -> list[str]:
        """The names of the obstacles, and of the floor, that the hand may touch."""
        return [each.name for each in self.obstacles if each.touch] + [FLOOR] * self.touch_floor

    @property
    def has_contact(self) -> bool:
        """Whether the hand is meant to touch anything."""
        return bool(self.touchable or self.objects)

    @property
    def simulates_rotors(self) -> bool:
        """Whether a contact has to move the motors' rotors, and not only the links."""
        return self.rotors_in_contact or self.has_contact

    @property
    def changes(self) -> bool:
        """Whether any obstacle moves or is placed anew."""
        return any(each.is_loose for each in self.obstacles)

    def geometry_digest(self) -> str:
        """Hash everything that decides which configurations collide."""
        robot = self.robot
        return digest(
            (robot.lower, robot.upper, self.floor),
            robot.linkage(),
            [(link.name, link.body, [shape.content() for shape in link.shapes]) for link in robot.links],
            [(each.name, each.hollow, each.shape.content()) for each in self.obstacles],
            [sorted(map(sorted, pairs)) for pairs in (robot.neighbours, self.ignore_pairs, self.check_pairs)],
            *[(each.name, each.uncertainty) for each in self.obstacles if each.uncertainty],
            *[(name, robot.palms) for name in self.touchable],
        )
