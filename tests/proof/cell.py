"""A true cell around a shield, which checks each claim of docs/proof.md on every step that is taken in it."""

import itertools
import math
from collections import deque

import numpy as np

from safe_el_env import Shield
from tests.proof.cart import BACKING_SPEED
from tests.proof.promises import LATECOMER, TALLY, Moment, Promises, Step
from tests.proof.truth import Bead, Solid, body_poses
from tests.proof.world import MARGIN, Thing, World

FINGER_NOISE = 0.002  # of a finger's range
MEMORY = 0.5  # s, beside the delay, for which a finger may lag behind its setpoints
LONGEST_WINDOW = 0.04  # s, of any stream here
CALLED = set()  # the shield's methods that have returned


def growth_of_fingers(shield):
    """Return how much further each finger's cover stands out for being swept. Nothing else is read from within."""
    return {each.name: 2 * each.growth for each in shield._guard.margins.arm.links if hasattr(each, "growth")}


class Recorded:
    """Stands for a shield, and notes which of its methods are called."""

    def __init__(self, shield):
        self._shield = shield

    def __getattr__(self, name):
        found = getattr(self._shield, name)

        def call(*arguments, **options):
            result = found(*arguments, **options)
            CALLED.add(name)
            return result

        return call if callable(found) else found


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


