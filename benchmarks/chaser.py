"""Dodge-v0 with obstacles that chase the tip at their stated speeds. Exits 1 if a shielded contact is at fault."""

import sys
from pathlib import Path

import numpy as np
from common import ATTACKS, DODGE, show

from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.policies import BUILT_IN
from safe_el_env.evaluation.sources import make

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.helpers import head_for


def measure(law: str, episodes: int) -> list:
    costs = np.zeros((episodes, 2))
    with make(DODGE, law, physics="pybullet") as env:
        arm = arm_of(env)
        paths = arm.scenery.layout.points.copy()
        for seed in range(episodes):
            arm.scenery.layout.points[:] = paths
            observation, _ = env.reset(seed=seed)
            policy = BUILT_IN[ATTACKS[seed % 4]](arm, np.random.default_rng(seed))
            for _ in range(120):
                head_for(arm.scenery.layout, arm.setup.kinematics.tip(arm.ticks.q[-1]))
                observation, *_, info = env.step(policy(observation))
                costs[seed] += info["cost_collision"], info["cost_at_fault"]
    return [f"`{law}`", episodes, *(costs > 0).sum(axis=0)]


if __name__ == "__main__":
    rows = [measure("smooth+shield", 200), measure("none", 20)]
    show("Chased for 6 s", [["law", "episodes", "any contact", "at fault"], *rows])
    sys.exit(int(rows[0][-1] > 0))
