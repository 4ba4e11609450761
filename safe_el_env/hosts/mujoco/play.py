"""How far a robot that is edited again and again is from the one that was covered.

Covering a robot takes seconds, and robosuite's randomisation moves its links at every step. Such an edit also puts the
arm elsewhere at once, where no brake can help. So the covers stay, and each pair keeps its play beyond the margin.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.mjcf_geoms import geom_corners
from safe_el_env.formats.mjcf_model import Model, library
from safe_el_env.hosts.mujoco.links import Links, sampled_poses

MOST_PLAY = 0.08  # m; a robot that is further than this from its covers gets new ones
MOST_SHIFT = 0.005  # m; the same at a reset if only its mount has moved, since most of its covers are then cached
RESERVE = 1.25  # the play is this many times the most that was seen, for the poses and edits that were not
_POSES = 12


class _Sample(NamedTuple):
    """The robot's geoms in each of the poses: their frames, and the corners of their boxes in the world."""

    origins: Array
    rotations: Array
    corners: Array


class Play:
    """Measures against the model as it is when this is made, and keeps the greatest distances. It spoils `spare`."""

    def __init__(self, model: Model, spare: Any, joints: list[int], links: Links) -> None:
        self._poses, self._geoms = sampled_poses(model, joints, _POSES), links.geoms
        self._rows = {link.name: row for row, link in enumerate(links.solids)}
        self._firsts = np.cumsum([0, *(len(link.geoms) for link in links.solids[:-1])])
        self._boxes, self._sizes = geom_corners(model, self._geoms), model.geom_size[self._geoms]
        self._covered = self._sample(model, spare)
        self._kept = np.zeros((len(self._rows), len(self._rows) + 1))

    def fresh(self) -> "Play":
        """Return one that measures against the same model, and has kept nothing yet."""
        fresh = copy.copy(self)
        fresh._kept = 0 * self._kept
        return fresh

    def _sample(self, model: Model, spare: Any) -> _Sample:
        origins, rotations = [], []
        for spare.qpos[:] in self._poses:
            library().mj_kinematics(model, spare)
            origins.append(spare.geom_xpos[self._geoms, None])
            rotations.append(spare.geom_xmat[self._geoms].reshape(-1, 3, 3))
        corners = np.array(origins) + self._boxes @ np.swapaxes(rotations, -1, -2)
        return _Sample(np.array(origins), np.array(rotations), corners)

    def _seen_from_each_link(self, sample: _Sample) -> Array:
        """Return the corners in the frame of each link's first geom, and then in the world."""
        origins, rotations = (np.moveaxis(x[:, self._firsts, None], 1, 0) for x in (sample.origins, sample.rotations))
        return np.concatenate([(sample.corners - origins) @ rotations, sample.corners[None]])

    def measure(self, model: Model, spare: Any) -> Array:
        """Return how far each link has moved or grown against each other link, and then against the world."""
        now, then = (self._seen_from_each_link(x) for x in (self._sample(model, spare), self._covered))
        growth = np.linalg.norm(np.maximum(model.geom_size[self._geoms] - self._sizes, 0.0), axis=1)
        by_geom = np.linalg.norm(now - then, axis=-1).max(axis=(1, 3)) + 1.5 * growth
        by_link = np.maximum.reduceat(by_geom, self._firsts, axis=1).T
        between = by_link[:, :-1] + np.diag(by_link)
        return np.column_stack([np.minimum(between, between.T), by_link[:, -1]])

    def keep(self, measured: Array) -> bool:
        """Return whether the play has had to grow."""
        has_grown = bool((RESERVE * measured > self._kept + 1e-6).any())
        if has_grown:  # by a little more, so that this does not happen at every edit
            self._kept = np.maximum(self._kept, 1.1 * RESERVE * measured)
        return has_grown

    @property
    def most(self) -> float:
        return float(self._kept.max())

    def __call__(self, names: tuple[str, str]) -> float:
        """Return a pair's play. What is not a link is a load if it is named first, and else a thing."""
        column = self._kept[:, self._rows.get(names[1], -1)]
        return float(column[self._rows[names[0]]] if names[0] in self._rows else column.max())
