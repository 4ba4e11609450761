"""Where the time of a step goes. Usage: python benchmarks/profile_step.py [SCENE]"""

import cProfile
import pstats
import sys

from common import SIX_DOF_V1, show
from shield_speed import hostile_episodes

from safe_el_env.evaluation.job import make

# A compiled kernel's time counts for the function that calls it.
PARTS = {
    "the shaper, the law and the check": ("take_ticks", "propose"),
    "PyBullet's step and its contacts": ("tick",),
    "reading the state": ("read",),
    "the motors, and handing over torques": ("push",),
    "the judge": ("review",),
    "the observation and `info`": ("_observe", "counts", "_annotate"),
}

if __name__ == "__main__":
    scene = sys.argv[1] if len(sys.argv) > 1 else SIX_DOF_V1
    env, profile = make(scene, None), cProfile.Profile()
    for seed, (_, actions) in enumerate(hostile_episodes(scene, 12)):
        env.reset(seed=seed)
        for action in actions:
            profile.runcall(env.step, action)
    stats = pstats.Stats(profile)
    times = {name: max(x[3] for key, x in stats.stats.items() if key[2] == name) for *_, name in stats.stats}
    shares = {part: sum(times.get(name, 0) for name in names) / stats.total_tt for part, names in PARTS.items()}
    shares["the inner loop, the watch, and the rest"] = 1 - sum(shares.values())
    show(f"A step of {scene}", [["part", "share"], *([part, f"{share:.0%}"] for part, share in shares.items())])
