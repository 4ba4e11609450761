"""Steps, resets, covers and a first run, beside those of another commit. Run it on an idle machine.

Usage: python benchmarks/throughput.py [--commit COMMIT] [--parts PART ...]. The part `mujoco` needs robosuite, and
`covers` the SO-101's URDF.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import OUT, PICK_PLACE, SIX_DOF_V1, show, write_scene
from shield_speed import hostile_episodes
from so101 import SCENE as SO101

from safe_el_env.base.files import cache_folder

ROOT, RELEASE = Path(__file__).resolve().parents[1], "6cb6e34"
Probe = Callable[..., Any]
rows = [["what", "measured", "from"]]


@contextlib.contextmanager
def prober(folder: Path, cache: Path) -> Iterator[Probe]:
    """Yield a function that runs a probe of `probes.py` on the package in a folder."""
    command, pipes = [sys.executable, str(ROOT / "benchmarks" / "probes.py")], subprocess.PIPE
    environment = os.environ | {"SAFE_EL_CACHE": str(cache), "PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, cwd=folder, env=environment, stdin=pipes, stdout=pipes, text=True) as worker:

        def probe(*request: Any) -> Any:
            print(json.dumps(request), file=worker.stdin, flush=True)
            return json.loads(next(line for line in worker.stdout or () if line.startswith("result "))[7:])

        yield probe


def add_row(what: str, a: float, b: float) -> None:
    times = f"{1e6 * a:,.0f} / {1e6 * b:,.0f} us" if max(a, b) < 0.5 else f"{a:.2f} / {b:.2f} s"
    rows.append([what, f"{a / b:.3g}", times])
    print(*rows[-1], sep="; ", file=sys.stderr)


def compare(what: str, first: Probe, second: Probe, cases: Sequence[Any], rounds: int = 5) -> None:
    """The two take turns at each case. After a round to warm up, report the means of the one with the median ratio."""
    first(cases[0]), second(cases[0])
    means = [np.mean([(first(case), second(case)) for case in cases], axis=0) for _ in range(rounds)]
    add_row(what, *sorted(means, key=lambda pair: pair[0] / pair[1])[rounds // 2])


def beside(what: str, ours: Probe, theirs: Probe, cases: Sequence[Sequence[Any]], rounds: int = 5) -> None:
    compare(f"{what} / the release's", lambda case: ours(*case), lambda case: theirs(*case), cases, rounds)


def steps(ours: Probe, theirs: Probe) -> None:
    played = [(seed, np.array(actions).tolist()) for seed, (_, actions) in enumerate(hostile_episodes(SIX_DOF_V1, 12))]
    beside("a step of `SixDof-v1`", ours, theirs, [("steps", SIX_DOF_V1, "default", *x) for x in played])
    beside("its reset", ours, theirs, [("resets", first) for first in range(0, 200, 20)])
    own = [("steps", SIX_DOF_V1, "own", *x) for x in played[:8]]
    beside("a step behind a law that reads gaps and gradients", ours, theirs, own)


def vectors(ours: Probe, theirs: Probe) -> None:
    for whose, single in (("the release's", theirs), ("ours", ours)):
        what = f"time for a step, resets included: one environment, {whose} / 64 in `make_vec`"
        one, many = lambda seed, probe=single: probe("step_among", 1, seed), lambda seed: ours("step_among", 64, seed)
        compare(what, one, many, [0])


def picking(ours: Probe, theirs: Probe) -> None:
    played = [(seed, np.random.default_rng(seed).uniform(-1, 1, (200, 4)).tolist()) for seed in range(4)]

    def step(probe: Probe, kind: str) -> Probe:
        return lambda episode: probe("steps", PICK_PLACE, kind, *episode)

    compare("a step of `PickPlace-v0` / its bare step", step(ours, "default"), step(ours, "bare"), played, 3)
    compare("the same / the release's bare step", step(ours, "default"), step(theirs, "bare"), played, 3)
    compare("its bare step / the release's", step(ours, "bare"), step(theirs, "bare"), played, 3)


def pictures(ours: Probe, theirs: Probe) -> None:
    for name in (SIX_DOF_V1, PICK_PLACE):
        what = f"a step of `{name[7:]}` with an 84 by 84 image / a step and a `render` of the release"
        cases = [("steps_with_a_picture", name, seed) for seed in range(2)]
        compare(what, lambda case: ours(*case), lambda case: theirs(*case), cases, 3)
    beside("filming a replay of 10 s", ours, theirs, [("filming",)], rounds=1)


def covers(ours: Probe, theirs: Probe) -> None:
    beside("`attach` of a 20 cm box of a new size", ours, theirs, [("attach", 0)], rounds=1)
    scene = write_scene("so101-True", SO101.format(gripper='gripper = ["gripper"]'))
    beside("a `Shield` for an SO-101, with no covers cached", ours, theirs, [("cover", scene)], rounds=1)


def movers(ours: Probe, theirs: Probe) -> None:
    many, few = (lambda _, count=count: ours("step_among_movers", count) for count in (2000, 200))
    compare("`Shield.step` among 2,000 movable obstacles / among 200", many, few, [0], rounds=3)


def mujoco(ours: Probe, theirs: Probe) -> None:
    for load, more in (("a small cube", 0), ("nine boxes", 8)):
        beside(f"what a first grasp of {load} adds to a step of robosuite", ours, theirs, [("first_grasp", more)], 3)
    ours("randomised_reset")  # the first two readings of a robot that is randomised cover it
    beside("a reset under robosuite's randomisation", ours, theirs, [("randomised_reset",)] * 3, rounds=1)


def memory(ours: Probe, theirs: Probe) -> None:
    with prober(ROOT, cache_folder()) as new:
        early, late = new("memory", 64, 1_000_000)
    rows.append(["memory of 64 arms in `make_vec`", f"{late:.0f} MB", f"{late - early:+.1f} MB over a million steps"])


def first_run(folders: Sequence[Path]) -> None:
    example, times = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0], []
    for folder in folders:
        with tempfile.TemporaryDirectory() as cache:
            start, environment = time.perf_counter(), os.environ | {"SAFE_EL_CACHE": cache}
            subprocess.run(
                [sys.executable, "-c", example], cwd=folder, env=environment, capture_output=True, check=True
            )
            times.append(time.perf_counter() - start)
    add_row("the README's first example, with an empty cache / the release's", *times)


PARTS = {each.__name__: each for each in (steps, vectors, picking, pictures, covers, movers, memory, mujoco)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    names = [*PARTS, "first-run"]
    parser.add_argument("--parts", nargs="+", choices=names, default=[name for name in names if name != "mujoco"])
    arguments = parser.parse_args()
    other = OUT / arguments.commit  # it stays, with its cache, so that it need not be compiled again
    if not other.exists():
        archive = subprocess.run(["git", "archive", arguments.commit], cwd=ROOT, capture_output=True, check=True)
        other.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", other], input=archive.stdout, check=True)
    with prober(ROOT, cache_folder()) as ours, prober(other, other / "cache") as theirs:
        for name in arguments.parts:
            first_run([ROOT, other]) if name == "first-run" else PARTS[name](ours, theirs)
    show(f"Beside {arguments.commit}", rows)
