"""What the rules of the test of any order are made of."""

import functools
import itertools
import math
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from tests.proof import progress
from tests.proof.cell import Cell, Flaky
from tests.proof.commands import standing
from tests.proof.scenes import ERRORS, SOLIDS, scene_of
from tests.proof.truth import matrix, unit
from tests.proof.world import MARGIN, Thing

FRAME = 0.03  # s between two sendings of the scene


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


class User:
    """Sets up a random cell, drives its arm, and puts things in its way."""

    def set_up(self, rng, arms):
        """Take a gantry, or one of the first few random arms."""
        self.flaky, self.keys = Flaky(), (f"solid {i}" for i in itertools.count())
        law = pick(rng, ["smooth", "standard", "none", self.flaky])
        dt, late = pick(rng, [1 / 240, 1 / 60, 1 / 30, 1 / 30, 0.1, 0.1]), pick(rng, [0, 0, 3])
        arm = pick(rng, [-1, -2]) if rng.random() < 0.3 else pick(rng, range(arms))
        acceleration = None if arm >= 0 and arm % 6 >= 4 else pick(rng, [2.0, 6.0, 20.0])  # or the joints' own alone
        self.has_toy = arm < 0 or arm % 3 > 0
        measures_fingers, detour = rng.random(2) < 0.5
        (own,) = rng.spawn(1)
        rate, self_margin = pick(own, [None, None, math.ceil(100 * dt) / dt]), pick(own, [None, None, MARGIN / 2])
        self.cell = Cell(scene_of(arm), dt, late, law, acceleration, measures_fingers, detour, rate, self_margin)
        self.shield, self.arm, self.world = self.cell.shield, self.cell.arm, self.cell.world
        self.links = [name for name in self.world.beads if name not in self.world.growth]
        self.cell.reset(self.arm.sample(rng, 1)[0])

    @property
    def solids(self):
        return [key for key in self.world.things if key not in ("cart", "cloud")]

    def where(self, name, q=None):
        """Return the world position of a bead's middle at q, or as the robot has it."""
        return self.world.points([self.cell.robot_q if q is None else q])[name][0].mean(axis=0)

    def some_bead(self, rng):
        """The first two bodies have little freedom."""
        return pick(rng, [name for name, bead in self.world.beads.items() if bead.body > 2])

    def run(self, rng, seconds, command, resends=False, resets=False, cart_speed=0.0, until=lambda: False):
        cell = self.cell
        is_measured = cell.measures_fingers if self.arm.gripper else rng.random() < 0.5
        for step in range(math.ceil(seconds / cell.dt)):
            if resends and step % math.ceil(FRAME / cell.dt) == 0:
                cell.send_frame(rng)
            cart_velocity = None
            if cart_speed:
                ways = np.hstack(list(self.world.points([cell.robot_q]).values()))[0] - cell.cart.position
                cart_velocity = cart_speed * unit(ways[np.linalg.norm(ways, axis=1).argmin()])
            cell.step(rng, command(), cell.measure(rng) if is_measured else None, cart_velocity)
            if until():
                break
            if resets and rng.random() < 0.15:
                cell.reset()
        cell.check()

    def come_to_rest(self, rng):
        cell = self.cell
        if not cell.has_settled:
            self.run(rng, 0.5 if cell.cart else 3, standing(cell), until=lambda: cell.has_settled)
        # The law may go on giving way to a cart, or creep back from beyond a limit without ever arriving.
        if not cell.has_settled or cell.is_lost:
            cell.reset()

    def back_out(self, rng, key, what, speed=math.inf, resends=False):
        if (move := progress.way_out(self.cell, key)) is not None:
            progress.demand(self.cell, functools.partial(self.run, rng, resends=resends), move, what, True, speed)

    def solid_by(self, rng, name, gap, solid):
        """Return a solid whose lowest face or point is at a distance from a bead."""
        rotation = Rotation.from_quat(rng.normal(size=4))
        points, up = self.world.points([self.cell.q])[name][0], rotation.apply([0, 0, 1])
        middle = points[(points @ up).argmax()] + (self.world.beads[name].radius + gap + solid.half[2]) * up
        return replace(solid, pose=matrix(middle, rotation))

    def thing_by(self, rng, name, gap, touch=False):
        error, uncertainty = pick(rng, ERRORS)
        solid = self.solid_by(rng, name, gap + uncertainty, pick(rng, SOLIDS))
        return Thing.of(rng, solid, error, uncertainty, touch)

    def put(self, rng, things, keeps=0):
        """Replace all but the newest solids by some things."""
        gone = self.solids[: max(len(self.solids) - keeps, 0)]
        self.cell.change(rng, gone, {next(self.keys): thing for thing in things})

    def take_away(self, rng, keys):
        cell = self.cell
        cell.check()
        cell.cart = None if "cart" in keys else cell.cart
        cell.change(rng, keys)
        if "cloud" in keys:
            self.shield.set_points([])
