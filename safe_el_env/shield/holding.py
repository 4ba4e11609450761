"""What holds the arm back while the shield acts. This is only reported, and nothing relies on it.

It asks nothing of the law, so it serves them all. It follows the command for a while, and takes the first pair that
would come inside its margin, provided that the shield's own velocity leaves that pair more room.
"""

from typing import NamedTuple

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.cores import CORE
from safe_el_env.collision.build.parts import CLOUD, EARLIER
from safe_el_env.collision.checker import Checker
from safe_el_env.collision.covers import Covers
from safe_el_env.formats.geometry import transform
from safe_el_env.proof.guard import Guard

LOOKS = np.linspace(0.05, 1.0, 20)  # s ahead; a law begins to slow the arm well before its stop would hit
SLIGHT = 1e-3  # m; a smaller change of a gap does not count


class Hold(NamedTuple):
    """The `names` of a link and of what it is kept from, and the two ends of a `line` between them."""

    names: tuple[str, ...]
    line: Array


def _plain(name: str) -> str:
    if name.startswith(EARLIER):
        return "an earlier version"
    return "the cloud" if name.startswith(CLOUD) else name.removesuffix(CORE)


def names_of(covers: Covers, k: int, leaf: int) -> tuple[str, ...]:
    """Return the names of the link of pair k, and of the thing that has a piece on its far side."""
    link, other = covers.names[k]
    names = link, other if covers.pairs["is_self"][k] else covers.thing_at(k, leaf)
    return tuple(map(_plain, names))


def find_hold(guard: Guard, command: Array, velocity: Array) -> Hold | None:
    """Return what holds the arm back, or None if nothing but a limit does.

    Args:
        command: The joint velocity that was asked for.
        velocity: The one that the shield took.
    """
    covers, checker, bounds = guard.covers, Checker(guard.covers), guard.state.bounds
    allowed, frames = np.minimum(checker.gaps(guard.q, 0.0), 0.0) - SLIGHT, covers.kinematics.poses(guard.q)
    for seconds in LOOKS:
        needed = allowed + seconds * covers.pairs["max_speed"]
        asked, taken = ((guard.q + seconds * each).clip(bounds.lower, bounds.upper) for each in (command, velocity))
        gaps, spared = (np.array(checker.gaps(q, needed.max(initial=0.0) + SLIGHT)) for q in (asked, taken))
        shortfalls = (needed - gaps) * (spared > gaps + SLIGHT)
        if shortfalls.max(initial=0.0) > 0:
            k, links = int(shortfalls.argmax()), (*guard.margins.arm.links, *guard.parts.carried)
            names = [name.removesuffix(CORE) for name in covers.names[k]]
            ends = [transform(frames[x.body], x.tree["center"][0]) for name in names for x in links if x.name == name]
            if len(ends) == 1:  # the spot of the obstacle that the move brings the link nearest to
                ends.append(checker.near_points(k, asked, gaps[k] + 1e-9)[0])
            return Hold(names_of(covers, k, checker.nearest_piece(k, asked)), np.array(ends))
    return None
