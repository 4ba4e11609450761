"""The pairs of links that an SRDF lets touch."""

from xml.etree.ElementTree import Element

from safe_el_env.base.errors import SceneError
from safe_el_env.formats.description import Description


def disabled_pairs(root: Element, where: str, urdf: Description) -> set[frozenset[str]]:
    """Return the <disable_collisions> of two solid links. Vendors also list bare frames, and other models' links."""
    pairs = {
        frozenset(entry.get(key, "").strip() for key in ("link1", "link2"))
        for entry in root.findall("disable_collisions")
    }
    if any("" in pair for pair in pairs):
        raise SceneError(f"{where}: each <disable_collisions> needs link1 and link2")
    if not pairs:
        urdf.notes.append(f"{where} has no <disable_collisions>, so it changes nothing")
    if root.find("disable_default_collisions") is not None:
        urdf.notes.append(f"{where}: <disable_default_collisions> is not read; put its pairs in ignore_pairs")
    absent = sorted({name for pair in pairs for name in pair} - urdf.links.keys())
    if absent:
        urdf.notes.append(f"{where} names links that the URDF lacks, whose pairs are skipped: {', '.join(absent)}")
    solid = {name for name, link in urdf.links.items() if link.shapes}
    return {pair for pair in pairs if len(pair) == 2 and pair <= solid}
