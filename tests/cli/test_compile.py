"""`safe-el compile` leaves no entry out."""

import os
import subprocess
import sys

import pytest

from safe_el_env.base.files import cache_folder

_PROBE = """
from safe_el_env.base.jit import entries
from safe_el_env.cli.compile import USES, _use_mujoco
for use in USES:
    if use is not _use_mujoco:
        use()
print(len(entries), *(f"{x.py_func.__module__}.{x.__name__}" for x in entries if not x.signatures))
"""


@pytest.mark.slow
def test_it_uses_every_entry(tmp_path):
    (tmp_path / "kernels").symlink_to(cache_folder() / "kernels")  # and no covers, so that they are fitted
    environment = os.environ | {"SAFE_EL_CACHE": str(tmp_path)}
    probe = subprocess.run([sys.executable, "-c", _PROBE], env=environment, capture_output=True, text=True, check=True)
    count, *unused = probe.stdout.split()
    assert int(count) > 100
    assert [name for name in unused if ".hosts.mujoco." not in name] == []  # those have a test that needs MuJoCo
