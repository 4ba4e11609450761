"""What holds the arm back while the shield acts. This is for pictures, and nothing relies on it.

It asks nothing of the law, so it serves them all. It follows the command for a while, and takes the first pair that
would come inside its margin, provided that the shield's own velocity leaves that pair more room.
"""

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.cores import CORE
from safe_el_env.collision.checker import Checker
from safe_el_env.formats.geometry import transform
from safe_el_env.proof.guard import Guard

LOOKS = np.linspace(0.05, 1.0, 20)  # s ahead; a law begins to slow the arm well before its stop would hit
SLIGHT = 1e-3  # m; a smaller change of a gap does not count


def holding_line(guard: Guard, command: Array, velocity: Array) -> Array | None:
    """Return the ends of a line from a link to what it is kept from, or None if nothing but a limit holds it back.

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
            return np.array(ends)
    return None
