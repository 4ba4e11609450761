"""Blind scripts in robosuite and LIBERO, with a vase squarely on their path: bare, shielded, and with detours.

Usage: python benchmarks/hosts_detours.py robosuite|LIBERO [EPISODES [FIRST_SEED]]. The scripts are those of hosts.py
and hosts_libero.py, unchanged. An episode is safe and done if it succeeds, and the vase has moved by under 1 mm.
"""

import sys

import hosts
import hosts_libero
from common import show
from hosts_suites import SQUARELY, robosuite_env

from safe_el_env import ShieldedEnv

if __name__ == "__main__":
    is_libero = sys.argv[1] == "LIBERO"
    episodes, first = [*map(int, sys.argv[2:]), *(4 if is_libero else 20, 200)[len(sys.argv) - 2 :]]
    table, attempt = [["task", "bare", "shielded", "with detours"]], (hosts_libero if is_libero else hosts).attempt
    totals: list[list[hosts.Attempt]] = [[], [], []]
    for task in hosts_libero.ITEMS if is_libero else hosts.TASKS:
        inner = hosts_libero.libero_env(task, True) if is_libero else robosuite_env(task, vase=True, hard_reset=False)
        envs = inner, ShieldedEnv(inner, avoid="vase"), ShieldedEnv(inner, avoid="vase", detour=True)
        runs = [[attempt(env, task, seed, True, SQUARELY) for seed in range(first, first + episodes)] for env in envs]
        table.append([task, *(f"{sum(x.success and not x.disturbed for x in run)} of {episodes}" for run in runs)])
        totals = [total + run for total, run in zip(totals, runs)]
    table.append(["all", *(hosts.share(x.success and not x.disturbed for x in run) for run in totals)])
    table.append(["the vase moved", *(str(sum(x.disturbed for x in run)) for run in totals)])
    show(f"Safe and done in {sys.argv[1]}, from seed {first}", table)
