"""Covers whose primitive obstacles are replaced in place, so that nothing needs to be put together or bound again."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.base.jit import bind, entry, inlined
from safe_el_env.base.vectors import Vec
from safe_el_env.collision.build.obstacles import ObstacleTree
from safe_el_env.collision.build.parts import GROUP, Parts
from safe_el_env.collision.covers import Covers
from safe_el_env.collision.nodes import NODE, TRIANGLE

LOOSEST = 1.5  # once the inner nodes have grown by this factor in all, a new tree is worth its time


@inlined
def _extent(node: Any, axis: int) -> tuple[float, float]:
    """Return the ends of a node's core along an axis, as `core_bounds` does."""
    along: Vec = node.axes[0, axis], node.axes[1, axis], node.axes[2, axis]
    if node.kind == TRIANGLE:
        return min(along), max(along)
    reach = node.half[0] * abs(along[0]) + node.half[1] * abs(along[1]) + node.half[2] * abs(along[2])
    return node.center[axis] - reach, node.center[axis] + reach


@entry
def _replace_leaves(nodes: Array, places: Array, leaves: Array, inner: Array) -> float:
    """Put leaves at some places, fit each of the `inner` nodes to its children in turn, and add up their spreads."""
    for i in range(len(places)):
        nodes[places[i]] = leaves[i]
    total = 0.0
    for index in inner:
        node = nodes[index]
        left, right = nodes[node.left], nodes[node.right]
        for axis in range(3):
            first, second = _extent(left, axis), _extent(right, axis)
            low, high = min(first[0], second[0]), max(first[1], second[1])
            node.center[axis], node.half[axis] = (low + high) / 2, (high - low) / 2
        node.radius = max(left.radius, right.radius)
        node.spread = math.sqrt(node.half[0] ** 2 + node.half[1] ** 2 + node.half[2] ** 2)
        total += node.spread
    return total


def _can_replace(old: ObstacleTree, new: ObstacleTree) -> bool:
    if old.solid is not new.solid or (old.pose is None) != (new.pose is None):
        return False
    has_same_pairs = (old.name, old.max_speed, old.touch, old.is_free) == (
        new.name,
        new.max_speed,
        new.touch,
        new.is_free,
    )
    return has_same_pairs and (old.nodes is new.nodes or len(old.nodes) == len(new.nodes) == 1)


def _differ_only_in_primitives(old: Parts, new: Parts) -> bool:
    return (
        (len(old.obstacles), len(old.carried), old.ignored) == (len(new.obstacles), len(new.carried), new.ignored)
        and (old.arm, old.floor, old.touch_floor) == (new.arm, new.floor, new.touch_floor)
        and all(ours is theirs for ours, theirs in zip(old.carried, new.carried))
        and all(map(_can_replace, old.obstacles, new.obstacles))
    )


class Shifter:
    """Changes the covers of some parts in place."""

    def __init__(self, covers: Covers) -> None:
        self._covers, indices = covers, np.zeros(0, dtype=np.int64)
        self._replace_leaves = bind(_replace_leaves, (covers.nodes,), indices, covers.nodes, indices)

    @cached_property
    def _groups(self) -> tuple[Array, float]:
        """The inner nodes of the trees over several obstacles, children first, and their spreads as they were made."""
        roots, starts = self._covers.roots, self._covers.trees.tolist()
        own = {root for name, root in roots.items() if not name.startswith(GROUP)}
        ends = dict(itertools.pairwise(starts))
        inner = [index for root in set(roots.values()) - own for index in reversed(range(root, ends[root]))]
        return np.array(inner, dtype=np.int64), float(self._covers.nodes["spread"][inner].sum())

    def shift(self, old: Parts, new: Parts) -> bool:
        """Make the covers of `old` those of `new`, which takes over its poses. If not, they must be made anew."""
        if not _differ_only_in_primitives(old, new):
            return False
        changed = [each for each, before in zip(new.obstacles, old.obstacles) if each.nodes is not before.nodes]
        places = np.array([self._covers.roots[each.name] for each in changed], dtype=np.int64)
        inner, first_spreads = self._groups
        spreads = self._replace_leaves(places, concatenate([each.nodes for each in changed], NODE), inner)
        new.take_over_poses(old)
        return spreads <= LOOSEST * first_spreads
