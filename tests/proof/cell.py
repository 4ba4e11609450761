"""A true cell around a shield, which checks each claim of docs/proof.md on every step that is taken in it."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from safe_el_env import Shield
from tests.helpers import Exact
from tests.proof.truth import beads_of, body_poses, distance_between, matrix, placed, stated_pose

MARGIN, ERROR = 0.01, 0.005  # the scene is sent with errors of up to half the margin
STANDOUT, MESH_STANDOUT = 0.0075, 0.003  # the most by which a bead's cover stands out, and a mesh's
DEPTH = 0.005  # how far the hand may go into what it may touch
LEVEL = 1e-4  # what a sphere may lose of a gap that it also has in the middle pose
FINGER_NOISE = 0.002  # of a finger's range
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
class Camera:
    """It sees an image of points, which are given in the world."""

    points: np.ndarray
    pose: np.ndarray | None
    padding: float
    min_neighbours: int


@dataclass
class Cart:
    """A ball that moves. The arm may be moving within its margin until `excused_until`, as it backs out."""

    position: np.ndarray
    max_speed: float
    steps_old: int  # the age of the poses that are sent
    trail: list = field(default_factory=list)
    excused_until: float = -1.0
    is_owed_rest: bool = False


class Cell:
    """The truth: a robot that follows the setpoints `late` steps behind, and the things around it.

    Attributes:
        owed: For each pair of names, the least distance that the claim promises. A pair gets one when the arm
            rests, and loses it when either of the two is put somewhere new.
        error: The most by which the scene is sent off.
    """

    def __init__(self, scene, dt, late, law, acceleration, uncertainty, error):
        self.shield, self.dt, self.late = Shield(scene, dt, MARGIN, law, acceleration, delay=late * dt), dt, late
        exact, guard = Exact(scene), self.shield._guard
        self.arm, self.beads, self.uncertainty = exact.robot, beads_of(exact.robot), uncertainty
        in_joint_space = [*(each.names for each in guard.parts.arm.by_balls), *guard.margins._exact]
        self.own_margins = (
            dict.fromkeys(exact.names, MARGIN) | guard.margins.reduced | dict.fromkeys(in_joint_space, 0.0)
        )
        self.of_arm, self.finger_standouts = (
            self.arm.arm_joints(),
            {x.name: 2 * x.growth for x in guard.margins.arm.links if hasattr(x, "growth")},
        )
        self.things, self.camera, self.cart, self.owed, self.time = {}, None, None, {}, 0.0
        self.error = error

    @property
    def q(self):
        return self.sent[-1]

    @property
    def robot_q(self):
        return np.where(self.of_arm, self.sent[-1 - self.late], self.gripped[-1])

    def measure(self, rng):
        """Return the robot's joints. A finger that is at its setpoint is read a little to either side of that."""
        has_arrived = ~self.of_arm & (self.gripped[-1] == self.sent[-1 - self.late])
        noise = FINGER_NOISE * np.where(has_arrived, self.arm.upper - self.arm.lower, 0.0)
        return self.joints(rng, self.robot_q + rng.uniform(-noise, noise))

    def joints(self, rng, values):
        """Return a joint vector as it is, or by name."""
        return dict(zip(self.shield.joint_names, values)) if rng.random() < 0.3 else values

    def reset(self, q, keeps_claims=False):
        self.shield.reset(q)
        self.sent, self.velocity, self.is_lost = [q] * (self.late + 2), 0 * q, False
        self.gripped, self.fingers_settle_at = self.sent.copy(), self.time  # the setpoints, with the true fingers
        self.lower, self.upper = np.minimum(self.arm.lower, q), np.maximum(self.arm.upper, q)
        self.owed = self.owed if keeps_claims else {}
        self.promise()

    def may_touch(self, bead, thing):
        return thing in self.things and self.things[thing].touch and self.beads[bead].body in self.arm.hand_bodies()

    def forget(self, name):
        self.owed = {names: least for names, least in self.owed.items() if name not in names}

    def send_obstacles(self, rng, error):
        entries = [thing.seen(rng, error).entry(rng) | {"name": name} for name, thing in self.things.items()]
        if cart := self.cart:
            entries += [{"name": "cart", "sphere": CART_RADIUS, "position": cart.position, "max_speed": cart.max_speed}]
        entries = [entry | {"uncertainty": self.uncertainty * (entry["name"] != "load")} for entry in entries]
        self.shield.set_obstacles([entries[i] for i in rng.permutation(len(entries))])

    def point_a_camera(self, rng, points):
        pose = matrix(rng.normal(size=3), Rotation.from_quat(rng.normal(size=4))) if rng.random() < 0.5 else None
        self.camera = None if points is None else Camera(points, pose, rng.choice([0.01, 0.02]), rng.integers(2))
        self.forget("cloud")
        self.shield.set_points([])

    def send_cloud(self, rng, error):
        camera = self.camera
        image = camera.points + rng.uniform(-1, 1, camera.points.shape) * error / math.sqrt(3)
        if camera.pose is not None:
            image = (image - camera.pose[:3, 3]) @ camera.pose[:3, :3]
        at = self.joints(rng, self.robot_q) if rng.random() < 0.5 else None
        options = {"padding": camera.padding, "camera": camera.pose, "min_neighbours": camera.min_neighbours}
        self.shield.set_points(image, POINT_RADIUS, at=at, **options)

    def _send_cart(self, rng):
        cart, noise = self.cart, rng.uniform(-1, 1, 3) * self.uncertainty / math.sqrt(3)
        age, position = min(cart.steps_old, len(cart.trail)), [*cart.trail[-cart.steps_old - 1 :], cart.position]
        self.shield.move("cart", **stated_pose(rng, position[-1 - age] + noise, Rotation.identity()), age=age * self.dt)

    def distances(self, qs, wanted=None):
        """Return, for each pair of names or those wanted, the true distance in each configuration."""
        poses, found = body_poses(self.arm, qs), {}
        points = {name: placed(bead, poses) for name, bead in self.beads.items()}
        others = [*self.things, *["cloud"] * (self.camera is not None)]
        for a, b in [*self.own_margins, *itertools.product(self.beads, others)] if wanted is None else wanted:
            if b in self.beads:
                found[a, b] = distance_between(points[a], points[b]) - self.beads[b].radius
            elif b == "cloud":
                found[a, b] = distance_between(points[a], self.camera.points.reshape(-1, 3)) - self.camera.padding
            else:
                found[a, b] = points[a][:, :, 2].min(axis=1) if b == "floor" else self.things[b].distances(points[a])
            found[a, b] = found[a, b] - self.beads[a].radius
        return found

    def cart_distances(self, qs, positions):
        poses = body_poses(self.arm, qs)
        apart = [distance_between(placed(x, poses), positions[:, None]) - x.radius for x in self.beads.values()]
        return np.min(apart, axis=0) - CART_RADIUS

    def _keeps_every_point(self, distances):
        """Return whether no point of the cloud can be taken for the arm, or for something else that is known."""
        if self.camera is None or self.cart:
            return False
        points, standout = (
            self.camera.points.reshape(1, -1, 3),
            STANDOUT + max(self.finger_standouts.values(), default=0),
        )
        others = min([points[..., 2].min(), *(thing.distances(points)[0] for thing in self.things.values())])
        arm = min(found for (_, b), found in distances.items() if b == "cloud")
        return others > self.camera.padding + 4 * ERROR and arm > MARGIN + standout + CLOUD_STANDOUT + ERROR

    def promise(self):
        """If the arm rests, work out what the claim promises from here on."""
        if self.velocity.any():
            return
        distances = {names: float(found[0]) for names, found in self.distances([self.q]).items()}
        unsure = set(self.finger_standouts) if self.time < self.fingers_settle_at else set()
        unsure |= set() if self._keeps_every_point(distances) and not unsure else {"cloud"}
        for (a, b), distance in distances.items():
            margin, error = (self.own_margins[a, b], 0.0) if (a, b) in self.own_margins else (MARGIN, ERROR)
            standout = sum(STANDOUT + self.finger_standouts.get(x, 0.0) for x in (a, b) if x in self.beads)
            grown = self.uncertainty * (b in self.things and b != "load")
            seen = distance - standout - MESH_STANDOUT * (b in self.things and self.things[b].is_mesh) - error - grown
            if unsure & {a, b}:
                continue
            if self.may_touch(a, b):
                if distance - self.finger_standouts.get(a, 0.0) - self.error - grown > 0:
                    self.owed[a, b] = -DEPTH - self.error + grown - LEVEL
            elif seen >= margin or ((a, b) not in self.owed and seen > -MARGIN / 2):
                self.owed[a, b] = min(margin, seen) - error + grown - LEVEL
        if self.cart and not np.ptp(self.sent[-1 - self.late :], axis=0).any():
            self.cart.is_owed_rest = True

    def step(self, rng, command, cart_velocity, measured):
        """Take a step, and check claim 2. Return whether it was taken."""
        command = command() if callable(command) else command
        if self.cart:
            self._send_cart(rng)
        try:
            position, velocity, status = self.shield.step(**command, measured=measured)
        except (LawError, ValueError) as error:
            assert isinstance(error, LawError) or "the law's result" in str(error)
            TALLY["failed laws"] += 1
            return False
        speed, slowing = np.linalg.norm(velocity[self.of_arm]), self.shield.max_acceleration * self.dt
        assert np.allclose(self.q + self.dt * velocity, position, rtol=0, atol=1e-12)
        assert ((self.lower <= position) & (position <= self.upper)).all(), "position limit"
        assert (np.abs(velocity) <= self.arm.max_velocity).all() and speed <= self.shield.max_speed + 1e-9, "speed"
        assert np.linalg.norm((velocity - self.velocity)[self.of_arm]) <= slowing + 1e-9, "acceleration"
        assert (np.abs(velocity - self.velocity) <= self.arm.max_acceleration * self.dt + 1e-9).all(), "acceleration"
        if status == "free" and isinstance(command.get("follow"), np.ndarray):
            assert position.tolist() == command["follow"].tolist(), "free means exact"
            TALLY["exact"] += 1
        if self.is_lost:
            slows = speed == 0 or speed < np.linalg.norm(self.velocity[self.of_arm])
            assert status == "lost" and slows and not velocity[~self.of_arm].any(), "lost means stopping"
        self.sent.append(position)
        self._move_fingers(rng)
        self.velocity, self.is_lost, self.time = velocity, status == "lost", self.time + self.dt
        TALLY.update({"steps": 1, "moving steps": bool(speed > 0.01), status: 1})
        if self.cart:
            self._move_cart(cart_velocity)
        return True

    def _move_fingers(self, rng):
        """They may stall anywhere on their way."""
        before, towards = self.gripped[-1], self.sent[-1 - self.late]
        moved = (before, before + rng.random() * (towards - before), towards)[rng.choice([0, 0, 1, 2])]
        self.gripped.append(np.where(self.of_arm, self.q, moved))
        if (self.gripped[-1] != self.q).any() or (self.q != self.sent[-2])[~self.of_arm].any():
            self.fingers_settle_at = self.time + STILL + (self.late + 4) * self.dt
            TALLY["steps of the fingers"] += 1

    def _may_seem_still(self):
        cart, steps = self.cart, math.floor(STILL / self.dt) - 1
        seen = cart.trail[-steps - cart.steps_old : len(cart.trail) - cart.steps_old]
        return len(seen) == steps and np.ptp(seen, axis=0).max() <= 2 * (0.001 + 4 * self.uncertainty)

    def _move_cart(self, velocity):
        """Check claim 3, on the path of the late robot."""
        cart, shares, ends = self.cart, np.linspace(0, 1, 5)[:, None], self.sent[-2 - self.late :][:2]
        positions = cart.position + shares * self.dt * velocity
        distance = self.cart_distances(ends[0] + shares * (ends[1] - ends[0]), positions).min()
        speed = np.linalg.norm((ends[1] - ends[0])[self.of_arm]) / self.dt
        cart.trail.append(cart.position)
        cart.position = positions[-1]
        standout = STANDOUT + 2 * self.uncertainty + max(self.finger_standouts.values(), default=0.0)
        is_against = distance < MARGIN + standout or self.time < self.fingers_settle_at
        if (is_against or self.time <= cart.excused_until) and self._may_seem_still():
            braking = min(self.shield.max_acceleration, *self.arm.max_acceleration)
            cart.excused_until = self.time + BACKING_SPEED / braking + (self.late + 3) * self.dt
        if cart.is_owed_rest and distance < MARGIN - LEVEL:
            is_at_rest = not (ends[1] != ends[0]).any()
            assert is_at_rest or (self.time <= cart.excused_until and speed <= BACKING_SPEED + 1e-9), "at rest"
            TALLY["steps at rest by the cart" if is_at_rest else "steps of backing out"] += 1

    def check_margins(self, steps):
        """Check claim 1, along the chords of the last steps."""
        path, between = np.array(self.gripped[-1 - steps :]), 1 + round(60 * self.dt)
        shares = np.linspace(0, steps, between * steps + 1)
        dense = np.column_stack([np.interp(shares, np.arange(steps + 1), joint) for joint in path.T])
        for names, found in self.distances(dense, self.owed).items():
            assert found.min() >= self.owed[names], f"margin of {names}"
            TALLY["touches"] += bool(found.min() < 0 and self.may_touch(*names))
            TALLY["close approaches"] += bool(found.min() < MARGIN + STANDOUT + ERROR)
        del self.sent[: -self.late - 2], self.gripped[: -self.late - 2]
