"""The check that a straight move of the joints keeps every gap. docs/proof.md has the argument.

For a move D and s in [0, 1], each sphere and convex piece have

    gap(q + s D) >= gap(q) + s slope - s^2 bend,

where slope = gradient.D, and `bend` bounds half the acceleration of the sphere's centre.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import add, cross, dot, norm, rotate, vec
from safe_el_env.covers.covers import Covers
from safe_el_env.covers.search import Geometry, most_change, node_gap, place, push_children, relative_motion, room
from safe_el_env.robot.kinematics import move_bodies, relative_pose, world_point

STILL = 0.5  # s; an obstacle that has stood this long against the arm lets it back out


class Sweep(NamedTuple):
    """What the check needs beside the geometry, with working memory.

    Attributes:
        chains: For each pair, the bodies whose joints lie between its trees, from a's end; then zeros.
        sightings: One for each of the geometry's `poses`.
        pinned: A gap below max_speed times this leaves no time for any move.
        shortest_leg: A check that gains less than this share of the move at a time gives up.
    """

    chains: Array
    sightings: Array
    pinned: float
    shortest_leg: float
    at: Array
    proved: Array


def new_sweep(covers: Covers, sightings: Array, dt: float, shortest_leg: float = 0.02) -> Sweep:
    robot = covers.kinematics.robot
    chain = [robot.chain(body) for body in range(len(robot.bodies))] + [[]] * len(covers.poses)
    chains = np.zeros((len(covers.pairs), len(robot.bodies)), dtype=np.int64)
    for row, a, b in zip(chains, covers.pairs["body_a"].tolist(), covers.pairs["body_b"].tolist()):
        between = [i for i in reversed(chain[a]) if i not in chain[b]] + [i for i in chain[b] if i not in chain[a]]
        row[: len(between)] = between
    return Sweep(chains, sightings, 4 * dt, shortest_leg, np.zeros(covers.levers.shape[1]), np.zeros(len(chains)))


@inlined
def stands_still(sighting: Any) -> bool:
    return sighting.still_for >= STILL > sighting.age


@inlined
def _bend(geometry: Geometry, pair: Any, chain: Array, move: Array) -> float:
    """Bound half the acceleration, in b's frame, of the centre of any node of a, all along the move.

    Taking the joints from a's end, `travel` bounds how fast those so far move the centre. A further
    revolute joint, turning by `turn` at a distance of at most `lever`, adds turn^2 lever + 2 turn travel.
    """
    root = geometry.nodes[pair.a]
    center = world_point(geometry.frames[pair.body_a], vec(root.center))
    extent = math.sqrt(3.0) * root.spread  # a node's centre is within the cube round the leaves' centres
    travel = acceleration = 0.0
    for body in chain:
        if body == 0:
            break
        joint, frame = geometry.joints[body], geometry.frames[body]
        turn = abs(joint.ratio * move[joint.source])
        if joint.prismatic:
            travel += turn
        else:
            lever = norm(add(vec(frame.sweep), cross(vec(frame.spin), center))) + extent + travel
            acceleration += turn * (turn * lever + 2 * travel)
            travel += turn * lever
    return acceleration / 2


@inlined
def _first_zero(spare: float, slope: float, bend: float) -> float:
    """Return the greatest s up to which spare + s slope - s^2 bend >= 0."""
    if spare < 0:
        return 0.0
    root = math.sqrt(slope**2 + 4 * bend * spare)
    if slope < 0:
        return 2 * spare / (root - slope)
    return (slope + root) / (2 * bend) if bend > 0 else math.inf


@kernel
def _proved_share(
    geometry: Geometry, sweep: Sweep, k: int, move: Array, start: float, duration: float
) -> tuple[float, float]:
    """Return how much of the move from `start` on keeps the gaps of pair k, and a lower bound on its gap there."""
    nodes, stack, pair = geometry.nodes, geometry.stack, geometry.pairs[k]
    first, second = geometry.frames[pair.body_a], geometry.frames[pair.body_b]
    rotation, shift = relative_pose(first, second)
    omega, drift = relative_motion(first, second, pair.is_self != 0)
    bend = _bend(geometry, pair, sweep.chains[k], move)
    grown, growth, may_back_out = 0.0, pair.max_speed * duration, True
    if pair.max_speed > 0:  # it may be anywhere that it has had time to get to
        sighting = sweep.sightings[pair.body_b - len(geometry.joints)]
        grown, may_back_out = pair.max_speed * sighting.age + start * growth, stands_still(sighting)
    share, clear = 1 - start, math.inf
    stack[0], stack[1], top = pair.a, pair.b, 2
    while top:
        top -= 2
        i, j = stack[top], stack[top + 1]
        a, b = nodes[i], nodes[j]
        x = add(shift, rotate(rotation, vec(a.center)))
        gap, _, away = node_gap(pair, a, b, x)
        slope, is_leaf = dot(away, add(drift, cross(omega, x))), not (a.left or b.left)
        spare = gap - grown if pair.max_speed > 0 else room(pair, gap, is_leaf)
        if spare < 0 or spare + share * (slope - growth - share * bend) < 0:
            if not is_leaf:
                top = push_children(nodes, i, j, rotation, away, stack, top, False)
                continue
            if may_back_out and spare < pair.max_speed * sweep.pinned:  # no deeper than it is, or started
                share = min(share, _first_zero(max(gap + pair.depth, 0.0) if gap < 0 else 0.0, slope, bend))
            else:
                share = min(share, _first_zero(spare, slope - growth, bend))
            if share < min(sweep.shortest_leg, 1 - start):
                return 0.0, -math.inf
        clear = min(clear, gap)
    return share, clear


@kernel
def clear_share(geometry: Geometry, sweep: Sweep, q: Array, move: Array, duration: float) -> float:
    """Return up to what s every gap is proved to hold from q to q + s move, which is reached by s `duration`.

    The bend grows with the square of the length, so a long move is proved in legs.
    """
    pairs, proved, start = geometry.pairs, sweep.proved, 1.0
    for k in range(len(pairs)):
        is_far = pairs[k].max_speed == 0 and geometry.clear[k] >= most_change(geometry, k, move)
        proved[k] = 1.0 if is_far else 0.0
        start = min(start, proved[k])
    while start < 1:
        for j in range(len(q)):
            sweep.at[j] = q[j] + start * move[j]
        place(geometry, sweep.at)
        move_bodies(geometry.joints, move, geometry.frames)
        end = 1.0
        for k in range(len(pairs)):
            if proved[k] <= start:
                share, clear = _proved_share(geometry, sweep, k, move, start, duration)
                if share == 0:
                    return start
                if start == 0:
                    geometry.clear[k] = max(geometry.clear[k], clear)
                proved[k] = 1.0 if share >= 1 - start else start + share
            end = min(end, proved[k])
        start = end
    return 1.0
