"""The pairs that block the most poses, and how to allow them."""

import json
from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.covers.build import Parts
from safe_el_env.scene.model import Scene
from safe_el_env.scene.pairs import POSES, Pair

_LISTED = 5
_ENOUGH_FREE = 0.1  # the line to paste grows until this share of the poses is free


def blocked_poses(scene: Scene, parts: Parts) -> dict[Pair, Array]:
    """Return which of the sampled poses each pair blocks, worst pair first. Pairs that block none are absent."""
    covers, qs = parts.covers(merged=False), scene.robot.sample(np.random.default_rng(0), POSES)
    links = {link.name: link for link in (*parts.arm.links, *parts.carried)}
    closed = [each.name for each in parts.obstacles if each.solid]
    found = {}
    for k, (a, b) in enumerate(covers.names):
        pair = covers.only([k])
        if b in closed:  # a link that is wholly inside a mesh is far from its surface
            probes = covers.probes[
                (covers.probes["body"] == links[a].body) & (covers.probes["mesh"] == closed.index(b))
            ]
            own = (probes["center"][:, None] == links[a].clumps[:, :3]).all(axis=2).any(axis=1)
            pair = replace(pair, probes=probes[own])
        blocked = pair.gaps(qs, 1e-9) < 0
        if blocked.any():
            found[a, b] = blocked
    return dict(sorted(found.items(), key=lambda item: -item[1].sum()))


def _worst(blocked: dict[Pair, Array]) -> list[Pair]:
    """Return the worst pair, and as many of the next as it takes to free enough poses."""
    pairs, masks = list(blocked), list(blocked.values())
    count = 1
    while count < len(pairs) and 1 - np.any(masks[count:], axis=0).mean() < _ENOUGH_FREE:
        count += 1
    return pairs[:count]


def blocking_report(scene: Scene, parts: Parts) -> list[str]:
    """Return lines that name the pairs that block most, and an `ignore_pairs` line that keeps the scene's own."""
    blocked = blocked_poses(scene, parts)
    if not blocked:
        return [f"no pair blocks any of {POSES} sampled poses"]
    worst = _worst(blocked)
    listed = list(blocked)[: max(len(worst), _LISTED)]
    lines = [f"{blocked[a, b].mean():6.1%} of {POSES} sampled poses: {a!r} against {b!r}" for a, b in listed]
    pairs = sorted(map(sorted, scene.ignore_pairs - scene.srdf_pairs)) + [list(pair) for pair in worst]
    lines.append("If the worst may pass through each other, with no barrier and no cost, write under [robot]:")
    lines.append(f"ignore_pairs = {json.dumps(pairs, ensure_ascii=False)}")
    if any(frozenset(pair) in scene.check_pairs for pair in worst):
        lines.append("and take them out of check_pairs.")
    return lines
