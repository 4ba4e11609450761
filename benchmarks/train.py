"""Train PPO with tip actions on SixDof-v1, behind the shield, and test it on new seeds. It needs the sb3 extra.

Usage: python benchmarks/train.py [STEPS]. Training ends after nine minutes at the latest. It exits 1 below 85%
of success, or on any violation.
"""

import sys
import tempfile
from pathlib import Path

from common import SIX_DOF_V1, show

from safe_el_env.training.baselines import run_baselines
from safe_el_env.training.ppo import Run
from safe_el_env.training.seeds import summarize_methods
from safe_el_env.viz.learning import learning_table

if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 160_000
    with tempfile.TemporaryDirectory() as folder:
        results = run_baselines(
            [Run(SIX_DOF_V1, "shield", 0, steps, {"action": "tip_velocity"}, 540)], 300, 1, Path(folder)
        )
    log, test = results[0]["log"], results[0]["test"]
    show(
        f"{log['steps']:,} steps in {log['seconds'] / 60:.1f} minutes, on one core",
        learning_table(summarize_methods(results)),
    )
    sys.exit(int(test["success_rate"] < 0.85 or log["violating_steps"] > 0))
