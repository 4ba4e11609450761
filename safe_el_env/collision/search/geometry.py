"""What every search of a pair of trees shares, and the search for the least gap."""

import math
from typing import Any, NamedTuple

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import entry, inlined, kernel
from safe_el_env.base.vectors import NOUGHT, Mat, Vec, add, cross, dot, mat, rotate, sub, times, unrotate, vec
from safe_el_env.collision.nodes import BOUNDS, SPHERE, separation
from safe_el_env.robot.kinematics import add_gradient, local_point, place_bodies, relative_pose, world_point
from safe_el_env.shapes.solids import Solids, is_inside, solid_at

# A link's tree `a` against another tree `b`, each in the frame of its body.
#   lever      bounds the norm of the gap's gradient, so gap / lever is a distance in joint space
#   margin     is taken off every gap
#   max_speed  bounds the speed of b, if that is an obstacle that moves
#   standout   is how deep the covers must overlap for the solids to count as overlapping
#   holds      says that a sphere inside the margin may stay where it is, as behind the shield
#   depth      is how far into the margin a pair whose solids overlap may be
#   touches    says that a is the core of a link that may touch b
#   is_free    says that b is a free object, of which nothing is claimed
#   fingers    has for a and for b the index of its finger, or -1; `is_swept` says that a stands for many slices
# The last three are for a law, in its own copy of the pairs.
#   standoff   is the further room that it leaves to a moving obstacle
#   reserve    is what it takes off the speed at which the gap may close, beside its own reserve
#   wait       is the number of ticks until it searches the pair again
PAIR = record_type(
    a="i8", b="i8", body_a="i8", body_b="i8", lever="f8", is_self="i8", margin="f8", max_speed="f8", standout="f8",
    holds="i8", depth="f8", touches="i8", is_free="i8", fingers=("i4", 2), is_swept="i8", standoff="f8", reserve="f8",
    wait="i8",
)  # fmt: skip
# A piece that a link overlaps, and how far into its margin the link may be. A pair has room for `MOST_OVERLAPS`.
OVERLAP, MOST_OVERLAPS = record_type(leaf="i8", depth="f8"), 8
# A connected clump of spheres, against a closed mesh. A clump that crosses no surface is wholly in or out, so its first
# centre tells which. The others are its outermost, and tell a clump that is wholly inside from one that sticks out.
ONE_CENTER, ALL_CENTERS = NOUGHT + 1, NOUGHT + 7
PROBE = record_type(body="i8", centers=("f8", (ALL_CENTERS, 3)), radius="f8", mesh="i8", mesh_body="i8")
# A finger, which a `joint` moves through `count` slices between `edges`. The node `runs[i, j]` holds slices i to j.
MOST_SLICES = 48
FINGER = record_type(joint="i8", count="i8", edges=("f8", MOST_SLICES + 1), runs=("i4", (MOST_SLICES, MOST_SLICES)))

# What is known of a movable obstacle. The two poses have a rotation as their first rows, and then a position.
#   age          of its pose, in seconds
#   still_for    is how long it was seen to stay at the pose `rest`, and `scatter` how far its noise took it from there
#   reference    is the earlier pose that bounds most tightly where it can be, and `lead` how much older that is
#   backing_out  says that the arm is slowly leaving it, and takes it for fixed; `oldest` is the most age since
SIGHTING = record_type(
    age="f8", still_for="f8", scatter="f8", rest=("f8", (4, 3)), reference=("f8", (4, 3)), lead="f8",
    backing_out="i8", oldest="f8",
)  # fmt: skip


class Geometry(NamedTuple):
    """A `Covers`, as kernels take it, with working memory.

    Attributes:
        loose_pairs: The indices of the pairs of each loose obstacle in turn. Those of row i begin at `loose_starts[i]`.
        frames: Those of the arm's bodies, and after them a copy of the loose obstacles' `poses`.
        other_frames: The arm's, in a second pose.
        clear: For each pair, a lower bound on its gap. Searches renew it, and use it to pass over a pair.
        clear_ahead: The same, all along the last move that the shield's check was asked about.
    """

    joints: Array
    nodes: Array
    trees: Array
    pairs: Array
    levers: Array
    poses: Array
    sightings: Array
    probes: Array
    solids: Solids
    meshes: Array
    fingers: Array
    loose_pairs: Array
    loose_starts: Array
    overlaps: Array
    frames: Array
    other_frames: Array
    clear: Array
    clear_ahead: Array
    stack: Array
    ray_stack: Array


