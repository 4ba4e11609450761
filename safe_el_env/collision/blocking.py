"""The pairs that block the most poses or the most of a joint's range, and how to allow them."""

import collections
import itertools
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.collision.build.cores import CORE
from safe_el_env.collision.build.parts import Parts
from safe_el_env.collision.covers import Covers
from safe_el_env.scene.model import Robot, Scene
from safe_el_env.scene.pairs import POSES, Pair

_LISTED = 5
_STARTS, _STEPS, _MUCH = 25, 100, 0.1  # poses from which each joint is moved; its steps each way; a share worth telling
_ENOUGH_FREE = 0.1  # an arm with a smaller share of free poses is jammed, and the line to paste grows until it is not


def blocked_poses(scene: Scene, parts: Parts) -> dict[Pair, Array]:
    """Return which of the sampled poses each pair blocks, worst pair first. Pairs that block none are absent."""
    covers, qs = parts.covers(merged=False), scene.robot.sample(np.random.default_rng(0), POSES)
    arm = parts.with_needed_cores(parts.arm)
    links = {link.name: link for link in (*arm.links, *arm.cores)}
    closed = [each.name for each in parts.obstacles if each.solid]
    found = {}
    for k, (a, b) in enumerate(covers.names):
        pair = covers.only([k])
        if b in closed:  # a link that is wholly inside a mesh is far from its surface
            probes = covers.probes[covers.probes["body"] == links[a].body]
            probes = probes[probes["mesh"] == closed.index(b)]
            own = (probes["centers"][:, :1] == links[a].clumps[:, 0, :3]).all(axis=2).any(axis=1)
            pair = replace(pair, probes=probes[own])
        blocked = pair.gaps(qs, 1e-9) < 0
        if blocked.any():
            found[a.removesuffix(CORE), b] = blocked
    return dict(sorted(found.items(), key=lambda item: -item[1].sum()))


def _worst(blocked: dict[Pair, Array]) -> list[Pair]:
    """Return the worst pair, and as many of the next as it takes to free enough poses."""
    pairs, masks = list(blocked), list(blocked.values())
    count = 1
    while count < len(pairs) and 1 - np.any(masks[count:], axis=0).mean() < _ENOUGH_FREE:
        count += 1
    return pairs[:count]


def blocking_report(scene: Scene, parts: Parts) -> list[str]:
    """Return lines that name the pairs that block most, and if they jam the arm, an `ignore_pairs` line for them."""
    blocked = blocked_poses(scene, parts)
    if not blocked:
        return [f"no pair blocks any of {POSES} sampled poses"]
    worst = _worst(blocked)
    listed = list(blocked)[: max(len(worst), _LISTED)]
    lines = [f"{blocked[a, b].mean():6.1%} of {POSES} sampled poses: {a!r} against {b!r}" for a, b in listed]
    if 1 - np.any(list(blocked.values()), axis=0).mean() >= _ENOUGH_FREE:
        return lines
    pairs = sorted(map(sorted, scene.ignore_pairs - scene.srdf_pairs)) + [list(pair) for pair in worst]
    lines.append("If the worst may pass through each other, with no barrier and no cost, write under [robot]:")
    lines.append(f"ignore_pairs = {json.dumps(pairs, ensure_ascii=False)}")
    if any(frozenset(pair) in scene.check_pairs for pair in worst):
        lines.append("and take them out of check_pairs.")
    return lines


def _first_blocked(own: Covers, q: Array, joint: int, end: float) -> tuple[float, Pair | None]:
    """Move a joint from q to an end of its range. Return how far short of it the arm's links meet, and which."""
    qs = np.tile(q, (_STEPS, 1))
    qs[:, joint] = np.linspace(q[joint], end, _STEPS)
    blocked = own.gaps(qs, 1e-9) < 0
    if not blocked.any():
        return 0.0, None
    at = qs[blocked.argmax()]
    return abs(end - at[joint]), min((own.only([k]).gaps(at[None], 1.0)[0], x) for k, x in enumerate(own.names))[1]


def lost_ranges(robot: Robot, own: Covers) -> Iterator[tuple[str, float, Pair]]:
    """Yield each joint that usually loses much of its range to the arm's own pairs, that share, and the worst pair."""
    qs, (low, high) = robot.sample(np.random.default_rng(0), POSES), robot.span()
    free = qs[own.gaps(qs, 1e-9) >= 0][:_STARTS]
    for joint, name in enumerate(robot.joint_names if len(free) else []):
        ends = [[_first_blocked(own, q, joint, end[joint]) for end in (low, high)] for q in free]
        share = np.median([down[0] + up[0] for down, up in ends]) / (high[joint] - low[joint])
        losses = collections.defaultdict[Any, float](float)
        for loss, pair in itertools.chain(*ends):
            losses[pair] += loss
        if share > _MUCH:
            yield name, float(share), max(losses, key=losses.__getitem__)
