"""What a robot's file says of it, whatever the format: a tree of links and joints, in the terms of a URDF."""

from dataclasses import dataclass, field
from pathlib import Path

from safe_el_env.formats.inertia import Inertial
from safe_el_env.formats.shapes import Shape, Visual
from safe_el_env.formats.urdf_joints import UrdfJoint


@dataclass(frozen=True, eq=False)
class UrdfLink:
    shapes: list[Shape]
    visuals: list[Visual]
    inertial: Inertial


@dataclass(eq=False)
class Description:
    """The links and joints, by name and in the file's order. Repairs go into `notes`.

    `rotor_inertia` has each joint for which the file states one.
    """

    path: Path
    name: str
    links: dict[str, UrdfLink] = field(default_factory=dict)
    joints: dict[str, UrdfJoint] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rotor_inertia: dict[str, float] = field(default_factory=dict)
