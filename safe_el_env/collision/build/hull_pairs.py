"""The clearance between two links' convex hulls."""

import numpy as np

from safe_el_env.base.arrays import Array, record_type
from safe_el_env.base.jit import threaded_entry
from safe_el_env.base.vectors import add, norm, rotate, sub, vec
from safe_el_env.collision.build.hulls import Hulls
from safe_el_env.robot.kinematics import Kinematics, place_bodies, relative_pose
from safe_el_env.shapes.convex import Convex, lower_bound

# A hull's range of vertices, and a sphere around them.
HULL = record_type(start="i8", stop="i8", center=("f8", 3), radius="f8")


@threaded_entry
def _clearances(
    joints: Array, frames: Array, body_a: int, body_b: int, hulls_a: Array, vertices_a: Array, hulls_b: Array,
    vertices_b: Array, qs: Array, out: Array,
) -> None:  # fmt: skip
    for i in range(len(qs)):
        place_bodies(joints, qs[i], frames)
        rotation, shift = relative_pose(frames[body_a], frames[body_b])
        for j in range(len(hulls_a)):
            for k in range(len(hulls_b)):
                a, b = hulls_a[j], hulls_b[k]
                apart = add(sub(add(shift, rotate(rotation, vec(a.center))), vec(b.center)), (1e-9, 0.0, 0.0))
                if out[i] > 0 and norm(apart) - a.radius - b.radius < out[i]:
                    first = Convex(vertices_a[a.start : a.stop], 0.0, 0.0)
                    second = Convex(vertices_b[b.start : b.stop], 0.0, 0.0)
                    out[i] = min(out[i], lower_bound(first, second, rotation, shift, apart, out[i], 0.0)[0])


def _packed(hulls: Hulls) -> tuple[Array, Array]:
    parts, start, records = [mesh.vertices for mesh in hulls.meshes], 0, []
    for points in parts:
        center = (points.min(axis=0) + points.max(axis=0)) / 2
        records.append((start, start + len(points), center, np.linalg.norm(points - center, axis=1).max()))
        start += len(points)
    return np.array(records, dtype=HULL), np.ascontiguousarray(np.vstack(parts))


class HullPair:
    """Two links.

    Attributes:
        levers: A bound on how much a unit move of each joint changes their clearance.
    """

    def __init__(self, kinematics: Kinematics, body_a: int, a: Hulls, body_b: int, b: Hulls) -> None:
        first, second = _packed(a), _packed(b)
        self.levers = kinematics.levers(body_a, first[1], body_b) + kinematics.levers(body_b, second[1], body_a)
        self._arguments = (kinematics.joints, kinematics.new_frames(), body_a, body_b, *first, *second)

    def clearances(self, qs: Array, cutoff: float) -> Array:
        """Return a tight lower bound on the clearance in each configuration, from 0 up to `cutoff`."""
        out = np.full(len(qs), cutoff)
        _clearances(*self._arguments, np.ascontiguousarray(qs), out)
        return out
