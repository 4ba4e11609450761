"""The cost of each tick, and the tally of an episode. Both come from MuJoCo alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.mjcf_geoms import geom_corners, geom_pose, solid_geoms
from safe_el_env.formats.mjcf_model import Model, library, name_of
from safe_el_env.hosts.mujoco.anatomy import Anatomy
from safe_el_env.hosts.mujoco.contacts import ContactReader, Rules, Touches, named, things_of
from safe_el_env.hosts.mujoco.grasps import Grasps
from safe_el_env.hosts.mujoco.links import Links
from safe_el_env.hosts.mujoco.pushes import Pushes


@dataclass
class Tally:
    """What has happened since the reset. It goes by names, so it outlasts a new model and can be copied.

    Attributes:
        forbidden: Each two bodies that have made a forbidden contact.
        starts: The pose of each avoided body at the first tick, and `disturbed` how far it has been from there.
        stray: The furthest that the arms have been from the setpoint.
    """

    forbidden: set[tuple[str, str]] = field(default_factory=set)
    starts: dict[str, Array] = field(default_factory=dict)
    disturbed: dict[str, float] = field(default_factory=dict)
    stray: float = 0.0


def pose_the_same(model: Model, data: Any, spare: Any) -> None:
    """Place the bodies of some spare data as the state has them. The user's own data stay as they are, to the bit."""
    spare.qpos = data.qpos
    if model.nmocap:
        spare.mocap_pos, spare.mocap_quat = data.mocap_pos, data.mocap_quat
    library().mj_kinematics(model, spare)


def find_contacts(model: Model, data: Any, spare: Any) -> None:
    """Have MuJoCo list the contacts of the state in some spare data."""
    pose_the_same(model, data, spare)
    if model.nflex:
        library().mj_comPos(model, spare)
        library().mj_flex(model, spare)
    library().mj_collision(model, spare)


def _box(model: Model, body: int) -> Array:
    """Return the corners of a box around a body's solids, in its frame, as columns (x, y, z, 1)."""
    geoms, points = solid_geoms(model, [body]), [np.zeros((0, 3))]
    for pose, corners in zip((geom_pose(model, geom) for geom in geoms), geom_corners(model, geoms)):
        points.append(corners @ pose[:3, :3].T + pose[:3, 3])
    ends = (np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)) if geoms else np.zeros((2, 3))
    return np.array([*np.meshgrid(*np.transpose(ends)), np.ones((2, 2, 2))]).reshape(4, 8)


class Judge:
    """Reads the contacts after each tick. `solved` is spare data in which MuJoCo has listed those of the start."""

    def __init__(
        self, model: Model, data: Any, solved: Any, anatomy: Anatomy, links: Links, only_avoid: bool, tally: Tally
    ) -> None:
        self._model, self._data, self._spare, self._tally = model, data, solved, tally
        self._reader, self._rules = ContactReader(model, anatomy, links), Rules(model, anatomy, only_avoid)
        things = things_of(model, anatomy)
        self.grasps, self._pushes = Grasps(model, data, anatomy, things), Pushes(model, data, anatomy, things)
        self.grasps.update(self._reader.read(solved), solved)
        self._avoided = {name_of(model, "body", body): body for body in anatomy.avoided}
        self._boxes = np.reshape([_box(model, body) for body in anatomy.avoided], (-1, 4, 8))
        self._bodies, self._last_poses = np.array(anatomy.avoided, dtype=np.int64), b""
        tally.disturbed = dict.fromkeys(self._avoided, 0.0) | tally.disturbed

    def _count(self, touches: Touches) -> bool:
        found = self._rules.broken(touches, self.grasps.holders) + self._pushes.broken(touches)
        if found:
            self._tally.forbidden.update(named(self._model, pair) for pair in found)
        return bool(found)

    def judge_tick(self) -> bool:
        """Return whether the last tick had a forbidden contact. MuJoCo lists those from before the tick's move."""
        touches = self._reader.read(self._data)
        self.grasps.update(touches, self._data)
        self._pushes.update(touches, self.grasps.held)
        return self._count(touches)

    def judge_pose(self) -> bool:
        """Return whether the last tick has ended in one. No tick may follow to list it."""
        find_contacts(self._model, self._data, self._spare)
        return self._count(self._reader.read(self._spare))

    def look(self) -> None:
        """See which things have come to rest, and how far the avoided bodies have moved."""
        self._pushes.forget_those_at_rest(self.grasps.held)
        self.measure(self._data)

    def measure(self, data: Any) -> None:
        """Add where the avoided bodies are, in some data whose positions MuJoCo has worked out, to the tally."""
        if not self._avoided:
            return
        tally = self._tally
        rotations, origins = data.xmat.take(self._bodies, axis=0), data.xpos.take(self._bodies, axis=0)
        if (poses := rotations.tobytes() + origins.tobytes()) != self._last_poses:
            self._last_poses, now = poses, np.concatenate([rotations.reshape(-1, 3, 3), origins[:, :, None]], axis=2)
            starts = [tally.starts.setdefault(name, pose) for name, pose in zip(self._avoided, now)]
            moves = np.sqrt((((now - starts) @ self._boxes) ** 2).sum(axis=1).max(axis=1)).tolist()
            tally.disturbed |= {name: max(tally.disturbed[name], move) for name, move in zip(self._avoided, moves)}
