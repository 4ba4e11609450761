"""A URDF, and its links, checked one by one."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats import inertia
from safe_el_env.formats.description import Description, UrdfLink
from safe_el_env.formats.geometry import convex_hull
from safe_el_env.formats.inertia import Inertial
from safe_el_env.formats.meshes import read_mesh
from safe_el_env.formats.reading import locate
from safe_el_env.formats.shapes import Color, Mesh, MeshFile, Shape, Visual
from safe_el_env.formats.urdf_joints import read_joint, read_soft_limits
from safe_el_env.formats.urdf_values import read_number, read_numbers, read_origin, slips

MAX_LINKS = 1000
MAX_LINK_SIZE = 10.0
GREY = (0.72, 0.74, 0.78, 1.0)
_SIZES = {"box": ["size"], "sphere": ["radius"], "cylinder": ["radius", "length"], "capsule": ["radius", "length"]}


def load_mesh_file(file: MeshFile, where: str, notes: list[str] | None = None) -> list[Mesh]:
    """Find and read a mesh that a URDF names."""
    return read_mesh(locate(file.name, file.base, file.package_dirs, where), file.scale, notes, file.glb_up)


class Urdf(Description):
    """The links and joints of a URDF.

    Args:
        root: The file's <robot> element.
        soft_limits: Whether a <safety_controller> narrows its joint's range.
        glb_up: The axis of a GLB mesh that becomes its link's z.
    """

    def __init__(self, path: Path, root: Element, package_dirs: Sequence[Path], soft_limits: bool, glb_up: str) -> None:
        super().__init__(path, root.get("name", path.stem))
        self._package_dirs, self._glb_up = tuple(package_dirs), glb_up
        self._colors = {m.get("name"): m.find("color") for m in root.iter("material") if len(m)}
        if any(element.tag in ("loop_joint", "drake:ball_constraint") for element in root):
            raise SceneError(f"{path}: has a closed loop; only trees of links are supported")
        self.links = {name: self._link(each, name) for name, each in self._named(root, "link").items()}
        joints = self._named(root, "joint")
        self.joints = {name: read_joint(each, name, self.links, path, self.notes) for name, each in joints.items()}
        read_soft_limits(root, self.joints, soft_limits, path, self.notes)

    def _named(self, root: Element, tag: str) -> dict[str, Element]:
        found: dict[str, Element] = {}
        for element in root.findall(tag):
            name = element.get("name", "").strip()
            if not name or name in found:
                raise SceneError(f"{self.path}: each <{tag}> needs a name of its own; see {name!r}")
            found[name] = element
            self.notes += [f"{self.path}: {tag} {name!r}: skipped an {slip}" for slip in slips(element)]
        if not 0 < len(found) <= MAX_LINKS:
            raise SceneError(f"{self.path}: has {len(found)} <{tag}> elements; 1 to {MAX_LINKS} are supported")
        return found

    def _geometries(self, element: Element, where: str) -> list[Shape | MeshFile]:
        pose, found = read_origin(element, where), list[Shape | MeshFile]()
        for shape in element.findall("geometry/*"):
            if shape.tag == "mesh":
                scale = read_numbers(shape, "scale", where, (1, 1, 1))
                if not scale.all():
                    raise SceneError(f"{where}: a mesh's scale must not be zero")
                name = shape.get("filename", "")
                found.append(MeshFile(name, self.path.parent, self._package_dirs, scale, pose, self._glb_up))
                continue
            if shape.tag not in _SIZES:
                raise SceneError(f"{where}: {unknown('geometry', shape.tag, [*_SIZES, 'mesh'])}")
            size = np.hstack([read_numbers(shape, key, where, 3 if key == "size" else 1) for key in _SIZES[shape.tag]])
            if not 0 <= size.min() <= size.max() <= MAX_LINK_SIZE:
                raise SceneError(f"{where}: a <{shape.tag}> of {size} m; sizes lie in 0 to {MAX_LINK_SIZE:g} m")
            found.append(Shape(shape.tag, pose, tuple(np.maximum(size, 1e-4).tolist())))
        if not found and element.tag == "collision":
            raise SceneError(f"{where}: a <collision> has no <geometry>; give it one, or remove it")
        return found

    def _convex(self, geometry: Shape | MeshFile, where: str) -> list[Shape]:
        if isinstance(geometry, Shape):
            return [geometry]
        parts = load_mesh_file(geometry, where, self.notes)
        size = np.ptp(np.vstack([part.vertices for part in parts]), axis=0).max()
        if size > MAX_LINK_SIZE:
            raise SceneError(
                f"{where}: {geometry.name!r} is {size:.0f} m across; "
                'if it is in millimetres, add scale="0.001 0.001 0.001"'
            )
        return [Shape("mesh", geometry.pose, mesh=convex_hull(part.vertices)) for part in parts]

    def _color(self, visual: Element, where: str) -> Color:
        material = visual.find("material")
        if material is None:
            return GREY
        color = material.find("color") if len(material) else self._colors.get(material.get("name"))
        try:
            return tuple(read_numbers(color, "rgba", where, GREY).tolist())
        except SceneError:  # a colour is no reason to refuse a robot
            return GREY

    def _link(self, element: Element, name: str) -> UrdfLink:
        where = f"{self.path}: link {name!r}"
        for child in element:
            if child.tag != "collision" and child.find("geometry") is not None and child.tag != "visual":
                self.notes.append(f"{where}: skipped an {unknown('element', child.tag, ('collision', 'visual'))}")
        visuals = [
            Visual(geometry, self._color(visual, where))
            for visual in element.findall("visual")
            for geometry in self._geometries(visual, where)
        ]
        solid = [geometry for each in element.findall("collision") for geometry in self._geometries(each, where)]
        if visuals and not solid:
            self.notes.append(f"{where} has no <collision>; its visual geometry is used")
            solid = [visual.geometry for visual in visuals]
        shapes = [shape for geometry in solid for shape in self._convex(geometry, where)]
        return UrdfLink(shapes, visuals, self._inertial(element.find("inertial"), shapes, where))

    def _inertial(self, element: Element | None, shapes: list[Shape], where: str) -> Inertial:
        if element is None or element.find("mass") is None:
            if not shapes:
                return inertia.NOTHING
            guess = inertia.estimate(shapes)
            self.notes.append(f"{where} has no inertial; {guess.mass:.3g} kg is used, as if it were solid water")
            return guess
        mass = float(read_numbers(element.find("mass"), "value", where, 1)[0])
        if mass < 0:
            raise SceneError(f"{where}: the mass is {mass} kg; it must not be negative")
        if mass == 0:
            return inertia.NOTHING
        keys = ("ixx", "ixy", "ixz", "ixy", "iyy", "iyz", "ixz", "iyz", "izz")
        tensor = np.reshape([read_number(element.find("inertia"), key, where) for key in keys], (3, 3))
        stated = Inertial(mass, np.zeros(3), tensor).placed(read_origin(element, where))
        repaired = inertia.repair(stated, shapes)
        if repaired:
            self.notes.append(f"{where} has an impossible inertia tensor; it was repaired")
        return repaired or stated
