"""The gripper's part of the setpoint. "Grippers" in docs/proof.md has the argument.

The arm's check covers each finger in every slice of its range in which it may really be. The gripper's setpoint
takes in a slice only if that is proved clear. One in which a finger was merely measured does not count, or noise would
lead the setpoint into an obstacle, slice by slice.
"""

import math

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.jit import bind, entry, kernel
from safe_el_env.base.vectors import add, rotate, vec
from safe_el_env.collision.build.fingers import opens_upwards, overtravel, slice_at
from safe_el_env.collision.search.geometry import Geometry, node_gap, place, push_children
from safe_el_env.proof.guard import Guard
from safe_el_env.proof.state import State
from safe_el_env.robot.kinematics import relative_pose
from safe_el_env.scene.model import Robot

MEMORY = 0.5  # s; a robot may be this far behind, beside its stated delay
ROUNDING = 1e-12


@kernel
def _pair_comes_no_nearer(geometry: Geometry, k: int, a: int, b: int, back_a: int, back_b: int) -> bool:
    """Compare each leaf below a and b that is inside the margin with the one that lies some nodes back."""
    nodes, stack, pair = geometry.nodes, geometry.stack, geometry.pairs[k]
    rotation, shift = relative_pose(geometry.frames[pair.body_a], geometry.frames[pair.body_b])
    stack[0], stack[1], top = a, b, 2
    while top:
        top -= 2
        i, j = stack[top], stack[top + 1]
        gap, _, away = node_gap(pair, nodes[i], nodes[j], add(shift, rotate(rotation, vec(nodes[i].center))))
        if gap < 0 and (nodes[i].left or nodes[j].left):
            top = push_children(nodes, i, j, rotation, away, stack, top, False)
        elif gap < 0:
            first, second = nodes[i - back_a], nodes[j - back_b]
            if gap < node_gap(pair, first, second, add(shift, rotate(rotation, vec(first.center))))[0] - ROUNDING:
                return False
    return True


@entry
def _comes_no_nearer(state: State, geometry: Geometry, root: int, neighbour: int, new: int) -> bool:
    """Return whether no sphere of a new slice is deeper in a margin than it is in the slice beside it."""
    place(geometry, state.q)
    passes = True
    for k in range(len(geometry.pairs)):
        pair = geometry.pairs[k]
        if passes and not pair.is_free and (pair.a == root or pair.b == root):
            a, b = new if pair.a == root else pair.a, new if pair.b == root else pair.b
            back_a, back_b = (new - neighbour) * (pair.a == root), (new - neighbour) * (pair.b == root)
            passes = _pair_comes_no_nearer(geometry, k, a, b, back_a, back_b)
    return passes


class Gripper:
    """Moves the gripper's joints in steps of `duration`. Its vectors hold those joints alone.

    Attributes:
        joints: Their indices in a whole joint vector.
    """

    def __init__(self, guard: Guard, robot: Robot, duration: float) -> None:
        self._guard, self.joints = guard, np.array(robot.gripper)
        self._opens_upwards = [opens_upwards(robot, joint) for joint in robot.gripper]
        ends = (robot.lower - overtravel(robot), robot.upper + overtravel(robot))
        self._edges = {joint: [float(end[joint]) for end in ends] for joint in robot.gripper}
        self._edges |= {finger.joint: finger.edges.tolist() for finger in guard.fingers}
        self._sent = np.zeros((math.ceil((MEMORY + guard.delay) / duration) + 1, len(self.joints)))
        # The first and last slice that are covered; and of those, the ones that the setpoint has taken in.
        self._slices, self._proved, self._steps = [(0, 0)] * len(self.joints), [(0, 0)] * len(self.joints), 0
        self._bind()
        guard.binders.append(self._bind)

    def _bind(self) -> None:
        self._comes_no_nearer = bind(_comes_no_nearer, self._guard.bundles[:2], 0, 0, 0)

    def uncovered(self, q: Array) -> int | None:
        """Return a joint that a whole joint vector puts too far beyond its limits to be covered, if there is one."""
        return next((joint for joint, edges in self._edges.items() if not edges[0] <= q[joint] <= edges[-1]), None)

    def _slice(self, joint: int, position: float) -> int:
        return slice_at(self._edges[joint], position)

    def reset(self) -> None:
        """Begin with the fingers at the guard's setpoint."""
        self._sent[:] = self._guard.q[self.joints]
        for k, joint in enumerate(self.joints.tolist()):
            self._slices[k] = self._proved[k] = (self._slice(joint, self._sent[0, k]),) * 2
            self._guard.cover_slices(joint, self._slices[k])
            self._guard.meet_objects_in(joint, self._slices[k][0])

    def _possible_slices(self, k: int, joint: int, measured: Array | None) -> tuple[int, int]:
        """A finger is between where it was measured and its recent setpoints. Unmeasured, it may not have closed."""
        places = self._sent[:, k].tolist() + ([] if measured is None else [measured.item(joint)])
        first, last = self._slice(joint, min(places)), self._slice(joint, max(places))
        if measured is not None:
            return first, last
        return (first, self._slices[k][1]) if self._opens_upwards[k] else (self._slices[k][0], last)

    def _can_enter(self, joint: int, neighbour: int, new: int) -> bool:
        guard, fingers = self._guard, [finger for finger in self._guard.fingers if finger.joint == joint]
        roots = ([guard.root_of(x, slices) for slices in (None, (neighbour,) * 2, (new,) * 2)] for x in fingers)
        return all(self._comes_no_nearer(*each) for each in roots)

    def _extend(self, k: int, joint: int, wanted: float) -> None:
        (first, last), goal = self._proved[k], self._slice(joint, wanted)
        while goal < first and self._can_enter(joint, first, first - 1):
            first -= 1
        while goal > last and self._can_enter(joint, last, last + 1):
            last += 1
        covered = min(first, self._slices[k][0]), max(last, self._slices[k][1])
        if self._guard.cover_slices(joint, covered, if_clear=True):
            self._slices[k], self._proved[k] = covered, (first, last)

    def allowed(self, wanted: Array, measured: Array | None) -> Array:
        """Return how far towards some positions the next step may go. Call it before the arm's step."""
        guard, now = self._guard, self._guard.q[self.joints]
        allowed = now.copy()
        for k, joint in enumerate(self.joints.tolist()):
            first, last = self._slices[k] = self._possible_slices(k, joint, measured)
            self._proved[k] = max(self._proved[k][0], first), min(self._proved[k][1], last)
            guard.cover_slices(joint, self._slices[k])
            widest = self._slices[k][self._opens_upwards[k]]
            guard.meet_objects_in(joint, widest if measured is None else self._slice(joint, measured[joint]))
            if wanted[k] != now[k] and not guard.must_brake:
                self._extend(k, joint, wanted[k])
                low, high = self._edges[joint][self._proved[k][0]], self._edges[joint][self._proved[k][1] + 1]
                allowed[k] = min(max(wanted[k], min(low + ROUNDING, now[k])), max(high, now[k]))
        is_in_time = not guard.parts.loose or guard.is_chord_clear(guard.q)  # for every moving obstacle
        return allowed if is_in_time else now

    def take(self, positions: Array) -> None:
        """Make what was allowed the setpoint."""
        self._steps += 1
        self._sent[self._steps % len(self._sent)] = positions
        self._guard.place_fingers(self.joints, positions)
