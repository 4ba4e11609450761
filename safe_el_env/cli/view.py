"""`safe-el view`."""

from argparse import Namespace

from safe_el_env.base.arrays import whole_number
from safe_el_env.cli.options import web_address
from safe_el_env.viz.window import Viewing, watch, watch_on_a_page


def run(a: Namespace) -> None:
    if not a.seconds > 0:
        raise ValueError(f"--seconds must be above zero, not {a.seconds}")
    options = {"detour": True} if a.detour else {}
    viewing = Viewing(a.scene, a.law, a.policy, whole_number(a.seed, "--seed", 0), a.seconds, options)
    if address := web_address(a):
        watch_on_a_page(viewing, a.covers, *address)
    else:
        watch(viewing, a.covers, a.joint_space)
