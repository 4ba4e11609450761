"""The arm as a task sees it."""

import copy

import numpy as np

from safe_el_env.base.arrays import Array, JointValues, joint_vector
from safe_el_env.base.errors import unknown
from safe_el_env.envs.scenery import Scenery
from safe_el_env.envs.ticks import Ticks
from safe_el_env.laws.setup import Setup
from safe_el_env.scene.carried import holder_frame
from safe_el_env.sim.contacts import Contacts
from safe_el_env.sim.physics import Physics


class ArmView:
    """It can only be read, and each array that it gives is a new one. Poses are 4x4 matrices, in the world frame."""

    __slots__ = ("_contacts", "_dt", "_measured", "_physics", "_scenery", "_setup", "_summary", "_ticks")

    def __init__(
        self, setup: Setup, ticks: Ticks, summary: Array, dt: float, scenery: Scenery, physics: Physics,
        contacts: Contacts,
    ) -> None:  # fmt: skip
        self._setup, self._ticks, self._summary, self._dt = setup, ticks, summary, dt
        self._scenery, self._physics, self._contacts = scenery, physics, contacts
        self._measured: tuple[Array, Array] | None = None

    def as_measured(self, q: Array, qd: Array) -> "ArmView":
        """Return a view whose joints are as the sensors have them."""
        view = copy.copy(self)
        view._measured = q, qd
        return view

    @property
    def q(self) -> Array:
        return (self._measured[0] if self._measured else self._ticks.q[-1]).copy()

    @property
    def qd(self) -> Array:
        return (self._measured[1] if self._measured else self._ticks.qd[-1]).copy()

    @property
    def dt(self) -> float:
        """The seconds of a step."""
        return self._dt

    @property
    def time(self) -> float:
        """The seconds since the reset."""
        return float(self._summary["steps"][0] * self._dt)

    @property
    def tip_pose(self) -> Array:
        robot, in_body = self._setup.robot, np.eye(4)
        in_body[:3, :3], in_body[:3, 3] = robot.tip_rotation, robot.tip_point
        return self._on(robot.tip_body, in_body)

    def _on(self, body: int, in_body: Array) -> Array:
        return self._setup.kinematics.poses(self.q)[body] @ in_body

    def pose_of(self, name: str) -> Array:
        """Return the present pose of an obstacle, a free object or a link."""
        scene = self._setup.scene
        obstacles, objects, held = ([x.name for x in kind] for kind in (scene.obstacles, scene.objects, scene.held))
        if name in obstacles:
            return self._scenery.pose_of(obstacles.index(name))
        if name in objects:
            return self._physics.objects.pose(objects.index(name))
        if name in held:
            load = scene.held[held.index(name)]
            body, frame = holder_frame(scene.robot, load, name)
            return self._on(body, frame @ load.shape.pose)
        if not isinstance(name, str) or name not in scene.robot.frames:
            raise ValueError(unknown("name", name, [*obstacles, *objects, *held, *scene.robot.frames]))
        return self._on(*scene.robot.frames[name])

    def clearance(self, q: "JointValues | None" = None) -> float:
        """Return the true distance of the arm at q from the obstacles and the floor, or 0 if it touches itself."""
        robot = self._setup.robot
        q = self.q if q is None else joint_vector(q, len(robot.joint_names), "q", robot.joint_names)
        return self._contacts.clearance(self._setup.dynamics.expand(q), self._scenery.shifts[-1])