@inlined
def place(geometry: Geometry, q: Array) -> None:
    place_bodies(geometry.joints, q, geometry.frames)
    for k in range(len(geometry.poses)):
        geometry.frames[len(geometry.joints) + k] = geometry.poses[k]


@inlined
def most_change(geometry: Geometry, k: int, move: Array) -> float:
    """Bound how much a move of the joints can change the gap of pair k."""
    total = 0.0
    for j in range(len(move)):
        total += geometry.levers[k, j] * abs(move[j])
    return total


@inlined
def relative_motion(first: Any, second: Any, second_counts: bool) -> tuple[Vec, Vec]:
    """Return omega and drift: in the second frame, a point x of the first moves at drift + omega x x."""
    share = 1.0 if second_counts else 0.0
    omega = sub(vec(first.omega), times(vec(second.omega), share))
    drift = add(sub(vec(first.velocity), times(vec(second.velocity), share)), cross(omega, vec(second.origin)))
    return unrotate(mat(second.rotation), omega), unrotate(mat(second.rotation), drift)


@inlined
def node_gap(pair: Any, a: Any, b: Any, x: Vec) -> tuple[float, float, Vec]:
    """Bound the gaps below nodes a and b, for a's centre at x. Also return `separation(b, x)`."""
    distance, away = separation(b, x)
    if b.kind == BOUNDS and distance < a.spread:  # a centre may be deep inside a piece
        return -math.inf, distance, away
    return distance - a.radius - b.radius - pair.margin, distance, away


@inlined
def push_children(nodes: Array, i: int, j: int, rotation: Mat, away: Vec, stack: Array, top: int, rough: bool) -> int:
    """Split the larger of two nodes, and stack its halves with the nearer on top. Return the new top.

    A `rough` search leaves out the further half.
    """
    a, b = nodes[i], nodes[j]
    split_a = b.left == 0 or (a.left != 0 and a.spread >= (1.0 if b.kind == SPHERE else 0.5) * b.spread)
    near, far = (a.left, a.right) if split_a else (b.left, b.right)
    apart = sub(vec(nodes[near].center), vec(nodes[far].center))
    if (dot(rotate(rotation, apart), away) if split_a else -dot(apart, away)) > 0:
        near, far = far, near
    stack[top], stack[top + 1] = (far, j) if split_a else (i, far)
    top += 0 if rough else 2
    stack[top], stack[top + 1] = (near, j) if split_a else (i, near)
    return top + 2


@kernel
def _about_nearest(
    geometry: Geometry, pair: Any, cutoff: float, enough: float, detail: float
) -> tuple[float, int, int]:
    """Like `nearest`, but rough below two nodes that spread less than `detail` times their gap.

    So a positive gap may come out a little too large. Its sign is right.
    """
    nodes, stack = geometry.nodes, geometry.stack
    rotation, shift = relative_pose(geometry.frames[pair.body_a], geometry.frames[pair.body_b])
    least, leaf_a, leaf_b, top = math.inf, -1, -1, begin_search(geometry, pair.a, pair.b)
    while top and least >= enough:
        top -= 2
        i, j = stack[top], stack[top + 1]
        a, b = nodes[i], nodes[j]
        gap, _, away = node_gap(pair, a, b, add(shift, rotate(rotation, vec(a.center))))
        if gap < min(least, cutoff) and (a.left or b.left):
            top = push_children(nodes, i, j, rotation, away, stack, top, a.spread + b.spread < detail * gap)
        elif gap < least:
            least, leaf_a, leaf_b = gap, i, j
    return least, leaf_a, leaf_b


@inlined
def nearest(geometry: Geometry, pair: Any, cutoff: float, enough: float) -> tuple[float, int, int]:
    """Return a pair's gap and its two leaves. Of a gap beyond `cutoff`, return only a lower bound that is too.

    The search ends early once it has a gap below `enough`.
    """
    return _about_nearest(geometry, pair, cutoff, enough, 0.0)


