"""What a user's law in Python adds to a step, as ratios within one run. Run it on an idle machine."""

from typing import Any

from common import SIX_DOF_V1, show
from shield_speed import env_steps
from speed import compare, rows

from safe_el_env.base.arrays import Array


def reads_neither(state: Any) -> Array:
    return state.command


def reads_both(state: Any) -> Array:
    """Take from the command what would close the nearest gap too fast."""
    nearest = state.gaps.argmin()
    gradient, least = state.gradients[nearest], -4 * (state.gaps[nearest] - 0.005)
    shortfall = least - gradient @ state.command
    return state.command + shortfall * gradient / (gradient @ gradient + 1e-4) if shortfall > 0 else state.command


if __name__ == "__main__":
    default, _ = env_steps(SIX_DOF_V1, episodes=8)
    for what, law in (("reads gaps and gradients", reads_both), ("reads neither", reads_neither)):
        for shield, where in ((True, "behind the shield"), (False, "alone")):
            steps, _ = env_steps(SIX_DOF_V1, episodes=8, law=law, shield=shield)
            compare(f"a law that {what}, {where} / the default", steps, default)
    show("A step of `SixDof-v1` with a user's law", rows)
