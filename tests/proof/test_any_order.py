"""The claim, tried on every public call of `Shield` in any order.

With SAFE_EL_STEPS set, the first test goes on for that many steps: `make test-long` takes a million.
"""

import functools
import itertools
import math
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from scipy.spatial.transform import Rotation

from safe_el_env import Shield
from safe_el_env.collision.build.margins import Margins
from safe_el_env.proof.gripper import Gripper
from safe_el_env.proof.guard import Guard
from safe_el_env.scene.file import load_scene
from safe_el_env.shield.step import Stepper
from tests.helpers import obstacle, write_scene
from tests.proof.cell import DEPTH, ERROR, MARGIN, STANDOUT, STILL, TALLY, Cart, Cell, Flaky
from tests.proof.truth import Bead, Thing, beads_of, body_poses, placed, random_arm

STEPS = int(os.environ.get("SAFE_EL_STEPS", "8000"))
ARMS = 6 if STEPS < 100_000 else 12
FRAME = 0.03  # s between two sendings of the scene
RNG = st.binary(min_size=8, max_size=8).map(lambda key: np.random.default_rng(list(key)))
# A block, a sheet, a wire, a ball and a capsule.
SHAPES = ((0.3, 0.3, 0.2), (0.4, 0.4, 0.001), (0.002, 0.6, 0.002), (0.03,), (0.02, 0.1))
FAR_AWAY = [9, 9, 9]
FREE_OBJECT = obstacle(name="toy", sphere=0.02, position=FAR_AWAY, mass=1).replace("obstacles", "objects")
GAPS = (-0.025, MARGIN + STANDOUT / 2, 0.025, 0.06)  # overlapping, about at the margin, and outside it


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


@functools.cache
def scene_of(arm):
    (folder := Path(_folder().name) / str(arm)).mkdir()
    urdf = random_arm(np.random.default_rng(arm))
    names = load_scene(write_scene(folder, urdf)).robot.joint_names
    gripper = ["j3" if "j3" in names else "j5"] * (arm % 3 == 2)  # the last joint of a branch
    order = [names[0], *names[:0:-1]] if arm % 2 else names
    accelerations = ", ".join(f"{name} = {3 + 4 * (k % 3)}" for k, name in enumerate(names))
    limits = f"max_acceleration = {{ {accelerations} }}" if arm % 6 >= 3 else "max_speed = 3"
    return write_scene(
        folder, urdf, f"{limits}\ngripper = {gripper}\njoint_order = {order}\n{FREE_OBJECT * (arm % 3 > 0)}"
    )


def unit(vector):
    return vector / (np.linalg.norm(vector) + 1e-12)


