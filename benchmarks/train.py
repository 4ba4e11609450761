"""Train PPO on Reach2-v0 behind the shield, with no demonstrations, and test it on new seeds. It needs the sb3 extra.

Usage: python benchmarks/train.py [STEPS]. Training ends after an hour at the latest. It exits 1 unless the policy
beats the straight line by 30 points of success, with no violation in training or behind the shield in the test.
"""

import sys
import tempfile
from pathlib import Path

from common import show

from safe_el_env.training.baselines import run_baselines
from safe_el_env.training.ppo import Run
from safe_el_env.training.seeds import summarize_methods
from safe_el_env.viz.learning import learning_table

if __name__ == "__main__":
    run = Run("SafeEL/Reach2-v0", "shield", 0, int(sys.argv[1]) if len(sys.argv) > 1 else 300_000, seconds=3600)
    with tempfile.TemporaryDirectory() as folder:
        learnt, scripted = results = run_baselines([run], 300, 1, Path(folder))
    log, test = learnt["log"], learnt["test"]
    title = f"{log['steps']:,} steps in {log['seconds'] / 60:.1f} minutes, on one core"
    show(title, learning_table(summarize_methods(results)))
    lead = test["success_rate"] - scripted["test"]["success_rate"]
    sys.exit(int(lead < 0.3 or log["violating_steps"] > 0 or test["violating_episodes"] > 0))
