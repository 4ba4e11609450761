"""A way to a known pose: RRT-Connect (Kuffner and LaValle), with its proofs put off.

The trees grow on poses alone. Once they have met, the route takes the longest legs along that chain that can be proved.
If even a tree's own leg fails, it is cut off with all that grew from it.

Each call does a small piece of the work, so that the caller can stop at its budget.
"""

import math
from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import inlined, kernel
from safe_el_env.base.vectors import NOUGHT, assign
from safe_el_env.shield.detour.route import Route, add_corner
from safe_el_env.shield.detour.space import Space, between, distance, free_share, is_clear

MOST_NODES = 2048
STRIDE = 0.8  # rad; the longest leg by which a tree grows
WIDENING = 100  # draws over which a search that begins near its line comes to its whole spread
NODES_A_UNIT = 1000  # of a search for the nearest, in a unit of work
ROOT, CUT = -1, -2  # in place of a parent
GROWING, JOINING, PROVING, FOUND = (NOUGHT + k for k in range(4))
NODE = record_type(parent="i4", of_goal="?")
# The trees have `count` nodes, `of_goal` of them in the goal's. They meet, or are about to, at the nodes `ends`.
# Of the `links` nodes of the chain, the route has come to the one at `done`, and the one at `tried` is tried next.
SEARCH = record_type(
    stage="i8", count="i8", of_goal="i8", ends=("i8", 2), links="i8", done="i8", tried="i8", random="i8",
    draws="i8",
)  # fmt: skip


class Trees(NamedTuple):
    """`box` has the least and the greatest position from which each joint is drawn."""

    nodes: Array
    qs: Array
    chain: Array
    search: Array
    box: Array
    a: Array
    b: Array


def new_trees(n: int) -> Trees:
    nodes, search = np.zeros(MOST_NODES, dtype=NODE), np.zeros(1, dtype=SEARCH)
    return Trees(
        nodes,
        np.zeros((MOST_NODES, n)),
        np.zeros(MOST_NODES, dtype=np.int64),
        search,
        np.zeros((2, n)),
        np.zeros(n),
        np.zeros(n),
    )


@inlined
def _random(trees: Trees) -> float:
    """Lehmer's generator, whose state is the search's own, so that an episode replays exactly."""
    search = trees.search[0]
    search.random = (search.random or 20260101) * 48271 % 2147483647
    return search.random / 2147483647


@kernel
def _add_node(trees: Trees, q: Array, parent: int, of_goal: bool) -> int:
    search = trees.search[0]
    node = trees.nodes[search.count]
    node.parent, node.of_goal = parent, of_goal
    assign(trees.qs[search.count], q, 1.0)
    search.count, search.of_goal = search.count + 1, search.of_goal + of_goal
    return search.count - 1


@kernel
def _plant(trees: Trees, start: Array, goal: Array) -> None:
    search = trees.search[0]
    search.count = search.of_goal = 0
    search.ends[0], search.ends[1] = (
        _add_node(trees, start, NOUGHT + ROOT, False),
        _add_node(trees, goal, NOUGHT + ROOT, True),
    )
    search.stage = JOINING  # which tries the straight line first


@kernel
def begin(trees: Trees, space: Space, start: Array, goal: Array, spread: float, stays_near: bool) -> None:
    """Joints are drawn from up to `spread` beyond the two poses. To stay near them, the first draws take less of it."""
    trees.search[0].draws = 0 if stays_near else WIDENING
    for j in range(len(start)):
        more = spread * space.drives[j]
        trees.box[0, j] = max(min(start[j], goal[j]) - more, min(space.bounds.lower[j], start[j]))
        trees.box[1, j] = min(max(start[j], goal[j]) + more, max(space.bounds.upper[j], start[j]))
    _plant(trees, start, goal)


@kernel
def _nearest(trees: Trees, space: Space, q: Array, of_goal: bool) -> int:
    found, least = NOUGHT, math.inf
    for i in range(trees.search[0].count):
        if trees.nodes[i].of_goal == of_goal and trees.nodes[i].parent != CUT and distance(trees.qs[i], q) < least:
            found, least = i, distance(trees.qs[i], q)
    space.account[0].credit -= 0.1 + trees.search[0].count / NODES_A_UNIT
    return found