class AnyOrder(RuleBasedStateMachine):
    @initialize(rng=RNG)
    def build(self, rng):
        law = rng.choice(["smooth", "standard", "none", "own"])
        self.flaky, self.names = Flaky(), (f"thing {i}" for i in itertools.count())
        dt, late = rng.choice([1 / 240, 1 / 60, 1 / 30, 0.1]), int(rng.choice([0, 0, 3]))
        law = self.flaky if law == "own" else str(law)
        acceleration, uncertainty = rng.choice([2.0, 6.0, 20.0]), rng.choice([0, 0, ERROR])
        arm = int(rng.integers(ARMS))
        acceleration = None if arm % 6 >= 4 else acceleration  # the joints' own limits are then all there is
        self.errs, self.has_toy = rng.random() < 0.5, arm % 3 > 0
        self.cell = Cell(scene_of(arm), dt, late, law, acceleration, uncertainty, ERROR * self.errs)
        self.shield, self.arm = self.cell.shield, self.cell.arm
        self.links = [name for name in self.cell.beads if name not in self.cell.finger_standouts]
        self.reset_elsewhere(rng, beyond=False)
        self.put_things_by_a_link(rng, rests=False)

    def where(self, name, q=None):
        """Return the world position of a bead's middle at q, or as the robot has it."""
        poses = body_poses(self.arm, [self.cell.robot_q if q is None else q])
        return placed(self.cell.beads[name], poses)[0].mean(axis=0)

    def command(self, rng):
        """Return a random command, or more often one that presses a link against something near, and along it."""
        cell, n, kind = self.cell, len(self.cell.q), rng.integers(8)
        if kind == 0:
            return {"position": cell.joints(rng, self.arm.sample(rng, 1)[0])}
        if kind == 1:
            return {"tip_velocity": rng.normal(size=rng.choice([3, 6]))}
        nearby = cell.distances(cell.q + 1e-6 * np.eye(n + 1, n, -1), cell.owed)
        nearby = sorted(nearby.items(), key=lambda item: item[1][0] + 0.1 * (item[0] in cell.own_margins))[:2]
        if kind == 2 or not nearby:
            return self.moving_at(rng, rng.normal(size=n))
        found = nearby[rng.integers(len(nearby))][1]
        way = unit(found[0] - found[1:]) + rng.choice([0, 0, 0.3, 2]) * unit(rng.normal(size=n))
        return self.moving_at(rng, rng.choice([0.2, 1, 3]) * way)

    def moving_at(self, rng, velocity):
        """Return a command, or a function that gives the next of a stream: as brisk as the limits allow, or brisker."""
        cell, kind, briskness = (
            self.cell,
            rng.choice(["velocity", "follow", "follow", "tip_pose"]),
            rng.choice([0.99, 5]),
        )
        if kind == "velocity":
            return {"velocity": cell.joints(rng, velocity)}

        def next_command():
            change = (velocity - cell.velocity) * cell.of_arm / cell.dt
            excess = max(
                np.linalg.norm(change) / self.shield.max_acceleration, *abs(change) / self.arm.max_acceleration
            )
            stepped = np.where(cell.of_arm, cell.velocity + cell.dt * change / max(excess / briskness, 1), velocity)
            q = cell.q + cell.dt * stepped
            return {"follow": cell.joints(rng, q)} if kind == "follow" else {"tip_pose": self.shield.tip_pose(q)}

        return next_command

    def run(self, rng, steps, command, chases=False, resends=False, resets=False):
        cell, taken, is_measured = self.cell, 0, rng.random() < 0.5 or self.arm.gripper
        for step in range(steps):
            has_frame = resends and step % math.ceil(FRAME / cell.dt) == 0
            if has_frame:
                cell.send_obstacles(rng, cell.error)
            if has_frame and cell.camera:
                cell.send_cloud(rng, cell.error)
            cart_velocity = np.zeros(3)
            if chases:
                ways = [self.where(name) - cell.cart.position for name in cell.beads]
                cart_velocity = 0.999 * cell.cart.max_speed * unit(min(ways, key=np.linalg.norm))
            was_lost = cell.is_lost
            taken += cell.step(rng, command, cart_velocity, cell.measure(rng) if is_measured else None)
            assert was_lost or not cell.is_lost, "an honest robot is lost"
            if resets and taken % 3 == 2:
                cell.check_margins(taken)
                self.reset_here()
                taken = 0
        cell.check_margins(taken)
        cell.promise()

    @rule(rng=RNG, resends=st.booleans(), resets=st.sampled_from([False, False, False, True]))
    def drive(self, rng, resends, resets):
        for _ in range(3):
            self.run(rng, 10 + round(0.35 / self.cell.dt), self.command(rng), resends=resends, resets=resets)

    @rule(rng=RNG)
    def rest(self, rng):
        deadline = self.cell.time + 3
        while self.cell.velocity.any() or np.ptp(self.cell.sent, axis=0).any():
            self.run(rng, 5, {"velocity": 0 * self.cell.q})
            # The law may go on giving way to a cart, or creep back from beyond a limit without ever arriving.
            if self.cell.velocity.any() and (self.cell.cart or self.cell.time > deadline):
                self.reset_here()

    @rule()
    def reset_here(self):
        self.cell.reset(self.cell.q, keeps_claims=not self.cell.velocity.any())

    @rule(rng=RNG, beyond=st.booleans())
    def reset_elsewhere(self, rng, beyond):
        q = self.arm.sample(rng, 1)[0]
        if beyond:
            joint = np.flatnonzero(self.cell.of_arm)[1]
            q[joint] = self.arm.upper[joint] + rng.uniform(0, 0.1)
        self.cell.reset(q)
        TALLY["starts beyond a limit"] += beyond

    def thing_by(self, rng, name, gap):
        bead = self.cell.beads[name]
        sides, rotation = SHAPES[rng.choice([0, 0, 0, 1, 2, 3, 4])], Rotation.from_quat(rng.normal(size=4))
        points, up = placed(bead, body_poses(self.arm, [self.cell.q]))[0], rotation.apply([0, 0, 1])
        thing = Thing(sides, points[(points @ up).argmax()], rotation, len(sides) == 3 and rng.random() < 0.02)
        return replace(thing, position=thing.position + (bead.radius + gap + thing.half_height) * up)

    def take_away(self, names):
        for name in names:
            del self.cell.things[name]
            self.cell.forget(name)

    def send_things_and_drive(self, rng):
        self.cell.forget("cloud")  # some of its points may now be left to them
        self.cell.send_obstacles(rng, self.cell.error)
        self.cell.promise()
        self.drive(rng, resends=self.errs, resets=False)

    @rule(rng=RNG, rests=st.booleans())
    def put_things_by_a_link(self, rng, rests):
        cell, name = self.cell, rng.choice(list(self.cell.beads)[2:])  # the first two have little freedom
        if rests:
            self.rest(rng)
        self.take_away(list(cell.things)[: rng.integers(1, 4)])
        for gap in rng.permutation(GAPS)[: rng.integers(2, 5)]:
            cell.things[next(self.names)] = self.thing_by(rng, name, gap)
        self.send_things_and_drive(rng)

    @rule(rng=RNG)
    def put_something_to_touch_by_the_hand(self, rng):
        self.rest(rng)
        cell, hand = self.cell, self.arm.hand_bodies()
        self.take_away(list(cell.things)[rng.integers(2) :])
        name = rng.choice([name for name, bead in cell.beads.items() if bead.body in hand])
        cell.things[next(self.names)] = replace(self.thing_by(rng, name, rng.choice([0.004, 0.02])), touch=True)
        self.send_things_and_drive(rng)

    @precondition(lambda self: self.arm.gripper)
    @rule(rng=RNG)
    def send_the_fingers_into_something(self, rng):
        self.rest(rng)
        cell = self.cell
        self.take_away(list(cell.things))
        finger = rng.choice([name for name in cell.beads if name in cell.finger_standouts])
        ahead = np.where(cell.of_arm, cell.q, self.arm.sample(rng, 1)[0])
        cell.things[next(self.names)] = Thing((0.03,), self.where(finger, ahead), Rotation.identity())
        cell.forget("cloud")
        cell.send_obstacles(rng, cell.error)
        self.reset_here()
        self.run(rng, 100, {"position": ahead})

    @precondition(lambda self: self.has_toy)
    @rule(rng=RNG)
    def throw_the_toy_about(self, rng):
        """Nothing is claimed of a free object, and it takes nothing from the other claims."""
        for _ in range(4):
            self.shield.move("toy", self.where(rng.choice(self.links)) + rng.normal(0, 0.04, 3))
            self.run(rng, 3 + round(0.1 / self.cell.dt), self.command(rng))
        self.shield.move("toy", FAR_AWAY)

    @rule(rng=RNG, gap=st.sampled_from([None, 0.02, 0.1, 0.15]))
    def see_a_cloud(self, rng, gap):
        cell, rotation = self.cell, Rotation.from_quat(rng.normal(size=4))
        patch = np.mgrid[-0.04:0.041:0.01, -0.04:0.041:0.01, 0:1].reshape(3, -1).T + np.array([0, 0, gap or 0])
        cell.point_a_camera(rng, gap and (self.where(rng.choice(self.links)) + rotation.apply(patch)).reshape(9, 9, 3))
        if cell.camera:
            cell.send_cloud(rng, cell.error)
            cell.promise()
            self.drive(rng, resends=True, resets=False)

    @rule(rng=RNG)
    def park_a_cart(self, rng):
        """It stands by a link until the shield takes it for still."""
        self.rest(rng)
        cell, gap, outward = self.cell, rng.choice([0.005, 0.025, 0.05]), unit(rng.normal(size=3))
        places = self.where(rng.choice(self.links)) + np.outer(np.arange(0.8, 0.1, -0.002), outward)
        is_near = cell.cart_distances([cell.q] * len(places), places) < gap
        cell.cart = Cart(places[is_near.argmax()], rng.choice([0.2, 1.0]), rng.choice([0, 0, 2]))
        cell.forget("cloud")
        self.take_away(list(cell.things)[rng.integers(2) :])  # so that the arm has room to move
        cell.send_obstacles(rng, cell.error)
        cell.promise()
        self.run(rng, round(0.6 / cell.dt), {"velocity": 0 * cell.q})
        self.send_the_cart_off(rng)

    @precondition(lambda self: self.cell.cart)
    @rule(rng=RNG)
    def send_the_cart_off(self, rng):
        command = self.moving_at(rng, rng.normal(size=len(self.cell.q)))
        self.run(rng, math.ceil(rng.uniform(0.05, 0.4) / self.cell.dt), command)
        self.run(rng, 5 + round(0.2 / self.cell.dt), command, chases=True)

    @precondition(lambda self: self.cell.cart)
    @rule(rng=RNG, jumps=st.booleans())
    def lose_sight_of_the_cart(self, rng, jumps):
        if jumps:
            self.run(rng, 2, self.command(rng))  # the law may fail at one of them
            self.shield.move("cart", self.cell.cart.position + 1)
            self.cell.is_lost = True
        self.cell.cart = None
        self.cell.send_obstacles(rng, self.cell.error)
        self.stay_lost_or_go_on(rng)

    @rule(rng=RNG)
    def push_the_robot(self, rng):
        self.cell.is_lost = True
        self.cell.check_margins(self.cell.step(rng, self.command(rng), np.zeros(3), self.cell.q + 10))
        self.stay_lost_or_go_on(rng)

    def stay_lost_or_go_on(self, rng):
        self.run(rng, 10, self.command(rng))
        if rng.random() < 0.8:
            self.reset_here()

    @rule(calls=st.integers(1, 20), result=st.sampled_from([None, np.nan, -1e6]))
    def make_the_law_fail(self, calls, result):
        self.flaky.calls_left, self.flaky.result = calls, result

    @rule(rng=RNG)
    def pick_up_or_put_down(self, rng):
        self.rest(rng)
        cell = self.cell
        if "load" in cell.beads:
            cell.things["load"] = Thing((0.03,), self.where("load"), Rotation.identity())
            self.shield.detach("load")
            del cell.beads["load"]
            cell.own_margins = {names: margin for names, margin in cell.own_margins.items() if "load" not in names}
        else:
            holder = rng.choice(self.links)
            body, at = cell.beads[holder].body, self.where(holder) + 0.06 * unit(rng.normal(size=3))
            cell.things["load"] = Thing((0.03,), at, Rotation.identity())
            cell.send_obstacles(rng, 0.0)
            self.shield.attach("load", holder)
            local = np.linalg.solve(body_poses(self.arm, [cell.q])[body][0], [*cell.things.pop("load").position, 1])
            cell.beads["load"], hand = Bead(body, local[None, :3], 0.03), {body, *self.arm.hand_bodies()}
            others = [name for name, bead in beads_of(self.arm).items() if bead.body not in hand]
            cell.own_margins |= {("load", other): MARGIN for other in [*others, "floor"]}
        cell.forget("load")
        cell.forget("cloud")
        cell.promise()

    @rule(rng=RNG)
    def ask_about_a_path(self, rng):
        cell, error = self.cell, ERROR - self.cell.uncertainty
        a, b = (cell.q + rng.normal(0, spread, len(cell.q)) for spread in (0.1, 0.4))
        to_things = [(link, thing) for link in cell.beads for thing in cell.things if thing != "load"]
        for names, distances in cell.distances(np.linspace(a, b, 40), to_things).items():
            least = -DEPTH if cell.may_touch(*names) else MARGIN
            assert distances.min() >= least - error or not self.shield.is_clear(a, b), "is_clear"
        for names, distances in cell.distances([cell.q], to_things).items():
            most = max(distances[0], 0) + error + DEPTH * cell.may_touch(*names)
            assert self.shield.clearance(cell.q) <= most + 1e-9, "clearance"

    @rule(call=st.integers(0, 5))
    def make_a_bad_call(self, call):
        shield = self.shield
        with pytest.raises(ValueError):
            (
                lambda: shield.step(velocity=np.nan * self.cell.q),
                lambda: shield.reset(self.cell.q + 9),
                lambda: shield.move("nothing", [0, 0, 0]),
                lambda: shield.set_obstacles([{"sphere": 1}, {"box": 1}]),
                lambda: shield.set_points([[1, 2]]),
                lambda: shield.attach("nothing", "l1"),
            )[call]()


