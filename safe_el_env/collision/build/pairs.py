"""Which pairs need a barrier, and how finely their links must be covered."""

from collections.abc import Callable

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.covers import CENTER_BLOCKED, FREE, Covers
from safe_el_env.formats.geometry import transform
from safe_el_env.robot.kinematics import Kinematics
from safe_el_env.scene.pairs import TOUCH

# The share of its contact-free poses that a pair's covers may block: before it gets balls of its own,
# if it can; and otherwise before its covers are refined.
EXACT_WASTE, WASTE = 0.04, 0.15


def never_touches(pair: Covers, samples: Array, budget: int = 6000) -> bool:
    """Try to prove, by bisecting the joint ranges, that the gap of a single pair is never negative."""
    if (pair.gaps(samples, 1e-9) < 0).any():
        return False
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


def stay_level(kinematics: Kinematics, body_a: int, a: list[Array], body_b: int, b: list[Array] | None) -> bool:
    """Try to prove that two solids lie at different heights along a direction in which no joint can move them.

    That holds for a turret over the floor, or the links of a SCARA, however large they are and at any joint values.
    `a` and `b` are the corners of each hull, in their bodies' frames. A `b` of None is the floor.
    """
    robot = kinematics.robot
    poses, between = kinematics.poses(np.mean(robot.span(), axis=0)), {*robot.chain(body_a)} ^ {*robot.chain(body_b)}
    axes = [(poses[i, :3, :3] @ robot.bodies[i].axis, robot.bodies[i].prismatic) for i in sorted(between)]

    def heights(body: int, hulls: list[Array], up: Array) -> Array:
        along = [transform(poses[body], corners) @ up for corners in hulls]
        return np.array([[each.min(), each.max()] for each in along])

    def gap(up: Array) -> float:
        ours, theirs = heights(body_a, a, up), np.array([[-np.inf, 0.0]]) if b is None else heights(body_b, b, up)
        apart = np.maximum(ours[:, :1] - theirs[:, 1], theirs[:, 0] - ours[:, 1:]).min()
        # Axes that are off by `tilt` in all turn `up` by twice that at most in any body's frame, and a slide's
        # direction by three times. Each side is no longer than the reach, and a slide travels twice its length.
        tilt = sum(abs(axis @ up) if slides else np.linalg.norm(np.cross(axis, up)) for axis, slides in axes)
        return float(apart - 12 * tilt * kinematics.reach[1])

    turning = [axis for axis, slides in axes if not slides]
    ups = [np.eye(3)[2]] if b is None else turning[:1] or [*poses[body_a, :3, :3].T, *poses[body_b, :3, :3].T]
    return max(map(gap, ups)) > TOUCH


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
