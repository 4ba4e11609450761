"""The paper's simulation and experiment, recorded tick by tick."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_el_env.base.arrays import Array
from safe_el_env.envs.arm import arm_of
from safe_el_env.evaluation.policies import WaypointPolicy
from safe_el_env.evaluation.sources import make
from safe_el_env.evaluation.statistics import violations
from safe_el_env.laws.choice import BARE
from safe_el_env.laws.setup import Setup


@dataclass(frozen=True, eq=False)
class Trace:
    """A run of the waypoint controller. The arrays have a row for each tick, and `infos` one for each step."""

    law: str
    setup: Setup
    q: Array
    qd: Array
    velocity: Array
    infos: list[dict[str, Any]]

    def summary(self) -> dict[str, Any]:
        return {
            "law": self.law,
            "policy": "waypoint",
            "episodes": 1,
            **violations([{"cost": sum(info["cost"] for info in self.infos), "error": ""}]),
            "collided": any(info["cost_collision"] for info in self.infos),
            "success_rate": float(self.infos[-1]["is_success"]),
            "ticks": len(self.q),
            "peak_speed": float(np.linalg.norm(self.qd, axis=1).max()),
            "least_gap": None if self.law == BARE else min(info["gap"] for info in self.infos),
        }


def record(scene: str, law: str, **options: Any) -> Trace:
    """Run the waypoint controller until it arrives, or the time is up."""
    with make(scene, law, **options) as env:
        observation, _ = env.reset(seed=0)
        arm, policy, done = arm_of(env), WaypointPolicy(env), False
        steps, infos = [], []
        while not done:
            observation, _, terminated, truncated, info = env.step(policy(observation))
            steps.append(np.array([arm.ticks.q, arm.ticks.qd, arm.ticks.velocity]))
            infos.append(info)
            done = terminated or truncated
    q, qd, velocity = np.concatenate(steps, axis=1)
    return Trace(law, arm.setup, q, qd, velocity, infos)


def disagreement(a: Trace, b: Trace) -> float:
    """Return the greatest difference between two runs' v* at the same tick."""
    ticks = min(len(a.velocity), len(b.velocity))
    return float(np.linalg.norm(a.velocity[:ticks] - b.velocity[:ticks], axis=1).max())
