"""The solids that files describe. Lengths are metres, and poses 4x4 matrices."""

from dataclasses import dataclass
from pathlib import Path

from safe_el_env.base.arrays import Array

Color = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices: Array
    faces: Array


@dataclass(frozen=True, eq=False)
class Shape:
    """A solid at a pose.

    `size` is the full sides of a box, (radius,) of a sphere, or (radius, length) of a cylinder or
    capsule along z. A shape of kind "mesh" has `mesh` instead.
    """

    kind: str
    pose: Array
    size: tuple[float, ...] = ()
    mesh: Mesh | None = None

    def content(self) -> tuple[object, ...]:
        return self.kind, self.pose, self.size, self.mesh and (self.mesh.vertices, self.mesh.faces)


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh that has been named, but is not sought or read until it is needed."""

    name: str
    base: Path
    package_dirs: tuple[Path, ...]
    scale: Array
    pose: Array
    glb_up: str = "z"


@dataclass(frozen=True, eq=False)
class Visual:
    geometry: Shape | MeshFile
    color: Color
