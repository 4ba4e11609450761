"""A cleaned URDF for PyBullet: paths resolved, meshes converted, locked joints fixed, inertias principal."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.formats.geometry import roll_pitch_yaw, shape_mesh
from safe_el_env.formats.inertia import estimate
from safe_el_env.formats.shapes import Mesh, Shape
from safe_el_env.pictures.looks import Look
from safe_el_env.robot.kinematics import each_joint_free
from safe_el_env.scene.model import Body, Link, Robot


def _text(values: Iterable[float]) -> str:
    return " ".join(repr(float(value)) for value in values)


def _origin(parent: Element, pose: Array) -> None:
    SubElement(parent, "origin", xyz=_text(pose[:3, 3]), rpy=_text(roll_pitch_yaw(pose)))


def _inertial(link: Element, body: Body) -> None:
    moments, axes = np.linalg.eigh(body.inertia)
    # PyBullet zeroes moments that break the triangle inequality, if only by rounding, as a flat plate's may.
    moments[2] = min(moments[2], (moments[0] + moments[1]) * (1 - 1e-12))
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = axes * np.linalg.det(axes), body.com
    inertial = SubElement(link, "inertial")
    _origin(inertial, pose)
    SubElement(inertial, "mass", value=_text([body.mass]))
    diagonal = dict(zip(("ixx", "iyy", "izz"), _text(moments).split()))
    SubElement(inertial, "inertia", diagonal, ixy="0", ixz="0", iyz="0")


class Exporter:
    """Writes files into a folder of their own, since PyBullet caches files by name."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._numbers = folder, itertools.count()

    def mesh(self, mesh: Mesh, exact: bool = False) -> str:
        """Write a mesh and return its path: a binary STL, or if `exact` an OBJ that keeps its vertices shared."""
        path = self._folder / f"{next(self._numbers)}.{'obj' if exact else 'stl'}"
        if exact:
            lines = [f"v {_text(v)}" for v in mesh.vertices] + ["f {} {} {}".format(*f) for f in mesh.faces + 1]
            path.write_text("\n".join(lines) + "\n")
            return str(path)
        records = np.zeros(len(mesh.faces), dtype=[("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("pad", "<u2")])
        corners = records["corners"] = mesh.vertices[mesh.faces]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        records["normal"] = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
        path.write_bytes(bytes(80) + len(records).to_bytes(4, "little") + records.tobytes())
        return str(path)

    def _shape(self, link: Element, tag: str, shape: Shape) -> Element:
        element = SubElement(link, tag)
        _origin(element, shape.pose)
        if shape.mesh:
            attributes = {"filename": Path(self.mesh(shape.mesh, exact=tag == "collision")).name}
        elif shape.kind == "box":
            attributes = {"size": _text(shape.size)}
        else:
            attributes = dict(zip(("radius", "length"), _text(shape.size).split()))
        SubElement(SubElement(element, "geometry"), shape.kind, attributes)
        return element

    def _link(self, root: Element, name: str, body: Body, shapes: Sequence[Shape], looks: Sequence[Look]) -> None:
        link = SubElement(root, "link", name=name)
        _inertial(link, body)
        for shape in shapes:
            self._shape(link, "collision", shape)
        for shape, color in looks:
            material = SubElement(self._shape(link, "visual", shape), "material", name=f"m{next(self._numbers)}")
            SubElement(material, "color", rgba=_text(color))

    def robot(self, robot: Robot, looks: dict[str, list[Look]], carries: bool) -> tuple[str, dict[str, str]]:
        """Write the URDF. Return its path, and the name in it of each of the robot's links.

        Body i becomes the link and joint "body<i>", with its first link's geometry. Its other links
        hang from it without mass, so that contacts can be told apart by link. If it `carries` a payload, a
        link "payload" of no mass hangs at the tip.
        """
        root, names = Element("robot", name="robot"), {}
        free = each_joint_free(robot)
        stops = np.column_stack([free.lower, free.upper])
        for index, body in enumerate(robot.bodies):
            own = f"body{index}"
            links = [link for link in robot.links if link.body == index]
            if not links:
                self._link(root, own, body, (), ())
            if index:
                _moving_joint(root, own, body, stops[index - 1])
            for number, link in enumerate(links):
                name = names[link.name] = f"{own}_{number}" if number else own
                self._link(root, name, Body() if number else body, link.shapes, looks.get(link.name, ()))
                if number:
                    _joint(root, name, "fixed", own)
        if carries:
            self._link(root, "payload", Body(com=robot.tip_point), (), ())
            _joint(root, "payload", "fixed", f"body{robot.tip_body}")
        return self._write(root), names

    def free_body(self, link: Link, mass: float) -> str:
        """Write the URDF of a uniform solid, and return its path."""
        root, solid = Element("robot", name="object"), estimate(link.shapes)
        body = Body(mass=mass, com=solid.com, inertia=solid.tensor * mass / solid.mass)
        looks = [(Shape("mesh", np.eye(4), mesh=shape_mesh(shape)), link.visuals[0].color) for shape in link.shapes]
        self._link(root, "object", body, link.shapes, looks)
        return self._write(root)

    def _write(self, root: Element) -> str:
        path = self._folder / f"{next(self._numbers)}.urdf"
        indent(root)  # PyBullet breaks long lines, wherever that falls
        ElementTree(root).write(path)
        return str(path)


def _joint(root: Element, name: str, kind: str, parent: str) -> Element:
    joint = SubElement(root, "joint", name=name, type=kind)
    SubElement(joint, "parent", link=parent)
    SubElement(joint, "child", link=name)
    return joint


def _moving_joint(root: Element, name: str, body: Body, ends: Array) -> None:
    kind = "prismatic" if body.prismatic else "revolute" if np.isfinite(ends).all() else "continuous"
    joint = _joint(root, name, kind, f"body{body.parent}")
    _origin(joint, body.origin)
    SubElement(joint, "axis", xyz=_text(body.axis))
    SubElement(joint, "dynamics", damping=_text([body.damping]))
    if kind != "continuous":
        SubElement(joint, "limit", lower=_text(ends[:1]), upper=_text(ends[1:]), effort="0", velocity="0")
