"""A true cell around a shield, which checks each claim of docs/proof.md on every step that is taken in it."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from safe_el_env import Shield
from tests.helpers import Exact
from tests.proof.truth import beads_of, body_poses, distance_between, placed

MARGIN, ERROR = 0.01, 0.005  # the scene is sent with errors of up to half the margin
STANDOUT = 0.0075  # the most by which a bead's cover stands out
LEVEL = 1e-4  # what a sphere may lose of a gap that it also has in the middle pose
POINT_RADIUS, CLOUD_STANDOUT = 0.01, 0.026
CART_RADIUS, BACKING_SPEED, STILL = 0.1, 0.04, 0.5
TALLY = Counter()  # what has been tried, so that a test can tell that it was not idle


class LawError(Exception):
    pass


class Flaky:
    """A user's law that passes the command on, until it is told to fail."""

    def __init__(self):
        self.calls_left, self.result = math.inf, None

    def __call__(self, state):
        self.calls_left -= 1
        if self.calls_left > 0:
            return state.command
        self.calls_left = math.inf
        if self.result is None:
            raise LawError
        return self.result * state.command


@dataclass
class Cart:
    """A ball that moves. The arm may be moving within its margin until `excused_until`, as it backs out."""

    position: np.ndarray
    max_speed: float
    still_for: float = 0.0
    excused_until: float = -1.0
    is_owed_rest: bool = False


