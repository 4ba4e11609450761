"""Which pairs must stay apart, and how finely the links must be covered for that."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.covers.covers import CENTER_BLOCKED, FREE, Covers
from safe_el_env.covers.patches import SKIN
from safe_el_env.scene.model import FLOOR, Scene

Pair = tuple[str, str]
RIGID, NEIGHBOURS, TOUCHING, BY_USER = "rigidly joined", "neighbours", "always touching", "in ignore_pairs"
TOUCH = 2 * SKIN  # what the physics calls contact between two meshes
# The share of its contact-free poses that a pair's covers may block: before it gets balls of its own,
# if it can; and otherwise before its covers are refined.
EXACT_WASTE, WASTE = 0.04, 0.15


def all_pairs(scene: Scene) -> Iterator[tuple[Pair, str | None]]:
    """Yield each pair of a link and something else, with the reason, if any, to leave it out unseen."""
    robot = scene.robot
    links = sorted(robot.links, key=lambda link: -link.body)  # the links that move most come first
    world = [*(obstacle.name for obstacle in scene.obstacles), *([FLOOR] if scene.floor else [])]
    for link, name in itertools.product([link for link in links if link.body], world):
        yield (link.name, name), BY_USER if frozenset((link.name, name)) in scene.ignore_pairs else None
    for a, b in itertools.combinations(links, 2):
        key = frozenset((a.name, b.name))
        adjacent = NEIGHBOURS if key in robot.neighbours and key not in scene.check_pairs else None
        yield ((a.name, b.name), RIGID if a.body == b.body else BY_USER if key in scene.ignore_pairs else adjacent)


def never_touches(pair: Covers, budget: int = 6000) -> bool:
    """Try to prove, by bisecting the joint ranges, that the gap of a single pair is never negative."""
    low, high = pair.kinematics.robot.span()
    centers, half = ((low + high) / 2)[None], (high - low) / 2
    while len(centers) <= budget:
        budget -= len(centers)
        states = pair.classify(centers, half)
        if states.max() == FREE or states.max() >= CENTER_BLOCKED:
            return bool(states.max() == FREE)
        step = np.eye(len(half))[(pair.levers[0] * half).argmax()] * half / 2
        centers, half = (np.vstack([centers[states != FREE] + step, centers[states != FREE] - step]), half - step)
    return False


def room_needed(gaps: Array, fatness: float, distances: Callable[[int], list[Array]]) -> list[Array]:
    """Judge a pair by its covers' `gaps` in sampled poses.

    `fatness` is the most by which those understate the clearance, and `distances(i)` gives the true
    distance, in pose i, from each side's surface points to the other side.

    Returns:
        For each side, how much room each of its points has in the poses that ought to be admitted;
        or nothing, if finer covers are not needed or would not help.
    """
    doubtful, clear = np.flatnonzero((gaps < 0) & (gaps > -fatness)), int((gaps >= 0).sum())
    if len(doubtful) <= WASTE * (len(doubtful) + clear):
        return []
    measured = [(min(side.min() for side in sides), sides) for sides in map(distances, doubtful.tolist())]
    wasted = sorted((each for each in measured if each[0] > TOUCH), key=lambda each: each[0])
    admitted = [sides for _, sides in wasted[int(WASTE * (len(wasted) + clear)) :]]
    return [np.min(side, axis=0) for side in zip(*admitted)]
