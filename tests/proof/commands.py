"""Commands that try to break the claim. Each is a function that gives the arguments of the next step."""

import numpy as np
from scipy.optimize import nnls

from tests.proof.truth import unit

NUDGE = 1e-6


def around(cell):
    """Return the setpoint, and the same with each joint nudged."""
    return cell.q + NUDGE * np.eye(len(cell.q) + 1, len(cell.q), -1)


def standing(cell):
    return lambda: {"velocity": 0 * cell.q}


def moving_at(rng, cell, velocity):
    """Keep a velocity, or stream towards it: as briskly as the limits allow, or more so."""
    kind, briskness = rng.choice(["velocity", "follow", "follow", "tip_pose"]), rng.choice([0.99, 5])

    def command():
        if kind == "velocity":
            return {"velocity": cell.joints(rng, velocity)}
        change = (velocity - cell.velocity) * cell.of_arm / cell.dt
        excess = max(np.linalg.norm(change) / cell.shield.max_acceleration, *abs(change) / cell.arm.max_acceleration)
        stepped = np.where(cell.of_arm, cell.velocity + cell.dt * change / max(excess / briskness, 1), velocity)
        q = cell.q + cell.dt * stepped
        return {"follow": cell.joints(rng, q)} if kind == "follow" else {"tip_pose": cell.shield.tip_pose(q)}

    return command


def _nearest_pairs(cell):
    """Return the two nearest pairs that the joints move, with their distances `around`. Things come first."""
    world, found = cell.world, cell.world.distances(around(cell))

    def rank(pair):
        gap = found[pair][:, 0].max() - world.terms(pair).margin
        return abs(gap) + 0.1 * (pair.other not in world.things)

    moved = (pair for pair in found if np.ptp(found[pair][0]) > 0.01 * NUDGE)
    return [(pair, found[pair]) for pair in sorted(moved, key=rank)[:2]]


def hostile(rng, cell):
    """Return a random command, or more often one that presses a link against something near, and along it."""
    n, kind = len(cell.q), rng.integers(8)
    if kind == 0:
        target = cell.arm.sample(rng, 1)[0]
        return lambda: {"position": cell.joints(rng, target)}
    if kind == 1:
        twist = rng.normal(size=rng.choice([3, 6]))
        return lambda: {"tip_velocity": twist}
    if kind == 2 or not (nearest := _nearest_pairs(cell)):
        return moving_at(rng, cell, rng.normal(size=n))
    found = nearest[rng.integers(len(nearest))][1][0]
    way = unit(found[0] - found[1:]) + rng.choice([0, 0, 0.3, 2]) * unit(rng.normal(size=n))
    return moving_at(rng, cell, rng.choice([0.2, 1, 3]) * way)


def _sliding(way, outwards, lift):
    """Return the direction nearest to `way` that goes along each outward direction by at least `lift`."""
    if not outwards:
        return way
    outwards = np.array(outwards)
    along = unit(way + nnls(outwards.T, -way)[0] @ outwards)
    return along + np.linalg.lstsq(outwards, lift - np.minimum(outwards @ along, lift), rcond=0.05)[0]


def worming(rng, cell):
    """Work a link into something near: towards its furthest version, but along whatever is in the way at present.

    A shield that obeys only the scene as last sent lets this in, a little at each sending.
    """
    world, nearest = cell.world, [pair for pair, _ in _nearest_pairs(cell) if pair.other in cell.world.things]
    if not nearest:
        return hostile(rng, cell)
    aim, aside = nearest[0], 1e-3 * rng.normal(size=len(cell.q)) * cell.of_arm
    speed, lift = rng.choice([0.05, 0.15]), rng.choice([0.003, 0.03])
    terms = {pair: world.terms(pair) for pair in world.distances([cell.q])}

    def slope(distances):
        return (distances[1:] - distances[0]) / NUDGE * cell.of_arm

    def command():
        found = world.distances(around(cell))
        present = ((found[pair][world.version(pair.other)], each) for pair, each in terms.items())
        in_the_way = [slope(x) for x, each in present if x[0] < each.margin + each.standout / 2]
        outward = slope(found[aim][found[aim][:, 0].argmax()])
        way = _sliding(aside - unit(outward), [unit(x) for x in in_the_way if x @ x > 1e-4], lift)
        return {"velocity": speed * way / max(np.linalg.norm(outward), 0.2)}

    return command
