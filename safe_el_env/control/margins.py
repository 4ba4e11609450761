"""The margin that each pair keeps behind the shield."""

from dataclasses import replace

import numpy as np

from safe_el_env.covers.build import Parts
from safe_el_env.covers.covers import Covers
from safe_el_env.scene.file import add_note
from safe_el_env.scene.model import Scene
from safe_el_env.scene.pairs import POSES, Pair

DEFAULT_MARGIN = 0.005


class Margins:
    """Every pair keeps the one margin, but for the arm's own pairs that are built too close for it.

    Such a pair is inside the margin in most poses, so the margin would lock the arm. It keeps half
    of its usual least gap instead, with a note; or nothing, if it is proved unable to touch.
    """

    def __init__(self, scene: Scene, parts: Parts, margin: float) -> None:
        self.margin, self._reduced, self._dropped = margin, dict[Pair, float](), set[Pair]()
        own = replace(parts, obstacles=[]).covers(with_harmless=True)
        qs, cramped = scene.robot.sample(np.random.default_rng(0), POSES), 1.25 * margin + 0.001
        for k, names in enumerate(own.names):
            gaps = own.only([k]).gaps(qs, 2 * cramped)
            apart = gaps[gaps > 0]
            if len(apart) and np.median(apart) > cramped:
                continue
            if names in parts.arm.harmless:
                self._dropped.add(names)
                continue
            self._reduced[names] = min(float(np.percentile(apart, 10)) / 2, margin) if len(apart) else 0.0
            add_note(
                scene,
                f"{scene.path}: {names[0]!r} and {names[1]!r} are usually too close for a margin of "
                f"{1000 * margin:g} mm, so the shield keeps {1000 * self._reduced[names]:.1f} mm between them",
            )

    def apply(self, covers: Covers) -> Covers:
        """Return a copy of some covers whose gaps are measured from the margins."""
        kept = covers.only([k for k, names in enumerate(covers.names) if names not in self._dropped])
        # A nanometre more keeps rounding on the safe side.
        kept.pairs["margin"] = [self._reduced.get(names, self.margin) + 1e-9 for names in kept.names]
        return replace(kept, probes=covers.probes)
