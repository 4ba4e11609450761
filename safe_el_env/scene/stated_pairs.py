"""The `ignore_pairs` and `check_pairs` of a scene file."""

from collections.abc import Callable, Iterator

from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.scene.model import FLOOR, Scene
from safe_el_env.scene.table import Table


def read_pairs(table: Table, key: str, known: list[str], may_come_later: Callable[[str], bool]) -> set[frozenset[str]]:
    for pair in table.items(key):
        if not (isinstance(pair, list) and len(pair) == 2 and {*map(type, pair)} == {str} and pair[0] != pair[1]):
            table.refuse(key, 'a list of pairs of names, such as [["link1", "link3"]]')
        for name in pair:
            if name not in known and not may_come_later(name):
                raise SceneError(f"{table.where}: {key}: {unknown('solid link or obstacle', name, known)}")
    return {frozenset(pair) for pair in table.items(key)}


def idle_pairs(scene: Scene, where: str) -> Iterator[str]:
    """Yield a note for each of the user's pairs that may not have the effect that was meant."""
    bodies = {link.name: link.body for link in scene.robot.links}
    known = {FLOOR, *bodies, *(each.name for each in (*scene.obstacles, *scene.objects))}
    for a, b in sorted(map(sorted, scene.check_pairs)):
        if bodies.get(a, 0) == bodies.get(b, 0):
            yield f"{where}: check_pairs: {a!r} cannot move against {b!r}, so the pair is not checked"
        elif scene.robot.finger_base(bodies.get(a, 0)) == scene.robot.finger_base(bodies.get(b, 0)):
            raise SceneError(f"{where}: check_pairs: a gripper may close fully, so {a!r} and {b!r} cannot be checked")
        elif FLOOR in (a, b) and not scene.floor:
            yield f"{where}: check_pairs: floor = false, so {[a, b]} is not checked"
    for a, b in sorted(map(sorted, scene.ignore_pairs)):
        for name in sorted({a, b} - known):
            yield f"{where}: ignore_pairs: nothing is named {name!r}, so it waits for set_obstacles to add that"
        if {a, b} <= known - bodies.keys() - set(scene.fixtures):
            yield f"{where}: ignore_pairs: neither {a!r} nor {b!r} is a link, so it has no effect unless one is carried"