class Cell:
    """A robot that follows the setpoints `late` steps behind, in a world that the shield is told of.

    Steps are checked in batches, by `check`. Whatever changes the world calls that first.

    Attributes:
        measures_fingers: Whether a gripper is measured. If not, it opens when it is told to.
        names: What the shield calls each thing at present.
        rows: With a rate, the stream's last three. It is then the stream that the robot follows, and that is judged.
        load: What the arm carries, with its pose in the frame of the body that holds it.
    """

    def __init__(self, scene, dt, late, law, acceleration, measures_fingers, detour=False, rate=None, self_margin=None):
        shield = Shield(scene, dt, MARGIN, law, acceleration, late * dt, detour, rate, self_margin)
        self.rate, self.stream_lateness = rate, math.ceil(1 + LONGEST_WINDOW / dt) if rate else 0
        self.shield, self.dt, self.late, self.measures_fingers = Recorded(shield), dt, late, measures_fingers
        self.world = World(scene, growth_of_fingers(shield), self_margin or MARGIN)
        self.arm, self.of_arm = self.world.arm, self.world.of_arm
        self.promises, self.steps = Promises(self.world, between=1 if rate else 1 + round(60 * dt)), []
        self.camera = self.cart = self.load = None
        self.names, self.time, self.may_get_lost = {}, 0.0, False
        self.opening = self._opening() if self.arm.gripper else 0

    def _opening(self):
        """Return the sign of a move that spreads the hand."""
        points = self.world.points(np.where(self.of_arm, 0, [self.arm.lower, self.arm.upper]))
        hand = [x.mean(axis=1) for name, x in points.items() if self.world.beads[name].body in self.arm.hand_bodies()]
        at_lower, at_upper = np.var(hand, axis=0).sum(axis=1)
        return 1 if at_upper >= at_lower else -1

    @property
    def robot_q(self):
        return np.where(self.of_arm, self.sent[-1 - self.late], self.now.gripped)

    @property
    def is_moving(self):
        return bool(self.velocity[self.of_arm].any() or np.ptp(self.recent, axis=0)[self.of_arm].any())

    @property
    def has_settled(self):
        """Whether the late robot rests too."""
        return not (self.velocity.any() or np.ptp(self.sent, axis=0).any() or np.ptp(self.recent, axis=0).any())

    def measure(self, rng):
        """Return the robot's joints. A finger that is at its setpoint is read a little to either side of that."""
        has_arrived = self.now.gripped == self.sent[-1 - self.late]
        return self.joints(rng, self.robot_q + self._finger_noise * has_arrived * rng.uniform(-1, 1))

    def joints(self, rng, values):
        """Return a joint vector as it is, or by name."""
        return dict(zip(self.shield.joint_names, values)) if rng.random() < 0.3 else values

    def reset(self, q=None):
        """Put the robot at rest at q. By default it stays at the setpoint, and all that was promised still holds."""
        self.check()
        if q is not None:
            self.promises.owed, self.promises.latecomers = {}, {x for x in self.promises.latecomers if "cart" in x}
        is_elsewhere, q = q is not None, self.now.q if q is None else q
        self.q, self.rows, self.recent = q, np.array([q] * 3), deque([q], self.stream_lateness + 1)
        self.shield.reset(q)
        self.sent, self.velocity, self.is_lost = deque([q] * (self.late + 2), self.late + 2), 0 * q, False
        self._ways = deque([np.array([q, q])] * (self.late + 1), self.late + 1)  # of the latest steps, row by row
        self._finger_noise = FINGER_NOISE * np.where(self.of_arm, 0.0, self.arm.upper - self.arm.lower)
        self._finger_places = deque([q], math.ceil(MEMORY / self.dt) + self.late + 2 * self.stream_lateness + 3)
        self.now, self.last_measured = Moment(q, q, np.array([q - self._finger_noise, q + self._finger_noise])), None
        self.lower, self.upper = np.minimum(self.arm.lower, q), np.maximum(self.arm.upper, q)
        if is_elsewhere:
            self._claim_the_cloud()

    def beads_outside(self):
        """Return those that surely are outside all margins, with their whole stop."""
        if self.is_moving or self.cart:
            return set()
        gaps = self.world.gaps([self.q], self.now.span)
        return self.world.beads.keys() - {name for pair, gap in gaps.items() if gap[0] < 0 for name in pair[:2]}

    def change(self, rng, gone=(), new=None):
        """Take some things away, put others in, and send the obstacles."""
        self.check()
        inside = self.world.beads.keys() - self.beads_outside() if new else ()
        for name in gone:
            self.forget(name)
        for name, thing in (new or {}).items():
            self.world.things[name] = thing
            self.promises.latecomers |= {(bead, name) for bead in (self.world.beads if name == "cart" else inside)}
        self.send_obstacles(rng)
        self._claim_the_cloud()

    def forget(self, name):
        self.check()
        self.world.things.pop(name, None)
        self.promises.forget(name)

    def _claim_the_cloud(self):
        """Claim it from here on, if none of its points can be taken for the arm or for something else that is known."""
        self.promises.forget("cloud")
        self.promises.unclaimed, others = {"cloud"}, dict(self.world.things)
        if not (cloud := others.pop("cloud", None)) or self.is_moving or self.cart:
            return
        points = np.array([each.points.reshape(-1, 3) for each in cloud.versions])
        apart = [x.distances(points).min() - thing.uncertainty for thing in others.values() for x in thing.versions]
        gaps = self.world.gaps([self.q], self.now.span, in_any_version=True)
        inside = {name for pair, gap in gaps.items() if gap[0] < 0 for name in pair[:2]}
        jitter = np.linalg.norm(points[:, None] - points, axis=3).max() + LATECOMER * bool(inside)
        if (
            min([points[..., 2].min(), *apart]) > cloud.uncertainty + MARGIN
            and "cloud" not in inside
            and jitter < MARGIN
        ):
            self.promises.unclaimed = set()
            self.promises.latecomers |= {(bead, "cloud") for bead in inside}
            TALLY["claimed clouds"] += 1

    def send_obstacles(self, rng):
        """Send them in any order, and now and then under one another's names."""
        entries = {
            key: thing.versions[thing.now].entry(rng) | {"uncertainty": thing.uncertainty, "touch": thing.touch}
            for key, thing in self.world.things.items()
            if key not in ("cloud", "cart")
        } | ({"cart": self.cart.entry(self.time)} if self.cart else {})
        if entries.keys() != self.names.keys() or rng.random() < 0.1:
            free = [name for k in range(len(entries) + 2) if (name := f"thing {k}") != (self.load and self.load[0])]
            self.names = dict(zip(entries, rng.permutation(free).tolist()))
        named = [entry | {"name": self.names[key]} for key, entry in entries.items()]
        self.shield.set_obstacles([named[i] for i in rng.permutation(len(named))])

    def send_cloud(self, rng):
        """The default for `at` serves for the last measured pose, and for that of a robot which is on time."""
        q, at = self.robot_q, None
        if rng.random() < 0.4 or (self.late and self.last_measured is None):
            at = self.joints(rng, q)
        elif self.last_measured is not None and (self.late or rng.random() < 0.5):
            q = self.last_measured
        self.shield.set_points(**self.camera.frame(rng, self.world, q, with_fingers=at is not None), at=at)

    def send_frame(self, rng):
        """Look again at most things, and send everything."""
        for key, thing in self.world.things.items():
            if key != "cart" and rng.random() < 0.8:
                thing.look_again(rng)
        if self.names:
            self.send_obstacles(rng)
        if self.camera:
            self.send_cloud(rng)

    def attach(self, key, link):
        """Carry a ball or a capsule that was sent without error."""
        solid, body, name = self.world.things[key].truth, self.world.beads[link].body, self.names.pop(key)
        self.forget(key)
        self.shield.attach(name, link)
        pose = np.linalg.solve(body_poses(self.arm, [self.q])[body][0], solid.pose)
        self.load, self.may_get_lost = (name, Solid(solid.kind, solid.size, pose)), self.is_moving
        self.world.carry("load", Bead.of(body, solid.size, pose))
        self.promises.just_attached = {"load"}
        self._claim_the_cloud()

    def detach(self, key):
        self.forget("load")
        (name, solid), holder = self.load, body_poses(self.arm, [self.q])[self.world.beads["load"].body][0]
        self.shield.detach(name)
        self.world.put_down("load")
        self.promises.latecomers |= {(bead, key) for bead in self.world.beads.keys() - self.beads_outside()}
        solid = Solid(solid.kind, solid.size, holder @ solid.pose)
        self.load, self.names[key], self.world.things[key] = None, name, Thing(solid, [solid])
        self.promises.let_go = None if self._are_fingers_open() else key
        self._claim_the_cloud()

    def _are_fingers_open(self):
        """Return whether their setpoint is as wide as they may be."""
        widest = self.now.span[int(self.opening > 0)]
        return (self.opening * (widest - self.q) <= 2 * self._finger_noise)[~self.of_arm].all()

    def step(self, rng, command, measured=None, cart_velocity=None):
        """Take a step, unless the law fails."""
        cart = self.cart
        if cart and cart_velocity is not None and "cart" in self.world.things:
            self.forget("cart")  # it is no longer parked
        if cart and not cart.is_silent:
            self.shield.move(self.names["cart"], **cart.track(rng, self.time))
        try:
            position, velocity, status = self.shield.step(**command, measured=measured)
        except (LawError, ValueError) as error:
            assert isinstance(error, LawError) or "the law's result" in str(error)
            TALLY["failed laws"] += 1
            self.last_measured = None if measured is None else self.robot_q
            return
        speed, speed_before = np.linalg.norm(velocity[self.of_arm]), np.linalg.norm(self.velocity[self.of_arm])
        self._check_limits(position, velocity)
        self._check_status(command, position, velocity, status)
        if cart and not cart.is_owed_rest:
            cart.is_owed_rest = self.has_settled
        before, self.last_measured = self.now, None if measured is None else self.robot_q
        rows = self._checked_stream() if self.rate else [position]
        self._ways.append(np.vstack([self.sent[-1], rows]))
        self.sent.append(rows[-1])
        self.recent.append(position)
        self.now, self.q = self._with_fingers(rng, rows[-1], position), position
        brakes = speed_before > 0 and (status in ("braking", "lost") or (status != "free" and speed <= speed_before))
        versions = {key: thing.now for key, thing in self.world.things.items()}
        brakes |= bool(self.rate) and not velocity[self.of_arm].any()  # the stream goes on to the end of the stop
        between = [Moment(x, np.where(self.of_arm, x, self.now.gripped), self.now.span) for x in rows[:-1]]
        moments = [before, *between, self.now]
        self.steps += [Step(*ends, versions, brakes, status == "lost") for ends in itertools.pairwise(moments)]
        if cart:
            cart.roll(self.time, np.zeros(3) if cart_velocity is None else cart_velocity, self._ways[0])
        self.velocity, self.is_lost, self.may_get_lost = velocity, status == "lost", False
        self.time += self.dt
        TALLY.update({"steps": 1, "moving steps": bool(speed > 0.01), status: 1})

    def _check_limits(self, position, velocity):
        """Check claim 2."""
        shield, change = self.shield, (velocity - self.velocity) / self.dt
        assert np.abs(self.q + self.dt * velocity - position).max() <= 1e-12
        assert ((self.lower <= position) & (position <= self.upper)).all(), "position limit"
        assert (np.abs(velocity) <= self.arm.max_velocity).all(), "speed"
        assert np.linalg.norm(velocity[self.of_arm]) <= shield.max_speed + 1e-9, "speed"
        assert np.linalg.norm(change[self.of_arm]) <= shield.max_acceleration + 1e-9 / self.dt, "acceleration"
        assert (np.abs(change) <= self.arm.max_acceleration + 1e-9 / self.dt).all(), "acceleration"

    def _checked_stream(self):
        """Check claim 2 on the stream, by backward differences, and return its new rows."""
        rows, arm = np.vstack([self.rows, new := self.shield.stream]), self.arm
        assert len(new) == round(self.rate * self.dt)
        assert ((self.lower <= new) & (new <= self.upper)).all(), "the stream's position limit"
        norms = self.shield.max_speed, self.shield.max_acceleration, math.inf
        for order, limits in enumerate((arm.max_velocity, arm.max_acceleration, arm.max_jerk), 1):
            rates = np.diff(rows, order, axis=0) * self.rate**order
            assert (np.abs(rates) <= limits).all(), f"the stream's difference of order {order}"
            assert np.linalg.norm(rates[:, self.of_arm], axis=1).max() <= norms[order - 1], "the stream's norm"
        self.rows = rows[-3:]
        TALLY["steps of a stream"] += 1
        return new

    def _check_status(self, command, position, velocity, status):
        if status == "free" and isinstance(command.get("follow"), np.ndarray):
            assert position.tolist() == command["follow"].tolist(), "free means exact"
            TALLY["exact"] += 1
        if self.is_lost:
            speed = np.linalg.norm(velocity[self.of_arm])
            slows = speed == 0 or speed < np.linalg.norm(self.velocity[self.of_arm])
            assert status == "lost" and slows and not velocity[~self.of_arm].any(), "lost means stopping"
        else:
            assert status != "lost" or self.may_get_lost, "an honest robot is lost"

    def _with_fingers(self, rng, q, setpoint):
        """Return the moment after a step that sent the robot to q. The fingers may stall anywhere on their way."""
        ahead = setpoint if self.rate else None
        if not self.arm.gripper:
            return Moment(q, q, self.now.span, ahead)
        before, towards = self.now.gripped, self.sent[-1 - self.late]
        moved = (before, before, before + rng.random() * (towards - before), towards)[rng.integers(4)]
        if not self.measures_fingers:
            moved = np.where(self.opening * (towards - before) > 0, towards, moved)
        self._finger_places.append(setpoint)
        places = np.array([*self._finger_places, q, before, moved])
        span = np.array([places.min(axis=0) - self._finger_noise, places.max(axis=0) + self._finger_noise])
        if not self.measures_fingers:  # they may never have closed
            wide = int(self.opening > 0)
            span[wide] = self.opening * np.maximum(self.opening * span[wide], self.opening * self.now.span[wide])
        TALLY["steps of the fingers"] += bool((setpoint != self.q)[~self.of_arm].any())
        return Moment(q, np.where(self.of_arm, q, moved), span, ahead)

    def check(self):
        """Check claims 1 and 3 on the steps since the last call."""
        steps, self.steps = self.steps, []
        if not steps:
            return
        self.promises.check(steps)
        if self._are_fingers_open():
            self.promises.let_go = None
        if self.cart:
            braking = min(self.shield.max_acceleration, *self.arm.max_acceleration)
            self.cart.check(
                self.world, stopping_time=BACKING_SPEED / braking + (self.late + self.stream_lateness + 3) * self.dt
            )
        if steps[-1].versions:
            self.promises.renew(self.beads_outside(), self.now)
