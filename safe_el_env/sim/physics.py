"""The physics: an arm driven by torques among obstacles."""

import contextlib
import itertools
import math
import struct
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import make_pose, roll_pitch_yaw, shape_mesh
from safe_el_env.formats.shapes import Color, Shape
from safe_el_env.pictures.looks import Look
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.carried import carried_link
from safe_el_env.scene.model import FLOOR, GRAVITY, Obstacle, Scene
from safe_el_env.scene.pairs import MAY_TOUCH, Pair
from safe_el_env.sim.client import Client, bullet, quiet
from safe_el_env.sim.export import Exporter
from safe_el_env.sim.objects import FreeObjects, Point

MAX_JOINT_SPEED = 100.0  # PyBullet clamps joint velocities here
# PyBullet keeps a contact point until it has drifted this share of a solid's size. At its default of 0.02, a stale
# point pushes solids that are millimetres apart. The setting is one for the whole process.
CONTACT_DRIFT = 1e-4
SERVO_ITERATIONS = 2000  # its default of 50 does not converge on a strongly coupled arm; it stops once it has
NEAR = 0.002  # m; solids that touched in a step, and are this near at its end, are shown as touching
JOLT = 2  # steps for which an allowed contact is taken to disturb the fingers, with the one in which it happens


def _urdf_flags(drawn: bool) -> int:
    flags = bullet.URDF_USE_INERTIA_FROM_FILE | bullet.URDF_USE_IMPLICIT_CYLINDER
    flags |= bullet.URDF_USE_SELF_COLLISION | bullet.URDF_USE_SELF_COLLISION_INCLUDE_PARENT
    return flags | (0 if drawn else bullet.URDF_IGNORE_VISUAL_SHAPES)


def _orientation(shape: Shape) -> tuple[float, ...]:
    return bullet.getQuaternionFromEuler(roll_pitch_yaw(shape.pose))


def _turned(orientation: tuple[float, ...], yaw: float) -> tuple[float, ...]:
    (x, y, z, w), cos, sin = orientation, math.cos(yaw / 2), math.sin(yaw / 2)
    return cos * x - sin * y, cos * y + sin * x, cos * z + sin * w, cos * w - sin * z