def play(number, examples):
    options = settings(
        max_examples=examples, stateful_step_count=12, deadline=None, database=None, phases=[Phase.generate],
        suppress_health_check=list(HealthCheck), report_multiple_bugs=False,
    )  # fmt: skip
    run_state_machine_as_test(seed(number)(lambda: AnyOrder()), settings=options)


def test_every_public_method_has_a_rule():
    source = Path(__file__).read_text() + Path(__file__).with_name("cell.py").read_text()
    assert [name for name in vars(Shield) if name[0] != "_" and f"shield.{name}(" not in source] == []


def has_tried_everything():
    kinds = "moving steps", "close approaches", "steps at rest by the cart", "steps of the fingers", "exact", "lost"
    return TALLY["steps"] >= STEPS and min(TALLY[kind] for kind in kinds) > 20 and TALLY["touches"] > 5


def test_the_claim_holds_in_any_order_of_calls():
    TALLY.clear()
    for number in itertools.takewhile(lambda _: not has_tried_everything(), range(30 + STEPS // 500)):
        play(number, examples=8)
        print(dict(TALLY), flush=True)
    assert has_tried_everything()


def after(monkeypatch, method, spoil):
    original = getattr(Guard, method)
    monkeypatch.setattr(Guard, method, lambda guard, *arguments: (original(guard, *arguments), spoil(guard))[0])


def let_each_reading_renew_the_allowance(monkeypatch):
    def grant(guard):
        granted = vars(guard).setdefault("granted", {})
        for pair, (link, _), gap in zip(guard.covers.pairs, guard.covers.names, guard._gaps(0.0)):
            if pair.holds and not pair.is_self and -pair.margin < gap < 0:
                pair.depth = granted[link] = granted.get(link, 0.0) + ERROR
                pair.overlapped = 0, len(guard.covers.nodes)

    monkeypatch.setattr("safe_el_env.proof.guard.versions_to_keep", lambda *_: {})
    after(monkeypatch, "replace_parts", grant)


def let_one_overlap_serve_all_obstacles(monkeypatch):
    def share(guard):
        guard.covers.pairs["overlapped"] = 0, len(guard.covers.nodes)

    after(monkeypatch, "_announce", share)
    after(monkeypatch, "reset", share)


def take_any_standing_cart_for_fixed(monkeypatch):
    take_ticks = Stepper._take_ticks

    def trusting(stepper, *arguments):
        guard = stepper._guard
        for cart, sighting in zip(guard.parts.loose, guard.parts.sightings):
            its = [other == cart.name for _, other in guard.covers.names]
            guard.covers.pairs["max_speed"][its] = 0.0 if sighting.still_for >= STILL else cart.max_speed
        take_ticks(stepper, *arguments)

    monkeypatch.setattr(Stepper, "_take_ticks", trusting)


def let_the_cores_sink_in(monkeypatch):
    apply = Margins.apply

    def deeper(margins, *arguments):
        covers = apply(margins, *arguments)
        covers.pairs["margin"] -= 0.003 * covers.pairs["touches"]
        return covers

    monkeypatch.setattr(Margins, "apply", deeper)


def let_a_measured_finger_lead_the_setpoint(monkeypatch):
    extend = Gripper._extend

    def trusting(gripper, k, *arguments):
        gripper._proved[k] = gripper._slices[k]
        extend(gripper, k, *arguments)

    monkeypatch.setattr(Gripper, "_extend", trusting)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("take_out", "claim"),
    [
        (let_each_reading_renew_the_allowance, "margin of"),
        (let_one_overlap_serve_all_obstacles, "margin of"),
        (take_any_standing_cart_for_fixed, "at rest"),
        (let_the_cores_sink_in, "margin of"),
        (let_a_measured_finger_lead_the_setpoint, "margin of"),
    ],
)
def test_it_finds_the_fault_when_a_mend_is_taken_out(monkeypatch, take_out, claim):
    take_out(monkeypatch)
    with pytest.raises(AssertionError, match=claim):
        for number in range(100):
            play(number, examples=10)
