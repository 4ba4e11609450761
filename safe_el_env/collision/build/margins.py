"""The margin that each pair keeps behind the shield."""

import itertools
import math
from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array, finite_number
from safe_el_env.base.files import cached
from safe_el_env.collision.build.arm import ArmCovers
from safe_el_env.collision.build.cores import CORE, TOLERANCE
from safe_el_env.collision.build.fingers import SweptFinger
from safe_el_env.collision.build.links import HAND, standout, tight_tolerances
from safe_el_env.collision.build.pairs import never_touches
from safe_el_env.collision.build.parts import Parts
from safe_el_env.collision.covers import Covers
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import FLOOR, Scene
from safe_el_env.scene.pairs import POSES, Pair

DEFAULT_MARGIN = 0.005


def checked_margin(margin: float, name: str = "margin") -> float:
    margin = finite_number(margin, name)
    if margin > 0.5:
        raise ValueError(f"{name} is in metres, so {margin} is too large")
    return margin


def _judge_own_pairs(scene: Scene, parts: Parts, to_floor: float, between_links: float) -> dict[str, Array]:
    """Return the margin of each pair of two links, or a link and the floor, and whether it needs a barrier at all."""
    own = replace(parts, obstacles=[], touch_floor=False).covers(with_harmless=True)
    qs, needless = scene.robot.sample(np.random.default_rng(0), POSES), np.zeros(len(own.names), dtype=bool)
    asked = np.array([to_floor if other == FLOOR else between_links for _, other in own.names])
    margins = asked.copy()
    for k, (names, margin) in enumerate(zip(own.names, asked.tolist())):
        pair, cramped = own.only([k]), 1.25 * margin + 0.001
        gaps = pair.gaps(qs, 2 * cramped)
        apart = gaps[gaps > 0]
        is_cramped = not (len(apart) and np.median(apart) > cramped)
        pair.pairs["margin"] = margin
        needless[k] = names in parts.arm.harmless and (is_cramped or never_touches(pair, qs))
        if is_cramped:
            margins[k] = min(float(np.percentile(apart, 10)) / 2, margin) if len(apart) else 0.0
    return {"names": np.array(own.names, dtype=str), "asked": asked, "margins": margins, "needless": needless}


class Margins:
    """Two links of the arm keep the `self_margin`, and every other pair the margin.

    But a link may be built so close to another, or to the floor, that it is inside the margin in most poses, which
    would lock the arm. Such a pair keeps nothing if it is proved unable to touch. Two links with one or two joints
    between them get exact balls, which leave them their range. Any other keeps half of its usual least gap, with a
    note. A pair that is proved to keep the margin anywhere within the joint limits needs no barrier either. A core
    keeps no margin.

    Attributes:
        reduced: The smaller margins of such pairs' spheres.
        arm: The arm's covers as the shield has them, with those balls and with swept fingers.
    """

    def __init__(self, scene: Scene, parts: Parts, margin: float, self_margin: float) -> None:
        self.margin, key = margin, (parts.arm.key, margin, self_margin)
        judged = cached("margins", key, lambda: _judge_own_pairs(scene, parts, margin, self_margin))
        names = [(a, b) for a, b in judged["names"].tolist()]
        self._needless = set(itertools.compress(names, judged["needless"]))
        self._asked, self.self_margin = dict(zip(names, judged["asked"].tolist())), self_margin
        self.reduced = {pair: x for pair, x in zip(names, judged["margins"].tolist()) if x < self._asked[pair]}
        self._exact = [pair for pair in self.reduced if pair not in self._needless and parts.arm.can_have_balls(pair)]
        self.arm = parts.arm.for_shield(self._exact)
        tolerances = tight_tolerances(parts.arm.kinematics)
        self._standout = {name: standout(tolerance) for name, tolerance in tolerances.items()}
        for link in self.arm.links:
            growth = link.growth if isinstance(link, SweptFinger) else 0.0
            self._standout[link.name] += growth
            self._standout[link.name + CORE] = TOLERANCE + growth
        self._standout |= dict.fromkeys(parts.arm.coarse_links, math.inf)
        for (a, b), kept in self.reduced.items():
            if (a, b) not in {*self._needless, *self._exact}:
                add_note(
                    scene,
                    f"{scene.path}: {a!r} and {b!r} are usually too close for a margin of "
                    f"{1000 * self._asked[a, b]:g} mm, so the shield keeps {1000 * kept:.1f} mm between them",
                )

    def _standout_of(self, names: Pair) -> float:
        link, other = names
        of_a_load = TOLERANCE if link.endswith(CORE) else standout(HAND)
        return self._standout.get(link, of_a_load) + self._standout.get(other, 0.0)

    def apply(self, covers: Covers, arm: ArmCovers) -> Covers:
        """Return a copy of some covers of an arm, whose gaps are measured from the margins."""
        unproved = (covers.levers @ arm.beyond).tolist()  # no barrier is needless beyond the limits
        needed = [k for k, names in enumerate(covers.names) if unproved[k] or names not in self._needless]
        kept = covers.only(needed, with_probes=True)
        exact = [each.names for each in arm.by_balls if each.names in self._exact]
        margins = self._asked | self.reduced | dict.fromkeys(exact, min(self.self_margin, DEFAULT_MARGIN))
        stated = [margins.get(names, self.margin) for names in kept.names]
        kept.pairs["margin"] = np.where(kept.pairs["touches"], 0.0, stated) + 1e-9  # for rounding, a nanometre more
        kept.pairs["standout"] = [self._standout_of(names) for names in kept.names]
        return kept
