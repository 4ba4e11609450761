"""Earlier versions of things that are sent again and again, with errors.

Coming no nearer to each version is not enough: a wall that tilts anew in each would let the arm work its way in. So
while a link is inside a margin, it also keeps clear of the last version in which it was not. "An error in the scene"
in docs/proof.md has the argument.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from safe_el_env.base.arrays import Array, concatenate
from safe_el_env.collision.build.obstacles import TIGHT_TOLERANCE, ObstacleTree
from safe_el_env.collision.build.parts import CLOUD, Earlier, Parts
from safe_el_env.collision.nodes import NODE, core_bounds


def bounds_of(things: Sequence[ObstacleTree]) -> Array:
    """Return the least and the greatest corner of each thing, as a row."""
    roots = concatenate([each.nodes[:1] for each in things], NODE)
    (low, high), radii = core_bounds(roots), roots["radius"][:, None]
    bounds = np.hstack([low - radii, high + radii])
    bounds[[each.name == CLOUD for each in things]] = 0.0  # there is one cloud, whatever it shows
    return bounds


def _alike(some: Sequence[ObstacleTree], others: Sequence[ObstacleTree], margin: float) -> Array:
    """Return for each of some things whether it could be one of the others, if each is off by the margin."""
    difference = np.abs(bounds_of(some)[:, None] - bounds_of(others)).max(axis=2)
    return (difference <= 2 * (margin + TIGHT_TOLERANCE)).any(axis=1)


def _fixed_things(parts: Parts, link: str, cloud: bool) -> list[ObstacleTree]:
    fixed = (each for each in parts.obstacles if each.pose is None and (each.name == CLOUD) == cloud)
    return [each for each in fixed if parts.counts(link, each.name)]


def _is_among(thing: ObstacleTree, others: Sequence[ObstacleTree]) -> bool:
    same_size = (each.nodes for each in others if len(each.nodes) == len(thing.nodes))
    return any(nodes is thing.nodes or nodes.tobytes() == thing.nodes.tobytes() for nodes in same_size)


def versions_to_keep(
    kept: Earlier, old: Parts, new: Parts, needed: Iterable[tuple[str, bool]], margin: float
) -> Earlier:
    """Return, for each needed key of `Earlier`, the oldest version on record of each thing that is still there."""
    found = {}
    for key in needed:
        oldest, last, present = kept.get(key, []), _fixed_things(old, *key), _fixed_things(new, *key)
        versions = [*oldest, *(each for each, known in zip(last, _alike(last, oldest, margin)) if not known)]
        still_there = (each for each, there in zip(versions, _alike(versions, present, margin)) if there)
        if different := [each for each in still_there if not _is_among(each, present)]:
            found[key] = different
    return found


def are_same_versions(some: Earlier, others: Earlier) -> bool:
    ours, theirs = ({key: list(map(id, versions)) for key, versions in each.items()} for each in (some, others))
    return ours == theirs
