"""`safe-el compile` makes the kernels for MuJoCo too."""

import subprocess
import sys

_PROBE = """
from safe_el_env.cli.compile import _use_mujoco
from safe_el_env.hosts.mujoco import ticks
before = len(ticks.offer.signatures)
_use_mujoco()
print(before, len(ticks.offer.signatures))
"""


def test_it_compiles_the_tick_for_mujoco():
    probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True, check=True)
    assert probe.stdout.split() == ["0", "1"]
