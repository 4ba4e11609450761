"""What every search of a pair of trees shares, and the search for the least gap."""

import math
from typing import Any, NamedTuple

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import Mat, Vec, add, cross, dot, mat, rotate, sub, times, unrotate, vec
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
#   overlapped is the range of b's nodes that this holds for, which are those of one obstacle
#   standoff   is the further room that a law leaves to a moving obstacle
#   reserve    is what a law takes off the speed at which the gap may close, beside its own reserve
#   touches    says that a is the core of a link that may touch b
#   is_free    says that b is a free object, of which nothing is claimed
PAIR = record_type(
    a="i8", b="i8", body_a="i8", body_b="i8", lever="f8", is_self="i8", margin="f8", max_speed="f8", standout="f8",
    holds="i8", depth="f8", overlapped=("i8", 2), standoff="f8", reserve="f8", touches="i8", is_free="i8",
)  # fmt: skip
# One sphere of each connected clump, against a closed mesh. A clump that crosses no surface is wholly in or out.
PROBE = record_type(body="i8", center=("f8", 3), radius="f8", mesh="i8", mesh_body="i8")

# What is known of a movable obstacle. The two poses have a rotation as their first rows, and then a position.
#   age          of its pose, in seconds
#   stated_age   is what that was when it was given
#   still_for    is how long it was seen to stay at the pose `rest`
#   reference    is the earlier pose that bounds most tightly where it can be, and `lead` how much older that is
#   backing_out  says that the arm is slowly leaving it, and takes it for fixed meanwhile
SIGHTING = record_type(
    age="f8", stated_age="f8", still_for="f8", rest=("f8", (4, 3)), reference=("f8", (4, 3)), lead="f8",
    backing_out="i8",
)  # fmt: skip


class Geometry(NamedTuple):
    """A `Covers`, as kernels take it, with working memory.

    Attributes:
        frames: Those of the arm's bodies, and after them a copy of the loose obstacles' `poses`.
        clear: For each pair, a lower bound on its gap. Searches renew it, and use it to pass over a pair.
        clear_ahead: The same, all along the last move that the shield's check was asked about.
    """

    joints: Array
    nodes: Array
    trees: Array
    pairs: Array
    levers: Array
    poses: Array
    probes: Array
    solids: Solids
    frames: Array
    clear: Array
    clear_ahead: Array
    stack: Array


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
def room(pair: Any, gap: float, j: int, is_leaf: bool) -> float:
    """Return how much of a gap to node j may be used up. For inner nodes, that is no more than for any leaves below."""
    if not pair.holds:
        return gap
    if pair.is_self or (is_leaf and pair.overlapped[0] <= j < pair.overlapped[1]):
        return max(gap + pair.depth, 0.0)
    return max(gap, 0.0)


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
def about_nearest(
    nodes: Array, frames: Array, pair: Any, cutoff: float, enough: float, detail: float, stack: Array
) -> tuple[float, int, int]:
    """Like `nearest`, but rough below two nodes that spread less than `detail` times their gap.

    So a positive gap may come out a little too large. Its sign is right.
    """
    rotation, shift = relative_pose(frames[pair.body_a], frames[pair.body_b])
    least, leaf_a, leaf_b = math.inf, -1, -1
    stack[0], stack[1], top = pair.a, pair.b, 2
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
def nearest(
    nodes: Array, frames: Array, pair: Any, cutoff: float, enough: float, stack: Array
) -> tuple[float, int, int]:
    """Return a pair's gap and its two leaves. Of a gap beyond `cutoff`, return only a lower bound that is too.

    The search ends early once it has a gap below `enough`.
    """
    return about_nearest(nodes, frames, pair, cutoff, enough, 0.0, stack)


@inlined
def least_gap(geometry: Geometry, least: float) -> float:
    """Return the least gap of any pair, or `least` if that is less. It searches only where `clear` is lower."""
    for k in range(len(geometry.pairs)):
        if geometry.clear[k] < least:
            gap = nearest(geometry.nodes, geometry.frames, geometry.pairs[k], least, -math.inf, geometry.stack)[0]
            geometry.clear[k], least = gap, min(least, gap)
    return least


@inlined
def forget(geometry: Geometry) -> None:
    for k in range(len(geometry.clear)):
        geometry.clear[k] = geometry.clear_ahead[k] = -math.inf


@inlined
def engulfed_gap(geometry: Geometry) -> float:
    """Return a negative gap if a link is inside a mesh, and infinity if none is."""
    frames = geometry.frames
    for i in range(len(geometry.probes)):
        probe = geometry.probes[i]
        point = local_point(frames[probe.mesh_body], world_point(frames[probe.body], vec(probe.center)))
        if is_inside(solid_at(geometry.solids, probe.mesh), point, geometry.stack):
            return -probe.radius
    return math.inf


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
