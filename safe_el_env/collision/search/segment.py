"""The check that a straight move of the joints keeps every gap. docs/proof.md has the argument.

For a move D and s in [0, 1], each sphere and convex piece have

    gap(q + s D) >= gap(q) + s slope - s^2 bend,

where slope = gradient.D, and `bend` bounds half the acceleration of the sphere's centre.

From tick to tick the move hardly changes. So the check tries to prove a little more than it must, and passes over
a pair until the move's ends have shifted enough to use that up.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import add, cross, dot, norm, rotate, vec
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.search import geometry as searches
from safe_el_env.collision.search.geometry import Geometry, begin_search, most_change, node_gap, place, push_children
from safe_el_env.collision.search.room import level_room, room
from safe_el_env.robot.kinematics import move_bodies, relative_pose

AHEAD = 8  # the check tries to prove enough for this many more shifts like the last


class Sweep(NamedTuple):
    """What the check needs beside the geometry, with working memory.

    Attributes:
        chains: For each pair, the bodies whose joints lie between its trees, from a's end; then zeros.
        middle: The arm's frames with each joint in the middle of its range.
        shortest_leg: A check that gains less than this share of the move at a time gives up.
        most_ahead: The most, in metres, that it tries to prove beyond the need.
        ends: The two ends of the last move.
        shift: How far each joint is from that move, at either end of this one.
        blocker: The last pair that cut a move short, and the piece of it that did. It is only reported.
    """

    chains: Array
    middle: Array
    shortest_leg: float
    most_ahead: float
    ends: Array
    shift: Array
    at: Array
    proved: Array
    blocker: Array


def new_sweep(covers: Covers, shortest_leg: float, most_ahead: float) -> Sweep:
    robot = covers.kinematics.robot
    chain = [robot.chain(body) for body in range(len(robot.bodies))] + [[]] * len(covers.poses)
    chains = np.zeros((len(covers.pairs), len(robot.bodies)), dtype=np.int64)
    for row, a, b in zip(chains, covers.pairs["body_a"].tolist(), covers.pairs["body_b"].tolist()):
        between = [i for i in reversed(chain[a]) if i not in chain[b]] + [i for i in chain[b] if i not in chain[a]]
        row[: len(between)] = between
    n = covers.levers.shape[1]
    memory = np.zeros((2, n)), np.zeros(n), np.zeros(n), np.zeros(len(chains)), np.full(2, -1)
    return Sweep(chains, covers.kinematics.frames(np.mean(robot.span(), axis=0)), shortest_leg, most_ahead, *memory)


@inlined
def _bend(geometry: Geometry, pair: Any, chain: Array, move: Array) -> tuple[float, float]:
    """Bound half the acceleration of a point of a, in b's frame, all along the move.

    Taking the joints from a's end, `travel` bounds how fast those so far move the point. A further
    revolute joint, turning by `turn` at a distance of at most `lever`, adds turn^2 lever + 2 turn travel.

    It is given as the bound at the origin of a's body, and what each metre from there adds to it.
    """
    origin = vec(geometry.frames[pair.body_a].origin)
    travel = acceleration = travel_a_metre = acceleration_a_metre = 0.0
    for body in chain:
        if body == 0:
            break
        joint, frame = geometry.joints[body], geometry.frames[body]
        turn = abs(joint.ratio * move[joint.source])
        if joint.prismatic:
            travel += turn
            continue
        lever = norm(add(vec(frame.sweep), cross(vec(frame.spin), origin))) + travel
        lever_a_metre = 1 + travel_a_metre
        acceleration += turn * (turn * lever + 2 * travel)
        acceleration_a_metre += turn * (turn * lever_a_metre + 2 * travel_a_metre)
        travel += turn * lever
        travel_a_metre += turn * lever_a_metre
    return acceleration / 2, acceleration_a_metre / 2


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
    geometry: Geometry, sweep: Sweep, k: int, move: Array, start: float, late: float, duration: float
) -> float:
    """Return how much of the move from `start` on keeps the gaps of pair k. From 0, it renews the known gaps."""
    nodes, stack, pair = geometry.nodes, geometry.stack, geometry.pairs[k]
    first, second = geometry.frames[pair.body_a], geometry.frames[pair.body_b]
    rotation, shift = relative_pose(first, second)
    omega, drift = searches.relative_motion(first, second, pair.is_self != 0)
    least_bend, bend_a_metre = _bend(geometry, pair, sweep.chains[k], move)
    speed = 0.0 if pair.holds else pair.max_speed  # b may be anywhere that it has had time to get to
    age = geometry.sightings[pair.body_b - len(geometry.joints)].age if speed > 0 else 0.0
    grown, growth = speed * (age + late + start * duration), speed * duration
    remembers = start == 0 and pair.max_speed == 0 and pair.depth == 0
    wanted = min(AHEAD * most_change(geometry, k, sweep.shift), sweep.most_ahead) if remembers else 0.0
    share, clear, clear_ahead, top = 1 - start, math.inf, math.inf, begin_search(geometry, pair.a, pair.b)
    while top:
        top -= 2
        i, j = stack[top], stack[top + 1]
        a, b = nodes[i], nodes[j]
        x = add(shift, rotate(rotation, vec(a.center)))
        gap, _, away = node_gap(pair, a, b, x)
        slope, is_leaf = dot(away, add(drift, cross(omega, x))), not (a.left or b.left)
        bend = least_bend + bend_a_metre * norm(vec(a.center))
        spare = gap - grown
        if speed == 0 and is_leaf:
            spare = room(geometry, k, gap, j, x, is_leaf)
            spare = max(spare, level_room(geometry, sweep.middle, pair, a, b, gap)) if gap < 0 else spare
        elif pair.is_self:
            spare += pair.depth
        least = min(spare, spare + share * (slope - growth - share * bend))
        if least < wanted:
            if not is_leaf:
                top = push_children(nodes, i, j, rotation, away, stack, top, False)
                continue
            wanted = 0.0  # that much is not to be had
        if least < 0:
            share = min(share, _first_zero(spare, slope - growth, bend))
            if share < min(sweep.shortest_leg, 1 - start):
                sweep.blocker[0], sweep.blocker[1] = k, j
                return 0.0
        clear, clear_ahead = min(clear, gap), min(clear_ahead, least)
    if start == 0:
        geometry.clear[k] = max(geometry.clear[k], clear)
    if remembers and share == 1 and clear >= 0:
        geometry.clear_ahead[k] = clear_ahead
    return share


@inlined
def _is_known_clear(geometry: Geometry, k: int, move: Array) -> bool:
    is_far = geometry.clear[k] >= most_change(geometry, k, move)
    return geometry.pairs[k].max_speed == 0 and (is_far or geometry.clear_ahead[k] >= 0)


@inlined
def _shift_to(geometry: Geometry, sweep: Sweep, q: Array, move: Array) -> None:
    """Make `clear_ahead` hold for a new move. No point of it is further from the last move than its ends are."""
    for j in range(len(q)):
        sweep.shift[j] = max(abs(q[j] - sweep.ends[0, j]), abs(q[j] + move[j] - sweep.ends[1, j]))
        sweep.ends[0, j], sweep.ends[1, j] = q[j], q[j] + move[j]
    for k in range(len(geometry.pairs)):
        geometry.clear_ahead[k] -= most_change(geometry, k, sweep.shift)


@kernel
def clear_share(geometry: Geometry, sweep: Sweep, q: Array, move: Array, late: float, duration: float) -> float:
    """Return up to what s every gap is proved to hold from q to q + s move, which is passed by `late` + s `duration`.

    The bend grows with the square of the length, so a long move is proved in legs.
    """
    _shift_to(geometry, sweep, q, move)
    proved, start = sweep.proved, 1.0
    for k in range(len(proved)):
        proved[k] = 1.0 if _is_known_clear(geometry, k, move) else 0.0
        start = min(start, proved[k])
    while start < 1:
        for j in range(len(q)):
            sweep.at[j] = q[j] + start * move[j]
        place(geometry, sweep.at)
        move_bodies(geometry.joints, move, geometry.frames)
        end = 1.0
        for k in range(len(proved)):
            if proved[k] <= start:
                share = _proved_share(geometry, sweep, k, move, start, late, duration)
                if share == 0:
                    return start
                proved[k] = 1.0 if share >= 1 - start else start + share
            end = min(end, proved[k])
        start = end
    return 1.0