class Cell:
    """The truth: a robot that follows the setpoints `late` steps behind, and the things around it.

    Attributes:
        owed: For each pair of names, the least distance that the claim promises. A pair gets one when the arm
            rests, and loses it when either of the two is put somewhere new.
    """

    def __init__(self, scene, dt, late, law, acceleration):
        self.shield, self.dt, self.late = Shield(scene, dt, MARGIN, law, acceleration, delay=late * dt), dt, late
        exact, guard = Exact(scene), self.shield._guard
        self.arm, self.beads = exact.robot, beads_of(exact.robot)
        in_joint_space = {each.names: 0.0 for each in guard.parts.arm.by_balls}
        self.own_margins = dict.fromkeys(exact.names, MARGIN) | guard.margins.reduced | in_joint_space
        self.things, self.cloud, self.cart, self.owed, self.time = {}, None, None, {}, 0.0

    @property
    def q(self):
        return self.sent[-1]

    @property
    def robot_q(self):
        return self.sent[-1 - self.late]

    def reset(self, q, keeps_claims=False):
        self.shield.reset(q)
        self.sent, self.velocity, self.is_lost = [q] * (self.late + 2), 0 * q, False
        self.lower, self.upper = np.minimum(self.arm.lower, q), np.maximum(self.arm.upper, q)
        self.owed = self.owed if keeps_claims else {}
        self.promise()

    def forget(self, name):
        self.owed = {names: least for names, least in self.owed.items() if name not in names}

    def send_obstacles(self, rng, error):
        entries = [thing.seen(rng, error).entry(name) for name, thing in self.things.items()]
        if cart := self.cart:
            entries += [{"name": "cart", "sphere": CART_RADIUS, "position": cart.position, "max_speed": cart.max_speed}]
        self.shield.set_obstacles([entries[i] for i in rng.permutation(len(entries))])

    def send_cloud(self, rng, error):
        points = np.zeros((0, 3)) if self.cloud is None else self.cloud
        self.shield.set_points(points + rng.uniform(-1, 1, points.shape) * error / math.sqrt(3), POINT_RADIUS)

    def distances(self, qs, wanted=None):
        """Return, for each pair of names or those wanted, the true distance in each configuration."""
        poses, found = body_poses(self.arm, qs), {}
        points = {name: placed(bead, poses) for name, bead in self.beads.items()}
        others = [*self.things, *["cloud"] * (self.cloud is not None)]
        for a, b in [*self.own_margins, *itertools.product(self.beads, others)] if wanted is None else wanted:
            if b in self.beads:
                found[a, b] = distance_between(points[a], points[b]) - self.beads[b].radius
            elif b == "cloud":
                found[a, b] = distance_between(points[a], self.cloud) - POINT_RADIUS
            else:
                found[a, b] = points[a][:, :, 2].min(axis=1) if b == "floor" else self.things[b].distances(points[a])
            found[a, b] = found[a, b] - self.beads[a].radius
        return found

    def cart_distances(self, qs, positions):
        poses = body_poses(self.arm, qs)
        apart = [distance_between(placed(x, poses), positions[:, None]) - x.radius for x in self.beads.values()]
        return np.min(apart, axis=0) - CART_RADIUS

    def promise(self):
        """If the arm rests, work out what the claim promises from here on."""
        if self.velocity.any():
            return
        distances = {names: float(found[0]) for names, found in self.distances([self.q]).items()}
        cloud = min((found for (_, b), found in distances.items() if b == "cloud"), default=0.0)
        for (a, b), distance in distances.items():
            margin, error = (self.own_margins[a, b], 0.0) if (a, b) in self.own_margins else (MARGIN, ERROR)
            seen = distance - STANDOUT * (1 + (b in self.beads)) - error
            if b == "cloud" and cloud < MARGIN + STANDOUT + CLOUD_STANDOUT + ERROR:
                continue  # some points may have been taken for the arm
            if seen >= margin or ((a, b) not in self.owed and seen > -MARGIN / 2):
                self.owed[a, b] = min(margin, seen) - error - LEVEL
        if self.cart and not np.ptp(self.sent[-1 - self.late :], axis=0).any():
            self.cart.is_owed_rest = True

    def step(self, command, cart_velocity, measured):
        """Take a step, and check claim 2. Return whether it was taken."""
        if self.cart:
            self.shield.move("cart", self.cart.position)
        try:
            position, velocity, status = self.shield.step(**command, measured=measured)
        except (LawError, ValueError) as error:
            assert isinstance(error, LawError) or "the law's result" in str(error)
            TALLY["failed laws"] += 1
            return False
        speed, slowing = np.linalg.norm(velocity), self.shield.max_acceleration * self.dt
        assert np.allclose(self.q + self.dt * velocity, position, rtol=0, atol=1e-12)
        assert ((self.lower <= position) & (position <= self.upper)).all(), "position limit"
        assert (np.abs(velocity) <= self.arm.max_velocity).all() and speed <= self.shield.max_speed + 1e-9, "speed"
        assert np.linalg.norm(velocity - self.velocity) <= slowing + 1e-9, "acceleration"
        if self.is_lost:
            assert status == "lost" and (speed == 0 or speed < np.linalg.norm(self.velocity)), "lost means stopping"
        self.sent.append(position)
        self.velocity, self.is_lost, self.time = velocity, status == "lost", self.time + self.dt
        TALLY.update({"steps": 1, "moving steps": bool(speed > 0.01), status: 1})
        if self.cart:
            self._move_cart(cart_velocity)
        return True

    def _move_cart(self, velocity):
        """Check claim 3, on the path of the late robot."""
        cart, shares, ends = self.cart, np.linspace(0, 1, 5)[:, None], self.sent[-2 - self.late :][:2]
        positions = cart.position + shares * self.dt * velocity
        distance = self.cart_distances(ends[0] + shares * (ends[1] - ends[0]), positions).min()
        speed = np.linalg.norm(ends[1] - ends[0]) / self.dt
        if cart.still_for >= STILL - self.dt and (distance < MARGIN + STANDOUT or self.time <= cart.excused_until):
            cart.excused_until = self.time + BACKING_SPEED / self.shield.max_acceleration + (self.late + 3) * self.dt
        if cart.is_owed_rest and distance < MARGIN - LEVEL:
            assert speed <= (BACKING_SPEED + 1e-9) * (self.time <= cart.excused_until), "at rest"
            TALLY["steps of backing out" if speed else "steps at rest by the cart"] += 1
        cart.position, cart.still_for = positions[-1], 0.0 if velocity.any() else cart.still_for + self.dt

    def check_margins(self, steps):
        """Check claim 1, along the chords of the last steps."""
        path, between = np.array(self.sent[-1 - steps :]), 1 + round(60 * self.dt)
        shares = np.linspace(0, steps, between * steps + 1)
        dense = np.column_stack([np.interp(shares, np.arange(steps + 1), joint) for joint in path.T])
        for names, found in self.distances(dense, self.owed).items():
            assert found.min() >= self.owed[names], f"margin of {names}"
            TALLY["close approaches"] += bool(found.min() < MARGIN + STANDOUT + ERROR)
        del self.sent[: -self.late - 2]
