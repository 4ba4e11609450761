"""Who is granted an exception inside a margin, and for how long. "Exceptions" in docs/proof.md argues each."""

import math
from typing import Any

from safe_el_env.base.jit import inlined, kernel
from safe_el_env.collision.search.geometry import MOST_OVERLAPS, Geometry, begin_search, nearest, next_below

STILL = 0.5  # s; an obstacle that has stood this long within the margin lets the arm back out
CREEP = 0.01  # m/s; one whose poses scatter must stand for longer, by the time that this speed takes to cross them
BACKING_SPEED = 0.04  # the bound on the norm of the velocity while the arm backs out


@kernel
def allow_overlap(geometry: Geometry, k: int) -> None:
    """Where solids overlap, let any sphere be as deep in each such piece as the deepest is now, and no deeper.

    A finger that may be in many slices gets nothing, since the real one may overlap nothing.
    """
    pair, overlaps = geometry.pairs[k], geometry.overlaps[k]
    deep, pair.depth = -math.inf if pair.is_swept else min(-pair.margin - pair.standout, 0.0), 0.0
    for slot in range(MOST_OVERLAPS):
        overlaps[slot].leaf, overlaps[slot].depth = -1, 0.0
    gap, _, leaf, top = next_below(geometry, pair, deep, begin_search(geometry, pair.a, pair.b))
    while gap < deep:
        chosen = 0  # the piece's own slot, or else that of the shallowest
        for slot in range(MOST_OVERLAPS):
            is_shallower = overlaps[slot].depth < overlaps[chosen].depth and overlaps[chosen].leaf != leaf
            chosen = slot if overlaps[slot].leaf == leaf or is_shallower else chosen
        if -gap > overlaps[chosen].depth:
            overlaps[chosen].leaf, overlaps[chosen].depth, pair.depth = leaf, -gap, max(pair.depth, -gap)
        gap, _, leaf, top = next_below(geometry, pair, deep, top)


@inlined
def shrink_allowance(geometry: Geometry, pair: Any) -> None:
    """As the pair comes out, keep twice the depth that is left, since the way out may have bumps."""
    pair.depth = min(pair.depth, max(-2 * nearest(geometry, pair, 0.0, -math.inf)[0], 0.0))


@inlined
def is_within(geometry: Geometry, row: int, seconds: float) -> bool:
    """Return whether the loose obstacle of a row could come within the arm's margin in some time."""
    for k in geometry.loose_pairs[geometry.loose_starts[row] : geometry.loose_starts[row + 1]]:
        pair, near = geometry.pairs[k], geometry.pairs[k].max_speed * seconds
        if nearest(geometry, pair, near, near)[0] < near:
            return True
    return False


@kernel
def decide_backing_out(geometry: Geometry, row: int, reach: float, at_rest: bool) -> None:
    """Begin at rest inside a standing obstacle's margin. End when it moves, or cannot reach the arm in `reach` s."""
    sighting = geometry.sightings[row]
    stands = sighting.still_for >= STILL + sighting.scatter / CREEP and sighting.age < STILL
    sighting.oldest = max(sighting.oldest * sighting.backing_out, sighting.age)
    seconds = sighting.oldest + reach if sighting.backing_out else 0.0
    sighting.backing_out = stands and (at_rest or sighting.backing_out != 0) and is_within(geometry, row, seconds)
    for k in geometry.loose_pairs[geometry.loose_starts[row] : geometry.loose_starts[row + 1]]:
        pair = geometry.pairs[k]
        if pair.max_speed > 0 and pair.holds != sighting.backing_out:
            pair.holds, pair.depth = sighting.backing_out, 0.0
            if pair.holds:
                allow_overlap(geometry, k)
