"""Smaller spheres for the inner nodes of a link's tree. With them, a search visits about half as many nodes."""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import inlined, threaded_entry
from safe_el_env.base.vectors import Vec, add, norm, store, sub, times, vec

STEPS = 40


@inlined
def _list_leaves(nodes: Array, root: int, leaves: Array) -> int:
    """Write the leaves below a node, and return how many. Each inner node in the list gives way to its children."""
    leaves[0], done, count = root, 0, 1
    while done < count:
        node = nodes[leaves[done]]
        if node.left:
            leaves[done], leaves[count] = node.left, node.right
            count += 1
        else:
            done += 1
    return count


@inlined
def _sphere_about(nodes: Array, leaves: Array, center: Vec) -> tuple[float, float, int]:
    """Return the radius and spread of a node at `center`, and the leaf that reaches furthest."""
    radius, spread, furthest = 0.0, 0.0, leaves[0]
    for k in leaves:
        distance = norm(sub(vec(nodes[k].center), center))
        spread = max(spread, distance)
        if distance + nodes[k].radius > radius:
            radius, furthest = distance + nodes[k].radius, k
    return radius, spread, furthest


@threaded_entry
def _shrink(nodes: Array, leaves: Array) -> None:
    """Move each centre towards the furthest leaf in ever smaller steps, as Badoiu and Clarkson do. Keep the best."""
    for i in range(len(nodes)):
        node, center, count = nodes[i], vec(nodes[i].center), _list_leaves(nodes, i, leaves)
        for step in range(STEPS if node.left else 0):
            radius, spread, furthest = _sphere_about(nodes, leaves[:count], center)
            if radius < node.radius:
                node.radius, node.spread = radius, spread
                store(node.center, center)
            center = add(center, times(sub(vec(nodes[furthest].center), center), 1 / (step + 3)))


def shrunk(tree: Array) -> Array:
    """Return a tree with the same spheres as its leaves, whose inner nodes are nearly as small as can hold them."""
    tree = tree.copy()
    _shrink(tree, np.empty(len(tree), dtype=np.int64))
    return tree
