"""The margin that each pair keeps behind the shield."""

import math
from dataclasses import replace

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.base.files import cached, code_digest
from safe_el_env.covers.build import Parts
from safe_el_env.covers.covers import Covers
from safe_el_env.covers.pairs import never_touches
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Scene
from safe_el_env.scene.pairs import POSES, Pair

DEFAULT_MARGIN = 0.005


def _judge_own_pairs(scene: Scene, parts: Parts, margin: float) -> dict[str, Array]:
    """Return the margin of each of the arm's own pairs, or NaN for one that needs no barrier."""
    own = replace(parts, obstacles=[]).covers(with_harmless=True)
    qs, cramped = scene.robot.sample(np.random.default_rng(0), POSES), 1.25 * margin + 0.001
    margins = np.full(len(own.names), margin)
    for k, names in enumerate(own.names):
        pair = own.only([k])
        gaps = pair.gaps(qs, 2 * cramped)
        apart = gaps[gaps > 0]
        is_cramped = not (len(apart) and np.median(apart) > cramped)
        pair.pairs["margin"] = margin
        if names in parts.arm.harmless and (is_cramped or never_touches(pair, qs)):
            margins[k] = np.nan
        elif is_cramped:
            margins[k] = min(float(np.percentile(apart, 10)) / 2, margin) if len(apart) else 0.0
    return {"names": np.array(own.names, dtype=str), "margins": margins}


class Margins:
    """Every pair keeps the one margin, but for the arm's own pairs that are built too close for it.

    Such a pair is inside the margin in most poses, so the margin would lock the arm. It keeps half
    of its usual least gap instead, with a note; or nothing, if it is proved unable to touch. A pair
    that is proved to keep the margin anywhere within the joint limits needs no barrier either.
    """

    def __init__(self, scene: Scene, parts: Parts, margin: float) -> None:
        self.margin, self._reduced, self._dropped = margin, dict[Pair, float](), set[Pair]()
        key = parts.arm.key, margin, code_digest("proof/margins")
        judged = cached("margins", key, lambda: _judge_own_pairs(scene, parts, margin))
        for (a, b), kept in zip(judged["names"].tolist(), judged["margins"].tolist()):
            if math.isnan(kept):
                self._dropped.add((a, b))
            elif kept < margin:
                self._reduced[a, b] = kept
                add_note(
                    scene,
                    f"{scene.path}: {a!r} and {b!r} are usually too close for a margin of {1000 * margin:g} mm, "
                    f"so the shield keeps {1000 * kept:.1f} mm between them",
                )

    def apply(self, covers: Covers) -> Covers:
        """Return a copy of some covers whose gaps are measured from the margins."""
        kept = covers.only([k for k, names in enumerate(covers.names) if names not in self._dropped])
        # A nanometre more keeps rounding on the safe side.
        kept.pairs["margin"] = [self._reduced.get(names, self.margin) + 1e-9 for names in kept.names]
        return replace(kept, probes=covers.probes)
