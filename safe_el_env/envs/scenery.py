"""The obstacles that the environment places anew in each episode, or moves along their paths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import Vec, add, norm, store, sub, times, vec
from safe_el_env.drives.tuning import TICK
from safe_el_env.laws.setup import Setup

# A loose obstacle, in the order of the covers' poses. It goes through points[start:stop] and back, shifted by
# `offset`, and has `travelled` so far in this round. `home` is its position in the scene file.
TRACK = record_type(
    obstacle="i8", start="i8", stop="i8", speed="f8", travelled="f8", offset=("f8", 3), home=("f8", 3)
)  # fmt: skip
AWAY = np.array([0.0, 0.0, -3.0])  # where an obstacle waits that is not in the episode: deep under the floor


class Layout(NamedTuple):
    """`shifts[t, i]` is how far obstacle i is from home after t ticks of the step."""

    tracks: Array
    points: Array
    shifts: Array
    poses: Array


class Placement(NamedTuple):
    """Where the loose obstacle of a `row` stands, and how it is turned about the vertical.

    One with a path goes a straight `way` from there and back, and has `travelled` some of that.
    """

    row: int
    position: Array
    yaw: float = 0.0
    way: Array | float = 0.0
    travelled: float = 0.0


@inlined
def _length(points: Array) -> float:
    length = 0.0
    for i in range(1, len(points)):
        length += norm(sub(vec(points[i]), vec(points[i - 1])))
    return length


@inlined
def _position(track: Any, points: Array, travelled: float) -> Vec:
    length = _length(points)
    left = length - abs(travelled % (2 * length) - length) if length else 0.0
    point = vec(points[0])
    for i in range(1, len(points)):
        edge = sub(vec(points[i]), vec(points[i - 1]))
        point = add(point, times(edge, min(max(left, 0.0) / (norm(edge) + 1e-300), 1.0)))
        left -= norm(edge)
    return add(point, vec(track.offset))


@entry
def _advance(layout: Layout, dt: float) -> None:
    """Fill in the shifts of a step whose ticks last dt."""
    for k in range(len(layout.tracks)):
        track = layout.tracks[k]
        points = layout.points[track.start : track.stop]
        for tick in range(len(layout.shifts)):
            position = _position(track, points, track.travelled + tick * dt * track.speed)
            store(layout.shifts[tick, track.obstacle], sub(position, vec(track.home)))
        track.travelled += (len(layout.shifts) - 1) * dt * track.speed


@entry
def _show(layout: Layout, tick: int) -> None:
    """Write where the obstacles are after some ticks of the step, and how fast they go."""
    last = len(layout.shifts) - 1
    for k in range(len(layout.tracks)):
        track, pose = layout.tracks[k], layout.poses[k]
        points = layout.points[track.start : track.stop]
        here = add(vec(track.home), vec(layout.shifts[tick, track.obstacle]))
        ahead = _position(track, points, track.travelled + (tick + 1 - last) * TICK * track.speed)
        store(pose.origin, here)
        store(pose.velocity, times(sub(ahead, here), 1 / TICK if track.speed else 0.0))


@entry
def _observe(layout: Layout, center: Array, observed: Array, out: Array) -> None:
    count = 0
    for k in range(len(layout.tracks)):
        pose = layout.poses[k]
        parts = sub(vec(pose.origin), vec(center)), vec(pose.velocity), vec(layout.tracks[k].offset)
        for i in range(3):
            if observed[k, i]:
                store(out[count:], parts[i])
                count += 3


def _turns(yaws: Array) -> Array:
    turns, cos, sin = np.zeros((len(yaws), 3, 3)), np.cos(yaws), np.sin(yaws)
    turns[:, 0, 0], turns[:, 0, 1], turns[:, 1, 0], turns[:, 1, 1], turns[:, 2, 2] = cos, -sin, sin, cos, 1.0
    return turns


class Scenery:
    """Moves a scene's loose obstacles.

    Attributes:
        shifts: For each tick of the step and the state before it, how far each obstacle is from its place in
            the scene file. The last row is for all else, and stays zero.
        yaws: How far each is turned about the vertical, likewise. `is_turned` says that any may be.
        is_present: Whether each is in the episode.
        is_watched: Whether any obstacle may move, so that the controller must be told of it at each tick.
        is_random: Whether the obstacles differ between episodes.
        advance: Given the length of a tick, moves on by a step.
        show: Given a number of ticks into the step, writes the obstacles' poses then, which the scene's covers share.
        observe: Writes what the policy sees of them to an array.
        bounds: The greatest size of each of those values.
    """

    def __init__(self, setup: Setup, ticks: int) -> None:
        loose = [(index, each) for index, each in enumerate(setup.scene.obstacles) if each.is_loose]
        paths = [each.shape.pose[None, :3, 3] if each.path is None else each.path for _, each in loose]
        tracks, ends = np.zeros(len(loose), dtype=TRACK), np.cumsum([0, *map(len, paths)])
        tracks["start"], tracks["stop"] = ends[:-1], ends[1:]
        for track, (index, each) in zip(tracks, loose):
            track.obstacle, track.home = index, each.shape.pose[:3, 3]
            track.speed = 0.0 if each.path is None else each.max_speed
        self.shifts = np.zeros((ticks + 1, len(setup.scene.obstacles) + 1, 3))
        self.yaws, self.is_turned = np.zeros(len(setup.scene.obstacles) + 1), False
        self.is_present = np.ones(len(setup.scene.obstacles), dtype=bool)
        self._homes = np.reshape([each.shape.pose for each in setup.scene.obstacles], (-1, 4, 4))
        points, parts = np.vstack([np.zeros((0, 3)), *paths]), setup.parts
        self.layout = Layout(tracks, points, self.shifts, parts.poses)
        self.is_watched, self._center = any(each.max_speed for _, each in loose), setup.kinematics.reach[0]
        self._spreads = np.reshape([np.zeros(3) if x.spread is None else x.spread for _, x in loose], (-1, 3))
        self._rounds = np.array([2 * np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths])
        self.is_random = bool(tracks["speed"].any() or self._spreads.any())
        if loose:
            self.advance, self.show = bind(_advance, (self.layout,), TICK), bind(_show, (self.layout,), 0)

        # Of each obstacle's position, velocity and offset, only what can change is observed.
        on_path, spread = tracks["speed"] > 0, self._spreads.any(axis=1)
        observed = np.column_stack([on_path | spread, on_path, on_path & spread])
        self.observe = bind(_observe, (self.layout, np.array(self._center), observed), np.zeros(1))
        extent = np.reshape([np.abs(path - self._center).max() for path in paths], (-1, 1)) + self._spreads
        speeds = tracks["speed"][:, None].repeat(3, axis=1)
        self.bounds = 0.01 + np.hstack([extent, speeds, self._spreads])[observed.repeat(3, axis=1)]

    def draw(self, rng: np.random.Generator) -> None:
        """Place the obstacles for a new episode."""
        tracks = self.layout.tracks
        if self.is_random:
            tracks["offset"] = rng.uniform(-1, 1, self._spreads.shape) * self._spreads
            tracks["travelled"] = rng.random(len(tracks)) * self._rounds
        if len(tracks):
            self._begin()

    def _begin(self) -> None:
        self.advance(0.0)
        self.show(len(self.shifts) - 1)

    def arrange(self, placements: Sequence[Placement]) -> None:
        """In place of `draw`, put some obstacles at given places, and all others away. Every obstacle must be loose."""
        tracks, points = self.layout.tracks, self.layout.points
        positions, ways, travelled = np.tile(AWAY, (len(tracks), 1)), np.zeros((len(tracks), 3)), np.zeros(len(tracks))
        self.yaws[:], self.is_present[:], self.is_turned = 0.0, False, True
        for row, position, yaw, way, distance in placements:
            positions[row], self.yaws[row], ways[row], travelled[row] = position, yaw, way, distance
            self.is_present[row] = True
        points[:] = (positions + ways).repeat(tracks["stop"] - tracks["start"], axis=0)
        points[tracks["start"]], tracks["travelled"] = positions, travelled
        self.layout.poses["rotation"] = _turns(self.yaws[:-1]) @ self._homes[:, :3, :3]
        self._begin()

    def pose_of(self, index: int) -> Array:
        """Return the present pose of one of the scene's obstacles."""
        pose = self._homes[index].copy()
        pose[:3, :3] = _turns(self.yaws[index : index + 1])[0] @ pose[:3, :3]
        pose[:3, 3] += self.shifts[-1, index]
        return pose
