"""The rows that link covers give: one for each sphere and piece, of which only the broken ones are ever listed."""

import math
from typing import Any

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import Vec, add, assign, clamp, cross, dot, inner, norm, rotate, sub, vec
from safe_el_env.collision.nodes import BOUNDS, PLANE
from safe_el_env.collision.search import geometry as searches
from safe_el_env.collision.search.geometry import Geometry, begin_search, center_in_b, node_gap, push_children
from safe_el_env.collision.search.room import room
from safe_el_env.laws.constraints import NO_KEY, Rows
from safe_el_env.laws.settings import closing_limit
from safe_el_env.robot.kinematics import relative_pose

LEAD = 0.3  # s; a law leaves a moving obstacle the room that it covers in this time
EVASION = 0.2  # the length of an evasive row's normal: enough to overrule the command, but not the other rows
# The last metres of a core's gap count this many times more, or the reserve would lift a sliding hand off the surface.
PRESSING_ROOM, FIRMNESS = 0.001, 4.0
# How far a search has come: the top of its stack, and a bound on the gaps that it has passed.
Search = tuple[int, float]


@inlined
def pair_limit(settings: Any, pair: Any, spare: float) -> float:
    """Return how fast, in metres a second, some room between a pair may close."""
    spare += FIRMNESS * clamp(spare, 0.0, PRESSING_ROOM) if pair.touches else 0.0
    return (closing_limit(settings, spare / pair.lever) - pair.reserve) * pair.lever


@inlined
def _standoff(pair: Any, frames: Array) -> float:
    return pair.standoff + LEAD * norm(vec(frames[pair.body_b].velocity)) if pair.max_speed > 0 else 0.0


@inlined
def _key(geometry: Geometry, k: int, i: int, j: int) -> int:
    return (i * len(geometry.nodes) + j) * len(geometry.pairs) + k


@inlined
def parts_of_key(geometry: Geometry, key: int) -> tuple[int, int, int]:
    """Return a row's pair, and its two leaves."""
    leaves = key // len(geometry.pairs)
    return key % len(geometry.pairs), leaves // len(geometry.nodes), leaves % len(geometry.nodes)


@inlined
def row_gap(geometry: Geometry, key: int) -> float:
    k, i, j = parts_of_key(geometry, key)
    pair = geometry.pairs[k]
    return node_gap(pair, geometry.nodes[i], geometry.nodes[j], center_in_b(geometry, pair, i))[0]


@inlined
def write_row(settings: Any, geometry: Geometry, key: int, rows: Rows, row: int) -> None:
    """Write l = -gradient / lever and b = alpha(gap / lever) - d_r, less the speed at which an obstacle nears."""
    nodes, frames, normal = geometry.nodes, geometry.frames, rows.normals[row]
    k, i, j = parts_of_key(geometry, key)
    pair = geometry.pairs[k]
    gap, away = searches.leaf_gradient(geometry.joints, frames, pair, nodes[i], nodes[j], normal)
    assign(normal, normal, -1 / pair.lever)
    spare = room(geometry, k, gap, j, center_in_b(geometry, pair, i), True)
    bound = pair_limit(settings, pair, spare - _standoff(pair, frames)) / pair.lever
    length = math.sqrt(inner(normal, normal))
    bound += pair.reserve * max(1 - 2 * length, 0.0)  # a gap that the joints hardly change needs none of it
    if pair.max_speed > 0:
        bound -= dot(away, vec(frames[pair.body_b].velocity)) / pair.lever
    evasive = pair.max_speed > 0 and bound < 0
    if evasive:  # ask for no more than the arm can do, and for little where a move gains little
        scale = EVASION / max(length, 0.1)
        assign(normal, normal, scale)
        bound = scale * max(bound, -settings.top_speed * length)
    rows.bounds[row], rows.keys[row], rows.evasive[row] = bound, key, evasive


@inlined
def _closing_speed(a: Any, b: Any, x: Vec, distance: float, away: Vec, velocity: Vec) -> float:
    """Bound how fast a sphere below `a`, moving at `velocity`, nears a piece below `b`. Exact for leaves."""
    speed, spread = norm(velocity), a.spread
    if b.kind == BOUNDS:
        ahead = dot(sub(vec(b.center), x), velocity) + spread * speed
        ahead += b.half[0] * abs(velocity[0]) + b.half[1] * abs(velocity[1]) + b.half[2] * abs(velocity[2])
        closing = max(ahead, 0.0) / (distance - spread) if distance > spread else speed
    else:
        spread = 0.0 if b.kind == PLANE else spread + b.spread
        closing = -dot(away, velocity)
        if spread > 0:  # the direction can turn by this much within the nodes
            closing = closing + speed * spread / (distance - spread / 2) if distance > spread else speed
    return closing


@inlined
def is_listed(rows: Rows, count: int, key: int) -> bool:
    found = False
    for i in range(count):
        found |= rows.keys[i] == key
    return found


@inlined
def begin_pair(geometry: Geometry, k: int) -> Search:
    return begin_search(geometry, geometry.pairs[k].a, geometry.pairs[k].b), math.inf


@kernel
def next_broken_row(settings: Any, geometry: Geometry, k: int, detail: float, search: Search) -> tuple[int, Search]:
    """Return the key of the next row of pair k that the motion in the frames breaks, or NO_KEY, and how to go on.

    The search is rough below two nodes that spread less than `detail` times their gap.
    """
    nodes, stack, pair = geometry.nodes, geometry.stack, geometry.pairs[k]
    first, second = geometry.frames[pair.body_a], geometry.frames[pair.body_b]
    rotation, shift = relative_pose(first, second)
    omega, drift = searches.relative_motion(first, second, True)
    spin, standoff, tolerated = norm(omega), _standoff(pair, geometry.frames), settings.tolerance * pair.lever
    top, clear = search
    while top:
        top -= 2
        i, j = stack[top], stack[top + 1]
        a, b = nodes[i], nodes[j]
        x, is_leaf = add(shift, rotate(rotation, vec(a.center))), not (a.left or b.left)
        gap, distance, away = node_gap(pair, a, b, x)
        velocity = add(drift, cross(omega, x))
        spare = room(geometry, k, gap, j, x, is_leaf) - standoff
        allowed = pair_limit(settings, pair, spare) + tolerated - spin * a.spread
        broken = norm(velocity) > allowed and _closing_speed(a, b, x, distance, away, velocity) > allowed
        if broken and not is_leaf:
            rough = a.spread + b.spread < detail * gap
            clear = min(clear, gap) if rough else clear
            top = push_children(nodes, i, j, rotation, away, stack, top, rough)
            continue
        clear = min(clear, gap)
        if broken:
            return _key(geometry, k, i, j), (top, clear)
    geometry.clear[k] = max(geometry.clear[k], clear)
    return NO_KEY, (top, clear)


@kernel
def add_broken_rows(settings: Any, geometry: Geometry, k: int, rows: Rows, count: int, limit: int) -> int:
    """Append the rows of pair k that the motion in the frames breaks, up to a count of `limit`. Return the count."""
    search = begin_pair(geometry, k)
    while count != limit:
        key, search = next_broken_row(settings, geometry, k, settings.detail, search)
        if key == NO_KEY:
            break
        if not is_listed(rows, count, key):
            write_row(settings, geometry, key, rows, count)
            count += 1
    return count
