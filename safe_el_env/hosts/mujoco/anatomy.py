"""What each body of a MuJoCo model is taken for: an arm, a hand, a finger, a fixed thing, or a part of the task."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.errors import SceneError, unknown
from safe_el_env.formats.mjcf_geoms import solid_geoms
from safe_el_env.formats.mjcf_joints import active_equalities, driven_joints, equality_bodies, joint_kind
from safe_el_env.formats.mjcf_model import Model, ancestry, joints_of, name_of, subtree, word
from safe_el_env.scene.hand import FINGER_SHARE, LONGEST_FINGER, USUAL_ARM

WHERE = "the MuJoCo model"
FEWEST_JOINTS = 3  # beside an arm that has this many, a machine with fewer is a part of the task
MOST_LIMBS = 2  # more short, driven chains than this on one body are the fingers of a hand
BASE_SHARE = 0.5  # of an arm's length; a larger thing that it stands on is furniture, and not its base
_JAW = re.compile("jaw|finger|claw|thumb", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Indices of the model's bodies, and of its joints. A body that is in none of these belongs to the task.

    Attributes:
        joints: Those of the arms, which the shield may drive.
        links: The bodies that they alone move.
        bases: For the first body of each arm, the fixed bodies that it is mounted on.
        swept: The bodies at which further joints begin, which the shield leaves alone. On a hand, they are fingers.
        hands: For each palm, its own bodies and all beyond them.
        fixed: What no joint moves, beside the bases and the avoided bodies. Mocap bodies are among them.
    """

    joints: list[int]
    links: list[int]
    bases: dict[int, list[int]]
    swept: list[int]
    hands: dict[int, list[int]]
    fixed: list[int]
    avoided: list[int]

    @property
    def hand_bodies(self) -> list[int]:
        return [body for hand in self.hands.values() for body in hand]

    @property
    def base_bodies(self) -> list[int]:
        return sorted({body for base in self.bases.values() for body in base})

    def fingers(self, palm: int) -> list[int]:
        return [body for body in self.swept if body in self.hands[palm]]

    def moving(self, model: Model) -> list[int]:
        """Return every body that the arms move."""
        return [body for first in self.bases for body in subtree(model, first)]


def _matches(model: Model, kind: str, patterns: Sequence[str], argument: str) -> list[int]:
    names = [name_of(model, kind, index) for index in range(model.njnt if kind == "joint" else model.nbody)]
    found = set[int]()
    for pattern in patterns:
        hits = {index for index, name in enumerate(names) if name == pattern or fnmatch.fnmatchcase(name, pattern)}
        if not hits:
            raise SceneError(f"{argument}: {unknown(kind, pattern, names)}")
        found |= hits
    return sorted(found)


def _branches(model: Model, body: int) -> list[int]:
    """Return the bodies with joints that hang directly on a body, or on what is rigidly joined to it."""
    hangs_here = model.body_weldid[model.body_parentid] == model.body_weldid[body]
    return np.flatnonzero(hangs_here & (model.body_jntnum > 0)).tolist()


def _length(model: Model, body: int) -> float:
    """Bound how far the solids of a body, and of all beyond it, reach from its origin."""
    reaches = [np.linalg.norm(model.geom_pos[geom]) + model.geom_rbound[geom] for geom in solid_geoms(model, [body])]
    children = np.flatnonzero(model.body_parentid == body).tolist()
    reaches += [np.linalg.norm(model.body_pos[child]) + _length(model, child) for child in children]
    return float(max(reaches, default=0.0))


def _is_lone_jaw(model: Model, body: int) -> bool:
    """Only its name tells a gripper with one moving jaw from a wrist."""
    joint = name_of(model, "joint", model.body_jntadr[body])
    is_named = "grip" in joint.lower() or _JAW.search(f"{joint} {name_of(model, 'body', body)}")
    return bool(is_named) and not _branches(model, body)


def _refuse_a_hand(model: Model, limbs: list[int]) -> None:
    """`limbs` begin on one body, and would each be taken for an arm, or for a branch of one."""
    if len(fingers := [each for each in limbs if _length(model, each) <= LONGEST_FINGER]) > MOST_LIMBS:
        raise SceneError(
            f"{WHERE}: {', '.join(repr(name_of(model, 'body', each)) for each in fingers)} seem to be the fingers of a "
            "hand with no arm, and the shield guards only arms. If there is an arm, name its joints with `joints`"
        )


