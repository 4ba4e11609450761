"""Moves that exact distances show to be open, which the shield therefore has to make."""

import math

import numpy as np

from tests.proof.commands import NUDGE, around
from tests.proof.promises import TALLY
from tests.proof.truth import unit

ROOM = 0.01  # beyond the margin, the uncertainty and the covers
OVERRUN = 1.25  # the path is cleared this far, since a stream's stop reaches beyond its setpoint
SAMPLES = 21


def near_things(cell):
    """Return the names of the things that leave the arm no room where it is."""
    gaps = cell.world.gaps([cell.q], cell.now.span, in_any_version=True)
    return {pair.other for pair, gap in gaps.items() if gap[0] < 2 * ROOM} & cell.world.things.keys()


def _draws_away(world, pair, points):
    """Return whether each point of a bead goes well away from a thing, for as long as it is near."""
    terms, travel = world.terms(pair), np.linalg.norm(np.diff(points, axis=0), axis=2)
    apart = np.array([each.distances(points)[pair.part] for each in world.things[pair.other].versions])
    is_near = apart[:, 1:] - world.beads[pair.bead].radius < terms.margin + terms.standout + ROOM + travel
    return not world.has_finger(pair) and (np.diff(apart, axis=1) >= 0.7 * travel)[is_near].all()


def is_open(cell, move, in_any_version=False, leaving=None):
    """Return whether a straight move has room, but for drawing away from the thing that it is `leaving`."""
    world, path = cell.world, np.linspace(cell.q, cell.q + OVERRUN * move, SAMPLES)
    if (path < cell.arm.lower).any() or (path > cell.arm.upper).any():
        return False
    span = np.array([np.minimum(cell.now.span[0], path[-1]), np.maximum(cell.now.span[1], path[-1])])
    points = world.points(path)
    strides = {name: np.linalg.norm(np.diff(each, axis=0), axis=2).max() for name, each in points.items()}
    return all(
        gaps.min() >= ROOM + (strides[pair.bead] + strides.get(pair.other, 0.0)) / 2
        or (pair.other == leaving and _draws_away(world, pair, points[pair.bead]))
        for pair, gaps in world.gaps(path, span, in_any_version).items()
    )


def way_out(cell, key):
    """Return an open move that takes the nearest link straight away from a thing that it is against, or None.

    A cart lets the arm back out only from inside its margin.
    """
    world, qs = cell.world, around(cell)
    pair, found = min(
        ((x, found) for x, found in world.distances(qs).items() if x.other == key), key=lambda x: x[1].min()
    )
    middle = world.points(qs)[pair.bead].mean(axis=1)
    jacobian, slope = ((x[1:] - x[0]).T * cell.of_arm / NUDGE for x in (middle, found.mean(axis=0)))
    move = 0.06 * unit(np.linalg.pinv(jacobian.T @ jacobian, rcond=1e-3) @ slope)
    is_inside = found[:, 0].max() < world.terms(pair).margin + world.terms(pair).standout * (key != "cart")
    return move if is_inside and move.any() and is_open(cell, move, in_any_version=True, leaving=key) else None


def _duration(cell, move, speed):
    """Return the time for a move along half a cosine, at up to `speed` and half of each limit."""
    shield, arm, length = cell.shield, cell.arm, np.linalg.norm(move[cell.of_arm])
    at_full_speed = max(length / min(shield.max_speed / 2, speed), *(2 * np.abs(move) / arm.max_velocity))
    squared = max(length / shield.max_acceleration, *(np.abs(move) / arm.max_acceleration))
    return max(math.pi / 2 * at_full_speed, math.pi * math.sqrt(squared), 4 * cell.dt)


def demand(cell, run, move, what, streams, speed=math.inf):
    """Have a move made by `run`, which takes a number of seconds, a command and a test for being done.

    A stream arrives exactly. A law may steer a `position`, and take its time over the end of it.
    """
    start, duration = cell.q, _duration(cell, move, speed)
    run(cell.dt, lambda: {"follow": start})  # or the shaper would first run down a command that was blocked
    if (cell.q != start).any():  # it does that anyway if the shield was stopping, and the move is no longer known open
        return
    began = cell.time

    def command():
        share = (1 - math.cos(math.pi * min((cell.time + cell.dt - began) / duration, 1))) / 2
        return {"follow": start + share * move} if streams else {"position": start + move}

    def share_left():
        return np.linalg.norm(start + move - cell.q) / np.linalg.norm(move)

    def has_arrived():
        return share_left() <= (1e-9 if streams else 0.25)

    run(2 * duration + 1, command, until=has_arrived)
    assert has_arrived(), f"frozen: {share_left():.0%} of {what} is left, after {command()}"
    TALLY[what] += 1
