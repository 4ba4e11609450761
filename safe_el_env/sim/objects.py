"""Free objects in the physics. Nothing but contact and friction ever holds one."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import roll_pitch_yaw
from safe_el_env.scene.model import SKIN, Scene
from safe_el_env.sim.client import Client, bullet

FRICTION = 1.0  # of an object and of the hand. PyBullet multiplies those of two bodies, and all else has 0.5.
SPINNING_FRICTION = 0.005  # m; the lever of the friction about a finger's contact, which stands for a soft pad
OPPOSED = -0.5  # the cosine between two contacts' normals, below which they pinch
TOUCHING, APART = 1e-4, 0.005  # m
STATE = 13  # numbers for each object: the position and quaternion of its inertia's frame, and that frame's velocities
Solid = tuple[int, int]  # PyBullet's body, and its link or -1
Point = tuple[float, float, float]


def _matrix(position: Sequence[float], quaternion: Sequence[float]) -> Array:
    r, (x, y, z) = bullet.getMatrixFromQuaternion(quaternion), position
    return np.array([(*r[:3], x), (*r[3:6], y), (*r[6:], z), (0.0, 0.0, 0.0, 1.0)])


class FreeObjects:
    """Tells where a world's objects are, which are gripped, and whether one of those meets what it must not.

    Args:
        bodies: PyBullet's body for each object, obstacle and the floor.
        links: The index of each link of the arm.

    `holders` has, for each object, the body of the robot whose fingers grip it, or 0.
    """

    def __init__(self, client: Client, scene: Scene, arm: int, bodies: dict[str, int], links: dict[str, int]) -> None:
        robot, self._client, self._arm, self._robot = scene.robot, client, arm, scene.robot
        self._names = [each.name for each in scene.objects]
        self.ids = [bodies[name] for name in self._names]
        self._states, self.holders = np.zeros((len(self.ids), STATE)), [0] * len(self.ids)
        self._from_inertia = [np.linalg.inv(_matrix(*client.getDynamicsInfo(body, -1)[3:5])) for body in self.ids]
        self._hand = {links[link.name]: link.body for link in robot.links if link.body in robot.hand_bodies()}
        for body in self.ids:
            client.changeDynamics(body, -1, lateralFriction=FRICTION, linearDamping=0)
        for link in self._hand if self.ids else ():
            client.changeDynamics(arm, link, lateralFriction=FRICTION, spinningFriction=SPINNING_FRICTION)
        solids = {name: (body, -1) for name, body in bodies.items()} | {name: (arm, i) for name, i in links.items()}
        allowed = {*scene.touchable, *self._names}
        allowed |= {name for name, index in links.items() if index in self._hand}
        self._movers = {bodies[each.name] for each in scene.obstacles if each.path is not None}
        self._solid, self._forbidden = list[list[Solid]](), list[list[Solid]]()
        for each, own in zip(scene.objects, self.ids):
            counted = [x for x in solids if x != each.name and frozenset((each.name, x)) not in scene.ignore_pairs]
            self._forbidden.append([solids[name] for name in counted if name not in allowed])
            self._solid.append([solids[name] for name in counted if solids[name][0] not in self._movers])
            for body, link in {*solids.values()} - {*self._solid[-1], (own, -1)}:
                client.setCollisionFilterPair(own, body, -1, link, 0)
        # What a gripped object was already against when it was picked up. That counts only once it has left it.
        self._excused: list[set[Solid]] = [set() for _ in self.ids]
        self.place([each.shape.pose for each in scene.objects])

    def __len__(self) -> int:
        return len(self.ids)

    def memory(self) -> dict[str, Any]:
        """Return all that `restore` needs for a copy to go on exactly as these will."""
        return {"states": self._states.copy(), "holders": [*self.holders], "excused": [*self._excused]}

    def restore(self, memory: dict[str, Any]) -> None:
        self._states[:], self.holders, self._excused = memory["states"], [*memory["holders"]], [*memory["excused"]]
        self._write()

    def place(self, poses: Sequence[Array]) -> None:
        """Put the objects at rest at some poses, with none gripped."""
        self._states[:], self.holders = 0.0, [0] * len(self.ids)
        for state, pose, from_inertia in zip(self._states, poses, self._from_inertia):
            frame = pose @ np.linalg.inv(from_inertia)
            state[:7] = *frame[:3, 3], *bullet.getQuaternionFromEuler(roll_pitch_yaw(frame))
        self._write()

    def _write(self) -> None:
        connection = self._client.id
        for body, state in zip(self.ids, self._states.tolist()):
            bullet.resetBasePositionAndOrientation(body, state[:3], state[3:7], connection)
            bullet.resetBaseVelocity(body, state[7:10], state[10:], connection)
            bullet.setCollisionFilterGroupMask(body, -1, 1, -1, connection)  # this drops its cached contacts

    def placing(self, k: int) -> tuple[Point, Sequence[float]]:
        """Return the position and the quaternion of an object's inertia, which is far quicker than its `pose`."""
        return bullet.getBasePositionAndOrientation(self.ids[k], self._client.id)

    def pose(self, k: int) -> Array:
        """Return an object's present pose."""
        return _matrix(*self.placing(k)) @ self._from_inertia[k]

    def velocities(self, k: int) -> Array:
        """Return the velocity of an object's centre of mass at the end of the last step, and its angular velocity."""
        return self._states[k, 7:]

    def _holder(self, body: int) -> int:
        """Two parts of the hand grip what they press from opposite sides, if one of them is a finger."""
        contacts = bullet.getContactPoints(self._arm, body, -2, -2, self._client.id)
        pressing = [(self._hand[x[3]], x[7]) for x in contacts if x[3] in self._hand and x[9] > 0]
        for finger, normal in pressing:
            is_pinched = any(other != finger and np.dot(normal, its) < OPPOSED for other, its in pressing)
            if is_pinched and self._robot.is_finger(finger):
                return self._robot.finger_base(finger)
        return 0

    def _closest(self, k: int, solid: Solid, within: float) -> Any:
        return bullet.getClosestPoints(self.ids[k], solid[0], within, -1, solid[1], physicsClientId=self._client.id)

    def settle(self) -> None:
        """End a step. PyBullet is left with no state but the one that is stored here, to the last bit."""
        for k, body in enumerate(self.ids):
            position, turn = bullet.getBasePositionAndOrientation(body, self._client.id)
            velocity, spin = bullet.getBaseVelocity(body, self._client.id)
            self._states[k] = *position, *turn, *velocity, *spin
            was_gripped, self.holders[k] = self.holders[k], self._holder(body)
            near = self._excused[k] if was_gripped else self._forbidden[k]
            self._excused[k] = {solid for solid in near if self.holders[k] and self._closest(k, solid, APART)}
        self._write()

    def _meetings(self, movers: bool) -> Iterator[Point]:
        for k, holder in enumerate(self.holders):
            for solid in self._forbidden[k] if holder else ():
                counts = (solid[0] in self._movers) == movers and solid not in self._excused[k]
                if counts and (points := self._closest(k, solid, TOUCHING)):
                    yield points[0][6]

    def meets(self, movers: bool) -> bool:
        """Return whether a gripped object touches something that it must not: one on a path, or any other."""
        return any(self.holders) and any(self._meetings(movers))

    def meeting_points(self) -> list[Point]:
        """Return a point of each such contact."""
        return [*self._meetings(movers=False), *self._meetings(movers=True)]

    def first_sunk(self) -> str | None:
        """Name an object that is deeper in something solid than the skins of two meshes explain, if there is one."""
        for k, solids in enumerate(self._solid):
            if any(point[8] < -3 * SKIN for solid in solids for point in self._closest(k, solid, 0.0)):
                return self._names[k]
        return None