def _arm_joints(model: Model, body: int, longest_finger: float, driven: set[int]) -> list[int]:
    """Return the joints from a body outwards, up to the fingers and to whatever dangles."""
    branches, found = _branches(model, body), joints_of(model, body)
    short = [each for each in branches if _length(model, each) <= longest_finger]
    limbs = [] if len(short) == len(branches) > 1 else [each for each in branches if _is_driven(model, each, driven)]
    _refuse_a_hand(model, limbs)
    for limb in limbs:
        if not (limb in short and _is_lone_jaw(model, limb)):
            found += _arm_joints(model, limb, longest_finger, driven)
    return found


def _is_driven(model: Model, body: int, driven: set[int]) -> bool:
    return any(joint in driven for each in subtree(model, body) for joint in joints_of(model, each))


def _refuse_mocap_welds(model: Model, data: Any, arms: list[int]) -> None:
    """`arms` are the first bodies of what may be arms."""
    for equality in active_equalities(model, data):
        ends = equality_bodies(model, equality)
        mocap = [end for end in ends if model.body_mocapid[model.body_rootid[end]] >= 0]
        if mocap and (dragged := [end for end in ends if set(arms).intersection(ancestry(model, end))]):
            raise SceneError(
                f"{WHERE}: {name_of(model, 'body', dragged[0])!r} is dragged by a weld to the mocap body "
                f"{name_of(model, 'body', mocap[0])!r}. The shield brakes with an arm's own actuators, so it cannot "
                "guard this one; use a version of the task that drives the joints"
            )


def _found_joints(model: Model, data: Any) -> list[int]:
    firsts = [body for body in range(1, model.nbody) if model.body_jntnum[body] and _first(model, body) == body]
    joints = {body: [joint for each in subtree(model, body) for joint in joints_of(model, each)] for body in firsts}
    _refuse_mocap_welds(model, data, [body for body in firsts if len(joints[body]) >= FEWEST_JOINTS])
    driven, arms = driven_joints(model), []
    limbs = [body for body in firsts if driven.intersection(joints[body])]
    if limbs and max(_length(model, body) for body in limbs) <= LONGEST_FINGER:
        _refuse_a_hand(model, limbs)
    for first in limbs:
        whole = _length(model, first)
        longest_finger = min(LONGEST_FINGER * max(whole / USUAL_ARM, 1.0), FINGER_SHARE * whole)
        arms.append(_arm_joints(model, first, longest_finger, driven))
    if not arms:
        _refuse_mocap_welds(model, data, firsts)
        raise SceneError(f"{WHERE}: no actuator drives a joint, so there is no arm that the shield could brake")
    return sorted(joint for arm in arms for joint in arm if len(arm) >= min(FEWEST_JOINTS, max(map(len, arms))))


def _first(model: Model, body: int) -> int:
    """Return the body with a joint that is nearest to the world, on the way to a moving body."""
    return [each for each in ancestry(model, body) if model.body_jntnum[each]][-1]


def _check_mounts(model: Model, joints: list[int]) -> None:
    for joint in joints:
        name, above = name_of(model, "joint", joint), ancestry(model, model.jnt_bodyid[joint])
        for other in (each for body in above for each in joints_of(model, body)):
            what = f"{WHERE}: the joint {name_of(model, 'joint', other)!r}"
            if joint_kind(model, other) not in ("hinge", "slide"):
                raise SceneError(f"{what} is a {joint_kind(model, other)} joint; an arm has hinges and slides only")
            if other not in joints:
                raise SceneError(f"{what} moves {name!r}, so it must be among `joints` too")
        if model.body_mocapid[above[-2]] >= 0:
            raise SceneError(f"{WHERE}: {name!r} rides on the mocap body {name_of(model, 'body', above[-2])!r}; fix it")


def check_loops(model: Model, data: Any, firsts: list[int], links: list[int]) -> None:
    """An equality may close a loop within a gripper, or hold a free body. Any other on an arm would fight the brake."""

    def link_of(body: int) -> int | None:
        return next((int(model.body_weldid[each]) for each in ancestry(model, body) if each in links), None)

    _refuse_mocap_welds(model, data, firsts)
    for equality in active_equalities(model, data):
        kind, ends = word("mjtEq", model.eq_type[equality]), equality_bodies(model, equality)
        held = {link_of(end) for end in ends if link_of(end) or not is_free(model, end)}
        ties_a_joint = kind == "joint" and any(end in links for end in ends)
        if ties_a_joint or len(held) > 1:
            raise SceneError(
                f"{WHERE}: the {kind} equality {name_of(model, 'equality', equality)!r} holds an arm, through "
                f"{' and '.join(repr(name_of(model, 'body', end)) for end in ends)}; only a gripper may have one. "
                "If these are fingers, name the arm's own joints with `joints`"
            )


