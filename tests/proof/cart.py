"""A ball that moves, its tracker, and claim 3 of docs/proof.md: the arm is at rest when it arrives."""

import math
from typing import NamedTuple

import numpy as np

from tests.proof.promises import TALLY
from tests.proof.truth import distances_to, matrix, stated_pose
from tests.proof.world import LEVEL, MARGIN

RADIUS, BACKING_SPEED = 0.05, 0.04
STILL, JITTER, CREEP = 0.5, 0.001, 0.01  # it stands once it is within JITTER + w of one pose for STILL + w / CREEP


class Passage(NamedTuple):
    """The ends of one straight line of the late robot, which is a step or a row of a stream, and of the cart's."""

    time: float
    duration: float
    qs: np.ndarray
    positions: np.ndarray


class Cart:
    """It starts parked where a thing is, and the tracker errs as that thing's versions do.

    Attributes:
        steps_old: The age of the poses that the tracker gives.
        sightings: When each pose was given, and the position in it.
        is_owed_rest: Whether the arm has rested since the cart appeared.
    """

    def __init__(self, thing, max_speed, steps_old, dt):
        self.thing, self.max_speed, self.steps_old, self.dt = thing, max_speed, steps_old, dt
        self.trail, self.sightings, self.passages = [thing.truth.pose[:3, 3]], [], []
        self.is_silent = self.is_owed_rest = False

    @property
    def position(self):
        return self.trail[-1]

    @property
    def time_to_stand(self):
        """The longest that it must be parked for, before it counts as standing."""
        return STILL + 2 * self.thing.uncertainty * (len(self.thing.versions) > 1) / CREEP + 5 * self.dt

    def _sight(self, time, position):
        error = self.thing.versions[self.thing.now].pose[:3, 3] - self.thing.truth.pose[:3, 3]
        self.sightings.append((time, position + error))
        return position + error

    def entry(self, time):
        position = self.sightings[-1][1] if self.is_silent else self._sight(time, self.position)
        return {
            "sphere": RADIUS,
            "position": position,
            "max_speed": self.max_speed,
            "uncertainty": self.thing.uncertainty,
        }

    def track(self, rng, time):
        """Return the arguments of `move`."""
        self.thing.look_again(rng)
        age = min(self.steps_old, len(self.trail) - 1)
        return stated_pose(rng, matrix(self._sight(time, self.trail[-1 - age]))) | {"age": age * self.dt}

    def roll(self, time, velocity, qs):
        """Go on for a step, in which the late robot passes some evenly timed `qs`."""
        self.trail.append(self.position + self.dt * velocity)
        if self.is_owed_rest:
            positions, duration = np.linspace(*self.trail[-2:], len(qs)), self.dt / (len(qs) - 1)
            for k in range(len(qs) - 1):
                self.passages.append(Passage(time + k * duration, duration, qs[k : k + 2], positions[k : k + 2]))

    def _may_stand(self, count):
        """Return whether the first sightings can be taken for those of a cart that stands."""
        times, positions = (np.array(each) for each in zip(*reversed(self.sightings[:count])))
        jumps = np.maximum.accumulate(np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1))
        noise = np.minimum(2 * self.thing.uncertainty, 3 * jumps)
        width = (np.maximum.accumulate(positions) - np.minimum.accumulate(positions)).max(axis=1)
        watched_for = times[0] - times + (self.steps_old + 1.001) * self.dt
        return ((watched_for >= STILL + noise / CREEP) & (width <= 2 * (JITTER + noise))).any()

    def _may_back_out(self, time, stopping_time):
        """Return whether the cart stood so lately that the arm need not have stopped yet."""
        for count in range(len(self.sightings), 0, -1):
            seen_at = self.sightings[count - 1][0]
            outdated_at = self.sightings[count][0] if count < len(self.sightings) else math.inf
            if min(outdated_at, seen_at + STILL) < time - stopping_time:
                break
            if seen_at <= time and self._may_stand(count):
                return True
        return False

    def check(self, world, stopping_time):
        """Check the passages so far. The robot needs `stopping_time` to stop backing out."""
        passages, self.passages = self.passages, []
        if not passages:
            return
        _, _, qs, positions = (np.array(each) for each in zip(*passages))
        qs, positions = (np.vstack(np.linspace(each[:, 0], each[:, 1], 5)) for each in (qs, positions))
        apart = [
            distances_to(x, positions[:, None]).min(axis=1) - world.beads[name].radius
            for name, x in world.points(qs).items()
        ]
        for passage, distance in zip(passages, np.reshape(apart, (-1, len(passages))).min(axis=0) - RADIUS):
            if distance >= MARGIN - LEVEL:
                continue
            velocity = (passage.qs[1] - passage.qs[0]) / passage.duration
            TALLY["steps of backing out" if velocity.any() else "steps at rest by the cart"] += 1
            TALLY["steps by an unseen cart"] += self.is_silent
            if velocity.any():
                speed, which = np.linalg.norm(velocity[world.of_arm]), "an unseen" if self.is_silent else "a tracked"
                is_excused = speed <= BACKING_SPEED + 1e-9 and self._may_back_out(passage.time, stopping_time)
                assert is_excused, f"not at rest by {which} cart: {distance:.4f} from it, at a speed of {speed:.3f}"
