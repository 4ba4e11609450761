"""The things that a user may do to a shield, as rules that Hypothesis calls in any order."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from scipy.spatial.transform import Rotation

from tests.proof import progress
from tests.proof.camera import Camera
from tests.proof.cart import BACKING_SPEED, RADIUS, Cart
from tests.proof.commands import hostile, moving_at, standing, worming
from tests.proof.promises import TALLY
from tests.proof.scenes import ERRORS, FAR_AWAY, GAPS, LOADS, SOLIDS
from tests.proof.truth import Patch, Solid, body_poses, facing, matrix, unit
from tests.proof.user import User, pick
from tests.proof.world import DEPTH, MARGIN, Thing

RNG = st.binary(min_size=8, max_size=8).map(lambda key: np.random.default_rng(list(key)))


class AnyOrder(User, RuleBasedStateMachine):
    def __init__(self, number, arms):
        super().__init__()
        self.number, self.arms = number, arms

    @initialize(rng=RNG)
    def build(self, rng):
        rng = np.random.default_rng([self.number, rng.integers(2**32)])  # Hypothesis always begins with the same key
        self.set_up(rng, self.arms)
        self.put_things_by_a_link(rng, rests=False)

    # Commands and resets.

    @rule(rng=RNG, resends=st.booleans(), resets=st.sampled_from([False, False, False, True]))
    def drive(self, rng, resends, resets):
        for _ in range(2):
            self.run(rng, 0.3 + 5 * self.cell.dt, hostile(rng, self.cell), resends, resets)

    def worm_in(self, rng):
        self.run(rng, 0.2 + 30 * self.cell.dt, worming(rng, self.cell), resends=True, resets=rng.random() < 0.2)

    @rule(rng=RNG, way=st.sampled_from(["here", "elsewhere", "beyond a limit"]))
    def reset(self, rng, way):
        q = self.arm.sample(rng, 1)[0]
        if way == "beyond a limit":
            joint = np.flatnonzero(self.cell.of_arm)[1]
            q[joint] = self.arm.upper[joint] + rng.uniform(0, 0.1)
        self.cell.reset(None if way == "here" else q)
        self.run(rng, 10 * self.cell.dt, hostile(rng, self.cell))

    # Fixed things.

    def press_on(self, rng):
        errs = any(len(thing.versions) > 1 for thing in self.world.things.values())
        self.drive(rng, resends=rng.random() < (0.8 if errs else 0.2), resets=False)
        if errs and rng.random() < 0.4:
            self.worm_in(rng)
        if rng.random() < 0.2:
            self.make_a_move_that_has_room(rng, resends=rng.random() < 0.5)

    @rule(rng=RNG, rests=st.booleans())
    def put_things_by_a_link(self, rng, rests):
        if rests:
            self.come_to_rest(rng)
        name = self.some_bead(rng)
        self.put(rng, [self.thing_by(rng, name, gap) for gap in rng.choice(GAPS, rng.integers(1, 4))], rng.integers(3))
        self.press_on(rng)

    @rule(rng=RNG)
    def worm_into_something_that_is_seen_badly(self, rng):
        self.come_to_rest(rng)
        self.take_away(rng, ["cart", *self.world.things])
        error, uncertainty = pick(rng, [(MARGIN, 0), (0.02, 0.02), (0.03, 0.03), (0.03, 0.03)])
        solid = self.solid_by(rng, self.some_bead(rng), uncertainty + 2 * MARGIN, pick(rng, SOLIDS[3:7]))
        self.put(rng, [Thing.of(rng, solid, error, uncertainty)])
        for _ in range(2):
            self.worm_in(rng)
        self.come_to_rest(rng)
        self.back_out(rng, self.solids[0], "a way out of a margin", resends=rng.random() < 0.5)

    @rule(rng=RNG, crossed=st.booleans())
    def put_like_things_by_a_link(self, rng, crossed):
        """They are stacked, or cross within one bounding box."""
        self.come_to_rest(rng)
        (error, uncertainty), gap = pick(rng, ERRORS[2:]), pick(rng, GAPS[1:])
        solid = self.solid_by(rng, self.some_bead(rng), gap + uncertainty, pick(rng, SOLIDS[:4]))
        solid = solid.moved(0.7 * solid.half[0] * solid.pose[:3, 0])
        twin = solid.mirrored() if crossed else solid.moved(2 * solid.half[2] * solid.pose[:3, 2])
        self.put(rng, [Thing.of(rng, each, error, uncertainty) for each in (solid, twin)])
        self.press_on(rng)

    @rule(rng=RNG)
    def put_something_to_touch_by_the_hand(self, rng):
        self.come_to_rest(rng)
        name = pick(rng, [name for name, bead in self.world.beads.items() if bead.body in self.arm.hand_bodies()])
        self.put(rng, [self.thing_by(rng, name, pick(rng, [0.004, 0.02]), touch=True)], rng.integers(2))
        self.press_on(rng)

    @precondition(lambda self: self.arm.gripper)
    @rule(rng=RNG, resets=st.booleans())
    def work_the_fingers(self, rng, resets):
        """Between two of their moves, any load is put down, and something is put where they are going."""
        if not self.cell.load and rng.random() < 0.3:
            self.pick_up(rng, in_motion=False)
        self.come_to_rest(rng)
        cell, finger = self.cell, pick(rng, [name for name in self.world.beads if name in self.world.growth])
        first, *others = np.where(cell.of_arm, cell.q, self.arm.sample(rng, 3))
        self.put(rng, [])
        for target in (first, others[0]):
            self.run(rng, 1.5, lambda q=target: {"position": q}, until=lambda q=target: (cell.q == q).all())
        self.put_down_any_load(rng)
        ahead = pick(rng, [first, others[1]])
        ball = Solid("sphere", (0.01,), matrix(self.where(finger, ahead)))
        self.put(rng, [Thing.of(rng, ball, *pick(rng, ERRORS[:6]))])
        if resets:
            cell.reset()
        self.run(rng, 0.3 + 40 * cell.dt, lambda: {"position": ahead}, resends=rng.random() < 0.3)

    @precondition(lambda self: self.has_toy)
    @rule(rng=RNG)
    def throw_the_toy_about(self, rng):
        """Nothing is claimed of a free object, and it takes nothing from the other claims."""
        for _ in range(3):
            self.shield.move("toy", self.where(pick(rng, self.links)) + rng.normal(0, 0.04, 3))
            self.run(rng, 0.1 + 3 * self.cell.dt, hostile(rng, self.cell))
        self.shield.move("toy", FAR_AWAY)

    @rule(rng=RNG, gap=st.sampled_from([None, 0.02, 0.1, 0.15]))
    def see_a_cloud(self, rng, gap):
        cell = self.cell
        if rng.random() < 0.7:
            self.come_to_rest(rng)
        self.take_away(rng, ["cloud", "cart", *self.solids[rng.integers(2) :]])
        cell.camera = Camera.random(rng) if gap or rng.random() < 0.5 else None
        if gap:
            grid = np.mgrid[-0.04:0.041:0.01, -0.04:0.041:0.01, 0:1].reshape(3, -1).T + np.array([0, 0, gap])
            points = self.where(self.some_bead(rng)) + Rotation.from_quat(rng.normal(size=4)).apply(grid)
            error = pick(rng, [0, MARGIN / 4, MARGIN / 2])
            cell.change(rng, new={"cloud": Thing.of(rng, Patch(points.reshape(9, 9, 3)), error, cell.camera.padding)})
        if cell.camera:
            cell.send_cloud(rng)
            self.drive(rng, resends=True, resets=False)
            self.make_a_move_that_has_room(rng, resends=True)

    # The cart.

    def bring_a_cart(self, rng, gap, errors):
        """Park it at a distance from the arm, with few other things about, so that the arm has room to move."""
        self.come_to_rest(rng)
        self.take_away(rng, ["cart", "cloud", *self.solids[rng.integers(2) :]])
        cell, (error, uncertainty) = self.cell, pick(rng, errors)
        places = self.where(self.some_bead(rng)) + np.outer(np.arange(1.2, 0, -0.002), unit(rng.normal(size=3)))
        apart = [
            np.linalg.norm(places[:, None] - points, axis=2).min(axis=1) - self.world.beads[name].radius
            for name, points in self.world.points([cell.q]).items()
        ]
        place = places[(np.min(apart, axis=0) < RADIUS + gap).argmax()]
        thing = Thing.of(rng, Solid("sphere", (RADIUS,), matrix(place)), error, uncertainty)
        cell.cart = Cart(thing, pick(rng, [0.2, 1.0]), pick(rng, [0, 0, 2]), cell.dt)
        cell.change(rng, new={"cart": thing})

    @rule(rng=RNG, then=st.sampled_from(["it sets off", "worm in", "back out"]))
    def park_a_cart(self, rng, then):
        """It stands by a link until the shield takes it for still."""
        cell, gap = self.cell, 0.003 if then == "back out" else pick(rng, [0.005, 0.015, 0.025, 0.05])
        if then != "it sets off":
            self.take_away(rng, self.solids)
        self.bring_a_cart(rng, gap, [(0, 0), (0, 0.005), (0.002, 0.002), (0.005, 0.005)])
        holding = functools.partial(dict, follow=cell.q)
        self.run(rng, cell.cart.time_to_stand, pick(rng, [standing(cell), holding]), resends=rng.random() < 0.2)
        if then == "it sets off":
            self.send_the_cart_off(rng, is_silent=False)
        elif then == "worm in":
            self.run(rng, 80 * cell.dt, worming(rng, cell))
        elif cell.has_settled and cell.dt > 0.01:  # it takes seconds
            self.back_out(rng, "cart", "a way out from a cart", BACKING_SPEED)

    @rule(rng=RNG, is_silent=st.booleans())
    def let_a_cart_come(self, rng, is_silent):
        self.bring_a_cart(rng, pick(rng, [0.03, 0.1, 0.2]), [(0, 0), (0, 0), (0.005, 0.005), (0, 0.02), (0.02, 0.02)])
        self.send_the_cart_off(rng, is_silent)

    @precondition(lambda self: self.cell.cart)
    @rule(rng=RNG, is_silent=st.booleans())
    def send_the_cart_off(self, rng, is_silent):
        """It heads for the arm, at full speed or creeping, while the scene is sent again or the shield is reset."""
        cell, cart = self.cell, self.cell.cart
        command = moving_at(rng, cell, pick(rng, [0.1, 1]) * rng.normal(size=len(cell.q)))
        self.run(rng, rng.uniform(0.01, 0.3), command)
        cart.is_silent, speed = is_silent, pick(rng, [0.999 * cart.max_speed] * 3 + [0.04])
        resends, resets = rng.random(2) < (0.5 if is_silent else 0.2)
        self.run(rng, min(0.25 / speed, 0.5 + 20 * cell.dt), command, resends, resets, speed)
        cart.is_silent = False

    # Being lost, and other mishaps.

    def stay_lost_or_go_on(self, rng):
        self.run(rng, 8 * self.cell.dt, hostile(rng, self.cell))
        if rng.random() < 0.8:
            self.cell.reset()

    @precondition(lambda self: self.cell.cart)
    @rule(rng=RNG, jumps=st.booleans())
    def lose_sight_of_the_cart(self, rng, jumps):
        if jumps:
            self.run(rng, 2 * self.cell.dt, hostile(rng, self.cell))  # the law may fail at one of them
            self.shield.move(self.cell.names["cart"], self.cell.cart.position + 1)
            self.cell.is_lost = True
        self.take_away(rng, ["cart"])
        self.stay_lost_or_go_on(rng)

    @rule(rng=RNG)
    def push_the_robot(self, rng):
        self.cell.is_lost = True
        self.cell.step(rng, hostile(rng, self.cell)(), measured=self.cell.q + 10)
        self.cell.last_measured = None if self.cell.late else self.cell.last_measured
        self.stay_lost_or_go_on(rng)

    @rule(calls=st.integers(1, 20), result=st.sampled_from([None, np.nan, -1e6]))
    def make_the_law_fail(self, calls, result):
        self.flaky.calls_left, self.flaky.result = calls, result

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

    # Loads.

    def put_down_any_load(self, rng):
        if self.cell.load:
            self.come_to_rest(rng)
            self.cell.detach(next(self.keys))

    @rule(rng=RNG, in_motion=st.booleans())
    def pick_up_or_put_down(self, rng, in_motion):
        cell = self.cell
        if cell.load:
            self.put_down_any_load(rng)
        else:
            self.pick_up(rng, in_motion and not (cell.late or cell.rate))  # where a late robot takes hold is not known
        self.drive(rng, resends=rng.random() < 0.5, resets=False)

    def pick_up(self, rng, in_motion):
        """If the arm is moving, something stands in the load's way."""
        self.take_away(rng, ["cart"])
        cell, holder, key = self.cell, pick(rng, self.links), next(self.keys)
        command = moving_at(rng, cell, rng.normal(size=len(cell.q))) if in_motion else standing(cell)
        if in_motion:
            self.run(rng, 0.3, command)
        else:
            self.come_to_rest(rng)
        body, place = self.world.beads[holder].body, self.where(holder) + 0.1 * unit(rng.normal(size=3))
        load = replace(pick(rng, LOADS), pose=matrix(place, Rotation.from_quat(rng.normal(size=4))))
        new = {key: Thing.of(rng, load)}
        if (way := self.way_of(body, place, cell.velocity)).any():
            new[next(self.keys)] = Thing.of(rng, Solid("sphere", (0.02,), matrix(place + 0.075 * unit(way))))
        cell.change(rng, self.solids[2:], new)
        cell.attach(key, holder)
        TALLY["loads taken in motion"] += cell.is_moving
        self.flaky.calls_left = math.inf
        self.run(rng, cell.dt, command)
        if cell.is_lost:
            self.stay_lost_or_go_on(rng)

    def way_of(self, body, place, move):
        """Return the velocity of a body's point that is at some place, for a velocity of the joints."""
        before, after = body_poses(self.arm, [self.cell.q, self.cell.q + 1e-6 * move])[body]
        return ((after - before) @ np.linalg.solve(before, [*place, 1]))[:3] / 1e-6

    @rule(rng=RNG)
    def lift_the_top_of_a_stack(self, rng):
        cell = self.cell
        self.put_down_any_load(rng)
        self.take_away(rng, ["cart", *self.world.things])
        self.come_to_rest(rng)
        holder, key = pick(rng, self.links[-2:]), next(self.keys)
        place, move = self.where(holder) + 0.11 * unit(rng.normal(size=3)), rng.normal(size=len(cell.q)) * cell.of_arm
        way = self.way_of(self.world.beads[holder].body, place, move)
        top = replace(LOADS[1], pose=matrix(place, facing(rng, unit(np.cross(way, rng.normal(size=3))))))
        below = Thing.of(rng, top.moved(-2 * top.size[0] * unit(way)), pick(rng, [0, 0, 1e-5, 0.001]))
        cell.change(rng, new={key: Thing.of(rng, top), (under := next(self.keys)): below})
        cell.attach(key, holder)
        move *= 0.04 / max(np.linalg.norm(way), 0.05)
        if progress.is_open(cell, move, in_any_version=True, leaving=under):
            run = functools.partial(self.run, rng, resends=rng.random() < 0.5)
            progress.demand(cell, run, move, "a lift off a stack", streams=rng.random() < 0.5)

    # Questions, and progress.

    @rule(rng=RNG)
    def ask_about_a_path(self, rng):
        cell, world = self.cell, self.world
        a, b = (cell.q + rng.normal(0, spread, len(cell.q)) for spread in (0.03, pick(rng, [0.1, 0.4])))
        is_clear, clearance = self.shield.is_clear(a, b), self.shield.clearance(cell.q)
        for pair, found in world.distances([cell.q, *np.linspace(a, b, 40)]).items():
            if pair.other in self.solids:
                terms, (here, *along) = world.terms(pair), found[world.version(pair.other)]
                assert min(along) >= terms.least(math.inf) or not is_clear, "is_clear admits too much"
                assert clearance <= max(here, 0) + DEPTH * (terms.touch_from is not None) + 1e-9, "clearance"

    @precondition(lambda self: not self.cell.cart)
    @rule(rng=RNG)
    def choose_among_chunks(self, rng):
        cell, self.flaky.calls_left = self.cell, math.inf
        chunks = cell.q + cell.dt * np.cumsum(cell.velocity + rng.normal(0, 0.3, (2, 6, len(cell.q))), axis=1)
        foreseen, _ = map(self.shield.preview, chunks)
        if not (self.arm.gripper and cell.measures_fingers):  # a preview has no measurements
            for row, setpoint in zip(chunks[0], foreseen):
                cell.step(rng, {"follow": row})
                assert (cell.q == setpoint.position).all(), "a preview is not what happens"
            TALLY["previews"] += 1
        self.drive(rng, resends=False, resets=False)

    @rule(rng=RNG, resends=st.booleans())
    def make_a_move_that_has_room(self, rng, resends):
        """Whatever is against the arm is first taken away, and must then not hold it."""
        cell = self.cell
        self.come_to_rest(rng)
        if (near := progress.near_things(cell)) or cell.cart:
            self.take_away(rng, ["cart", *sorted(near)])
        for length in (0.5, 0.3, 0.1, 0.03):
            move = length * unit(self.arm.sample(rng, 1)[0] - cell.q) * (cell.of_arm | (rng.random() < 0.5))
            if progress.is_open(cell, move, in_any_version=resends):
                assert self.shield.is_clear(cell.q, cell.q + move), "is_clear refuses a move that has room"
                run = functools.partial(self.run, rng, resends=resends)
                progress.demand(cell, run, move, "a move that has room", streams=rng.random() < 0.7)
                return


def play(number, arms=6):
    """Play a few sequences of rules. The same number gives the same ones."""
    options = settings(
        max_examples=4, stateful_step_count=12, deadline=None, database=None, phases=[Phase.generate],
        suppress_health_check=list(HealthCheck), report_multiple_bugs=False,
    )  # fmt: skip
    run_state_machine_as_test(seed(number)(lambda: AnyOrder(number, arms)), settings=options)