class Physics:
    """A scene in PyBullet. Joint vectors hold the moving joints, in the order of `robot.bodies[1:]`.

    An obstacle on a path passes through the arm. Nothing could stop it, so its push would be without bound.

    Args:
        left_out: Why each of some pairs is no violation. All but those that may touch pass through each other.
        servo: Whether PyBullet's motors will drive the arm.
        carries: Whether it will be given a payload.
        looks: What to draw for each link, or None to draw nothing.

    Attributes:
        objects: The free objects. It is false if there are none.
        yaws: How far `shift_obstacles` also turns each about the vertical.
        episode: Whose masses and obstacles it has, for its users to note. Several arms in free flight may share it.
    """

    def __init__(
        self, scene: Scene, left_out: Mapping[Pair, str], dt: float, servo: bool = False, carries: bool = False,
        looks: dict[str, list[Look]] | None = None, window: bool = False,
    ) -> None:  # fmt: skip
        self.client = client = Client(window)
        # Every tick uses these, and `bullet` and `client` are slow to look names up in.
        self._connection, self._by_torque = client.connection, bullet.TORQUE_CONTROL
        self._set_motors, self._step = bullet.setJointMotorControlArray, bullet.stepSimulation
        self._get_contacts, self._get_states = bullet.getContactPoints, bullet.getJointStates
        self._recipe = scene, dict(left_out), dt, servo, carries, looks
        self._last_hit: list[Point] = []
        self._hit: list[Point] = []
        self.episode: object = None
        self._drawn, self._remembers_contact, self._jolted_for = looks is not None, False, -1
        if servo:
            client.setPhysicsEngineParameter(numSolverIterations=SERVO_ITERATIONS)
        client.setPhysicsEngineParameter(contactBreakingThreshold=CONTACT_DRIFT)
        client.setGravity(0, 0, -GRAVITY)
        client.setPhysicsEngineParameter(fixedTimeStep=dt, deterministicOverlappingPairs=1, enableFileCaching=0)
        with tempfile.TemporaryDirectory() as folder, quiet(), contextlib.ExitStack() as until_marked:
            until_marked.callback(client.close)  # later, its id could not be told from another's
            exporter = Exporter(Path(folder))
            path, names = exporter.robot(scene.robot, looks or {}, carries)
            self.arm = client.loadURDF(path, useFixedBase=True, flags=_urdf_flags(self._drawn))
            client.mark(self.arm)
            until_marked.pop_all()
            parts = {each.name: (self._add(each.shape, each.color, exporter), -1) for each in scene.obstacles}
            if scene.floor:
                parts[FLOOR] = self._add(self._floor(scene), (0.92, 0.92, 0.9, 1.0), exporter), -1
            free = {each.name: self._add_free(each, exporter) for each in scene.objects}
        index = {client.getJointInfo(self.arm, i)[12].decode(): i for i in range(client.getNumJoints(self.arm))}
        self.joints = [index[f"body{i}"] for i in range(1, len(scene.robot.bodies))]
        # Packing is several times quicker than assigning through NumPy.
        self._pack: Callable[..., None] = struct.Struct(f"{2 * len(self.joints)}d").pack_into
        self._unused = (0.0,) * len(self.joints)
        self._links = {name: index.get(exported, -1) for name, exported in names.items()}
        for link in (-1, *index.values()):
            client.changeDynamics(self.arm, link, linearDamping=0, angularDamping=0)
        self._payload_link, self._masses = index.get("payload"), (1.0, 0.0)
        if scene.simulates_rotors:  # a URDF cannot state the moments of a link with its rotor, which no solid has
            for joint, body in zip(self.joints, scene.robot.bodies[1:]):
                moments = np.linalg.eigh(body.inertia)[0].tolist()
                client.changeDynamics(self.arm, joint, mass=body.mass, localInertiaDiagonal=moments)
        self._stated = [client.getDynamicsInfo(self.arm, joint)[0:3:2] for joint in self.joints]
        fixed = [link.name for link in scene.robot.links if link.body == 0]
        ghosts = {each.name for each in scene.obstacles if each.path is not None}
        passing = {pair for pair, why in left_out.items() if why != MAY_TOUCH}
        self._set_pairs(parts, {*passing, *itertools.product(fixed, parts)}, ghosts)
        self._allowed = set(itertools.product(self._links.values(), free.values()))  # a link, and a body it may touch
        for name, other in left_out.keys() - passing:
            self._allowed.add((self._links[name], parts[other][0]))
            del self._checked[frozenset((name, other))]
        bodies = {name: body for name, (body, _) in parts.items()} | free
        self.objects = FreeObjects(client, scene, self.arm, bodies, self._links)
        self._loose = [
            (row, parts[each.name][0], each.shape.pose[:3, 3], _orientation(each.shape))
            for row, each in enumerate(scene.obstacles)
            if each.is_loose
        ]
        self._shifts, self.yaws = np.zeros((len(scene.obstacles), 3)), np.zeros(len(scene.obstacles))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has a connection of its own, and no window."""
        if not self.client.is_open():
            raise ValueError("a closed environment cannot be copied")
        return Physics, self._recipe, self.memory()

    def memory(self) -> dict[str, Any]:
        """Return all that `restore` needs, between two steps, for this world or a copy to go on exactly alike."""
        state = np.empty((2, len(self.joints)))
        self.read(state)
        contacts = {"objects": self.objects.memory(), "jolted for": self._jolted_for}
        return {"state": state, "masses": self._masses, "shifts": self._shifts, "yaws": self.yaws, **contacts}

    def restore(self, memory: dict[str, Any]) -> None:
        self.set_masses(*memory["masses"])
        self.yaws = memory["yaws"]
        self.shift_obstacles(memory["shifts"])
        self.place(*memory["state"])
        self.objects.restore(memory["objects"])
        self._jolted_for = memory["jolted for"]

    __setstate__ = restore

    def _floor(self, scene: Scene) -> Shape:
        """Return a slab wider and deeper than the arm can reach."""
        center, reach = Kinematics(scene.robot).reach
        side = 2 * (reach + abs(center[2])) + 1
        return Shape("box", make_pose((*center[:2], -side / 2)), (4 * side, 4 * side, side))

    def _add(self, shape: Shape, color: Color, exporter: Exporter) -> int:
        size = shape.size
        if shape.mesh:
            kind, options = bullet.GEOM_MESH, dict[str, Any](fileName=exporter.mesh(shape.mesh))
            options["flags"] = bullet.GEOM_FORCE_CONCAVE_TRIMESH
        elif shape.kind == "box":
            kind, options = bullet.GEOM_BOX, {"halfExtents": [side / 2 for side in size]}
        elif shape.kind == "sphere":
            kind, options = bullet.GEOM_SPHERE, {"radius": size[0]}
        else:
            kind = bullet.GEOM_CAPSULE if shape.kind == "capsule" else bullet.GEOM_CYLINDER
            options = {"radius": size[0], "height": size[1]}
        look = -1
        if self._drawn:
            file = exporter.mesh(shape_mesh(Shape(shape.kind, np.eye(4), size, shape.mesh)))
            look = self.client.createVisualShape(
                bullet.GEOM_MESH, fileName=file, rgbaColor=color, specularColor=(0, 0, 0)
            )
        orientation = _orientation(shape)
        solid = self.client.createCollisionShape(kind, **options)
        # Plain rigid bodies cost nothing a tick, where each multibody would be stepped.
        return self.client.createMultiBody(0, solid, look, shape.pose[:3, 3], orientation, useMaximalCoordinates=True)

    def _add_free(self, thing: Obstacle, exporter: Exporter) -> int:
        flags = bullet.URDF_USE_INERTIA_FROM_FILE | bullet.URDF_USE_IMPLICIT_CYLINDER
        flags |= 0 if self._drawn else bullet.URDF_IGNORE_VISUAL_SHAPES
        return int(self.client.loadURDF(exporter.free_body(carried_link(thing, 0, np.eye(4)), thing.mass), flags=flags))

    def _set_pairs(self, others: dict[str, tuple[int, int]], left_out: set[Pair], ghosts: set[str]) -> None:
        parts = others | {name: (self.arm, link) for name, link in self._links.items()}
        skipped = {frozenset(pair) for pair in left_out}
        self._checked: dict[frozenset[str], tuple[int, int, int]] = {}
        for (a, (_, link_a)), (b, (body, link_b)) in itertools.combinations(reversed(parts.items()), 2):
            if a in others:
                break
            if frozenset((a, b)) in skipped or b in ghosts:
                self.client.setCollisionFilterPair(self.arm, body, link_a, link_b, 0)
            if frozenset((a, b)) not in skipped:
                self._checked[frozenset((a, b))] = body, link_a, link_b

    def shift_obstacles(self, shifts: Array) -> None:
        """Put the loose obstacles this far from their places in the scene file."""
        self._shifts = shifts.copy()
        for row, body, home, orientation in self._loose:
            turned = _turned(orientation, yaw) if (yaw := self.yaws.item(row)) else orientation
            bullet.resetBasePositionAndOrientation(body, (home + shifts[row]).tolist(), turned, self.client.id)

    def set_masses(self, scale: float, payload: float) -> None:
        """Scale the links' stated masses, and put a point mass at the tip."""
        if (scale, payload) == self._masses:
            return
        self._masses, change = (scale, payload), self.client.changeDynamics
        for joint, (mass, moments) in zip(self.joints, self._stated):
            change(self.arm, joint, mass=scale * mass, localInertiaDiagonal=[scale * each for each in moments])
        if self._payload_link is not None:
            change(self.arm, self._payload_link, mass=payload, localInertiaDiagonal=[0.0] * 3)

    def place(self, q: Array, qd: Array | None = None) -> None:
        """Put the arm at q, by default at rest, with its motors off and no memory of earlier contacts."""
        self.move_to(q, 0 * q if qd is None else qd)
        nothing = [0.0] * len(self.joints)
        self.client.setJointMotorControlArray(self.arm, self.joints, bullet.VELOCITY_CONTROL, forces=nothing)
        self.client.setPhysicsEngineParameter(contactBreakingThreshold=CONTACT_DRIFT)
        self._drop_contacts()
        self._jolted_for = -1

    def move_to(self, q: Array, qd: Array) -> None:
        """Give the arm a state that it has come to in free flight."""
        for joint, position, velocity in zip(self.joints, q.tolist(), qd.tolist()):
            bullet.resetJointState(self.arm, joint, position, velocity, self._connection.id)
        self._last_hit = []

    def _drop_contacts(self) -> None:
        set_mask = self.client.setCollisionFilterGroupMask
        for link in self._links.values():  # this drops the link's cached pairs and contact points
            set_mask(self.arm, link, 1, -1)
        self._remembers_contact = False

    @property
    def handles(self) -> bool:
        """Whether the arm has touched what it may in the last step, or just before it."""
        return self._jolted_for >= 0

    def forget_contacts(self) -> None:
        """Leave PyBullet with no state but that of the joints and objects, so that a copy goes on exactly alike."""
        if self.objects.ids:
            self.objects.settle()
        self._jolted_for -= 1
        self._last_hit, self._hit = self._hit, []
        if self._remembers_contact:
            self._drop_contacts()

    def read(self, state: Array) -> None:
        """Write the positions and velocities to the two rows of a contiguous float64 `state`."""
        positions, velocities, _, _ = zip(*self._get_states(self.arm, self.joints, self._connection.id))
        self._pack(state, 0, *positions, *velocities)

    def push(self, torques: Array) -> None:
        """Apply torques for one tick."""
        unused = self._unused  # the targets and the gains; keywords would take PyBullet longer to parse
        self._set_motors(
            self.arm, self.joints, self._by_torque, unused, unused, torques.tolist(), unused, unused,
            self._connection.id,
        )  # fmt: skip

    def servo(self, velocities: Array, max_torque: Array) -> None:
        """Hand velocities to PyBullet's motors, which stand for a robot's own servo."""
        self.client.setJointMotorControlArray(
            self.arm, self.joints, bullet.VELOCITY_CONTROL, targetVelocities=velocities.tolist(),
            forces=max_torque.tolist(),
        )  # fmt: skip

    def servo_torques(self) -> list[float]:
        return [state[3] for state in self.client.getJointStates(self.arm, self.joints)]

    def tick(self) -> bool:
        """Advance one tick. Return whether anything that must not touched the arm at its start, or pushed it."""
        connection = self._connection.id
        self._step(connection)
        contacts = self._get_contacts(self.arm, -1, -2, -2, connection)
        if not contacts:
            return False
        forbidden = [contact for contact in contacts if (contact[3], contact[2]) not in self._allowed]
        self._remembers_contact = True
        if len(forbidden) < len(contacts):
            self._jolted_for = JOLT
        hit = [contact[6] for contact in forbidden if contact[8] <= 0 or contact[9] > 0]
        self._hit = hit or self._hit
        return bool(hit)

    def contact_points(self, among: Iterable[Pair]) -> Array:
        """Return where some pairs, or a gripped object, touch what they must not. If none does, where the arm bounced.

        `among` has pairs of names. Each has one point at most.
        """
        points = self.objects.meeting_points()
        for body, link, other in (self._checked[frozenset(pair)] for pair in sorted(among)):
            if found := self.client.getClosestPoints(self.arm, body, NEAR, link, other):
                points.append(min(found, key=lambda point: point[8])[6])
        return np.reshape(points or self._last_hit[:1], (-1, 3))

    def _distance(self, body: int, link: int, other: int, limit: float) -> float:
        points = bullet.getClosestPoints(self.arm, body, max(limit, 0.0), link, other, physicsClientId=self.client.id)
        return min([limit, *(point[8] for point in points)]) if points else limit

    def distances(self, limit: float) -> list[float]:
        """Return the distance, up to `limit`, of each pair that must stay apart."""
        return [self._distance(*pair, limit) for pair in self._checked.values()]

    def clearance(self, limit: float, among: Iterable[Pair] | None = None) -> float:
        """Return the least of `distances`, or of those of some pairs. Each one narrows the search for the next."""
        for pair in self._checked.values() if among is None else [self._checked[frozenset(x)] for x in sorted(among)]:
            limit = self._distance(*pair, limit)
        return limit
