"""Which pairs of solids must stay apart. The filter and the judge each apply these rules with their own geometry."""

import itertools
from collections.abc import Iterator

from safe_el_env.scene.model import FLOOR, SKIN, Scene

Pair = tuple[str, str]
RIGID, NEIGHBOURS, TOUCHING, BY_USER = "rigidly joined", "neighbours", "always touching", "in ignore_pairs"
MAY_TOUCH = "may touch, but not pass"  # for any other reason, the two pass through each other
TOUCH = 2 * SKIN  # what the physics calls contact between two meshes
POSES = 500  # a pair that is within TOUCH in this many sampled poses always touches


def all_pairs(scene: Scene) -> Iterator[tuple[Pair, str | None]]:
    """Yield each pair of a link and something else, with the reason, if any, to leave it out unseen."""
    robot = scene.robot
    links = sorted(robot.links, key=lambda link: -link.body)  # the links that move most come first
    world = [*(obstacle.name for obstacle in scene.obstacles), *([FLOOR] if scene.floor else [])]
    hand, touchable = robot.hand_bodies(), scene.touchable
    by_file = f"disabled in the {scene.pairs_source}"
    for link, name in itertools.product([link for link in links if link.body], world):
        key = frozenset((link.name, name))
        allowed = MAY_TOUCH if link.body in hand and name in touchable else None
        if key in scene.srdf_pairs:  # only a fixture can be
            yield (link.name, name), NEIGHBOURS if key in robot.neighbours else by_file
        else:
            yield (link.name, name), BY_USER if key in scene.ignore_pairs else allowed
    for a, b in itertools.combinations(links, 2):
        key = frozenset((a.name, b.name))
        adjacent = NEIGHBOURS if key in robot.neighbours and key not in scene.check_pairs else None
        ignored = by_file if key in scene.srdf_pairs else BY_USER if key in scene.ignore_pairs else None
        yield (a.name, b.name), RIGID if a.body == b.body else ignored or adjacent


def may_always_touch(scene: Scene, pair: Pair) -> bool:
    """Return whether a pair is left out if it always touches: two links, or the floor and a hub that turns in it."""
    bodies = {link.name: link.body for link in scene.robot.links}
    is_hub = pair[1] == FLOOR and scene.robot.bodies[bodies[pair[0]]].parent == 0
    return (pair[1] in bodies or is_hub) and frozenset(pair) not in scene.check_pairs
