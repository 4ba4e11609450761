"""What a candidate of `preview` costs, in steps of the same environment with the same action."""

import time

import gymnasium as gym
import numpy as np
from common import PICK_PLACE, SIX_DOF_V1, show

from safe_el_env.envs.arm import arm_of

CASES = [
    ("SafeEL/Reach2-v0", {}), ("SafeEL/Track3-v0", {}), (SIX_DOF_V1, {"action": "torque"}),
    (SIX_DOF_V1, {"position_noise": 1e-4}), (SIX_DOF_V1, {"physics": "pybullet"}), (PICK_PLACE, {}),
]  # fmt: skip
BATCHES = (1, 16)


def costs(name: str, options: dict[str, object]) -> list[float]:
    seconds, rng = np.zeros(1 + len(BATCHES)), np.random.default_rng(0)
    with gym.make(name, **options) as env:
        arm = arm_of(env)
        for seed in range(4):
            env.reset(seed=seed)
            for action in rng.uniform(-1, 1, (8, arm.actions.size)).repeat(10, axis=0):
                calls = [(arm.preview, np.tile(action, (count, 1))) for count in BATCHES] + [(env.step, action)]
                for i, (call, argument) in enumerate(calls):
                    start = time.perf_counter()
                    call(argument)
                    seconds[i] += (time.perf_counter() - start) * (seed > 0)  # the first episode warms up
    return (seconds[:-1] / BATCHES / seconds[-1]).tolist()


if __name__ == "__main__":
    rows = [[name, options or "", *(f"{x:.2f}" for x in costs(name, options))] for name, options in CASES]
    show("A candidate of preview, in steps", [["id", "options", *(f"in a batch of {x}" for x in BATCHES)], *rows])