@kernel
def least_gap(geometry: Geometry, least: float, enough: float, detail: float, more: Array) -> float:
    """Return the least gap of any pair, or `least` if that is less. It searches only where `clear` is lower.

    `more` is empty, or has something to add to each gap.
    """
    for k in range(len(geometry.pairs)):
        added = more[k] if len(more) else 0.0
        if least >= enough and geometry.clear[k] + added < least:
            gap = _about_nearest(geometry, geometry.pairs[k], least - added, enough - added, detail)[0]
            least = min(least, gap + added)
    return least


@inlined
def begin_search(geometry: Geometry, a: int, b: int) -> int:
    """Stack two roots, and return the top of the stack."""
    geometry.stack[0], geometry.stack[1] = a, b
    return NOUGHT + 2


@kernel
def next_below(geometry: Geometry, pair: Any, cutoff: float, top: int) -> tuple[float, int, int, int]:
    """Return the gap of the next two leaves that are below a cutoff, those leaves, and the top from which to go on.

    Once there are no more, the gap is the cutoff.
    """
    nodes, stack = geometry.nodes, geometry.stack
    rotation, shift = relative_pose(geometry.frames[pair.body_a], geometry.frames[pair.body_b])
    while top:
        top -= 2
        i, j = stack[top], stack[top + 1]
        gap, _, away = node_gap(pair, nodes[i], nodes[j], add(shift, rotate(rotation, vec(nodes[i].center))))
        if gap < cutoff and (nodes[i].left or nodes[j].left):
            top = push_children(nodes, i, j, rotation, away, stack, top, False)
        elif gap < cutoff:
            return gap, i, j, top
    return cutoff, NOUGHT, NOUGHT, top


@inlined
def center_in_b(geometry: Geometry, pair: Any, i: int) -> Vec:
    """Return the centre of a node of a, in the frame of b."""
    point = world_point(geometry.frames[pair.body_a], vec(geometry.nodes[i].center))
    return local_point(geometry.frames[pair.body_b], point)


@inlined
def forget(geometry: Geometry) -> None:
    for k in range(len(geometry.clear)):
        geometry.clear[k] = geometry.clear_ahead[k] = -math.inf


@inlined
def engulfed_gap(geometry: Geometry, centers: int) -> float:
    """Return a negative gap if the first so many centres of some probe are inside a mesh, and else infinity."""
    for i in range(len(geometry.probes)):
        probe, inside = geometry.probes[i], 0
        ours, theirs = geometry.frames[probe.body], geometry.frames[probe.mesh_body]
        solid = solid_at(geometry.solids, probe.mesh)
        while is_inside(solid, local_point(theirs, world_point(ours, vec(probe.centers[inside]))), geometry.stack):
            inside += 1
            if inside == centers:
                return -probe.radius
    return math.inf


@inlined
def slice_at(finger: Any, position: float) -> int:
    """Return which slice holds a position, or is nearest to it."""
    found = NOUGHT
    while found < finger.count - 1 and finger.edges[found + 1] < position:
        found += 1
    return found


@entry
def cover_slices(pairs: Array, fingers: Array, joint: int, first: int, last: int, is_free: bool) -> None:
    """Take the fingers of a joint to be in some slices: in the pairs with a free object, or in all the others."""
    for k in range(len(pairs)):
        pair = pairs[k]
        a, b = pair.fingers[0], pair.fingers[1]
        if pair.is_free == is_free and a >= 0 and fingers[a].joint == joint:
            pair.a, pair.is_swept = fingers[a].runs[first, last], last - first > 1
        if pair.is_free == is_free and b >= 0 and fingers[b].joint == joint:
            pair.b = fingers[b].runs[first, last]


@kernel
def leaf_gradient(joints: Array, frames: Array, pair: Any, a: Any, b: Any, gradient: Array) -> tuple[float, Vec]:
    """Write d gap / dq for two leaves. Return the gap, and the direction from b to a in the world."""
    second, point = frames[pair.body_b], world_point(frames[pair.body_a], vec(a.center))
    gap, _, away = node_gap(pair, a, b, local_point(second, point))
    away = rotate(mat(second.rotation), away)
    for j in range(len(gradient)):
        gradient[j] = 0.0
    add_gradient(joints, frames, pair.body_a, point, away, gradient)
    if pair.body_b < len(joints):
        add_gradient(joints, frames, pair.body_b, point, times(away, -1.0), gradient)
    return gap, away