def is_rigidly_fixed(model: Model) -> Array:
    """Return for each body whether only an edit of the model can move it."""
    return (model.body_weldid == 0) & (model.body_mocapid[model.body_rootid] < 0)


def is_free(model: Model, body: int) -> bool:
    """Return whether a body is a part of something that a hand could pick up."""
    return bool(model.body_dofnum[model.body_rootid[body]] == 6)


def _base(model: Model, first: int) -> list[int]:
    """Return the nearest solid body below an arm, unless it is the world or as large as a table."""
    for body in ancestry(model, first)[1:-1]:
        if geoms := solid_geoms(model, [body]):
            is_small = 0 < model.geom_rbound[geoms].min() <= model.geom_rbound[geoms].max()
            return [body] if is_small and model.geom_rbound[geoms].max() < BASE_SHARE * _length(model, first) else []
    return []


def _palms(model: Model, joints: list[int], links: list[int], hand: Sequence[str] | None) -> list[int]:
    """By default, a palm ends an arm. Of a robot's several ends, only those with fingers or the most joints do."""
    if hand is not None:
        palms = set[int]()
        for body in _matches(model, "body", hand, "hand"):
            if not (on_arm := [each for each in ancestry(model, body) if each in links]):
                raise SceneError(f"hand: no joint of an arm moves {name_of(model, 'body', body)!r}")
            palms.add(int(model.body_weldid[on_arm[0]]))
        return sorted(palm for palm in palms if not palms.intersection(ancestry(model, palm)[1:]))
    jointed = sorted(set(model.jnt_bodyid[joints].tolist()))
    ends = [body for body in jointed if not set(_branches(model, body)).intersection(jointed)]
    rank = {
        end: (1, 0) if _branches(model, end) else (0, len(set(ancestry(model, end)).intersection(jointed)))
        for end in ends
    }
    return [end for end in ends if rank[end] == max(rank[x] for x in ends if _first(model, x) == _first(model, end))]


def _avoided(model: Model, patterns: Sequence[str], robot: set[int]) -> list[int]:
    found = set[int]()
    for pattern in patterns:
        named = _matches(model, "body", [pattern], "avoid")
        bodies = {each for body in named for each in (subtree(model, body) if body else [0])} - robot
        if not solid_geoms(model, list(bodies)):
            why = "has no geom that collides" if bodies else "is a part of the robot"
            raise SceneError(f"avoid: what {pattern!r} names {why}, so there is nothing to keep the arm from")
        found |= bodies
    return sorted(found)


def find_anatomy(
    model: Model, data: Any, joints: Sequence[str] | None, hand: Sequence[str] | None, avoid: Sequence[str]
) -> Anatomy:
    """The names may have wildcards. Without `joints` or `hand`, they are found from the model."""
    chosen = _found_joints(model, data) if joints is None else _matches(model, "joint", joints, "joints")
    if not chosen:
        raise SceneError("joints: name at least one joint, or leave the argument out")
    _check_mounts(model, chosen)
    firsts = sorted({_first(model, body) for body in model.jnt_bodyid[chosen]})
    links = np.flatnonzero(np.isin(model.body_weldid, model.jnt_bodyid[chosen])).tolist()
    check_loops(model, data, firsts, links)
    bases = {first: _base(model, first) for first in firsts}
    moving = {body for first in firsts for body in subtree(model, first)}
    swept = sorted(body for body in moving if body not in links and model.body_parentid[body] in links)
    hands = {palm: subtree(model, palm) for palm in _palms(model, chosen, links, hand)}
    robot = moving.union(*bases.values())
    avoided = _avoided(model, avoid, robot)
    stands = np.flatnonzero(model.body_dofnum[model.body_weldid] == 0).tolist()
    return Anatomy(chosen, links, bases, swept, hands, [x for x in stands if x not in {*robot, *avoided}], avoided)