@kernel
def _extend(trees: Trees, space: Space, node: int, towards: Array) -> tuple[int, bool]:
    """Grow from a node, as far as there is room. Return the new node or -1, and whether the whole leg had room."""
    q = trees.qs[node]
    between(trees.b, q, towards, min(STRIDE / max(distance(q, towards), 1e-12), 1.0))
    share = free_share(space, q, trees.b)
    if share == 0:
        return -1, False
    between(trees.b, q, trees.b, share if share == 1 else 0.8 * share)  # a node at a surface would lead nowhere
    return _add_node(trees, trees.b, node, trees.nodes[node].of_goal), share == 1


@kernel
def _grow(trees: Trees, space: Space) -> None:
    """Grow the smaller tree towards a random pose."""
    search = trees.search[0]
    search.draws += 1
    for j in range(len(trees.a)):
        trees.a[j] = trees.box[0, j] + _random(trees) * (trees.box[1, j] - trees.box[0, j])
    if search.draws < WIDENING:
        between(trees.b, trees.qs[0], trees.qs[1], _random(trees))
        between(trees.a, trees.b, trees.a, search.draws / WIDENING)
    of_goal = 2 * search.of_goal <= search.count
    node = _extend(trees, space, _nearest(trees, space, trees.a, of_goal), trees.a)[0]
    if node >= 0:
        search.ends[0], search.ends[1] = _nearest(trees, space, trees.qs[node], not of_goal), node
        search.stage = JOINING


@kernel
def _join(trees: Trees, space: Space) -> bool:
    """Grow the first of the `ends` towards the second. Return whether they have met."""
    search = trees.search[0]
    node, had_room = _extend(trees, space, search.ends[0], trees.qs[search.ends[1]])
    search.ends[0] = node
    if not had_room:
        search.stage = GROWING
    return had_room and distance(trees.qs[node], trees.qs[search.ends[1]]) < 1e-9


@kernel
def _cut_off(trees: Trees, node: int) -> None:
    search, nodes = trees.search[0], trees.nodes
    for i in range(node, search.count):
        if i == node or (nodes[i].parent >= 0 and nodes[nodes[i].parent].parent == CUT):
            nodes[i].parent = CUT
    search.stage = GROWING


@kernel
def _list_chain(trees: Trees, route: Route) -> None:
    """List the nodes from the start to the goal, and begin the route with the first."""
    search, nodes, chain = trees.search[0], trees.nodes, trees.chain
    ours, count = 1 if nodes[search.ends[0]].of_goal else 0, 0
    node = search.ends[ours]
    while node >= 0:
        chain[count], count, node = node, count + 1, nodes[node].parent
    for i in range(count // 2):
        chain[i], chain[count - 1 - i] = chain[count - 1 - i], chain[i]
    node = nodes[search.ends[1 - ours]].parent
    while node >= 0:
        chain[count], count, node = node, count + 1, nodes[node].parent
    search.stage, search.links, search.done, search.tried, route.place[0].count = PROVING, count, 0, count - 1, 0
    add_corner(route, trees.qs[0])


@kernel
def _prove(trees: Trees, space: Space, route: Route) -> None:
    """Try a leg from the route's last corner to a node of the chain. The furthest comes first."""
    search, chain = trees.search[0], trees.chain
    here, there = chain[search.done], chain[search.tried]
    if search.done == search.links - 1:
        search.stage = FOUND
    elif is_clear(space, trees.qs[here], trees.qs[there]) and add_corner(route, trees.qs[there]):
        search.done, search.tried = search.tried, search.links - 1
    elif search.tried > search.done + 1:
        search.tried -= 1
    elif trees.nodes[there].parent == here or trees.nodes[here].parent == there:
        _cut_off(trees, there if trees.nodes[there].parent == here else here)
    else:  # the leg is the goal tree's own, from where the two met
        _cut_off(trees, search.ends[0] if trees.nodes[search.ends[0]].of_goal else search.ends[1])


@kernel
def work(trees: Trees, space: Space, route: Route) -> bool:
    """Do a little more. Return whether the route has the way now."""
    search = trees.search[0]
    if search.stage == PROVING:
        _prove(trees, space, route)
    elif search.count >= MOST_NODES - 1:
        _plant(trees, trees.qs[0], trees.qs[1])
    elif search.stage == GROWING:
        _grow(trees, space)
    elif _join(trees, space):
        _list_chain(trees, route)
    return search.stage == FOUND
