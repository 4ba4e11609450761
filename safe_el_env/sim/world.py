"""The physics: an arm driven by torques among fixed obstacles. It is the judge of safety."""

import itertools
import struct
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.covers.covers import Covers
from safe_el_env.scene.geometry import make_pose, roll_pitch_yaw, shape_mesh, transform
from safe_el_env.scene.model import FLOOR, GRAVITY, Color, Scene, Shape
from safe_el_env.sim.client import Client, bullet, quiet
from safe_el_env.sim.export import Exporter, Look

MAX_JOINT_SPEED = 100.0  # PyBullet clamps joint velocities here
_FLAGS = (
    bullet.URDF_USE_INERTIA_FROM_FILE
    | bullet.URDF_USE_IMPLICIT_CYLINDER
    | bullet.URDF_USE_SELF_COLLISION
    | bullet.URDF_USE_SELF_COLLISION_INCLUDE_PARENT
)


class World:
    """A scene in PyBullet. Joint vectors hold the moving joints, in the order of `robot.bodies[1:]`.

    Args:
        covers: Read for the pairs that pass through each other, and for the exact inside of meshes,
            of which PyBullet sees only the shells. No gap is taken from them.
        looks: What to draw for each link, or None to draw nothing.
    """

    def __init__(
        self, scene: Scene, covers: Covers, dt: float,
        looks: dict[str, list[Look]] | None = None, window: bool = False,
    ) -> None:  # fmt: skip
        self.client = client = Client(window)
        self._kinematics, self._solids, self._drawn = covers.kinematics, covers.solids, looks is not None
        left_out = covers.left_out
        client.setGravity(0, 0, -GRAVITY)
        client.setPhysicsEngineParameter(fixedTimeStep=dt, deterministicOverlappingPairs=1, enableFileCaching=0)
        with tempfile.TemporaryDirectory() as folder, quiet():
            exporter = Exporter(Path(folder))
            path, names = exporter.robot(scene.robot, looks or {})
            flags = _FLAGS | (0 if self._drawn else bullet.URDF_IGNORE_VISUAL_SHAPES)
            self.arm = client.loadURDF(path, useFixedBase=True, flags=flags)
            parts = {each.name: (self._add(each.shape, each.color, exporter), -1) for each in scene.obstacles}
            if scene.floor:
                parts[FLOOR] = self._add(self._floor(scene), (0.92, 0.92, 0.9, 1.0), exporter), -1
        index = {client.getJointInfo(self.arm, i)[12].decode(): i for i in range(client.getNumJoints(self.arm))}
        self.joints = [index[f"body{i}"] for i in range(1, len(scene.robot.bodies))]
        # Packing is several times quicker than assigning through NumPy.
        self._pack: Callable[..., None] = struct.Struct(f"{2 * len(self.joints)}d").pack_into
        self._links = {name: index.get(exported, -1) for name, exported in names.items()}
        for link in (-1, *index.values()):
            client.changeDynamics(self.arm, link, linearDamping=0, angularDamping=0)
        fixed = [link.name for link in scene.robot.links if link.body == 0]
        self._set_pairs(parts, {*left_out, *itertools.product(fixed, parts)})
        closed = {each.name for each in scene.obstacles if each.shape.mesh}
        exempt = {link for link, other in left_out if other in closed}
        self._probes = [
            (link.body, np.array([shape_mesh(shape).vertices.mean(axis=0) for shape in link.shapes]))
            for link in scene.robot.links
            if closed and link.body and link.name not in exempt
        ]

    def _floor(self, scene: Scene) -> Shape:
        """Return a slab wider and deeper than the arm can reach."""
        center, reach = self._kinematics.reach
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
            kind, options = bullet.GEOM_CYLINDER, {"radius": size[0], "height": size[1]}
        look = -1
        if self._drawn:
            file = exporter.mesh(shape_mesh(Shape(shape.kind, np.eye(4), size, shape.mesh)))
            look = self.client.createVisualShape(
                bullet.GEOM_MESH, fileName=file, rgbaColor=color, specularColor=(0, 0, 0)
            )
        orientation = bullet.getQuaternionFromEuler(roll_pitch_yaw(shape.pose))
        solid = self.client.createCollisionShape(kind, **options)
        # Plain rigid bodies cost nothing a tick, where each multibody would be stepped.
        return self.client.createMultiBody(0, solid, look, shape.pose[:3, 3], orientation, useMaximalCoordinates=True)

    def _set_pairs(self, others: dict[str, tuple[int, int]], left_out: set[tuple[str, str]]) -> None:
        parts = others | {name: (self.arm, link) for name, link in self._links.items()}
        skipped = {frozenset(pair) for pair in left_out}
        self._checked = []
        for (a, (_, link_a)), (b, (body, link_b)) in itertools.combinations(reversed(parts.items()), 2):
            if a in others:
                break
            if frozenset((a, b)) in skipped:
                self.client.setCollisionFilterPair(self.arm, body, link_a, link_b, 0)
            else:
                self._checked.append((body, link_a, link_b))

    def place(self, q: Array) -> None:
        """Put the arm at rest at q, with its motors off and no memory of earlier contacts."""
        for joint, position in zip(self.joints, q):
            self.client.resetJointState(self.arm, joint, position, 0.0)
        nothing = [0.0] * len(self.joints)
        self.client.setJointMotorControlArray(self.arm, self.joints, bullet.VELOCITY_CONTROL, forces=nothing)
        for link in self._links.values():  # this drops the link's cached pairs and contact points
            self.client.setCollisionFilterGroupMask(self.arm, link, 1, -1)

    def read(self, state: Array) -> None:
        """Write the positions and velocities to the two rows of a contiguous float64 `state`."""
        positions, velocities, _, _ = zip(*bullet.getJointStates(self.arm, self.joints, self.client.id))
        self._pack(state, 0, *positions, *velocities)

    def push(self, torques: Array) -> None:
        """Apply torques for one tick."""
        bullet.setJointMotorControlArray(
            self.arm, self.joints, bullet.TORQUE_CONTROL, forces=torques.tolist(), physicsClientId=self.client.id
        )

    def servo(self, velocities: Array, max_torque: Array) -> None:
        """Hand velocities to PyBullet's motors, which stand for a robot's own servo."""
        self.client.setJointMotorControlArray(
            self.arm,
            self.joints,
            bullet.VELOCITY_CONTROL,
            targetVelocities=velocities.tolist(),
            forces=max_torque.tolist(),
        )

    def servo_torques(self) -> list[float]:
        return [state[3] for state in self.client.getJointStates(self.arm, self.joints)]

    def tick(self) -> bool:
        """Advance one tick. Return whether anything touched or pushed the arm."""
        bullet.stepSimulation(self.client.id)
        for contact in bullet.getContactPoints(-1, -1, -2, -2, self.client.id):
            if contact[8] <= 0 or contact[9] > 0:
                return True
        return False

    def is_inside_mesh(self, q: Array) -> bool:
        """Return whether part of the arm is inside a closed mesh, for the active joints' q."""
        poses = self._kinematics.poses(q)
        return any(self._solids.contains(transform(poses[body], points)) for body, points in self._probes)

    def _distance(self, body: int, link: int, other: int, limit: float) -> float:
        points = bullet.getClosestPoints(self.arm, body, max(limit, 0.0), link, other, physicsClientId=self.client.id)
        return min([limit, *(point[8] for point in points)]) if points else limit

    def distances(self, limit: float) -> list[float]:
        """Return the distance, up to `limit`, of each pair that must stay apart."""
        return [self._distance(*pair, limit) for pair in self._checked]

    def clearance(self, limit: float) -> float:
        """Return the least of `distances`. Each one found narrows the search for the next."""
        for pair in self._checked:
            limit = self._distance(*pair, limit)
        return limit
