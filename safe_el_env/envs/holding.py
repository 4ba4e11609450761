"""What holds the arm back while the shield acts. This is for pictures, and nothing relies on it.

It asks nothing of the law, so it serves them all. It follows the command for a while, and takes the first pair that
would come inside its margin, provided that the shield's own velocity leaves that pair more room.
"""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry
from safe_el_env.base.vectors import mat, rotate, store, sub, times, vec
from safe_el_env.collision.nodes import separation
from safe_el_env.collision.search.geometry import Geometry, nearest, place
from safe_el_env.formats.geometry import transform
from safe_el_env.proof.guard import Guard
from safe_el_env.robot.kinematics import local_point, world_point
from safe_el_env.scene.pairs import Pair

LOOKS = np.linspace(0.05, 1.0, 20)  # s ahead; a law begins to slow the arm well before its stop would hit
SLIGHT = 1e-3  # m; a smaller change of a gap does not count


@entry
def _search(geometry: Geometry, now: Array, ahead: Array, cutoffs: Array, gaps: Array, lines: Array) -> None:
    nodes = geometry.nodes
    place(geometry, ahead)
    for k in range(len(gaps)):
        pair = geometry.pairs[k]
        gaps[k], a, b = nearest(geometry, pair, cutoffs[k], -math.inf)
        start, other = world_point(now[pair.body_a], vec(nodes[a].center)), now[pair.body_b]
        distance, away = separation(nodes[b], local_point(other, start))
        store(lines[k, 0], world_point(now[pair.body_a], vec(nodes[pair.a].center)))
        store(lines[k, 1], sub(start, times(rotate(mat(other.rotation), away), distance - nodes[b].radius)))


def _look(guard: Guard, move: Array, cutoffs: Array) -> tuple[Array, Array]:
    """Return each pair's gap after a move, exact up to its cutoff, and a line for each pair as it stands now.

    The line goes from the middle of the link to the spot that the move brings it nearest to. The gap alone would be
    too short to see.
    """
    bounds, gaps, lines = guard.state.bounds, np.empty(len(cutoffs)), np.empty((len(cutoffs), 2, 3))
    ahead = (guard.q + move).clip(bounds.lower, bounds.upper)
    bind(_search, (guard.reader, guard.covers.frames(guard.q), ahead, cutoffs, gaps, lines))()
    return gaps, lines


def _between_middles(guard: Guard, names: Pair) -> Array:
    poses, links = guard.covers.kinematics.poses(guard.q), {link.name: link for link in guard.parts.arm.links}
    return np.vstack([transform(poses[links[name].body], links[name].tree["center"][:1]) for name in names])


def holding_line(guard: Guard, command: Array, velocity: Array) -> Array | None:
    """Return the ends of a line from a link to what it is kept from, or None if nothing but a limit holds it back.

    Args:
        command: The joint velocity that was asked for.
        velocity: The one that the shield took.
    """
    covers, approach = guard.covers, guard.covers.pairs["max_speed"]
    allowed = np.minimum(_look(guard, 0 * command, 0 * approach)[0], 0.0) - SLIGHT
    for seconds in LOOKS:
        needed = allowed + seconds * approach
        gaps, lines = _look(guard, seconds * command, needed)
        is_spared = _look(guard, seconds * velocity, needed + SLIGHT)[0] > gaps + SLIGHT
        shortfalls = (needed - gaps) * is_spared
        if shortfalls.max(initial=0.0) > 0:
            k = shortfalls.argmax()
            is_close_pair = covers.pairs["body_a"][k] >= len(covers.kinematics.robot.bodies)  # it lies in joint space
            return _between_middles(guard, covers.names[k]) if is_close_pair else lines[k]
    return None
