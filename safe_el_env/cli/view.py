"""`safe-el view`."""

from argparse import Namespace

from safe_el_env.base.arrays import whole_number
from safe_el_env.viz.window import watch


def run(a: Namespace) -> None:
    if not a.seconds > 0:
        raise ValueError(f"--seconds must be above zero, not {a.seconds}")
    watch(a.scene, a.law, a.policy, whole_number(a.seed, "--seed", 0), a.seconds, a.covers, a.joint_space)
